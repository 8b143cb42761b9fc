"""What the solvers and imagers ask of a reproducing kernel."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from fastkr.backends.threads import split
from fastkr.geometry.rays import Rays

# (weight, gamma) pairs of a sum of Gaussians.
Terms = tuple[tuple[float, float], ...]

_CHUNK_ENTRIES = 1 << 22


class Kernel(ABC):
    """A reproducing kernel on a ball: the type of every kernel in `fastkr.kernels`.

    Arrays are float64 and rays are in view-major order. `backend` is "numba" or "c".
    """

    @property
    @abstractmethod
    def _isotropic(self) -> bool:
        """Whether rotations and reflections about the origin leave the kernel as it is."""

    @property
    def _terms(self) -> Terms | None:
        """The Gaussians that the kernel sums, if its generators are theirs."""
        return None

    @property
    def _approximate(self) -> bool:
        """Whether Gram entries come from an approximation that the user asked for."""
        return False

    @abstractmethod
    def _diagonal(self, points: np.ndarray) -> np.ndarray:
        """K(z, z) at (count, n) points."""

    @abstractmethod
    def _cross_gram(self, first: Rays, second: Rays, backend: str) -> np.ndarray:
        """The kernel integrated along each pair of rays: (first.count, second.count)."""

    def _gram(self, rays: Rays, backend: str) -> np.ndarray:
        """The symmetric Gram matrix."""
        matrix = self._cross_gram(rays, rays, backend)
        return (matrix + matrix.T) / 2

    @abstractmethod
    def _generators(self, rays: Rays, points: np.ndarray, backend: str) -> np.ndarray:
        """Each ray's backprojected generator at (count, n) points: (count, rays.count)."""

    def _backproject(
        self, rays: Rays, coefficients: np.ndarray, points: np.ndarray, backend: str
    ) -> np.ndarray:
        """The direct sum for (slices, views, mesh) coefficients: (slices, count)."""
        flat = coefficients.reshape(len(coefficients), -1)
        chunks = split(len(points), _CHUNK_ENTRIES // rays.count)
        return np.hstack([flat @ self._generators(rays, points[c], backend).T for c in chunks])

    @abstractmethod
    def _record(self) -> dict[str, Any]:
        """The kernel as JSON data for a saved plan. ValueError if it holds a function."""
