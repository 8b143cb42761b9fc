"""Choose a solver by cost and free memory, and build it."""

import numpy as np

from fastkr._checks import free_memory, require_memory
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.layout import Layout
from fastkr.geometry.planar import PlanarLayout
from fastkr.geometry.skewed import SkewedLayout
from fastkr.solvers.base import Solver, not_positive_definite
from fastkr.solvers.circulant import CirculantSolver
from fastkr.solvers.dense import DenseSolver
from fastkr.solvers.fan_circulant import FanCirculantSolver
from fastkr.solvers.iterative import IterativeSolver
from fastkr.solvers.problem import Problem, Progress

SOLVERS: dict[str, type[Solver]] = {
    kind.name: kind for kind in (CirculantSolver, DenseSolver, IterativeSolver)
}

_CIRCULANT: dict[type[Layout], tuple[type[Solver]]] = {
    PlanarLayout: (CirculantSolver,),
    SkewedLayout: (FanCirculantSolver,),
}
USUAL_SLICES = 16  # that a plan is taken to serve, if its maker does not say


def solvers_for(problem: Problem) -> dict[str, type[Solver]]:
    """By name."""
    anywhere = {name: kind for name, kind in SOLVERS.items() if kind is not CirculantSolver}
    return {kind.name: kind for kind in _CIRCULANT.get(type(problem.layout), ())} | anywhere


def choose_solver(problem: Problem, name: str = "auto", slices: int = 1) -> type[Solver]:
    """The named solver, or the quickest for so many slices that fits. Raises if there is none."""
    if name != "auto":
        if name not in solvers_for(problem):
            raise ValueError(
                f"solver={name!r} cannot be used: it needs a ParallelBeam or a FanBeam"
            )
        kinds = [solvers_for(problem)[name]]
        if (objection := kinds[0].objection(problem)) is not None:
            raise ValueError(f"solver={name!r} cannot be used: {objection}")
    else:
        kinds = [kind for kind in solvers_for(problem).values() if kind.objection(problem) is None]
        kinds.sort(key=lambda kind: kind.cost(problem, slices))
    free = free_memory()
    kind = next((k for k in kinds if k.least_memory(problem) <= free), None)
    if kind is None:
        kind = min(kinds, key=lambda k: k.least_memory(problem))
        views, width = problem.layout.rays.shape
        way_out = "bin the detector, use fewer views or a wider Gaussian kernel"
        require_memory(
            kind.least_memory(problem),
            f"the {kind.name} solver for {views} views of {width} rays",
            way_out if name == "auto" else f"try solver='auto', or {way_out}",
        )
    return kind


def solver_like(solver: Solver, problem: Problem, slices: int) -> type[Solver]:
    """For some of a solver's views: the same kind if it takes any, and otherwise the quickest."""
    return choose_solver(problem, solver.name if solver.takes_any_views else "auto", slices)


def build_solver(
    kind: type[Solver], problem: Problem, progress: Progress = lambda _: None
) -> Solver:
    try:
        with thread_scope(kind.fitting_threads(problem)):
            return kind(problem, kind.prepare(problem, progress))
    except np.linalg.LinAlgError:
        raise not_positive_definite(problem) from None
