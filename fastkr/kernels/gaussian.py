"""The Gaussian kernel and its weighted sums, whose integrals along chords have closed forms."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import finite_array, one_of, positive_number
from fastkr.backends.gaussian import CDF_METHODS, Chords, add_gram, sum_generators
from fastkr.geometry.rays import Rays
from fastkr.kernels.base import Kernel, Terms


def _scaled(rays: Rays, gamma: float) -> Chords:
    root = math.sqrt(gamma)
    return Chords(rays.rotations, root * rays.points, root * rays.half_lengths)


class _Gaussians(Kernel):
    """What one Gaussian and a sum of them share."""

    def __init__(self, terms: Terms, cdf: str) -> None:
        self._pairs = terms
        self._cdf = one_of(cdf, "cdf", CDF_METHODS)

    @property
    def gamma(self) -> float:
        """γ, per squared half detector width. Of a sum, the largest: its narrowest term."""
        return max(gamma for _, gamma in self._pairs)

    @property
    def cdf(self) -> str:
        """How Gram entries evaluate the bivariate normal CDF: "exact" or "tsay-ke"."""
        return self._cdf

    @property
    def _isotropic(self) -> bool:
        return True

    @property
    def _terms(self) -> Terms:
        return self._pairs

    @property
    def _approximate(self) -> bool:
        return self._cdf != "exact"

    def _diagonal(self, points: np.ndarray) -> np.ndarray:
        return np.full(len(points), sum(weight for weight, _ in self._pairs))

    def _cross_gram(self, first: Rays, second: Rays, backend: str) -> np.ndarray:
        out = np.zeros((first.count, second.count))
        for weight, gamma in self._pairs if out.size else ():
            chords = _scaled(first, gamma)
            others = chords if second is first else _scaled(second, gamma)
            add_gram(out, chords, others, weight / gamma, self._cdf, backend)
        return out

    def _gram(self, rays: Rays, backend: str) -> np.ndarray:
        return self._cross_gram(rays, rays, backend)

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

    def _generators(self, rays: Rays, points: np.ndarray, backend: str) -> np.ndarray:
        return self._sum(rays, None, points, backend).T

    def _backproject(
        self, rays: Rays, coefficients: np.ndarray, points: np.ndarray, backend: str
    ) -> np.ndarray:
        return self._sum(rays, coefficients, points, backend)

    def _record(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **self._arguments()}

    def _arguments(self) -> dict[str, Any]:
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Gaussians) and self._record() == other._record()

    def __hash__(self) -> int:
        return hash((self._pairs, self._cdf))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"


class Gaussian(_Gaussians):
    """The kernel exp(−γ |z − z′|²), in any dimension.

    Parameters
    ----------
    gamma : float
        γ > 0, with lengths in half detector widths. On M columns the kernel's standard deviation
        is M / √(8γ) pixels.
    cdf : {"exact", "tsay-ke"}
        How Gram entries evaluate the bivariate normal CDF. "tsay-ke" is the paper's approximation,
        whose error of about 1e-3 can make the Gram matrix indefinite.
    """

    def __init__(self, gamma: float, cdf: str = "exact") -> None:
        super().__init__(((1.0, positive_number(gamma, "gamma")),), cdf)

    def _arguments(self) -> dict[str, Any]:
        return {"gamma": self.gamma, "cdf": self.cdf}


class GaussianSum(_Gaussians):
    """The kernel Σ weights[i] exp(−gammas[i] |z − z′|²): detail at several scales at once.

    Parameters
    ----------
    gammas : array_like, shape (terms,)
        Each above 0, with lengths in half detector widths.
    weights : array_like, shape (terms,)
        Each above 0.
    """

    def __init__(self, gammas: ArrayLike, weights: ArrayLike) -> None:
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
        super().__init__(terms, "exact")

    @property
    def gammas(self) -> tuple[float, ...]:
        """Each term's γ."""
        return tuple(gamma for _, gamma in self._pairs)

    @property
    def weights(self) -> tuple[float, ...]:
        """Each term's weight."""
        return tuple(weight for weight, _ in self._pairs)

    def _arguments(self) -> dict[str, Any]:
        return {"gammas": list(self.gammas), "weights": list(self.weights)}
