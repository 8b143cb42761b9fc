"""Fourier samples of an image along its views: the ordinary backprojection, and its adjoint."""

from collections.abc import Callable

import numpy as np

from fastkr.backends.lanes import roots, scratch, smooth_length
from fastkr.backends.native import call
from fastkr.backends.threads import parallel_slices

_BLOCK = 16  # views whose samples lie together, as in csrc/view_spectra.h


class ViewSpectra:
    """Samples of Σ coefficient · profile(distance from its ray), all in pixel units.

    `response` is the profile's Fourier transform, taken up to `band` radians per pixel. Column j is
    at j − `center`, and `reach` is the image's radius plus the distance at which the profile dies.
    """

    def __init__(
        self,
        angles: np.ndarray,
        width: int,
        center: float,
        reach: float,
        band: float,
        response: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._angles, self._width = angles, width
        furthest = max(center, width - 1 - center)
        self._length = smooth_length(max(width, int(reach + furthest) + 2))
        step = 2 * np.pi / self._length
        self._omega = step * np.arange(int(band / step) + 1)
        self._factors = response(self._omega) * np.exp(1j * self._omega * center) / self._length
        self._factors[0] /= 2
        self.count = len(angles) * len(self._omega)

    def frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        blocks = np.split(self._angles, range(_BLOCK, len(self._angles), _BLOCK))
        x, y = (
            np.concatenate([np.outer(self._omega, wave(block)) for block in blocks], axis=None)
            for wave in (np.cos, np.sin)
        )
        return x, y

    def _run(self, name: str, rays: np.ndarray, values: np.ndarray) -> None:
        factors, table, count = (
            self._factors.astype(values.dtype),
            roots(self._length, rays.dtype),
            len(self._omega),
        )

        def work(pairs: slice) -> None:
            views = rays[2 * _BLOCK * pairs.start : 2 * _BLOCK * pairs.stop]
            own = values[2 * _BLOCK * pairs.start * count :]
            call(
                f"{name}_{rays.dtype.name}",
                views,
                *views.shape,
                self._length,
                table,
                factors,
                count,
                own,
                scratch(self._length),
            )

        parallel_slices(work, -(-len(rays) // (2 * _BLOCK)), least=1 + 4000 // self._length)

    def fill(self, coefficients: np.ndarray, values: np.ndarray) -> None:
        """Write the samples of (views, width) coefficients into `values`."""
        self._run("view_samples", np.ascontiguousarray(coefficients, values.real.dtype), values)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """The adjoint of `fill`: (views, width)."""
        rays = np.empty((len(self._angles), self._width), values.real.dtype)
        self._run("view_samples_adjoint", rays, values)
        return rays
