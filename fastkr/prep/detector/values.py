"""Whether numbers are counts, transmission or attenuation."""

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import real_array, warn
from fastkr.prep.pipeline.stacks import float_stack, median_of_known

VALUES = ("counts", "transmission", "attenuation", "emission")
LINEAR = VALUES[2:]  # which need no logarithm
_MOST_TRANSMISSION = 1.5  # air reads 1, give or take noise and drift
_ENOUGH_RAYS = 300_000


def infer_values(data: ArrayLike) -> str:
    """Tell what a scan without flats holds, by whether its air is bright or dark.

    It warns where the data do not show which.

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
        A few rows of a scan are enough.

    Returns
    -------
    {"counts", "transmission", "attenuation"}
        Bright air is transmission if it is near 1 or under, and counts otherwise.
    """
    array = real_array(data, "data")
    values, warning = look_of(array, array.dtype.kind != "f")
    if warning:
        warn(warning)
    return values


def look_of(data: np.ndarray, whole: bool) -> tuple[str, str]:
    """The values, and any warning. `whole` is whether they were stored as integers."""
    stack = float_stack(data)[0]
    stack = stack[:: max(-(-len(stack) // 256), min(len(stack) // 32, stack.size // _ENOUGH_RAYS))]
    if (measured := ~np.isnan(stack).all(axis=(0, 1))).any():
        stack = stack[..., measured]
    # Runs of three, so that dead and hot pixels do not set the range.
    run = 3 if stack.shape[2] >= 12 else 1
    spare = stack.shape[2] % run
    stack = np.delete(stack, stack.shape[2] // 2 + np.arange(spare), axis=2)
    smooth = median_of_known(stack.reshape(*stack.shape[:2], -1, run), 3)
    known = smooth[~np.isnan(smooth)]
    if known.size == 0 or np.ptp(known) == 0:
        return "attenuation", ""
    low, high = np.quantile(known, [0.0005, 0.9995])
    brightness = ((air := _air_level(smooth)) - low) / ((high - low) or np.ptp(known))
    if low > 0 and brightness <= 0.35 and _has_bright_shoulders(smooth, high):
        return intensity_of(known, whole), ""
    if low < -0.05 * abs(high) and np.mean(known < 0) > 0.1:
        if brightness >= 0.6 and abs(air) > 0.05 * (high - low):  # a phase is negative, from 0
            return "attenuation", (
                "the edges are bright, as in counts, but many values are negative, so no logarithm "
                "is taken. If they are counts less an offset, the contrast comes out inverted: "
                "add the offset back"
            )
        return "attenuation", ""
    intensity = intensity_of(known, whole)
    if 0.35 < brightness < 0.6:
        guess = intensity if whole or low > 20 or high < _MOST_TRANSMISSION else "attenuation"
        warning = f"no edge of the detector shows air, so that the values are {guess} is a guess"
        return guess, warning
    return intensity if brightness >= 0.6 else "attenuation", ""


def intensity_of(light: np.ndarray, whole: bool) -> str:
    """Of values that need a logarithm, whether they are counts or transmission."""
    if whole:
        return "counts"
    middle, high = np.nanquantile(light.ravel()[:: 1 + light.size // _ENOUGH_RAYS], [0.5, 0.99])
    return "counts" if middle > _MOST_TRANSMISSION or high > 3 else "transmission"


def _air_level(stack: np.ndarray) -> float:
    """The level at the edge that changes least, since an object may cover the other."""
    width = max(1, stack.shape[2] // 30)
    edges = [edge[~np.isnan(edge)] for edge in (stack[..., :width], stack[..., -width:])]
    known = [edge for edge in edges if edge.size] or [stack[~np.isnan(stack)]]
    return float(np.median(min(known, key=lambda edge: np.ptp(np.quantile(edge, [0.1, 0.9])))))


def _has_bright_shoulders(stack: np.ndarray, peak: float) -> bool:
    """Whether dark edges are the shadows of slits, with bright air between them and the object."""
    profile = median_of_known(stack.reshape(-1, stack.shape[2]), 0)
    quarter = len(profile) // 4
    if quarter < 4 or np.isnan(profile).any():
        return False
    sides = (profile[:quarter], profile[-quarter:])
    # Air is flat, where a tube's wall peaks. It may be wide on both sides, or very flat on one.
    plateaus = all(np.mean(side > 0.85 * peak) > 0.3 for side in sides) or (
        min(map(max, sides)) > 0.85 * peak
        and max(np.sum(side > 0.985 * profile.max()) for side in sides) > max(3, quarter / 5)
    )
    return plateaus and bool(profile[quarter:-quarter].min() < 0.8 * peak)
