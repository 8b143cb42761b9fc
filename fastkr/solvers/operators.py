"""Which matrix-free W, with its preconditioner, serves a problem."""

from typing import Protocol

import numpy as np

from fastkr.geometry.layout import Layout
from fastkr.geometry.planar import PlanarLayout
from fastkr.geometry.skewed import SkewedLayout
from fastkr.solvers.ball_operator import BallOperator
from fastkr.solvers.base import State
from fastkr.solvers.fan_operator import FanOperator
from fastkr.solvers.planar_operator import PlanarOperator
from fastkr.solvers.problem import Problem, Progress


class Operator(Protocol):
    """Maps float64 arrays (slices, views, mesh) to new ones. Both maps are symmetric."""

    def __init__(self, problem: Problem, state: State) -> None: ...

    @staticmethod
    def serves(problem: Problem) -> bool: ...

    @staticmethod
    def seconds(problem: Problem) -> float:
        """About what one core takes to apply and to precondition one slice."""

    @staticmethod
    def memory(problem: Problem) -> float:
        """Peak bytes to prepare and apply."""

    @staticmethod
    def prepare(problem: Problem, progress: Progress) -> State:
        """Do the costly work, whose result a saved plan keeps."""

    def apply(self, coefficients: np.ndarray) -> np.ndarray:
        """Multiply by W."""

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Multiply by a positive definite stand-in for (W + νI)⁻¹."""


_OPERATORS: dict[type[Layout], type[Operator]] = {
    PlanarLayout: PlanarOperator,
    SkewedLayout: FanOperator,
    Layout: BallOperator,
}


def operator_for(problem: Problem) -> type[Operator] | None:
    kind = _OPERATORS[type(problem.layout)]
    return kind if kind.serves(problem) else None
