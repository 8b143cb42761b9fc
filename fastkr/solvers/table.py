"""Choose a solver by cost and free memory, and build it."""

import numpy as np

from fastkr._checks import free_memory, require_memory
from fastkr.solvers.base import Solver, not_positive_definite
from fastkr.solvers.circulant import CirculantSolver
from fastkr.solvers.dense import DenseSolver, system_size
from fastkr.solvers.iterative import IterativeSolver
from fastkr.solvers.problem import Problem, Progress

SOLVERS: dict[str, type[Solver]] = {
    kind.name: kind for kind in (CirculantSolver, DenseSolver, IterativeSolver)
}

# Up to this side a factor is made in about a second, and then solves faster than iteration.
_LARGEST_QUICK_DENSE = 4200


def choose_solver(problem: Problem, name: str = "auto") -> type[Solver]:
    """The named solver, or the cheapest that fits. Raises at once if there is none."""
    if name != "auto":
        kinds = [SOLVERS[name]]
        if (objection := kinds[0].objection(problem)) is not None:
            raise ValueError(f"solver={name!r} cannot be used: {objection}")
    else:
        kinds = [CirculantSolver, IterativeSolver, DenseSolver]
        if system_size(problem) <= _LARGEST_QUICK_DENSE:
            kinds = [CirculantSolver, DenseSolver, IterativeSolver]
        kinds = [kind for kind in kinds if kind.objection(problem) is None]
    free = free_memory()
    kind = next((k for k in kinds if k.memory(problem) <= free), None)
    if kind is None:
        kind = min(kinds, key=lambda k: k.memory(problem))
        views, width = problem.layout.rays.shape
        way_out = "bin the detector, use fewer views or a wider Gaussian kernel"
        require_memory(
            kind.memory(problem),
            f"the {kind.name} solver for {views} views of {width} rays",
            way_out if name == "auto" else f"try solver='auto', or {way_out}",
        )
    return kind


def solver_like(solver: Solver, problem: Problem) -> type[Solver]:
    """The same kind for another problem if it can take that, and otherwise the cheapest."""
    return choose_solver(problem, "auto" if solver.objection(problem) else solver.name)


def build_solver(
    kind: type[Solver], problem: Problem, progress: Progress = lambda _: None
) -> Solver:
    try:
        return kind(problem, kind.prepare(problem, progress))
    except np.linalg.LinAlgError:
        raise not_positive_definite(problem) from None
