"""Keep the contrast of small voids, which least squared error would trade away. Units are pixels.

A few voids add next to nothing to a spectrum, and the rows that tuning measures may have none. So
every object is taken to hold the smallest that FBP would show plainly.
"""

from collections.abc import Callable

import numpy as np

from fastkr.tuning.power import Power

# The voxels inside a smaller void lose over a tenth of their contrast by FBP too.
_RADII = np.geomspace(2, 32, 13)
# A void's mean in one slice of FBP, over that mean's noise. Rose's limit of detection is 5.
_PLAIN = 25.0
_KEPT = 0.93  # of such a void's contrast, by the filter across the rows
_HALVINGS, _LOG_RANGE = 14, 12.0  # of the search for the least share of voids that does it


def _ball(phase: np.ndarray) -> np.ndarray:
    """The spectrum of a ball, at these frequencies times its radius."""
    return np.asarray(3 * (np.sin(phase) - phase * np.cos(phase)) / phase**3)


def attenuation(power: Power, data: np.ndarray) -> float:
    """∫f² over ∫f, which for an object of one material is its attenuation, whatever its shape."""
    columns, mass = data.shape[2], float(np.sqrt(np.mean(data.sum(axis=2) ** 2)))
    omega, ramped = np.append(0, power.omega), np.append(0, power.omega * power.signal)
    # The last term is the trapezoid rule's error at frequency 0.
    energy = columns * np.trapezoid(ramped, omega) + (mass * omega[1]) ** 2 / 12
    return float(energy / (2 * np.pi * mass + 1e-100))


def plain_radius(power: Power, views: int, contrast: float) -> float:
    from scipy.special import j1

    omega = (np.arange(256) + 0.5) * np.pi / 256
    ramped = 2 * j1(np.outer(_RADII, omega)) / _RADII[:, None]
    variance = np.mean(ramped**2 * np.interp(omega, power.omega, power.noise), 1) / (4 * views)
    return float(np.interp(-((contrast / _PLAIN) ** 2), -variance, _RADII))


def with_voids(
    signal: np.ndarray,
    frequency: np.ndarray,
    passed: np.ndarray,
    radius: float,
    response_for: Callable[[np.ndarray], np.ndarray],
    noise: np.ndarray,
) -> np.ndarray:
    """The signal, with the fewest voids of this radius for which a filter keeps their contrast.

    `passed` weighs each `frequency` in a point of the image that the filter has no part in.
    """
    void = _ball(frequency * radius)
    # The contrast is that of the voxels that lie wholly inside.
    shares = passed * void * _ball(frequency * (radius - 0.5))
    voids = np.exp(-((frequency * radius) ** 2) / 5) * np.average(noise, weights=np.abs(shares))

    def keeps(signal: np.ndarray) -> bool:
        return bool(np.sum(shares * response_for(signal)) >= _KEPT * shares.sum())

    if keeps(signal):
        return signal
    level, step = 0.0, _LOG_RANGE
    for _ in range(_HALVINGS):
        step /= 2
        level += -step if keeps(signal + np.exp(level) * voids) else step
    return np.asarray(signal + np.exp(level) * voids)
