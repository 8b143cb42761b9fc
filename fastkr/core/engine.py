"""A solver and its imagers: checked data in, coefficients and images out."""

import math
import threading
from dataclasses import dataclass, replace

import numpy as np

from fastkr._checks import positive_integer
from fastkr._inputs import clean, require_images_fit
from fastkr.backends.threads import active_threads, parallel_map
from fastkr.backends.workspace import aligned_empty
from fastkr.core.batches import in_batches
from fastkr.core.coupling import coupled_rows
from fastkr.geometry.base import Geometry
from fastkr.geometry.planar import views_seen
from fastkr.imaging.routes import Imager, choose_imager
from fastkr.solvers.base import Solver
from fastkr.solvers.relaxation import WIDEST_RANGE, solve_relaxed
from fastkr.solvers.table import build_solver, solver_like

# With more of the views missing than this, a solver for the rest is quicker than corrections.
MOST_CORRECTED_VIEWS = 0.15
_NEAR_MIDDLE = 1.3  # a solver that is this far off the weights' middle takes one step more
_SLICES_PER_PLAN = 4  # for which the steps that a second plan saves take as long as making it
_MOST_KEPT_IMAGERS = 3
_RAYS_PER_BATCH = 1_500_000
_COPIES_IN_HAND = 2  # of a slice's rays and of its pixels, at the fullest stage


@dataclass(frozen=True)
class ModelData:
    """Slices on the model's rays, in the solver's units over `scales`."""

    values: np.ndarray  # (slices, views, mesh)
    weights: np.ndarray | None
    scales: np.ndarray  # (slices,)
    missing: int  # how many of the user's rays were not finite


class Engine:
    def __init__(self, geometry: Geometry, nu: float, solver: Solver) -> None:
        self.nu = nu  # for the scan's rays
        self.geometry, self.solver, self.problem = geometry, solver, solver.problem
        self._imagers: dict[int, Imager] = {}
        self._other: tuple[tuple[bytes, float], Solver] | None = None
        self._weighted_slices = 0
        self._lock = threading.Lock()

    def image_shape(self, size: int | None) -> tuple[int, ...]:
        """The shape of one image of a user's `size`, which is checked."""
        side = self.geometry.default_size if size is None else positive_integer(size, "size")
        return (side,) * self.problem.layout.rays.dimension

    def new_images(self, shape: tuple[int, ...]) -> np.ndarray:
        require_images_fit(shape, self.problem.dtype)
        return np.empty(shape, self.problem.dtype)

    def imager(self, size: int) -> Imager:
        with self._lock:
            if size not in self._imagers:
                if len(self._imagers) >= _MOST_KEPT_IMAGERS:
                    self._imagers.popitem()
                self._imagers[size] = choose_imager(self.problem, size)
            return self._imagers[size]

    def to_model(self, stack: np.ndarray, weights: np.ndarray | None) -> ModelData:
        layout, dtype = self.problem.layout, self.problem.working_dtype
        room = aligned_empty(stack.shape, dtype)
        data, weights, scales, missing = clean(
            stack, weights, dtype, layout.unit, room, parallel_map
        )
        return ModelData(*layout.to_model(data, weights, self.problem.backend), scales, missing)

    def _solver_for(self, seen: np.ndarray, scale: float, slices: int) -> Solver:
        """The solver for the views seen, with penalty ν/scale."""
        if seen.all() and scale == 1:
            return self.solver
        with self._lock:
            if self._other is None or self._other[0] != (seen.tobytes(), scale):
                problem = replace(self.problem.of_views(seen), nu=self.problem.nu / scale)
                kind = solver_like(self.solver, problem, slices)
                self._other = (seen.tobytes(), scale), build_solver(kind, problem)
            return self._other[1]

    def _weight_scale(self, weights: np.ndarray, largest: float) -> float:
        """A power of 4 to divide the weights by. A direct solver takes none above 1, and iteration
        is preconditioned for those near 1."""
        if not self.solver.iterates:
            return float(4.0 ** max(0, np.ceil(np.log2(largest) / 2)))
        power = np.log2(np.median(weights[weights > 0])) / 2
        return float(4.0 ** np.rint(power)) if abs(power) > 1 else 1.0

    def _middle_scale(self, weights: np.ndarray, least: float, largest: float) -> float | None:
        """One that puts mild weights on both sides of 1, if a solver for it is there or repays."""
        if not (self.nu and least < largest <= WIDEST_RANGE * least):
            return None
        if not self.solver.gains_by_relaxation(weights):
            return None
        middle, other = math.sqrt(least * largest), self._other
        for scale in (1.0, other[0][1]) if other else (1.0,):
            if 1 / _NEAR_MIDDLE <= middle / scale <= _NEAR_MIDDLE:
                return scale
        self._weighted_slices += len(weights)
        return middle if largest > 1 or self._weighted_slices >= _SLICES_PER_PLAN else None

    def _solve_views(self, seen: np.ndarray, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For data that hold only the views seen."""
        ends = float(weights.min()), float(weights.max())
        if seen.all() and (scale := self._middle_scale(weights, *ends)):
            solver = self._solver_for(seen, scale, len(data))
            return solve_relaxed(solver, data, weights, scale, ends)
        scale = self._weight_scale(weights, ends[1])
        solver = self._solver_for(seen, scale, len(data))
        weights = weights if scale == 1 else weights / scale
        if ends == (scale, scale):
            return solver.solve(data)
        if not solver.problem.nu:
            raise ValueError("weights and missing rays need nu above 0")
        return solver.solve_weighted(data, weights)

    def solve(self, data: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The coefficients of (slices, views, mesh) data, with weights of that shape."""
        if weights is None:
            return self.solver.solve(data)
        seen = views_seen(weights[..., self.problem.layout.measured])
        seen[np.mean(~seen, axis=1) <= (MOST_CORRECTED_VIEWS if self.problem.nu else 0)] = True
        if seen.all():
            return self._solve_views(seen[0], data, weights)
        result = np.zeros(data.shape, self.problem.working_dtype)
        for pattern in np.unique(seen[seen.any(axis=1)], axis=0):
            own = np.ix_(np.flatnonzero((seen == pattern).all(axis=1)), np.flatnonzero(pattern))
            result[own] = self._solve_views(pattern, data[own], weights[own])
        return result

    def render(self, coefficients: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
        self.imager(out.shape[-1]).render(coefficients, out)
        for image, scale in zip(out, scales, strict=True):
            if scale != 1:
                image *= scale

    def coupled(self, stack: np.ndarray, weights: np.ndarray | None, rows: range) -> np.ndarray:
        """These rows of a (slices, views, detector) stack, as the planar solve takes them."""
        problem = self.problem
        if (coupling := problem.kernel.coupling) is None:
            return stack[rows.start : rows.stop]
        return coupled_rows(coupling, stack, weights, rows, problem.working_dtype, problem.backend)

    def reconstruct(
        self,
        stack: np.ndarray,
        weights: np.ndarray | None,
        out: np.ndarray,
        first: int = 0,
        *,
        filtered: bool = False,
    ) -> int:
        """Write the images of a (slices, views, detector) stack, and count their missing rays.

        They are those of the slices from `first` on. Any other slices are only their halo.
        `filtered` tells that the stack comes from `coupled`.
        """

        def work(slices: slice) -> int:
            rows = range(first, first + len(out))[slices]
            own = None if weights is None else weights[rows.start : rows.stop]
            if filtered or not self.problem.kernel.coupling:
                data = self.to_model(stack[rows.start : rows.stop], own)
            else:
                data = self.to_model(self.coupled(stack, weights, rows), own)
            coefficients, scales, missing = (
                self.solve(data.values, data.weights),
                data.scales,
                data.missing,
            )
            del data
            self.render(coefficients, scales, out[slices])
            return missing

        rays, imager = self.problem.layout.rays.count, self.imager(out.shape[-1])
        batch = max(imager.batch, min(self.solver.batch, _RAYS_PER_BATCH // rays))
        if self.solver.iterates:  # whose work is hard to share, and far outweighs imaging
            batch = min(batch, -(-len(out) // active_threads()))
        each = self.problem.working_dtype.itemsize * _COPIES_IN_HAND * (rays + out[0].size)
        return sum(in_batches(work, len(out), batch, each))
