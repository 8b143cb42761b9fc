"""What a plan asks of a solver."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from fastkr._checks import free_memory
from fastkr.backends.runtime.threads import active_threads, thread_scope
from fastkr.solvers.problem import Problem, Progress

# Plain data and arrays, nested in dicts and lists.
State = dict[str, Any]

# With ν = 0, eigenvalues under this fraction of the largest count as 0.
PSEUDO_INVERSE_CUTOFF = 1e-11

# What one core does in a second, from benchmarks/core/speed.py. Only their ratios choose a solver.
FACTORING_FLOPS, SOLVING_FLOPS = 3e10, 1.5e10


def cholesky_cost(systems: int, size: float, slices: int) -> float:
    return systems * size**2 * (size / 3 / FACTORING_FLOPS + 2 * slices / SOLVING_FLOPS)


class Solver(ABC):
    """Applies (W + νI)⁻¹ to (slices, views, mesh) data. Safe for concurrent callers."""

    name: ClassVar[str]
    iterates: ClassVar[bool] = False  # for every slice, and so takes any weights as they are
    relaxes: ClassVar[bool] = False  # whether mild weights repay it a plan for another ν
    takes_any_views: ClassVar[bool] = True

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self.state = problem, state

    @classmethod
    @abstractmethod
    def objection(cls, problem: Problem) -> str | None:
        """Why this solver cannot take the problem, if it cannot."""

    @classmethod
    @abstractmethod
    def cost(cls, problem: Problem, slices: int) -> float:
        """About the seconds that one core takes to plan and to solve so many slices."""

    @classmethod
    @abstractmethod
    def memory(cls, problem: Problem) -> float:
        """Peak bytes to plan, on the active threads."""

    @classmethod
    def least_memory(cls, problem: Problem) -> float:
        with thread_scope(1):
            return cls.memory(problem)

    @classmethod
    def fitting_threads(cls, problem: Problem) -> int:
        """To plan with. Their scratch space takes at most half of what one thread leaves free."""
        threads, least = active_threads(), cls.least_memory(problem)
        each = (cls.memory(problem) - least) / max(threads - 1, 1)
        return int(np.clip(1 + (free_memory() - least) / 2 / each, 1, threads)) if each else threads

    @classmethod
    @abstractmethod
    def prepare(cls, problem: Problem, progress: Progress) -> State:
        """Do the costly work, whose result a saved plan keeps."""

    @property
    @abstractmethod
    def batch(self) -> int:
        """How many slices are best solved together."""

    @abstractmethod
    def solve(self, data: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The coefficients. Weights have the data's shape, and make a ray's penalty ν/weight."""


def part_of(progress: Progress, index: int, count: int) -> Progress:
    """The progress of one of `count` equal parts."""
    return lambda done: progress((index + done) / count)


def not_positive_definite(problem: Problem) -> ValueError:
    if problem.kernel.approximate:
        return ValueError(
            f"W + nu·I is not positive definite at nu={problem.nu:g}, because the Tsay–Ke "
            "approximation (cdf='tsay-ke') errs by up to 1e-3: use cdf='exact' or a larger nu"
        )
    return ValueError(
        f"W + nu·I is not positive definite at nu={problem.nu:g}: nu is lost in the error of W, or "
        "the kernel is not positive definite. Use a larger nu, or nu=0 for a pseudo-inverse"
    )


def pseudo_inverse(values: np.ndarray, vectors: np.ndarray, largest: float) -> np.ndarray:
    """F with FᵀF the pseudo-inverse. One product would lose the large eigenvalues to rounding."""
    kept = values > PSEUDO_INVERSE_CUTOFF * largest
    return np.ascontiguousarray((vectors[:, kept] / np.sqrt(values[kept])).T)
