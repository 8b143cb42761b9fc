"""A solver and its imagers: checked data in, coefficients and images out."""

import threading
from dataclasses import dataclass, replace

import numpy as np

from fastkr._checks import positive_integer
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import active_threads
from fastkr.backends.runtime.workspace import retain_for
from fastkr.core.batches import in_batches
from fastkr.core.cleaning import clean
from fastkr.core.coupling import coupled_rows
from fastkr.geometry.base import RowGeometry
from fastkr.geometry.missing import views_seen
from fastkr.imaging.routes import Imager, choose_imager
from fastkr.solvers.base import Solver
from fastkr.solvers.table import build_solver, solver_like
from fastkr.solvers.weighting import Weighting

# With more of the views missing than this, a solver for the rest is quicker than corrections.
MOST_CORRECTED_VIEWS = 0.15
_MOST_KEPT_SOLVERS = 2  # beside its own: the weights of two batches may round to different units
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
    def __init__(
        self, geometry: RowGeometry, nu: float, solver: Solver, weight_unit: float = 1.0
    ) -> None:
        # ν is for the scan's rays. It is the user's over the unit, and so must the weights be.
        self.nu, self.weight_unit = nu, weight_unit
        self.geometry, self.solver, self.problem = geometry, solver, solver.problem
        self._imagers: dict[int, Imager] = {}
        self._others: dict[tuple[bytes, float], Solver] = {}
        self._lock = threading.Lock()
        retain_for(self)

    def image_shape(self, size: int | None) -> tuple[int, ...]:
        """The shape of one image of a user's `size`, which is checked."""
        side = self.geometry.default_size if size is None else positive_integer(size, "size")
        return (side,) * self.problem.layout.rays.dimension

    def imager(self, size: int) -> Imager:
        with self._lock:
            if size not in self._imagers:
                if len(self._imagers) >= _MOST_KEPT_IMAGERS:
                    self._imagers.popitem()
                self._imagers[size] = choose_imager(self.problem, size)
            return self._imagers[size]

    def to_model(self, stack: np.ndarray, weights: np.ndarray | None) -> ModelData:
        layout, backend = self.problem.layout, self.problem.backend
        loops = Loops(backend, self.problem.working_dtype)
        data, weights, scales, missing = clean(stack, weights, loops, layout.unit, layout.margins)
        return ModelData(*layout.to_model(data, weights, backend), scales, missing)

    def _solver_for(self, seen: np.ndarray, scale: float, slices: int) -> Solver:
        """The solver for the views seen, with penalty ν/scale."""
        if seen.all() and scale == 1:
            return self.solver
        with self._lock:
            if (key := (seen.tobytes(), scale)) not in self._others:
                if len(self._others) >= _MOST_KEPT_SOLVERS:
                    del self._others[next(iter(self._others))]
                problem = replace(self.problem.of_views(seen), nu=self.problem.nu / scale)
                self._others[key] = build_solver(solver_like(self.solver, problem, slices), problem)
            return self._others[key]

    def _solve_views(self, seen: np.ndarray, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For data that hold only the views seen."""
        weighting = Weighting.of(weights, type(self.solver), whole=bool(seen.all()))
        scale = weighting.rounded_unit
        return weighting.solve(self._solver_for(seen, scale, len(data)), data, scale)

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
            scales, missing = data.scales, data.missing
            coefficients = self.solve(data.values, data.weights)
            del data
            self.render(coefficients, scales, out[slices])
            return missing

        rays, imager = self.problem.layout.rays.count, self.imager(out.shape[-1])
        # A whole number of the imager's batches, since one slice left over costs as much as three.
        wanted, lanes = min(self.solver.batch, _RAYS_PER_BATCH // rays), imager.batch
        batch = lanes * max(1, -(-wanted // lanes))
        if batch * active_threads() > len(out) or batch * rays > _RAYS_PER_BATCH:
            batch = lanes * max(1, wanted // lanes)
        if self.solver.iterates:  # whose work is hard to share, and far outweighs imaging
            batch = min(batch, -(-len(out) // active_threads()))
        each = self.problem.working_dtype.itemsize * _COPIES_IN_HAND * (rays + out[0].size)
        return sum(in_batches(work, len(out), batch, each))
