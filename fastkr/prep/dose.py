"""Changes of dose from view to view, where no air is seen.

A change of dose adds the same number to every line integral of a view. The object's mass in view
is constant, or changes smoothly with the angle where the object is truncated.
"""

import numpy as np
from scipy import ndimage

from fastkr.prep.stacks import block_means, mean_of_known, median_of_known, robust_deviation

_LEAST_VIEWS = 12
_BLOCKS = 8  # parts of the detector, which must all see the same change
_TREND_VIEWS = 7  # of the running median that follows the object's own change
_SIGMAS = 6  # by which a jump must stand out from the other steps
_AGREEMENT = 4  # a change over the blocks' disagreement about it; objects reach about 2
_HARMONICS = 16  # of the angle, in the mass of a truncated object


def dose_changes(stack: np.ndarray, angles: np.ndarray, least: float) -> np.ndarray:
    """What jumps and flicker of over `least` have added to each view: 0 if there are none."""
    blocks = _relative_blocks(stack)
    seen = np.flatnonzero(~np.isnan(blocks).all(axis=1))
    changes = np.zeros(len(stack))
    if len(seen) < _LEAST_VIEWS or blocks.shape[1] < _BLOCKS:
        return changes
    order = seen[np.argsort(angles[seen], kind="stable")]
    blocks, mass = blocks[order], mean_of_known(blocks[order], 1)
    steps = np.diff(blocks, axis=0)
    trend = ndimage.median_filter(np.nan_to_num(steps), (_TREND_VIEWS, 1), mode="mirror")
    sudden = steps - trend
    common = np.nan_to_num(median_of_known(sudden, 1))
    dissent = np.nan_to_num(np.sqrt(mean_of_known((sudden - common[:, None]) ** 2, 1)))
    usual = robust_deviation(common)
    jumps = np.abs(common) > np.maximum(_AGREEMENT * dissent, max(_SIGMAS * usual, 2 * least))
    found = np.concatenate([[0], np.cumsum(np.where(jumps, common, 0))])
    if usual > max(least, _AGREEMENT / 2 * np.median(dissent)):
        found = mass - smooth_in_angle(mass - found, angles[order])
    changes[order] = found - np.median(found)
    return changes


def _relative_blocks(stack: np.ndarray) -> np.ndarray:
    """(views, blocks): the mean of each part of the detector, less what it usually reads."""
    whole = block_means(stack, max(1, stack.shape[2] // _BLOCKS)).astype(float)
    return mean_of_known(whole - median_of_known(whole, 0), 1)


def smooth_in_angle(series: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The fit by those harmonics of the angle that Schwarz's criterion takes, one at a time."""
    count = len(series)
    waves = {k: [np.cos(k * angles), np.sin(k * angles)] for k in range(1, _HARMONICS + 1)}
    basis, best = [np.ones(count)], np.full(count, series.mean())
    while waves and len(basis) < count // 4:
        fits = {k: least_squares(basis + pair, series)[0] for k, pair in waves.items()}
        k = min(fits, key=lambda k: np.var(series - fits[k]))
        # The criterion's price for two coefficients, and for having picked among the harmonics.
        price = (count * _HARMONICS) ** (2 / count)
        if np.var(series - fits[k]) * price >= np.var(series - best):
            break
        basis, best = basis + waves.pop(k), fits[k]
    return best


def least_squares(basis: list[np.ndarray], series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fit, and its coefficients."""
    design = np.stack(basis, axis=1)
    coefficients = np.linalg.lstsq(design, series, rcond=None)[0]
    return design @ coefficients, coefficients
