"""What a pixel's wrong gain adds to every view.

It is the same in each sector of the scan, and the object's shadow is not. It mostly differs from
row to row, and the object's shadow mostly does not.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fastkr.geometry.missing import fill_missing
from fastkr.prep.detector.medians import median_of_few, running_median
from fastkr.prep.pipeline.stacks import mean_of_known, robust_deviation

# benchmarks/prep/raw_scans.py judges these constants together.
ROWS_AROUND = 4  # on each side of a row, to which it is compared
SECTORS = 8
_BAND_WIDTHS = (1.5, 6.0, 24.0)  # columns: the object leaks most into the widest band
_UNCERTAINTY_FACTOR = 1.0  # the weight of the sectors' disagreement against what they share
_TREND_WIDTH = 3.0  # columns over which the object's change from row to row is averaged
_EDGE_REACH = 4  # columns each way that give the slope on which a band's edge stands
_EDGE_SIGMAS = 6  # with fewer, narrow stripes pass for the edges of bands
_FAINTEST_EDGE = 0.001  # of the contrast, for data with next to no noise
# An edge's step over the change of slope at it, which is 2.4 at a cylinder's side, and over the
# sectors' disagreement about it.
_OVER_BEND, _OVER_SPREAD = 3, 1.5
_UNEVEN_EDGES = 1.6  # the most by which the two edges of a band differ in height
_HIGHEST_WIDE = 0.15  # of the contrast: more is a rod on the axis, or a tube's wall


class _Edge(NamedTuple):
    column: int  # the first beyond it
    steps: np.ndarray  # from that column on, where the edge is blurred
    clear: bool  # whether the row goes on as before. At the object's own edges its slope changes
    lasting: bool  # whether no step back follows or comes before at once


def sector_means(stack: np.ndarray) -> np.ndarray:
    """(sectors, rows, detector), with gaps filled in. A row with no ray is 0."""
    parts = np.array_split(stack, min(SECTORS, len(stack)))
    means = np.stack([mean_of_known(part, 0) for part in parts], axis=1).astype(float)
    return fill_missing(means, ~np.isnan(means)).swapaxes(0, 1)


def _shared(sectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median over the sectors, and their deviation from it."""
    middle = median_of_few(sectors)
    return middle, 1.4826 * median_of_few(np.abs(sectors - middle))


def _beyond(means: np.ndarray) -> np.ndarray:
    """Rows before the first, nearest first: mirrored, but with the object's trend carried on."""
    pairs = combinations(range(ROWS_AROUND + 1), 2)
    trend = median_of_few(np.array([(means[:, b] - means[:, a]) / (b - a) for a, b in pairs]))
    trend = ndimage.gaussian_filter1d(trend, _TREND_WIDTH)[:, None]
    rows = np.arange(1, ROWS_AROUND + 1)
    return np.asarray(means[:, rows] - 2 * rows[:, None] * trend)


def offsets_by_rows(means: np.ndarray, rows: slice) -> np.ndarray:
    """For these rows: how each pixel differs, in all sectors, from those above and below it."""
    offsets = np.zeros(means[0, rows].shape)
    if means.shape[1] <= ROWS_AROUND or len(means) < 3:
        return offsets
    padded = np.concatenate([_beyond(means)[:, ::-1], means, _beyond(means[:, ::-1])], axis=1)
    along = running_median(padded.swapaxes(1, 2), 2 * ROWS_AROUND + 1).swapaxes(1, 2)
    rest = (means - along[:, ROWS_AROUND:-ROWS_AROUND])[:, rows]
    # What is wider than the widest band is a layer of the object.
    rest -= running_median(rest, 4 * int(_BAND_WIDTHS[-1]) + 1)
    for width in (*_BAND_WIDTHS, None):
        smooth = ndimage.gaussian_filter1d(rest, width) if width else 0 * rest
        shared, spread = _shared(rest - smooth)
        power, uncertainty = (
            ndimage.gaussian_filter1d(x**2, 2 * (width or _BAND_WIDTHS[-1]))
            for x in (shared, spread)
        )
        offsets += shared * np.clip(
            1 - _UNCERTAINTY_FACTOR * uncertainty / np.maximum(power, 1e-300), 0, 1
        )
        rest = smooth
    return offsets


def shared_jumps(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's step from the one before, beyond the slope; and the sectors' disagreement."""
    slopes = np.diff(means, prepend=means[..., :1])
    return _shared(slopes - running_median(slopes, 2 * _EDGE_REACH + 1))


def wide_offsets(means: np.ndarray, widest: int, highest: float = _HIGHEST_WIDE) -> np.ndarray:
    """(rows, detector): bands between two steps in all sectors.

    They are up to `widest` columns wide, and up to the share `highest` of the contrast high.
    """
    steps = np.zeros(means.shape[1:])
    if len(means) < 3 or means.shape[2] < 8 * _EDGE_REACH:
        return steps
    jumps, spread = shared_jumps(means)
    slopes = np.diff(means, prepend=means[..., :1]).mean(axis=0)
    for row, own in enumerate(steps):
        contrast = float(np.ptp(means[:, row].mean(axis=0)))
        for pair in _bands(_edges(slopes[row], jumps[row], spread[row], contrast), widest):
            heights = [abs(edge.steps.sum()) for edge in pair]
            if (mean := np.mean(heights)) < highest * contrast:
                for edge, height in zip(pair, heights, strict=True):
                    own[edge.column : edge.column + len(edge.steps)] += edge.steps * mean / height
    return np.cumsum(steps, axis=1)


def _edges(
    slopes: np.ndarray, jumps: np.ndarray, spread: np.ndarray, contrast: float
) -> list[_Edge]:
    least = max(_EDGE_SIGMAS * robust_deviation(jumps), _FAINTEST_EDGE * contrast)
    edges = []
    for sign in (1, -1):
        for (run,) in ndimage.find_objects(ndimage.label(sign * jumps > least)[0]):
            if run.start < _EDGE_REACH or run.stop + _EDGE_REACH > len(jumps):
                continue
            before = slopes[run.start - _EDGE_REACH : run.start]
            bend = abs(np.median(slopes[run.stop : run.stop + _EDGE_REACH]) - np.median(before))
            bar = max(_OVER_BEND * bend, _OVER_SPREAD * spread[run].max())
            around = jumps[run.start - _EDGE_REACH // 2 : run.stop + _EDGE_REACH // 2]
            lasting = around.sum() / jumps[run].sum() > 1 / _UNEVEN_EDGES
            edges.append(_Edge(run.start, jumps[run], np.abs(jumps[run]).max() > bar, lasting))
    return sorted(edges, key=lambda edge: edge.column)


def _undoes(edge: _Edge, other: _Edge) -> bool:
    return bool(1 / _UNEVEN_EDGES < -edge.steps.sum() / other.steps.sum() < _UNEVEN_EDGES)


def _bands(edges: list[_Edge], widest: int) -> Iterator[tuple[_Edge, _Edge]]:
    """Pairs that undo each other: the clearest and narrowest first, and no edge in two."""
    pairs = []
    for index, edge in enumerate(edges):
        # Its partner may lie where the object hides it, so only the nearest that fits is taken.
        for others in (edges[index + 1 :], edges[:index][::-1]) if edge.clear else ():
            if (other := next((other for other in others if _undoes(other, edge)), None)) is None:
                continue
            width = abs(other.column - edge.column)
            if width <= (widest if edge.lasting else _EDGE_REACH):
                pairs.append((not other.clear, width, edge, other))
    used: set[int] = set()
    for *_, edge, other in sorted(pairs, key=lambda pair: pair[:2]):
        if used.isdisjoint(columns := (edge.column, other.column)):
            used.update(columns)
            yield edge, other
