"""Tell whether the detector's edges see air, and take its level off."""

import numpy as np
from scipy import ndimage

from fastkr.prep.center.cleaning import noise_of, view_step
from fastkr.prep.limits import CERTAIN_SIGMAS, FAINT

_STRIPS_ACROSS = 100  # an edge strip is this many times narrower than the detector
_CONTRAST_COLUMNS = 5  # averaged, so that noise does not count as contrast
_CONTRAST_LINES = 512  # bounds the cost
_AIR_LEVEL = 0.03  # edges under this are probably air, and get the looser tolerance
_TIGHT_TOLERANCE = 0.003  # of the contrast, as the others are
_STEADY_MASS = 0.3  # the share by which it may vary: hardening and fringes give far less
# In standard errors of a strip's mean. Noise alone gives about √2 and 1.
_TILT_SIGMAS, _FLICKER_SIGMAS = 2, 1.5


def _edge_strips(stack: np.ndarray) -> tuple[np.ndarray, int]:
    """The means of the two outermost strips at the left, the two at the right, and their width."""
    width = max(2, stack.shape[2] // _STRIPS_ACROSS)
    ends = np.concatenate([stack[..., : 2 * width], stack[..., -2 * width :]], axis=2)
    return ends.reshape(*stack.shape[:2], 4, width).mean(axis=3, dtype=float), width


def is_contained(stack: np.ndarray) -> bool:
    """Whether both edges are level and still, as air is, and the mass between them is steady."""
    strips, width = _edge_strips(stack)
    standard_error = noise_of(stack) / np.sqrt(width)
    some = stack[:: view_step(stack, _CONTRAST_LINES)]
    contrast = np.ptp(ndimage.uniform_filter1d(some, _CONTRAST_COLUMNS, axis=2))
    level = np.abs(strips.mean(axis=0)).max()
    tilt = strips[..., 0] - strips[..., 3]
    slopes = np.abs((strips[..., 1::2] - strips[..., ::2]).mean(axis=0)).max()
    tolerance = contrast * (FAINT if level < _AIR_LEVEL * contrast else _TIGHT_TOLERANCE)
    mass = some.mean(axis=(1, 2)) - strips[:: view_step(stack, _CONTRAST_LINES), :, ::3].mean(
        axis=(1, 2)
    )
    return bool(
        mass.std() < _STEADY_MASS * abs(mass.mean()) + _TILT_SIGMAS * standard_error + tolerance
        and np.sqrt(np.mean(tilt**2)) < _TILT_SIGMAS * standard_error + tolerance
        and strips[..., ::3].std(axis=0).max() < _FLICKER_SIGMAS * standard_error + 2 * tolerance
        and slopes < CERTAIN_SIGMAS * standard_error / np.sqrt(len(stack)) + tolerance
    )


def without_background(stack: np.ndarray) -> np.ndarray:
    levels = _edge_strips(stack)[0][..., ::3].mean(axis=(0, 2))
    return np.asarray(stack - levels.astype(stack.dtype)[:, None])
