"""Air too narrow to show that it is flat. It shows by the object's edge, which rises beside it."""

from typing import NamedTuple

import numpy as np

from fastkr.prep.air.margins import Margins
from fastkr.prep.limits import CERTAIN_SIGMAS, FAINT
from fastkr.prep.pipeline.stacks import block_means, mean_of_known, robust_deviation

# benchmarks/prep/raw_scans.py judges these constants together.
_STRIPS, _STRIPS_ACROSS = 6, 256  # at each end
_LEAST_RISE = 0.025  # of the contrast, from one strip to the next
# Steps of a round edge: it is at least this much steeper than three strips further in, unless it is
# a column or more off the detector. Before it, the step is under this share of the largest.
_STEEPENING, _FOOT = 2.0, 0.6
_STEEP_INSIDE = 1.7  # its second step over its fourth, if it starts well within the first strip
_LEAST_VIEWS, _MOST_VIEWS = 0.25, 0.5  # the shares that must show air, or else just the edge


class _Ends(NamedTuple):
    levels: np.ndarray  # (views, 2): the outermost strips, in the mean of the rows
    steps: np.ndarray  # (views, 2, strips - 1): inwards from those
    steep: np.ndarray  # whether the object's edge lies within the first strips
    clear: np.ndarray  # whether it lies beyond the outermost
    noise: float


def _ends(stack: np.ndarray, width: int, contrast: float) -> _Ends:
    outer = np.stack([stack[..., ::side][..., : _STRIPS * width] for side in (1, -1)], axis=1)
    strips = mean_of_known(block_means(outer.astype(float), width), 2)
    steps = np.diff(strips)
    noise = robust_deviation(np.diff(steps[..., -1], axis=0)) / 2
    rise = steps[..., :3].max(axis=2)
    steep = rise > max(_LEAST_RISE * contrast, CERTAIN_SIGMAS * np.sqrt(2) * noise)
    steep &= rise > _STEEPENING * steps[..., 3:].mean(axis=2)
    clear = steep & (np.abs(steps[..., 0]) < _FOOT * rise)
    return _Ends(strips[..., 0], steps, steep, clear, noise)


def _at_each_width(stack: np.ndarray, contrast: float) -> list[_Ends]:
    views, _, columns = stack.shape
    widths = sorted({max(1, columns // _STRIPS_ACROSS), 1}, reverse=True)
    return [_ends(stack, w, contrast) for w in widths if columns >= 4 * _STRIPS * w and views > 2]


def sliver_margins(stack: np.ndarray, contrast: float) -> Margins | None:
    """The level of a column or two of air. None if there is none, or the object may cover it."""
    for ends in _at_each_width(stack, contrast):
        levels = mean_of_known(np.where(ends.clear, ends.levels, np.nan), 1)
        if (clear := ~np.isnan(levels)).mean() < _LEAST_VIEWS:
            continue
        # An edge inside a truncated object stands on the rest of it, and the other end is lower.
        slack = FAINT * contrast + CERTAIN_SIGMAS * ends.noise
        lowest = np.fmin.reduce(ends.levels[clear], 1)
        if np.quantile(levels[clear] - lowest, 0.9) < slack and ends.steep.any(axis=0).all():
            return Margins(levels, ends.noise)
    return None


class EdgeLevel(NamedTuple):
    level: float
    is_offset: bool  # beyond what the part of the edge in the outermost strip explains


def edge_level(stack: np.ndarray, contrast: float) -> EdgeLevel | None:
    """Where the object's own edge rises at both ends in most views, with no air to be seen."""
    for ends in _at_each_width(stack, contrast):
        if ends.steep.mean(axis=0).min() < _MOST_VIEWS:
            continue
        level, steps = np.median(ends.levels[ends.steep]), np.median(ends.steps[ends.steep], 0)
        if steps[1:].min() > 0:
            inside = steps[1] > _STEEP_INSIDE * steps[3]
            most, slack = (_FOOT if inside else _STEEPENING) * steps[0], FAINT * contrast
            return EdgeLevel(float(level), not -slack < level < most + slack)
    return None
