"""The level of a plate in a tilt series, which goes as 1 / cos(tilt)."""

from typing import NamedTuple

import numpy as np

from fastkr.prep.air.dose import least_squares
from fastkr.prep.limits import CERTAIN_SIGMAS, LEAST_SERIES

# benchmarks/prep/raw_scans.py judges these constants together.
_WIDEST_TILTS = np.radians(170)  # a plate cannot be seen over more
_PLATE_MISFIT = 0.15  # of the level's smooth variation
_LEAST_PLATE_OFFSET = 0.25  # of the plate's thickness: a wedge or a bend mimics less
_NEWTON_STEPS = 6
_LEAST_FADING = 0.05  # of the plate's thickness
_LEAST_SWELLING = 0.1  # of its thickness: by this much its level must change with the tilt


def are_tilts(angles: np.ndarray) -> bool:
    return bool(np.ptp(np.unwrap(np.sort(angles))) < _WIDEST_TILTS)


def _about_their_middle(angles: np.ndarray) -> tuple[np.ndarray, float]:
    """And how far from that middle a plate's normal may lie."""
    turned = np.angle(np.exp(1j * angles) / np.exp(1j * angles).mean())
    return turned - (turned.min() + turned.max()) / 2, 0.49 * (np.pi - np.ptp(turned))


class SlabLevels(NamedTuple):
    levels: np.ndarray  # with the offset
    offset: float  # 0 unless it is beyond doubt


def plate_levels(levels: np.ndarray, angles: np.ndarray, error: float) -> SlabLevels | None:
    """The fit to levels that go as 1 / cos(tilt), if they do."""
    turned, slack = _about_their_middle(angles)
    normals = np.linspace(-slack, slack, 121)
    paths = 1 / np.cos(turned - normals[:, None])
    spreads = paths.std(axis=1)
    if not spreads.all():
        return None
    path = paths[np.argmax((paths - paths.mean(axis=1, keepdims=True)) @ levels / spreads)]
    fit, (offset, thickness) = least_squares([np.ones_like(path), path], levels)
    misfit = np.std(levels - fit)
    standard_error = misfit / path.std() / np.sqrt(len(path))
    # The level of a plate has its lowest point within the tilts, and a drifting beam's has not.
    hollow = min(fit[turned.argmin()], fit[turned.argmax()]) - fit.min() > 0.05 * np.ptp(fit)
    rough = max(error, np.std(np.diff(levels[np.argsort(turned)], 2)) / np.sqrt(6))
    fits = misfit < 2 * rough + _PLATE_MISFIT * fit.std()
    if not (hollow and fits and thickness > CERTAIN_SIGMAS * standard_error):
        return None
    clear = (
        abs(offset)
        > _LEAST_PLATE_OFFSET * thickness + CERTAIN_SIGMAS * standard_error * path.mean()
    )
    return SlabLevels(fit, float(offset) if clear else 0.0)


class Fading(NamedTuple):
    levels: np.ndarray  # what it has added to each view since the first
    thickness: float  # the plate's line integral along its normal
    gain: float  # the misfit of a plate alone, over that of a plate under this fading


def _fit(
    levels: np.ndarray, angles: np.ndarray, others: list[np.ndarray]
) -> tuple[float, np.ndarray]:
    """A plate's misfit; then its thickness, and the coefficients of the other terms."""
    (turned, slack), normal = _about_their_middle(angles), 0.0
    for _ in range(_NEWTON_STEPS):
        path = 1 / np.cos(turned - normal)
        turning = -path * np.tan(turned - normal)
        terms = least_squares([turning, path, *others], levels)[1]
        if terms[1] > 0:
            normal = float(np.clip(normal + np.clip(terms[0] / terms[1], -0.2, 0.2), -slack, slack))
    fit, terms = least_squares([1 / np.cos(turned - normal), *others], levels)
    return float(np.std(levels - fit)), terms


def plate_fading(levels: np.ndarray, angles: np.ndarray) -> Fading | None:
    """The steady change in time that best explains a plate's levels, if it is large enough to harm.

    A pre-tilted plate attenuates more at one end too, but not linearly. NaN marks an unseen view.
    """
    seen, time = ~np.isnan(levels), np.linspace(0, 1, len(levels))
    if seen.sum() < LEAST_SERIES or not are_tilts(angles):
        return None
    given, steady = (levels[seen], angles[seen]), [np.ones(seen.sum())]
    misfit, (thickness, _, change) = _fit(*given, [*steady, time[seen]])
    swelling = 1 / np.cos(np.ptp(_about_their_middle(angles[seen])[0]) / 2) - 1
    if not (0 < _LEAST_FADING * thickness < abs(change) and swelling > _LEAST_SWELLING):
        return None
    floor = 1e-6 * thickness  # of float32's rounding
    return Fading(change * time, float(thickness), _fit(*given, steady)[0] / (misfit + floor))
