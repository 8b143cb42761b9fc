"""Volumes from X-rays in 3-D, through the Zernike series of a sum of Gaussians on the ball."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from fastkr.backends.runtime.threads import parallel_map, split
from fastkr.kernels.base import Terms
from fastkr.solvers.problem import Problem
from fastkr.transforms.ball_series import PolarMesh, XRayTransform, sample_planes, sampling_scales
from fastkr.transforms.harmonics import zonal_rule

_HIGHEST_DEGREE = 1000  # sines to higher powers underflow where they still matter
_WORST_CONDITION = 1e11  # beyond it the coefficients' cancellation outruns the series' digits
_CIRCLES_AT_ONCE = 1500
# Times in terms of the direct sum.
_SETUP_COST, _COST_PER_DEGREE_CUBED, _COST_PER_VOXEL_DEGREE_SQUARED = 3e7, 100, 0.2


def spectrum(terms: Terms, frequency: np.ndarray | float) -> np.ndarray:
    """The kernel's Fourier transform in space."""
    squared = np.square(frequency)
    return np.sum([w * (np.pi / g) ** 1.5 * np.exp(-squared / (4 * g)) for w, g in terms], axis=0)


def _bessel_factors(weight: float, gamma: float, top: int) -> np.ndarray:
    """F with (F Fᵀ)[n, n′] one Gaussian's coupling of degrees n and n′ of the same parity."""
    from scipy.special import spherical_jn

    band = 13 * math.sqrt(gamma)
    nodes, weights = zonal_rule(3, math.ceil(0.6 * band) + 48)
    frequencies, degrees = band * (1 + nodes) / 2, np.arange(top + 1)[:, None]
    power = 2 / np.pi * band * weights * spectrum(((weight, gamma),), frequencies)
    signs = (-1.0) ** (degrees // 2)
    return signs * np.sqrt((2 * degrees + 3) * power) * spherical_jn(degrees + 1, frequencies)


def couplings(terms: Terms, top: int) -> np.ndarray:
    """The kernel between Zernike functions of degrees n and n′ that share a harmonic."""
    factors = np.hstack([_bessel_factors(*term, top) for term in terms])
    return factors @ factors.T


def eigenvalue(problem: Problem, degree: np.ndarray | float) -> np.ndarray:
    """About W's largest eigenvalue among Zernike functions of at least this degree."""
    views, mesh = problem.layout.rays.shape
    # A wide kernel's spectrum is a spike, which the ball's own size blurs.
    blurred = tuple((w, g + 1) for w, g in problem.kernel.terms or ())
    return spectrum(blurred, degree) * mesh * (2 / np.pi + views / np.maximum(degree, 2))


def has_ball_series(problem: Problem) -> bool:
    rays, kernel = problem.layout.rays, problem.kernel
    if (rays.dimension, rays.section_dimension, rays.radius) != (3, 1, 1.0) or not problem.nu:
        return False
    return bool(kernel.terms) and 2 * len(level_tolerances(problem)) <= _HIGHEST_DEGREE


def level_tolerances(problem: Problem) -> np.ndarray:
    """For each pair of degrees that the promised accuracy needs, the relative error it may have."""
    values = eigenvalue(problem, np.arange(0, _HIGHEST_DEGREE + 2, 2.0))
    penalty = min(problem.nu, values[0] / 1000)
    floor = max(20 * problem.accuracy * penalty, 1e-18 * values[0])
    values = np.maximum(values[: np.count_nonzero(values > floor) + 3], floor)
    # Coefficients near 1/ν cancel down to the image, and errors made at one level do not.
    return np.minimum(1e-2, floor / np.sqrt(values * np.maximum(values, penalty)))


class Backprojector:
    """The series of Σ αₐ gₐ."""

    def __init__(self, problem: Problem) -> None:
        rays = problem.layout.rays
        self.transform = XRayTransform(rays.rotations, rays.points, level_tolerances(problem))
        self._couplings = couplings(problem.kernel.terms or (), self.transform.top).astype(complex)

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        series = self.transform.adjoint(coefficients)
        for degree, rows in enumerate(series):
            own = rows[: degree + 1, degree // 2 :]
            own[:] = own @ self._couplings[degree::2, degree::2]
        return series


_backprojectors: WeakKeyDictionary[Problem, Backprojector] = WeakKeyDictionary()


def backprojector(problem: Problem) -> Backprojector:
    """The one that a problem's solver and imagers share."""
    if problem not in _backprojectors:
        _backprojectors[problem] = Backprojector(problem)
    return _backprojectors[problem]


def series_memory(problem: Problem) -> float:
    return XRayTransform.memory(*problem.layout.rays.shape, level_tolerances(problem))


class BallImager:
    batch = 1

    def __init__(self, problem: Problem, size: int) -> None:
        self._backproject = backprojector(problem)
        x, y, z = problem.layout.pixel_axes(size)
        self._disc = (x**2 + y**2 <= 1 + 1e-12).reshape(size, size)
        points = np.stack([axis[self._disc] for axis in np.broadcast_arrays(x, y)], axis=1)
        self._mesh = PolarMesh(points, sampling_scales(self._backproject.transform.top))
        self._heights = z.ravel()

    @staticmethod
    def pays(problem: Problem, size: int) -> bool:
        """Whether it applies, and is quicker than the direct sum."""
        if not has_ball_series(problem) or eigenvalue(problem, 0) > _WORST_CONDITION * problem.nu:
            return False
        views, mesh = problem.layout.rays.shape
        reaches = [6 / math.sqrt(gamma) + 6 / size for _, gamma in problem.kernel.terms or ()]
        direct = size**3 / 2 * views * mesh * sum(min(1, reach**2) for reach in reaches)
        top = 2 * len(level_tolerances(problem))
        per_degree_squared = _COST_PER_DEGREE_CUBED * top + _COST_PER_VOXEL_DEGREE_SQUARED * size**3
        return direct > _SETUP_COST + top**2 * per_degree_squared

    @staticmethod
    def memory(problem: Problem, size: int) -> float:
        return series_memory(problem) + size**2 * (
            8.0 * size + 200 * len(level_tolerances(problem))
        )

    def render(self, coefficients: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0
        for alpha, volume in zip(coefficients, out, strict=True):
            self._fill(self._backproject(alpha.astype(np.float64)), volume)

    def _fill(self, series: np.ndarray, volume: np.ndarray) -> None:
        upper = np.arange(len(volume) // 2, len(volume))

        def fill(part: slice) -> None:
            sides = sample_planes(series, self._mesh, self._heights[upper[part]])
            for plane, above, below in zip(upper[part], *sides, strict=True):
                volume[plane][self._disc], volume[-1 - plane][self._disc] = above, below

        parallel_map(fill, split(len(upper), _CIRCLES_AT_ONCE // len(self._mesh.radii)))
