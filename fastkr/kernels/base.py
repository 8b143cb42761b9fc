"""What the solvers and imagers ask of a reproducing kernel."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import finite_array
from fastkr.backends.runtime.threads import split
from fastkr.geometry.rays import Rays
from fastkr.kernels import skewed
from fastkr.kernels.coupling import Coupling
from fastkr.kernels.expansion import Expansion
from fastkr.kernels.integrals import Integrals, quadratures, rising_degrees, settled

# (weight, gamma) pairs of a sum of Gaussians.
Terms = tuple[tuple[float, float], ...]

_HIGHEST_DEGREE = 384


class Kernel(ABC):
    """A reproducing kernel on a ball: the type of every kernel in `fastkr.kernels`.

    Kernels are immutable. Call one to evaluate it: ``kernel(z1, z2)``.
    """

    # In the methods for solvers and imagers, arrays are float64, rays are in view-major order, and
    # `backend` is as for a plan. They integrate numerically unless a subclass has a closed form.

    @property
    def object_radius(self) -> float | None:
        """The radius of the object that the kernel is for, if that is wider than the detector."""
        return None

    @property
    def coupling(self) -> Coupling | None:
        """How a plan ties the rows of a stack together. `tune` sets it, if asked to."""
        return None

    def __call__(self, z1: ArrayLike, z2: ArrayLike) -> np.ndarray:
        """Evaluate K(z1, z2).

        Parameters
        ----------
        z1, z2 : array_like, shape (..., n)
            Points in n ≥ 2 dimensions, in half detector widths. The leading axes broadcast.

        Returns
        -------
        numpy.ndarray, shape (...)
        """
        first, second = finite_array(z1, "z1"), finite_array(z2, "z2")
        if first.ndim == 0 or first.shape[-1] < 2 or first.shape[-1:] != second.shape[-1:]:
            raise ValueError(
                "z1 and z2 must have the same 2 or more coordinates on their last axes, "
                f"not shapes {first.shape} and {second.shape}"
            )
        return self._values(first, second)

    @abstractmethod
    def _values(self, z1: np.ndarray, z2: np.ndarray) -> np.ndarray:
        """K at points that broadcast, with their coordinates on the last axis."""

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, with tuples for sequences."""

    @property
    def isotropic(self) -> bool:
        """Whether rotations and reflections about the origin leave the kernel as it is."""
        return True

    @property
    def terms(self) -> Terms | None:
        """The Gaussians that the kernel sums, if its generators are theirs."""
        return None

    @property
    def approximate(self) -> bool:
        """Whether Gram entries come from an approximation that the user asked for."""
        return False

    @cached_property
    def _kept_integrals(self) -> dict[tuple[int, int, float], Integrals]:
        return {}

    def _new_integrals(self, rays: Rays) -> Integrals:
        if self.isotropic and rays.points.shape[1] == 1:
            ball = self._values, rays.dimension, rays.radius
            tops = rising_degrees(_HIGHEST_DEGREE)
            return settled((Expansion.of_function(*ball, top) for top in tops), rays)
        return settled(quadratures(self._values, rays.section_dimension), rays)

    def _integrals(self, rays: Rays, points: np.ndarray | None = None) -> Integrals:
        """The way to integrate over such rays, good on a ball that holds the points too."""
        radius = rays.radius
        while points is not None and np.any(np.sum(points**2, axis=1) > radius**2 * (1 + 1e-11)):
            radius *= 1.5
        key = rays.dimension, rays.section_dimension, radius
        if key not in self._kept_integrals:
            self._kept_integrals[key] = self._new_integrals(
                Rays(rays.rotations, rays.points, radius)
            )
        return self._kept_integrals[key]

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        """K(z, z) at (count, n) points."""
        return self._values(points, points)

    def cross_gram(self, first: Rays, second: Rays, backend: str) -> np.ndarray:
        """The kernel integrated along each pair of rays: (first.count, second.count)."""
        if first.skews is not None or second.skews is not None:
            return skewed.cross_gram(self.cross_gram, self.isotropic, first, second, backend)
        return self._integrals(first).cross_gram(first, second)

    def gram(self, rays: Rays, backend: str) -> np.ndarray:
        """The symmetric Gram matrix."""
        matrix = self.cross_gram(rays, rays, backend)
        for part in split(len(matrix), 256):  # in strips, to need no second matrix
            strip = (matrix[part, part.start :] + matrix[part.start :, part].T) / 2
            matrix[part, part.start :], matrix[part.start :, part] = strip, strip.T
        return matrix

    def generators(self, rays: Rays, points: np.ndarray, backend: str) -> np.ndarray:
        """Each ray's backprojected generator at (count, n) points: (count, rays.count)."""
        if rays.skews is not None:
            return skewed.generators(self.generators, rays, points, backend)
        return self._integrals(rays, points).generators(rays, points)

    def backproject(
        self, rays: Rays, coefficients: np.ndarray, points: np.ndarray, backend: str
    ) -> np.ndarray:
        """The direct sum for (slices, views, mesh) coefficients: (slices, count)."""
        if rays.skews is not None:
            return skewed.backproject(self.backproject, rays, coefficients, points, backend)
        return self._integrals(rays, points).backproject(rays, coefficients, points)

    def record(self) -> dict[str, Any]:
        """The kernel as JSON data for a saved plan. ValueError if it holds a function."""
        return {"kind": type(self).__name__, **self._arguments()}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Kernel):
            return NotImplemented
        return type(other) is type(self) and other._arguments() == self._arguments()

    def __hash__(self) -> int:
        return hash((type(self), *(v for v in self._arguments().values() if np.isscalar(v))))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"
