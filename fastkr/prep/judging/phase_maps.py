"""Maps of phase that are not line integrals yet."""

import numpy as np

from fastkr.prep.judging.judge import judged
from fastkr.prep.judging.sample import Sample
from fastkr.prep.limits import SIGMAS
from fastkr.prep.pipeline.stacks import mean_of_known


def misread_phase(stack: np.ndarray, angles: np.ndarray) -> str:
    """A warning, if (views, rows, detector) would be line integrals once unwrapped or summed."""
    if _is_wrapped(stack, angles):
        return (
            "the values look like a phase that is wrapped at 2π, and the volume will be wrong: "
            "unwrap each projection first"
        )
    if _is_derivative(stack, angles):
        return (
            "the values look like the derivative of line integrals across the detector, as in "
            "differential phase, and the volume will be wrong: integrate each row first"
        )
    return ""


def _is_wrapped(stack: np.ndarray, angles: np.ndarray) -> bool:
    low, high = np.fmin.reduce(stack, None), np.fmax.reduce(stack, None)
    if not 0.95 < (high - low) / (2 * np.pi) < 1.001:
        return False
    # A steep edge takes steps of all sizes, and a wrap only those near 2π.
    steps = np.abs(np.diff(stack))
    if np.sum(steps > 1.5 * np.pi) <= SIGMAS + np.sum(abs(steps - np.pi) < np.pi / 4):
        return False
    if judged(sample := Sample.of(stack, angles)).fails:
        return True  # its steepest parts may be past unwrapping row by row
    unwrapped = np.where(np.isnan(stack), np.nan, np.unwrap(np.nan_to_num(stack)))
    return not judged(sample.like(unwrapped)).fails


def _is_derivative(stack: np.ndarray, angles: np.ndarray) -> bool:
    """A derivative has no mass, and its first moment is the object's mass, which is constant."""
    profiles = mean_of_known(stack, 1)
    profiles = np.nan_to_num(profiles[~np.isnan(profiles).all(axis=1)]).astype(float)
    if len(profiles) < 2:
        return False
    ends = [profiles[:, ::way][:, : 1 + profiles.shape[1] // 32].mean() for way in (1, -1)]
    profiles -= np.mean(ends)
    usual = np.abs(profiles).mean()
    if not max(np.abs(profiles.mean(axis=1)).mean(), np.ptp(ends)) * SIGMAS < usual:
        return False
    summed = np.cumsum(profiles - profiles.mean(axis=1, keepdims=True), axis=1)
    mass = summed.sum(axis=1)
    steady = abs(mass.mean()) > max(SIGMAS * mass.std(), np.abs(summed).sum(axis=1).mean() / 2)
    # Over a short arc, two parts of opposite signs look the same.
    return bool(steady and np.ptp(angles) > np.pi / 2)
