"""Fourier samples of an image along its views: the ordinary backprojection, and its adjoint."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_slices
from fastkr.transforms.gridding import Lines
from fastkr.transforms.lanes import smooth_length, transform

_PROBED_VIEWS = 9  # for the samples' energy, which is wanted only roughly


class ViewSpectra:
    """Samples of Σ coefficient · profile(distance from its ray), all in pixel units.

    `response` is the profile's Fourier transform, taken up to `band` radians per pixel. Column j is
    at j − `center`, and `reach` is the image's radius plus the distance at which the profile dies.
    Samples that are aliases of each other have a `shared` value, unless the adjoint is needed.
    """

    def __init__(
        self,
        angles: np.ndarray,
        width: int,
        center: float,
        reach: float,
        band: float,
        response: Callable[[np.ndarray], np.ndarray],
        shared: bool = True,
    ) -> None:
        self._shape = len(angles), width
        furthest = max(center, width - 1 - center)
        self.length = length = smooth_length(max(width, int(reach + furthest) + 2))
        index = np.arange(int(band * length / (2 * np.pi)) + 1)
        omega = 2 * np.pi / length * index
        factors = response(omega) * np.exp(1j * omega * center) / length
        factors[0] /= 2
        bins = np.minimum(index % length, -index % length)
        sources = 2 * bins + (index % length > bins) if shared else 2 * index
        self.lines = Lines(np.cos(angles), np.sin(angles), omega, factors, sources)
        self._gains = np.bincount(sources // 2, np.abs(factors) ** 2)

    def unshared(self) -> Self:
        other = copy.copy(self)
        other.lines = self.lines._replace(sources=2 * np.arange(len(self.lines.radii)))
        other._gains = np.abs(self.lines.factors) ** 2
        return other

    def _run(self, name: str, loops: Loops, rays: np.ndarray, values: np.ndarray) -> None:
        stacked, bins = values.ndim == 3, len(self._gains)
        fixed = rays, *rays.shape, *transform(self.length, loops.dtype), bins, stacked, values

        def work(jobs: slice) -> None:
            loops.run(name, jobs.start, jobs.stop, *fixed, loops.pairs(2 * (self.length + bins)))

        count = -(-rays.shape[1] // (2 if stacked else 2 * loops.lanes))
        parallel_slices(work, count, least=1 + 4000 // self.length)

    def fill(self, loops: Loops, coefficients: np.ndarray, values: np.ndarray) -> None:
        """Write the values of (slices, views, width) coefficients, laid out as `Gridder` has it."""
        self._run("view_spectra", loops, np.ascontiguousarray(coefficients, loops.dtype), values)

    def adjoint(self, loops: Loops, values: np.ndarray, slices: int) -> np.ndarray:
        """The adjoint of `fill`: (slices, views, width)."""
        rays = loops.empty(slices, *self._shape)
        self._run("view_spectra_adjoint", loops, rays, values)
        return rays

    def energy(self, values: np.ndarray) -> np.ndarray:
        views = self._shape[0]
        some = values.reshape(views, len(self._gains), 2, -1)[:: -(-views // _PROBED_VIEWS)]
        squares = np.square(some, dtype=np.float64).sum(axis=0)
        return np.tensordot(self._gains, squares, 1).sum(axis=0) * views / len(some)
