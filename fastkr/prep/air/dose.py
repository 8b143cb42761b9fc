"""Changes of dose from view to view, where no air is seen.

A change of dose adds the same number to every line integral of a view. The object's mass in view
is constant, or changes smoothly with the angle where the object is truncated.
"""

import numpy as np
from scipy import ndimage

from fastkr.prep.limits import CERTAIN_SIGMAS, LEAST_SERIES
from fastkr.prep.pipeline.stacks import (
    block_means,
    mean_of_known,
    median_of_known,
    robust_deviation,
)

_BLOCKS = 8  # parts of the detector, which must all see the same change
_TREND_VIEWS = 7  # of the running median that follows the object's own change
_NEARBY_VIEWS = 5  # whose steps a jump must dwarf
_FURTHEST_AXIS = 0.2  # from the middle, in detector widths, on a half turn
_AGREEMENT = 4  # a change over the blocks' disagreement about it; objects reach about 2
_MOST_OUT_OF_TURN = 0.5  # of the neighbours in angle: more, and the scan is golden or interlaced
_HARMONICS = 16  # of the angle, in the mass of a truncated object


def dose_changes(stack: np.ndarray, angles: np.ndarray, least: float) -> np.ndarray:
    """What jumps, flicker and fading of over `least` have added to each view."""
    blocks = _relative_blocks(stack)
    seen = np.flatnonzero(~np.isnan(blocks).all(axis=1))
    changes = np.zeros(len(stack))
    if len(seen) < LEAST_SERIES or blocks.shape[1] < _BLOCKS:
        return changes
    order = seen[np.argsort(angles[seen], kind="stable")]
    blocks, mass = blocks[order], mean_of_known(blocks[order], 1)
    steps = np.diff(blocks, axis=0)
    trend = ndimage.median_filter(np.nan_to_num(steps), (_TREND_VIEWS, 1), mode="mirror")
    sudden = steps - trend
    common = np.nan_to_num(median_of_known(sudden, 1))
    dissent = np.nan_to_num(np.sqrt(mean_of_known((sudden - common[:, None]) ** 2, 1)))
    usual = robust_deviation(common)
    climbs = np.diff(mass)
    nearby = ndimage.median_filter(np.abs(climbs), _NEARBY_VIEWS, mode="mirror")
    bar = np.maximum(
        _AGREEMENT * np.maximum(dissent, nearby), max(CERTAIN_SIGMAS * usual, 2 * least)
    )
    jumps = np.where(np.abs(common) > bar, common, 0)
    rest = climbs - jumps
    # Flicker goes up and down by turns, and an object's mass does not.
    flickers = usual > max(least, _AGREEMENT / 2 * np.median(dissent)) and rest[1:] @ rest[:-1] < 0
    if np.mean(np.abs(np.diff(order)) > 1) > _MOST_OUT_OF_TURN:
        # Neighbours in angle were taken far apart, so any change of dose looks like flicker.
        if flickers or jumps.any():
            usual_mass = ndimage.median_filter(mass, _TREND_VIEWS, mode="mirror")
            found = mass - smooth_in_angle(usual_mass, angles[order])
            fading = least_squares([order**0, order], found)[0]
            changes[order] = found - _first_level(found, order, _is_mostly(fading, found))
        return changes
    found = _summed(jumps, mass)
    fading = _fading(stack, order, angles[order], mass - found, least)
    if flickers:
        found = mass - fading - smooth_in_angle(mass - fading - found, angles[order])
    changes[order] = found + fading - _first_level(found + fading, order, bool(fading.any()))
    return changes


def _summed(jumps: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The levels that jumps lead to. A beam that is topped up has sunk between them."""
    levels = np.concatenate([[0], np.cumsum(jumps)])
    if abs(np.sign(jumps).sum()) < max(2, np.count_nonzero(jumps)):
        return levels
    places = np.flatnonzero(jumps)
    teeth = levels - np.arange(len(levels)) * jumps[places].mean() / np.median(np.diff(places))
    return teeth if np.var(mass - teeth) < np.var(mass - levels) else levels


def _is_mostly(fit: np.ndarray, series: np.ndarray) -> bool:
    return bool(np.var(series - fit) < np.var(fit))


def _first_level(levels: np.ndarray, times: np.ndarray, fades: bool) -> float:
    """The one that the flats are taken to have had: the usual, or that before any fading."""
    times = times - times.min()
    early = times < np.median(times)
    rise, run = (np.median(each[~early]) - np.median(each[early]) for each in (levels, times))
    return float(np.median(levels - fades * rise / run * times))


def _fading(
    stack: np.ndarray, order: np.ndarray, angles: np.ndarray, mass: np.ndarray, least: float
) -> np.ndarray:
    """A steady change since the first view, which keeps a turn or half turn from closing."""
    step, span = np.median(np.diff(angles)), np.ptp(angles)
    turns = round(span / np.pi)
    in_turn = abs(np.sign(np.diff(order)).sum()) == len(order) - 1
    if not (turns and in_turn and abs(span - turns * np.pi) <= 1.5 * step):
        return np.zeros(len(order))
    ends = np.concatenate([np.diff(mass[:_TREND_VIEWS]), np.diff(mass[-_TREND_VIEWS:])])
    gap, tolerance = mass[-1] - mass[0], _AGREEMENT * np.sqrt(np.mean(ends**2))
    if turns % 2:  # the mirrored view has other rays in sight, if the axis is off the middle
        sides = mean_of_known(block_means(stack[order[0]], max(1, stack.shape[2] // 32)), 0)
        tolerance += _FURTHEST_AXIS * 2 * abs(sides[0] - sides[-1])
    if not abs(gap) > tolerance + CERTAIN_SIGMAS * least:
        return np.zeros(len(order))
    return np.asarray(gap * (order - order.min()) / (order[-1] - order[0]))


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
