"""Bring a linear estimate within bounds, at the least cost in its own objective.

That objective is a quadratic whose minimum is the linear estimate. So the cost of adding δ is
‖Aδ‖² + ν‖δ‖², with the kernel's norm, whatever the data were.
"""

import numpy as np
import scipy.fft

from fastkr.backends.runtime.threads import active_threads
from fastkr.kernels import series
from fastkr.solvers.problem import Problem, kernel_widths

BLOB_PIXELS = 0.35  # any narrow blob gives the same δ, and this one suits the data step
_STEPS = 3


def _stiffness(problem: Problem, omega: np.ndarray) -> np.ndarray:
    """ν‖δ‖² for a wave δ of unit energy, at `omega` radians per pixel."""
    power = series.spectrum(problem.spectral_terms, omega / problem.lines.pitch)
    return problem.nu / np.maximum(power, 1e-20 * problem.nu)


def damping_for(problem: Problem) -> float:
    """The least cost of a wave, which is where the prior takes over from the data."""
    omega = np.geomspace(problem.lines.pitch, np.pi, 100)
    return float(np.min(_stiffness(problem, omega) + 2 * len(problem.lines.angles) / omega))


class Lifter:
    """The proximal step of the kernel's norm over `damping`, with linear + δ within `limits`.

    Those are the lowest and the highest value of each pixel on `field`.

    It acts on the weights of the pixels' blobs, and δ is their sum. Each call takes a few steps on
    the constraint's multipliers from where the last one ended.
    """

    def __init__(
        self,
        problem: Problem,
        damping: float,
        linear: np.ndarray,
        field: np.ndarray,
        limits: tuple[np.ndarray, np.ndarray],
    ) -> None:
        side, widest = len(linear), max(kernel_widths(problem.kernel)) / problem.lines.pitch
        # The margin keeps the kernel from joining opposite sides through the FFT's period.
        period = scipy.fft.next_fast_len(side + min(int(4 * widest) + 4, side // 2), real=True)
        omega = 2 * np.pi * np.hypot(np.fft.fftfreq(period)[:, None], np.fft.rfftfreq(period))
        blob = np.exp(-((BLOB_PIXELS * omega) ** 2) / 2)
        kept = 1 / (1 + blob**2 * _stiffness(problem, omega) / damping)
        response = blob**2 * kept
        self._blob, self._kept = blob.astype(linear.dtype), kept.astype(linear.dtype)
        self._push = (blob * kept / response.max()).astype(linear.dtype)
        self._linear, self._field, self._own = linear, field, np.s_[:side, :side]
        self._limits = limits
        self._weights = np.zeros((period, period), linear.dtype)
        self._pressure = np.zeros_like(linear)

    def _forward(self, image: np.ndarray) -> np.ndarray:
        return scipy.fft.rfft2(image, self._weights.shape, workers=active_threads())

    def _backward(self, spectrum: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2(spectrum, self._weights.shape, workers=active_threads())

    def _lifted(self, spectrum: np.ndarray) -> np.ndarray:
        return (self._linear + self._backward(self._blob * spectrum)[self._own]) * self._field

    def __call__(self, origin: np.ndarray, push: np.ndarray) -> np.ndarray:
        self._weights[self._own] = origin + push
        free, ahead = self._kept * self._forward(self._weights), self._pressure
        for count in range(_STEPS):
            lifted = self._lifted(free + self._push * self._forward(ahead))
            lifted -= ahead
            before, self._pressure = self._pressure, np.clip(lifted, *self._limits) - lifted
            ahead = self._pressure + count / (count + 3) * (self._pressure - before)
        self._weights = self._backward(free + self._push * self._forward(self._pressure))
        return self._weights[self._own].copy()

    def image(self) -> np.ndarray:
        """The estimate so far. What little is still out of bounds is cut off."""
        return np.clip(self._lifted(self._forward(self._weights)), *self._limits)
