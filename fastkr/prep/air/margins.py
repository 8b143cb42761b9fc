"""The level at the detector's ends, where they are flat enough to be air."""

from itertools import product
from typing import NamedTuple

import numpy as np

from fastkr.prep.limits import FAINT, SIGMAS
from fastkr.prep.pipeline.stacks import (
    block_means,
    mean_of_known,
    median_of_known,
    robust_deviation,
)

# benchmarks/prep/raw_scans.py judges these constants together.
_STRIPS = 3  # at each end
_STRIPS_ACROSS = (48, 128)  # the narrower strips are for an object that leaves little air
_WIDE_STRIPS_ACROSS = 20  # for a faint object, beside which narrow ones are too noisy
# Slopes are in contrasts over half the detector. A truncated cylinder's is 2 or more.
_SLOPE_OF_AIR = 0.03  # what an uneven beam may leave, beyond noise
_SLOPE_RULED_OUT = 0.4  # noise must not be able to hide this much
_LEAST_CLEAR_SHARE = 0.25  # of the views
_DEEPEST_HOLLOW = 0.1  # of the contrast: nothing is clearer than air, but for an uneven beam


class Margins(NamedTuple):
    levels: np.ndarray  # (views,), NaN where no end is clear
    error: float  # of one view's level


def flat_margins(stack: np.ndarray, profiles: np.ndarray, contrast: float) -> Margins | None:
    """`profiles` are the means over the views. None if no end of any row may be air."""
    columns = stack.shape[2]
    # An object that grazes one end spoils the measures of noise, so each is also tried alone.
    for sides, across in (
        *product(((1, -1), (1,), (-1,)), _STRIPS_ACROSS),
        ((1, -1), _WIDE_STRIPS_ACROSS),
    ):
        width = max(1, round(columns / across))
        if columns >= 4 * _STRIPS * width and (found := _margins(stack, sides, width, contrast)):
            clear = ~np.isnan(found.levels)
            shown = profiles if clear.all() else mean_of_known(stack[clear], 0)
            lowest = np.nanmin(median_of_known(block_means(shown, _STRIPS * width), 0))
            if lowest >= found.levels[clear].mean() - _DEEPEST_HOLLOW * contrast:
                return found
    return None


def _margins(
    stack: np.ndarray, sides: tuple[int, ...], width: int, contrast: float
) -> Margins | None:
    span = _STRIPS * width
    ends = np.concatenate([stack[..., ::side][..., :span] for side in sides], axis=1).astype(float)
    # A change of slope 1, from the outer strip to the inner one.
    unit = contrast * (_STRIPS - 1) * width / (stack.shape[2] / 2)
    strips = block_means(ends, width)  # (views, ends, strips)
    level = strips.mean(axis=2)
    relief = strips - level[..., None]
    usual = median_of_known(relief, 0)
    # From second differences along the detector and between views, which no smooth shadow has.
    noise = robust_deviation(np.diff(np.diff(ends, 2), axis=0)) / np.sqrt(12 * width)
    # Columns may share their noise, which the quietest ends then show.
    shared = [robust_deviation(np.diff(end, axis=0)) for end in np.diff(strips, 2).swapaxes(0, 1)]
    noise = max(noise, float(np.median(shared)) / np.sqrt(12))
    pattern = robust_deviation(np.diff(median_of_known(ends - level[..., None], 0), 2))
    pattern /= np.sqrt(6 * width)  # of the pixels' gains, which no number of views averages away

    bound = _SLOPE_OF_AIR * unit + SIGMAS * np.sqrt(2) * np.hypot(noise, pattern)
    clear = np.ptp(strips, axis=2) <= bound
    steady = np.ptp(relief - usual, axis=2) <= _SLOPE_OF_AIR * unit + SIGMAS * np.sqrt(2) * noise
    clear &= steady | ~(np.ptp(usual, axis=1) <= bound)
    counts = clear.sum(axis=0)
    slopes = mean_of_known(np.where(clear, strips[..., -1] - strips[..., 0], np.nan), 0)
    errors = np.sqrt(2) * np.hypot(noise / np.sqrt(np.maximum(counts, 1)), pattern)
    good = counts >= _LEAST_CLEAR_SHARE * np.sum(~np.isnan(level).all(axis=1))
    good &= np.abs(slopes) <= _SLOPE_OF_AIR * unit + SIGMAS * errors
    if not good.any():
        return None
    level = np.where(clear & good, level, np.nan)
    heights = median_of_known(level - median_of_known(level, 1)[:, None], 0)
    good &= heights <= np.nanmin(heights) + FAINT * contrast + SIGMAS * errors
    slope, error = abs(slopes[good].mean()), np.sqrt(np.sum(errors[good] ** 2)) / good.sum()
    if slope > _SLOPE_OF_AIR * unit + SIGMAS * error or slope + 2 * error > _SLOPE_RULED_OUT * unit:
        return None
    level = level[:, good] - (heights[good] - heights[good].mean())
    # The object may cover one end in a view, evenly enough to pass for air.
    covered = level > np.fmin.reduce(level, 1)[:, None] + SIGMAS * noise + FAINT * contrast
    levels = mean_of_known(np.where(covered, np.nan, level), 1)
    return Margins(levels, float(np.hypot(noise, pattern) / np.sqrt(_STRIPS * good.sum())))
