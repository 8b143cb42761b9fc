"""Checks of a user's angles."""

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import finite_array, warn

_GOLDEN = (1 + np.sqrt(5)) / 2
# The golden angle of a half turn and its tiny relatives, and those of a full turn.
_GOLDEN_STEPS = np.outer([1, 2], np.pi / (_GOLDEN + np.arange(20))).ravel()


def checked_angles(angles: ArrayLike) -> np.ndarray:
    array = np.atleast_1d(finite_array(angles, "angles"))
    if array.ndim == 2 and 1 in array.shape:  # as MATLAB files and spreadsheets have them
        array = array.ravel()
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"angles must be a list of one or more numbers, not of shape {array.shape}"
        )
    return array


def _spans_multiple(span: float, step: float, unit: float, slack: float) -> bool:
    """With the end view left out or not."""
    return any(abs(total - unit * round(total / unit)) <= slack for total in (span, span + step))


def _look_like_degrees(span: float, step: float) -> bool:
    """Radians can span many turns too, but then their span or step has to do with π."""
    whole_steps = abs(2 * np.pi / step - round(2 * np.pi / step)) < 1e-3
    golden = np.isclose(step, _GOLDEN_STEPS, rtol=3e-4).any()
    if span < 19 or whole_steps or golden or _spans_multiple(span, step, np.pi, step / 200):
        return False
    interlaced = step < 0.3 and _spans_multiple(span, step, 2 * np.pi, step)
    return _spans_multiple(span, step, 10, step / 4) or (span > 75 and not interlaced)


def warn_of_wrong_unit(angles: np.ndarray) -> None:
    span, steps = float(np.ptp(angles)), np.diff(np.unique(angles))
    if len(steps) < 2:
        return
    step, twice = float(np.median(steps)), np.deg2rad(np.pi)  # a half turn, converted twice
    if _look_like_degrees(span, step):
        warn(
            f"angles span {span:.4g} in steps of {step:.3g}, which looks like degrees; "
            "fastkr takes radians (numpy.deg2rad)"
        )
    elif twice / 3 < span < 2.1 * twice or (
        twice < span < 20 * twice and _spans_multiple(span, step, twice, step / 200)
    ):
        warn(
            f"angles span only {np.rad2deg(span):.3g} degrees, which looks like radians "
            "converted to radians twice"
        )
