"""The paper's spectral kernels: radial kernels times Gegenbauer polynomials."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from fastkr._checks import integer, nonnegative_number, positive_number
from fastkr.geometry.rays import Rays
from fastkr.kernels.base import Kernel
from fastkr.kernels.custom import NOT_SAVED, checked_values, require_positive_definite
from fastkr.kernels.expansion import Expansion, chebyshev_radii, square_roots
from fastkr.kernels.integrals import Integrals, rising_degrees, settled
from fastkr.transforms.harmonics import ball_volume, gegenbauer, harmonic_count, polar, zernike

RadialKernel = Callable[[np.ndarray, np.ndarray], Any]

_HIGHEST_DEGREE = 512  # tables grow as its cube


class _Series(Kernel):
    """Σₗ cₗ(r, r′) Cₗ(θ · θ′)."""

    @abstractmethod
    def _radial_values(self, n: int, r1: np.ndarray, r2: np.ndarray) -> Iterable[np.ndarray]:
        """Each cₗ at radii that broadcast."""

    def _values(self, z1: np.ndarray, z2: np.ndarray) -> np.ndarray:
        (r1, first), (r2, second), n = polar(z1), polar(z2), z1.shape[-1]
        zonal = gegenbauer(n, 1 << 30, np.sum(first * second, axis=-1))
        pairs = zip(self._radial_values(n, r1, r2), zonal, strict=False)
        return np.asarray(sum(radial * angular for radial, angular in pairs))


class Spectral(_Series):
    """The kernel Σₗ radial[l](r, r′) Cₗ(cos angle), for points at radii r and r′ and that angle.

    Cₗ is the Gegenbauer polynomial of the dimension in use, scaled to 1 at 1: cos(l × angle) in the
    plane and Legendre's in space. Every invariant kernel is such a series; see `schoenberg`.

    Parameters
    ----------
    radial : sequence of callable
        ``radial[l](r1, r2)`` takes arrays of radii of one shape, in half detector widths, and
        returns that shape. Each is positive semidefinite, and all but the first vanish at radius 0.

    Attributes
    ----------
    radial : tuple of callable
    """

    def __init__(self, radial: Iterable[RadialKernel]) -> None:
        if not isinstance(radial, Iterable):
            raise TypeError(f"radial must be a list of functions, not {type(radial).__name__}")
        self._radial = tuple(radial)
        if not all(map(callable, self._radial)):
            raise TypeError("radial must be a list of functions, one for each degree")
        if not self._radial:
            raise ValueError("radial must hold at least one function")

    @property
    def radial(self) -> tuple[RadialKernel, ...]:
        return self._radial

    def _radial_values(self, n: int, r1: np.ndarray, r2: np.ndarray) -> Iterable[np.ndarray]:
        shape = np.broadcast_shapes(r1.shape, r2.shape)
        r1, r2 = np.broadcast_to(r1, shape), np.broadcast_to(r2, shape)
        for degree, function in enumerate(self._radial):
            yield checked_values(function(r1, r2), shape, f"radial[{degree}]")

    def _matrices(self, n: int, radii: np.ndarray) -> np.ndarray:
        return np.array(list(self._radial_values(n, radii[:, None], radii)))

    def _new_integrals(self, rays: Rays) -> Integrals:
        n, radius = rays.dimension, rays.radius
        samples = self._matrices(n, np.linspace(0, radius, 33))
        largest = np.abs(samples).max()
        for degree, sample in enumerate(samples):
            require_positive_definite(sample, f"radial[{degree}]", largest)
            if degree and sample[0, 0] > 1e-9 * largest:
                raise ValueError(f"radial[{degree}] must be 0 at radius 0, which has no direction")

        def expansion(count: int) -> Expansion:
            roots = square_roots(self._matrices(n, chebyshev_radii(count, radius)))
            return Expansion.through(roots, radius, 2 * count + len(samples))

        return settled(map(expansion, rising_degrees(256)), rays)

    def _arguments(self) -> dict[str, Any]:
        return {"radial": self._radial}

    def record(self) -> dict[str, Any]:
        raise ValueError(NOT_SAVED)


class _FiniteRank(_Series):
    """A series whose cₗ(r, r′) is eₗ(r) · eₗ(r′), for vectors eₗ of known functions."""

    @abstractmethod
    def _functions(self, n: int, radii: np.ndarray) -> Iterator[np.ndarray]:
        """Each eₗ: (radii, functions)."""

    @abstractmethod
    def _polynomial_degree(self, radius: float) -> int:
        """A degree at which polynomials match every function on the ball, to rounding."""

    def _radial_values(self, n: int, r1: np.ndarray, r2: np.ndarray) -> Iterable[np.ndarray]:
        radii, owner = np.unique(np.append(r1, r2), return_inverse=True)
        first, second = owner[: r1.size].reshape(r1.shape), owner[r1.size :].reshape(r2.shape)
        return (np.einsum("...i,...i", e[first], e[second]) for e in self._functions(n, radii))

    def _new_integrals(self, rays: Rays) -> Integrals:
        degree = self._polynomial_degree(rays.radius)
        values = list(self._functions(rays.dimension, chebyshev_radii(degree + 1, rays.radius)))
        return Expansion.through(values, rays.radius, degree)


class Zernike(_FiniteRank):
    """The truncated Zernike kernel, whose functions are the polynomials up to a degree.

    It is Σ Zₘₗ(r) Zₘₗ(r′) Cₗ(cos angle) over l ≤ m ≤ `degree` with m − l even, where the radial
    polynomials have Zₘₗ(1) = 1. With ν = 0 it gives the truncated singular value decomposition.

    Parameters
    ----------
    degree : int
        From 0 to 512.
    """

    def __init__(self, degree: int) -> None:
        self._degree = integer(degree, "degree")
        if not 0 <= self._degree <= _HIGHEST_DEGREE:
            raise ValueError(f"degree must be from 0 to {_HIGHEST_DEGREE}, not {degree}")

    @property
    def degree(self) -> int:
        """The highest degree of its polynomials."""
        return self._degree

    def _functions(self, n: int, radii: np.ndarray) -> Iterator[np.ndarray]:
        return (zernike(n, degree, self._degree, radii).T for degree in range(self._degree + 1))

    def _polynomial_degree(self, radius: float) -> int:
        return self._degree

    def _arguments(self) -> dict[str, Any]:
        return {"degree": self._degree}


@lru_cache(maxsize=2048)
def _bessel_zeros(order: float, limit: float) -> np.ndarray:
    from scipy.special import jv

    grid = np.append(np.arange(order + 1, limit, 2.0), limit)  # zeros are more than 3 apart
    signs = jv(order, grid) > 0
    brackets = np.flatnonzero(signs[1:] != signs[:-1])
    zeros = (grid[brackets] + grid[brackets + 1]) / 2
    for _ in range(8):
        value = jv(order, zeros)
        zeros = zeros - value / (order * value / zeros - jv(order + 1, zeros))
    return zeros


class FourierBessel(_FiniteRank):
    """The kernel of the Laplacian's eigenfunctions on the unit ball, which vanish on its rim.

    It is Σ κ^(−2 smoothness) φ(z) φ(z′) over the orthonormal φ with −Δφ = κ²φ and κ ≤ `bandlimit`.
    With smoothness 1 a function's squared norm is the integral of its squared gradient.

    Parameters
    ----------
    bandlimit : float
        The highest wavenumber κ, in radians per half detector width, up to 512. A detector of M
        columns resolves πM/2.
    smoothness : float
        0 or more. The power of the Laplacian in the norm.
    """

    def __init__(self, bandlimit: float, smoothness: float = 1.0) -> None:
        self._bandlimit = positive_number(bandlimit, "bandlimit")
        if self._bandlimit > _HIGHEST_DEGREE:
            raise ValueError(f"bandlimit must be at most {_HIGHEST_DEGREE}, not {bandlimit}")
        self._smoothness = nonnegative_number(smoothness, "smoothness")

    @property
    def bandlimit(self) -> float:
        """The highest wavenumber, in radians per half detector width."""
        return self._bandlimit

    @property
    def smoothness(self) -> float:
        """The power of the Laplacian in the norm."""
        return self._smoothness

    def _functions(self, n: int, radii: np.ndarray) -> Iterator[np.ndarray]:
        from scipy.special import jv

        shift = n / 2 - 1
        if not _bessel_zeros(shift, self._bandlimit).size:
            raise ValueError(
                f"bandlimit {self._bandlimit:g} is below every wavenumber in {n} dimensions"
            )
        r, degree = np.maximum(radii, 1e-20)[:, None], 0
        while (zeros := _bessel_zeros(degree + shift, self._bandlimit)).size:
            scale = math.sqrt(2 * harmonic_count(n, degree) / (n * ball_volume(n)))
            weights = scale * zeros**-self._smoothness / jv(degree + shift + 1, zeros)
            yield weights * jv(degree + shift, zeros * r) / r**shift
            degree += 1

    def _polynomial_degree(self, radius: float) -> int:
        phase = self._bandlimit * radius
        return math.ceil(phase + 10 * phase ** (1 / 3) + 4)

    def _arguments(self) -> dict[str, Any]:
        return {"bandlimit": self._bandlimit, "smoothness": self._smoothness}
