"""The Cholesky solver for any rays and any kernel, split by parity where the mesh is mirrored."""

from dataclasses import replace

import numpy as np

from fastkr.backends.runtime import lapack
from fastkr.backends.runtime.threads import parallel_map, parallel_slices, split
from fastkr.geometry.parity import fold, half_scales, unfold
from fastkr.solvers.base import Solver, State, cholesky_cost, part_of, pseudo_inverse
from fastkr.solvers.fan_operator import FanOperator, series_gram
from fastkr.solvers.problem import Problem, Progress
from fastkr.solvers.reweighting import solve_reweighted
from fastkr.transforms.dirichlet import dirichlet

_WIDEST_SERIES_MESH, _MOST_SERIES_DEGREES, _WORST_SERIES_CONDITION = 300, 1200, 1e7
_ENTRIES_A_SECOND = 3e7  # of W, on one core


def _splits(problem: Problem) -> bool:
    return problem.kernel.isotropic and problem.layout.mirrored


def system_size(problem: Problem) -> int:
    """The side of each matrix that is factored."""
    views, width = problem.layout.rays.shape
    return views * ((width + 1) // 2 if _splits(problem) else width)


def upper_triangles(problem: Problem, progress: Progress) -> list[np.ndarray]:
    """W, or its even and odd parts, right on and above the diagonal."""
    rays, size = problem.layout.rays, system_size(problem)
    views, width = rays.shape
    backend = problem.backend
    if not _splits(problem):
        return [problem.kernel.gram(rays, backend)]
    upper = replace(rays, points=np.ascontiguousarray(rays.points[width // 2 :]))
    half = size // views
    parts = [np.zeros((size, size)), np.zeros((size, size))]
    for own in split(views, min(1 + views // 16, 1 + (1 << 23) // (size * width))):
        progress(1 - (1 - own.start / views) ** 2)
        entries = problem.kernel.cross_gram(
            upper.of_views(own), rays.of_views(slice(own.start, None)), backend
        )
        entries = entries.reshape(own.stop - own.start, half, -1, width)
        near, far = entries[..., width // 2 :], entries[..., (width - 1) // 2 :: -1]
        for part, combine in zip(parts, (np.add, np.subtract), strict=True):
            combine(near, far, out=part.reshape(views, half, views, half)[own, :, own.start :])
    if width % 2:
        centre_scale = half_scales(width)[0] / np.sqrt(2)
        parts[0][::half] *= centre_scale
        parts[0][:, ::half] *= centre_scale
    return parts


def _series_is_quicker(problem: Problem) -> bool:
    return (
        _splits(problem)
        and problem.has_series
        and problem.condition() < _WORST_SERIES_CONDITION
        and problem.layout.rays.shape[1] <= _WIDEST_SERIES_MESH
        and problem.series_band * problem.layout.rays.radius <= _MOST_SERIES_DEGREES
    )


def _series_triangles(problem: Problem) -> list[np.ndarray]:
    """`upper_triangles` as matrix products. On a small mesh many entries would need Φ₂."""
    mesh, angles = problem.lines.mesh, problem.lines.angles
    series = problem.series(mesh[len(mesh) // 2 :], half_scales(len(mesh)))
    views, half = len(angles), series.u.shape[1]
    rows, columns = np.triu_indices(views)

    def build(parity: int) -> np.ndarray:
        degrees = np.arange(parity, len(series.u), 2)
        terms = series.u[degrees, :, None] * series.v[degrees, None, :]
        terms = (terms + terms.transpose(0, 2, 1)).reshape(len(degrees), -1)
        part = np.zeros((views, half, views, half))

        def fill(pairs: slice) -> None:
            between = angles[rows[pairs]] - angles[columns[pairs]]
            blocks = dirichlet(degrees, between[:, None]) @ terms
            part[rows[pairs], :, columns[pairs]] = blocks.reshape(-1, half, half)

        parallel_slices(fill, len(rows), most=max(64, 200_000 // max(half**2, len(degrees))))
        return part.reshape(views * half, -1)

    return parallel_map(build, (0, 1))


def to_parts(data: np.ndarray, count: int) -> list[np.ndarray]:
    """Fresh float64 rows, one for each slice, for each of `count` systems."""
    wide = data.astype(np.float64, order="C")
    return [part.reshape(len(data), -1) for part in (fold(wide) if count == 2 else (wide,))]


class DenseSolver(Solver):
    name = "dense"

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return None

    @classmethod
    def cost(cls, problem: Problem, slices: int) -> float:
        systems, size = 2 if _splits(problem) else 1, system_size(problem)
        return systems * size**2 / 2 / _ENTRIES_A_SECOND + cholesky_cost(systems, size, slices)

    @classmethod
    def memory(cls, problem: Problem) -> float:
        return 8.0 * system_size(problem) ** 2 * (2 if problem.nu else 7) + 1e8

    @classmethod
    def prepare(cls, problem: Problem, progress: Progress) -> State:
        if _series_is_quicker(problem):
            parts = _series_triangles(problem)
        elif FanOperator.serves(problem) and (
            problem.parallel_equivalent.condition() < _WORST_SERIES_CONDITION
        ):
            parts = [series_gram(problem)]
        else:
            parts = upper_triangles(problem, part_of(progress, 0, 2))
        if not problem.nu:
            spectra = parallel_map(lambda part: np.linalg.eigh(part, "U"), parts)
            largest = max(values[-1] for values, _ in spectra)
            return {"factors": [pseudo_inverse(*spectrum, largest) for spectrum in spectra]}
        for index, part in enumerate(parts):
            part.flat[:: len(part) + 1] += problem.nu
            lapack.factor(part, part_of(progress, len(parts) + index, 2 * len(parts)))
        return {"factors": parts}

    @property
    def batch(self) -> int:
        return 64

    def _solve_plain(self, data: np.ndarray) -> np.ndarray:
        factors = self.state["factors"]
        parts = to_parts(data, len(factors))

        def solve_part(index: int) -> None:
            factor, rows = factors[index], parts[index]
            if self.problem.nu:
                parallel_slices(lambda some: lapack.solve(factor, rows[some]), len(rows), least=16)
            else:
                rows[:] = (rows @ factor.T) @ factor

        parallel_map(solve_part, range(len(factors)))
        even, *odd = (part.reshape(*data.shape[:2], -1) for part in parts)
        return unfold(even, odd[0], data.shape[2]) if odd else even

    def solve(self, data: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        if weights is None:
            return self._solve_plain(data)
        # This is the reference solver, so it iterates well past the promise.
        wide = data.astype(np.float64), weights.astype(np.float64)
        return solve_reweighted(self.solve, *wide, self.problem.nu, self.problem.accuracy / 100)
