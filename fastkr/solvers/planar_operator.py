"""Matrix-free W for any angles in the plane, from its Chebyshev series, and its preconditioner."""

from dataclasses import replace
from typing import TypedDict

import numpy as np

from fastkr._checks import free_memory
from fastkr.backends.runtime.threads import (
    active_threads,
    parallel_map,
    parallel_slices,
    split,
    thread_scope,
)
from fastkr.geometry.circle import find_circle
from fastkr.geometry.parity import fold, half_scales, unfold
from fastkr.kernels.series import Series, degree_count
from fastkr.solvers.base import SOLVING_FLOPS, State, part_of
from fastkr.solvers.circulant import CirculantSolver, corrects_directly
from fastkr.solvers.problem import Problem, Progress
from fastkr.solvers.profiles import apply_profiles, make_profiles
from fastkr.transforms.dirichlet import AnglePairs, DirichletProduct

_MOST_PRECONDITIONER_BYTES = 1.0e9
_DEGREES_AT_ONCE = 96
_FLOPS_PER_MOMENT = 500  # as many take as long as the passes over one view's moment of one degree
# Views this near an even grid, in pixels at the rim, are preconditioned as even.
_JITTER_PIXELS = 0.5


class Sector(TypedDict):
    """A part of the detector's data that W keeps to itself: even, odd, or all of it."""

    degrees: np.ndarray
    u: np.ndarray  # (degrees, size)
    v: np.ndarray


def _evened(problem: Problem) -> Problem | None:
    """The problem with jittered views moved onto their grid, if its inverse is cheap to apply."""
    layout = problem.lines
    circle = find_circle(
        layout.angles, layout.mirrored, _JITTER_PIXELS * layout.pitch / layout.rays.radius
    )
    if circle is None or not corrects_directly(circle, len(layout.mesh)):
        return None
    even = replace(problem, layout=layout.with_angles(circle.angles))
    return even if CirculantSolver.least_memory(even) < free_memory() / 2 else None


def _preconditioner_bytes(problem: Problem) -> float:
    views, width = problem.layout.rays.shape
    return min(_MOST_PRECONDITIONER_BYTES, free_memory() / 4, 4.0 * (width + 1) * views**2)


class PlanarOperator:
    def __init__(self, problem: Problem, state: State) -> None:
        self._sectors: list[Sector] = state["sectors"]
        self._profiles = state.get("profiles", [])
        self._even = CirculantSolver(problem, state["even"]) if "even" in state else None
        self._width = problem.layout.rays.shape[1]
        pairs = AnglePairs(problem.lines.angles, problem.lines.angles)
        tasks = [
            (i, some)
            for i, s in enumerate(self._sectors)
            for some in split(len(s["degrees"]), _DEGREES_AT_ONCE)
        ]
        products = parallel_map(
            lambda task: DirichletProduct(pairs, self._sectors[task[0]]["degrees"][task[1]]), tasks
        )
        self._tasks = [(*task, product) for task, product in zip(tasks, products, strict=True)]

    @staticmethod
    def serves(problem: Problem) -> bool:
        return problem.has_series

    @staticmethod
    def seconds(problem: Problem) -> float:
        views, width = problem.layout.rays.shape
        degrees = degree_count(problem.series_band, problem.layout.rays.radius)
        return views * degrees * (4 * width + 8 * views + _FLOPS_PER_MOMENT) / SOLVING_FLOPS

    @staticmethod
    def memory(problem: Problem) -> float:
        views, width = problem.layout.rays.shape
        degrees = degree_count(problem.series_band, problem.layout.rays.radius)
        square = (12 + 16 * active_threads()) * views**2 + 4 * width**2
        return (
            problem.series_memory
            + 1.2 * _preconditioner_bytes(problem)
            + 8.0 * (4 * views * degrees + square)
        )

    @staticmethod
    def prepare(problem: Problem, progress: Progress) -> State:
        mesh, angles, mirrored = problem.lines.mesh, problem.lines.angles, problem.layout.mirrored
        series = (
            problem.series(mesh[len(mesh) // 2 :], half_scales(len(mesh)))
            if mirrored
            else problem.series(mesh)
        )
        sectors = [
            Sector(
                degrees=np.arange(len(series.u))[own],
                u=series.u[own].copy(),
                v=series.v[own].copy(),
            )
            for own in ([slice(0, None, 2), slice(1, None, 2)] if mirrored else [slice(None)])
        ]
        if (even := _evened(problem)) is not None:
            with thread_scope(CirculantSolver.fitting_threads(even)):
                return {"sectors": sectors, "even": CirculantSolver.prepare(even, progress)}
        most_blocks = max(
            1, int(_preconditioner_bytes(problem) / (4 * len(angles) ** 2 * len(sectors)))
        )
        profiles = [
            make_profiles(
                Series(sector["u"], sector["v"]),
                sector["degrees"],
                angles,
                problem.nu,
                most_blocks,
                part_of(progress, index, len(sectors)),
            )
            for index, sector in enumerate(sectors)
        ]
        return {"sectors": sectors, "profiles": profiles}

    def _split(self, data: np.ndarray) -> list[np.ndarray]:
        """(views, slices, size) for each sector."""
        by_view = np.ascontiguousarray(data.transpose(1, 0, 2))
        return list(fold(by_view)) if len(self._sectors) == 2 else [by_view]

    def _join(self, parts: list[np.ndarray]) -> np.ndarray:
        whole = unfold(parts[0], parts[1], self._width) if len(parts) == 2 else parts[0]
        return np.ascontiguousarray(whole.transpose(1, 0, 2))

    def apply(self, coefficients: np.ndarray) -> np.ndarray:
        parts = self._split(coefficients)
        views, slices, size = parts[0].shape

        def run(tasks: slice) -> dict[int, np.ndarray]:
            sums: dict[int, np.ndarray] = {}
            for index, some, product in self._tasks[tasks]:
                u, v = self._sectors[index]["u"][some], self._sectors[index]["v"][some]
                moments = parts[index].reshape(-1, size) @ np.concatenate([u, v]).T
                mixed = product(moments.reshape(views, 2 * slices, -1)).reshape(views * slices, -1)
                sums[index] = sums.get(index, 0) + mixed @ np.concatenate([v, u])
            return sums

        partial = parallel_slices(run, len(self._tasks))
        totals = (np.sum([p[i] for p in partial if i in p], axis=0) for i in range(len(parts)))
        return self._join([total.reshape(parts[0].shape) for total in totals])

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        if self._even is not None:
            return self._even.solve(residual)
        parts = self._split(residual)
        return self._join(
            parallel_map(lambda i: apply_profiles(self._profiles[i], parts[i]), range(len(parts)))
        )
