"""Images in O(M² log M), from Fourier samples."""

import threading
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fastkr.backends.gridding import GRADES, Gridder


class Spectra(Protocol):
    count: int

    def frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's frequencies in x and y, in radians per pixel."""

    def fill(self, coefficients: np.ndarray, values: np.ndarray) -> None:
        """Write the samples of one slice into `values`."""


def _mean_square(array: np.ndarray) -> float:
    sample = (
        array.reshape(-1)[:: 1 + 2 * (array.size // 20_000)]
        if array.ndim == 1
        else array[::5, ::5]
        if len(array) > 100
        else array
    )
    return float(np.mean(np.abs(sample).astype(np.float64) ** 2))


class FourierImager:
    """Sums the images of some spectra, within a relative error of `tolerance`.

    Gridding errs in proportion to the samples, which can be far larger than the image that they
    cancel to. So each image is checked against its samples, and made again if it needs more care.
    """

    def __init__(
        self,
        spectra: Sequence[Spectra],
        inside: np.ndarray,
        tolerance: float,
        cancellation: float = 1.0,
    ) -> None:
        self._spectra, self._inside, self._tolerance = spectra, inside, tolerance
        self._lock = threading.Lock()
        self._gridders: dict[int, Gridder] = {}
        self._first = self._grade_for(cancellation)
        self.gridder = self._gridder(self._first)

    def _grade_for(self, cancellation: float) -> int:
        good = (
            i for i, grade in enumerate(GRADES) if grade.error * cancellation <= self._tolerance
        )
        return next(good, len(GRADES) - 1)

    def _gridder(self, grade: int) -> Gridder:
        with self._lock:
            if grade not in self._gridders:
                x, y = map(
                    np.concatenate, zip(*(s.frequencies() for s in self._spectra), strict=True)
                )
                self._gridders[grade] = Gridder(x, y, self._inside, GRADES[grade])
            return self._gridders[grade]

    def _render(self, coefficients: np.ndarray, out: np.ndarray, grade: int) -> None:
        gridder = self._gridder(grade)
        values, start = np.empty(gridder.count, gridder.grade.complex_dtype), 0
        for spectra in self._spectra:
            spectra.fill(coefficients, values[start : start + spectra.count])
            start += spectra.count
        gridder.image(values, out)
        if (power := _mean_square(out)) > 0:
            needed = self._grade_for(np.sqrt(len(values) * _mean_square(values) / (2 * power)))
            if needed > grade:
                self._render(coefficients, out, needed)

    def render(self, coefficients: np.ndarray, out: np.ndarray) -> None:
        for one, image in zip(coefficients, out, strict=True):
            self._render(one, image, self._first)
