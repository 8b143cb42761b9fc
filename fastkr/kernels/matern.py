"""The Matérn kernel, as a mixture of Gaussians."""

import math
from typing import Any

import numpy as np

from fastkr._checks import positive_number
from fastkr.kernels.base import Terms
from fastkr.kernels.gaussian import Mixture, squared_distances

_DIGITS = 27.0  # the mixture's integrals are within about exp(−27) = 2e-12


def _gaussians(length: float, smoothness: float, tail_power: float) -> Terms:
    """The trapezoid rule in log t for the mean of exp(−d² / (2 length² t)), t ~ Gamma, mean 1.

    A term is dropped if its weight times its relative width to `tail_power` is negligible.
    """
    # The integrand is analytic in a strip, where it grows as cos(height) ** −smoothness.
    heights = np.geomspace(1e-9, 1.55, 400)
    step = np.max(2 * np.pi * heights / (_DIGITS - smoothness * np.log(np.cos(heights))))
    spread = math.sqrt(2 * _DIGITS / smoothness)
    logs = np.arange(-2 * spread - _DIGITS / smoothness, math.log1p(spread * (2 + spread)), step)
    logs = logs[logs > -600]
    shares = np.exp(smoothness * (logs - np.expm1(logs)))
    if smoothness > 50:
        weights = shares / shares.sum()
    else:  # the sum of a heavy tail is cut short, so normalise exactly
        weights = step * shares * math.exp(smoothness * math.log(smoothness / math.e))
        weights /= math.gamma(smoothness)
    kept = weights * np.exp(tail_power * logs / 2) > math.exp(-_DIGITS)
    gammas = np.exp(-logs[kept]) / (2 * length**2)
    return tuple(zip(weights[kept].tolist(), gammas.tolist(), strict=True))


class Matern(Mixture):
    """The Matérn kernel, for objects with only a few derivatives. It is 1 at distance 0.

    Parameters
    ----------
    length : float
        The correlation length, in half detector widths.
    smoothness : float
        The order, from 0.1 up. With d the distance over `length`, 0.5 gives exp(−d) and 1.5 gives
        (1 + √3 d) exp(−√3 d). High orders approach exp(−d²/2).
    """

    def __init__(self, length: float, smoothness: float = 1.5) -> None:
        self._length = positive_number(length, "length")
        self._smoothness = positive_number(smoothness, "smoothness")
        if not 0.1 <= self._smoothness <= 1e6:
            raise ValueError(f"smoothness must be from 0.1 to 1e6, not {smoothness}")
        # A narrow term's integral along a line shrinks with its width, so fewer terms do there.
        super().__init__(_gaussians(self._length, self._smoothness, tail_power=1))

    @property
    def length(self) -> float:
        """The correlation length, in half detector widths."""
        return self._length

    @property
    def smoothness(self) -> float:
        """The order."""
        return self._smoothness

    def _values(self, z1: np.ndarray, z2: np.ndarray) -> np.ndarray:
        from scipy.special import kv

        order = self._smoothness
        if order > 10:  # the Bessel function overflows, and the mixture has no tail to lose
            return super()._values(z1, z2)
        x = np.sqrt(2 * order * squared_distances(z1, z2)) / self._length
        apart = np.maximum(x, 1e-25)
        values = 2 * (apart / 2) ** order * kv(order, apart) / math.gamma(order)
        return np.where(x > 0, values, 1.0)

    def _arguments(self) -> dict[str, Any]:
        return {"length": self._length, "smoothness": self._smoothness}
