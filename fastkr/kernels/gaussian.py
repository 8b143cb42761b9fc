"""The Gaussian kernel and its weighted sums, whose integrals along chords have closed forms."""

import copy
import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import finite_array, one_of, positive_number, read_only
from fastkr.backends.gaussian import CDF_METHODS, Chords, add_gram, sum_generators
from fastkr.geometry.layout import LineLayout
from fastkr.geometry.rays import Rays
from fastkr.kernels.base import Kernel, Terms
from fastkr.kernels.coupling import Coupling
from fastkr.kernels.integrals import Integrals

_REACH = 5.0  # in units of 1/√γ: exp(−5²) is 1e-11


def _scaled(rays: Rays, gamma: float) -> Chords:
    root = math.sqrt(gamma)
    return Chords(rays.rotations, root * rays.points, root * rays.half_lengths)


def _has_closed_form(rays: Rays) -> bool:
    """For all of a view's rays at once."""
    return rays.section_dimension == 1 and rays.skews is None


def squared_distances(z1: np.ndarray, z2: np.ndarray) -> np.ndarray:
    return np.asarray(sum((z1[..., i] - z2[..., i]) ** 2 for i in range(z1.shape[-1])))


def planar_generators(terms: Terms, layout: LineLayout, point: np.ndarray) -> np.ndarray:
    """Each ray's generator at one point, worked out only for the rays near it: (views, mesh)."""
    from scipy.special import erf

    across, along = (layout.rays.rotations @ point).T[:, :, None]
    mesh, values = layout.mesh, np.zeros(layout.rays.shape)
    for weight, gamma in terms:
        root = math.sqrt(gamma)
        count = min(len(mesh), int(2 * _REACH / (root * layout.pitch)) + 2)
        first = np.clip(np.searchsorted(mesh, across - _REACH / root), 0, len(mesh) - count)
        near = first + np.arange(count)
        own = weight * math.sqrt(math.pi / gamma) * np.exp(-gamma * (across - mesh[near]) ** 2)
        if np.hypot(*point) + _REACH / root > layout.rays.radius:  # the chords' ends show
            half = layout.rays.half_lengths[near]
            own *= (erf(root * (half - along)) + erf(root * (half + along))) / 2
        values[np.arange(len(near))[:, None], near] += own
    return values


class Mixture(Kernel):
    """A kernel made of Gaussians. Along lines its integrals are theirs, in closed form."""

    def __init__(self, terms: Terms, cdf: str = "exact") -> None:
        self._pairs = terms
        self._cdf = one_of(cdf, "cdf", CDF_METHODS)

    @property
    def approximate(self) -> bool:
        return self._cdf != "exact"

    def _values(self, z1: np.ndarray, z2: np.ndarray) -> np.ndarray:
        squared = squared_distances(z1, z2)
        return np.asarray(sum(weight * np.exp(-gamma * squared) for weight, gamma in self._pairs))

    def _new_integrals(self, rays: Rays) -> Integrals:
        if self.approximate:
            raise ValueError("cdf='tsay-ke' is for lines: integrals over planes use no normal CDF")
        return super()._new_integrals(rays)

    def cross_gram(self, first: Rays, second: Rays, backend: str) -> np.ndarray:
        if not (_has_closed_form(first) and _has_closed_form(second)):
            return super().cross_gram(first, second, backend)
        out = np.zeros((first.count, second.count))
        for weight, gamma in self._pairs if out.size else ():
            chords = _scaled(first, gamma)
            others = chords if second is first else _scaled(second, gamma)
            add_gram(out, chords, others, weight / gamma, self._cdf, backend)
        return out

    def gram(self, rays: Rays, backend: str) -> np.ndarray:
        if not _has_closed_form(rays):
            return super().gram(rays, backend)
        return self.cross_gram(rays, rays, backend)

    def _sum(
        self, rays: Rays, coefficients: np.ndarray | None, points: np.ndarray, backend: str
    ) -> np.ndarray:
        points = np.asarray(points, dtype=np.float64)
        total: Any = 0.0
        for weight, gamma in self._pairs:
            scaled = math.sqrt(gamma) * points
            term = sum_generators(_scaled(rays, gamma), coefficients, scaled, backend)
            term *= weight * math.sqrt(math.pi / gamma)
            term += total
            total = term
        return total

    def generators(self, rays: Rays, points: np.ndarray, backend: str) -> np.ndarray:
        if not _has_closed_form(rays):
            return super().generators(rays, points, backend)
        return self._sum(rays, None, points, backend).T

    def backproject(
        self, rays: Rays, coefficients: np.ndarray, points: np.ndarray, backend: str
    ) -> np.ndarray:
        if not _has_closed_form(rays):
            return super().backproject(rays, coefficients, points, backend)
        return self._sum(rays, coefficients, points, backend)


class _FewGaussians(Mixture):
    """A mixture whose narrowest term matters, so that fast series may resolve every term."""

    _coupling: Coupling | None = None
    object_radius: float | None = read_only("_object_radius")
    coupling: Coupling | None = read_only("_coupling")
    terms: Terms = read_only("_pairs")

    def __init__(self, terms: Terms, cdf: str, object_radius: float | None) -> None:
        super().__init__(terms, cdf)
        self._object_radius = (
            None if object_radius is None else positive_number(object_radius, "object_radius")
        )

    def with_coupling(self, coupling: Coupling | None) -> Self:
        kernel = copy.copy(self)
        kernel._coupling = coupling
        return kernel

    def _arguments(self) -> dict[str, Any]:
        tuned = {"object_radius": self._object_radius, "coupling": self._coupling}
        return {name: value for name, value in tuned.items() if value is not None}

    def record(self) -> dict[str, Any]:
        return super().record() | ({"coupling": self._coupling.record()} if self._coupling else {})

    @property
    def gamma(self) -> float:
        """γ, per squared half detector width. Of a sum, the largest: its narrowest term."""
        return max(gamma for _, gamma in self._pairs)

    @property
    def cdf(self) -> str:
        """How Gram entries evaluate the bivariate normal CDF: "exact" or "tsay-ke"."""
        return self._cdf


class Gaussian(_FewGaussians):
    """The kernel exp(−γ ‖z − z′‖²), in any dimension.

    Parameters
    ----------
    gamma : float
        γ > 0, with lengths in half detector widths. On M columns the kernel's standard deviation
        is M / √(8γ) pixels.
    cdf : {"exact", "tsay-ke"}
        How Gram entries evaluate the bivariate normal CDF. "tsay-ke" is the paper's approximation,
        whose error of about 1e-3 can make the Gram matrix indefinite.
    object_radius : float, optional
        For an object wider than the detector: its radius in half detector widths, which a `Plan`
        takes as its ball unless the geometry has one. `tune` sets it.
    """

    def __init__(
        self, gamma: float, cdf: str = "exact", *, object_radius: float | None = None
    ) -> None:
        super().__init__(((1.0, positive_number(gamma, "gamma")),), cdf, object_radius)

    def _arguments(self) -> dict[str, Any]:
        return {"gamma": self.gamma, "cdf": self.cdf, **super()._arguments()}


class GaussianSum(_FewGaussians):
    """The kernel Σ weights[i] exp(−gammas[i] ‖z − z′‖²): detail at several scales at once.

    Parameters
    ----------
    gammas : array_like, shape (terms,)
        Each above 0, with lengths in half detector widths.
    weights : array_like, shape (terms,)
        Each above 0.
    object_radius : float, optional
        For an object wider than the detector: its radius in half detector widths, which a `Plan`
        takes as its ball unless the geometry has one. `tune` sets it.
    """

    def __init__(
        self, gammas: ArrayLike, weights: ArrayLike, *, object_radius: float | None = None
    ) -> None:
        scales, shares = finite_array(gammas, "gammas"), finite_array(weights, "weights")
        if scales.ndim != 1 or scales.size == 0 or shares.shape != scales.shape:
            raise ValueError(
                "gammas and weights must be lists of the same length, at least 1, "
                f"not of shapes {scales.shape} and {shares.shape}"
            )
        terms = tuple(
            (positive_number(weight, "weights"), positive_number(gamma, "gammas"))
            for weight, gamma in zip(shares, scales, strict=True)
        )
        super().__init__(terms, "exact", object_radius)

    @property
    def gammas(self) -> tuple[float, ...]:
        """Each term's γ."""
        return tuple(gamma for _, gamma in self._pairs)

    @property
    def weights(self) -> tuple[float, ...]:
        """Each term's weight."""
        return tuple(weight for weight, _ in self._pairs)

    def _arguments(self) -> dict[str, Any]:
        return {"gammas": self.gammas, "weights": self.weights, **super()._arguments()}
