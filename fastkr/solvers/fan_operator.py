"""W for the rays of a fan scan, from its Chebyshev series: as a product, and as a matrix."""

import numpy as np

from fastkr.backends.runtime import lapack
from fastkr.backends.runtime.threads import check_interrupt
from fastkr.geometry.arcs import Arcs
from fastkr.kernels.harmonics import Harmonics, series_product
from fastkr.kernels.series import degree_count
from fastkr.solvers.base import SOLVING_FLOPS, State
from fastkr.solvers.problem import Problem, Progress

_SLOWNESS = 3  # its preconditioner takes this many times the steps of a parallel scan's


def series_gram(problem: Problem) -> np.ndarray:
    rays = problem.layout.rays
    (views, width), series = rays.shape, problem.parallel_equivalent.series(rays.points[:, 0])
    harmonics, matrix = Harmonics(rays, len(series.u)), np.zeros((views, width, views, width))
    for j in range(width):
        check_interrupt()
        for parity in (0, 1):
            u, v = series.u[parity::2], series.v[parity::2]
            terms = u[:, j] * v[:, j:].T + v[:, j] * u[:, j:].T
            waves, phases = harmonics.waves[parity], harmonics.phases[parity]
            blocks = 2 * terms[:, ::-1].cumsum(axis=1)[:, ::-1] * phases[j:] * phases[j].conj()
            blocks[:, 0] /= 1 if parity else 2
            sources = np.ascontiguousarray(waves[:, None] * blocks).reshape(-1, len(u))
            entries = waves.view(np.float64) @ sources.view(np.float64).T
            matrix[:, j, :, j:] += entries.reshape(views, views, -1)
        matrix[:, j + 1 :, :, j] = matrix[:, j, :, j + 1 :].transpose(1, 2, 0)
    return matrix.reshape(rays.count, rays.count)


class FanOperator:
    """Its preconditioner filters each view, by the inverse of what W does to views all alike."""

    def __init__(self, problem: Problem, state: State) -> None:
        self._u, self._v, self._filter = state["u"], state["v"], state["filter"]
        self._harmonics = Harmonics(problem.layout.rays, len(self._u))

    @staticmethod
    def serves(problem: Problem) -> bool:
        return problem.parallel_equivalent.has_series

    @staticmethod
    def seconds(problem: Problem) -> float:
        views, width = problem.layout.rays.shape
        degrees = degree_count(problem.parallel_equivalent.series_band, problem.layout.rays.radius)
        return _SLOWNESS * degrees * width * (4 * degrees + 8 * views) / SOLVING_FLOPS

    @staticmethod
    def memory(problem: Problem) -> float:
        views, width = problem.layout.rays.shape
        degrees = degree_count(problem.parallel_equivalent.series_band, problem.layout.rays.radius)
        return problem.parallel_equivalent.series_memory + 16.0 * degrees * (2 * views + 5 * width)

    @staticmethod
    def prepare(problem: Problem, progress: Progress) -> State:
        rays = problem.layout.rays
        series = problem.parallel_equivalent.series(rays.points[:, 0])
        # Σ D_m over the views: one view's own m + 1, or the density of views, whichever is more.
        density = np.pi * rays.shape[0] / min(Arcs.of(rays.angles).length, np.pi)
        block = series.weighted_sum(np.maximum(np.arange(len(series.u)) + 1.0, density))
        values, vectors = np.linalg.eigh(block)
        block = (vectors * np.abs(values)) @ vectors.T + problem.nu * np.eye(len(block))
        return {"u": series.u, "v": series.v, "filter": lapack.inverse(block)}

    def apply(self, coefficients: np.ndarray) -> np.ndarray:
        return series_product(coefficients, self._harmonics, self._harmonics, self._u, self._v)

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        return np.asarray(residual @ self._filter)
