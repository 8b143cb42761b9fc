"""Images in O(M² log M), from Fourier samples."""

import threading
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.transforms.gridding import GRADES, Gridder, Lines

_PROBED_ROWS = 24  # of an image, for its mean square


class Spectra(Protocol):
    lines: Lines

    def fill(self, loops: Loops, coefficients: np.ndarray, values: np.ndarray) -> None:
        """Write the values of (slices, views, mesh) coefficients, laid out as `Gridder` has it."""

    def unshared(self) -> "Spectra":
        """The same samples with a value for each, as the gridder's adjoint needs."""

    def adjoint(self, loops: Loops, values: np.ndarray, slices: int) -> np.ndarray:
        """The adjoint of `fill`: (slices, views, mesh)."""

    def energy(self, values: np.ndarray) -> np.ndarray:
        """About the sum of the samples' squares, for each lane."""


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
        backend: str,
        cancellation: float = 1.0,
    ) -> None:
        self.spectra, self.inside, self.tolerance = spectra, inside, tolerance
        self._backend, self._lock = backend, threading.Lock()
        self._gridders: dict[int, Gridder] = {}
        self._first = self._grade_for(cancellation)
        self.gridder = self._gridder(self._first)

    @property
    def batch(self) -> int:
        return self.gridder.loops.lanes

    def _grade_for(self, cancellation: float) -> int:
        good = (i for i, grade in enumerate(GRADES) if grade.error * cancellation <= self.tolerance)
        return next(good, len(GRADES) - 1)

    def _gridder(self, grade: int) -> Gridder:
        with self._lock:
            if grade not in self._gridders:
                lines = [spectra.lines for spectra in self.spectra]
                self._gridders[grade] = Gridder(lines, self.inside, GRADES[grade], self._backend)
            return self._gridders[grade]

    def _render_batch(
        self, gridder: Gridder, coefficients: np.ndarray, stacked: bool, out: np.ndarray
    ) -> list[int]:
        """The grade that each image should have had."""
        values, energy = gridder.new_values(stacked), np.zeros(len(out))
        for spectra, first in zip(self.spectra, gridder.firsts, strict=True):
            own = values[first : first + spectra.lines.values]
            spectra.fill(gridder.loops, coefficients, own)
            energy += spectra.energy(own)[: len(out)]
        gridder.render(values, out)
        step = -(-out.shape[1] // _PROBED_ROWS)
        power = np.square(out[:, step // 2 :: step], dtype=np.float64).mean(axis=(1, 2))
        ratios = np.divide(energy, 2 * power, out=np.zeros(len(out)), where=power > 0)
        return [self._grade_for(cancellation) for cancellation in np.sqrt(ratios)]

    def _render(self, coefficients: np.ndarray, out: np.ndarray, grade: int) -> None:
        gridder = self._gridder(grade)
        for some, stacked in gridder.batches(len(out)):
            needed = np.array(self._render_batch(gridder, coefficients[some], stacked, out[some]))
            for finer in np.unique(needed[needed > grade]):
                again = some.start + np.flatnonzero(needed == finer)
                images = np.empty((len(again), *out.shape[1:]), out.dtype)
                self._render(coefficients[again], images, int(finer))
                out[again] = images

    def render(self, coefficients: np.ndarray, out: np.ndarray) -> None:
        self._render(coefficients, out, self._first)
