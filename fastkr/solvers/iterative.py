"""Preconditioned conjugate gradients on a matrix-free W, for large scans of any angles."""

import numpy as np

from fastkr.solvers.base import Solver, State
from fastkr.solvers.cg import conjugate_gradients, dots
from fastkr.solvers.operators import Operator, operator_for
from fastkr.solvers.problem import Problem, Progress

_USUAL_STEPS = 60  # at a tuned ν
_LEAST_SECONDS = 2.0  # a factor that takes under this is preferred, since it is exact


def _kind(problem: Problem) -> type[Operator]:
    kind = operator_for(problem)
    assert kind is not None
    return kind


class IterativeSolver(Solver):
    name = "iterative"
    iterates = True

    def __init__(self, problem: Problem, state: State) -> None:
        super().__init__(problem, state)
        self.operator = _kind(problem)(problem, state)

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if not problem.nu:
            return "it needs nu above 0"
        if operator_for(problem) is None:
            return (
                "it needs X-rays in 2-D or 3-D, and Gaussians with the exact cdf "
                "that are not far narrower than a pixel"
            )
        return None

    @classmethod
    def cost(cls, problem: Problem, slices: int) -> float:
        # Each Gaussian beyond the first takes about as many steps again.
        steps = _USUAL_STEPS * len(problem.kernel.terms or ())
        return _LEAST_SECONDS + slices * steps * _kind(problem).seconds(problem)

    @classmethod
    def memory(cls, problem: Problem) -> float:
        return _kind(problem).memory(problem) + 8.0 * 12 * problem.layout.rays.count

    @classmethod
    def prepare(cls, problem: Problem, progress: Progress) -> State:
        return _kind(problem).prepare(problem, progress)

    @property
    def batch(self) -> int:
        return min(8, max(1, 400_000 // self.problem.layout.rays.count))

    def solve(self, data: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        weights = np.ones((len(data), 1, 1)) if weights is None else weights
        seen = weights > 0
        rhs = np.where(seen, data, 0).astype(np.float64)
        penalties = np.divide(self.problem.nu, weights, out=np.zeros(weights.shape), where=seen)
        damping = _damping(weights.astype(np.float64))

        def apply(vectors: np.ndarray, active: np.ndarray) -> np.ndarray:
            return (self.operator.apply(vectors) + penalties[active] * vectors) * seen[active]

        def precondition(residual: np.ndarray, active: np.ndarray) -> np.ndarray:
            return damping[active] * self.operator.precondition(damping[active] * residual)

        def squared_norms(iterate: np.ndarray, active: np.ndarray) -> np.ndarray:
            return dots(iterate, rhs[active] - penalties[active] * iterate)

        return conjugate_gradients(apply, precondition, rhs, squared_norms, self.problem.accuracy)


def _damping(weights: np.ndarray) -> np.ndarray:
    """Scales the preconditioner down on rays whose penalty is far above the one it was made for."""
    return np.sqrt(np.minimum(1, 10 * weights))
