"""How a kind of solver takes some weights: in which unit, and by which method.

Weights in another unit are the same problem with another ν, and so need another plan.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fastkr.solvers import columns
from fastkr.solvers.base import Solver
from fastkr.solvers.relaxation import WIDEST_RANGE, solve_relaxed

_MILD_UNIT_STEP = 1.7  # a unit that is off by the root of this costs relaxation one step more


@dataclass(frozen=True)
class Weighting:
    weights: np.ndarray  # (slices, views, mesh)
    ends: tuple[float, float]  # the least and the largest
    iterated: bool
    relaxed: bool

    @classmethod
    def of(cls, weights: np.ndarray, kind: type[Solver], whole: bool = True) -> Self:
        """`whole` tells that the solver has all of its plan's views."""
        least, largest = float(weights.min()), float(weights.max())
        mild = whole and kind.relaxes and least < largest <= WIDEST_RANGE * least
        relaxed = mild and not columns.are_few(weights[0] < largest)
        return cls(weights, (least, largest), kind.iterates, relaxed)

    @property
    def unit(self) -> float:
        """The best to divide weights and ν by. Relaxation wants weights on both sides of 1,
        iteration is preconditioned for those near 1, and a direct solver takes none above."""
        if self.relaxed:
            return math.sqrt(math.prod(self.ends))
        return float(np.median(self.weights[self.weights > 0])) if self.iterated else self.ends[1]

    @property
    def rounded_unit(self) -> float:
        """One that serves nearly as well and that like weights share. It is 1 if that will do."""
        if self.relaxed:
            return float(_MILD_UNIT_STEP ** round(math.log(self.unit, _MILD_UNIT_STEP)))
        power = math.log2(self.unit) / 2
        if self.iterated:
            return float(4.0 ** round(power)) if abs(power) > 1 else 1.0
        return float(4.0 ** max(0, math.ceil(power)))

    def solve(self, solver: Solver, data: np.ndarray, unit: float) -> np.ndarray:
        """The coefficients, from a solver whose ν has been divided by `unit`."""
        if self.ends == (unit, unit):
            return solver.solve(data)
        if not solver.problem.nu:
            raise ValueError("weights and missing rays need nu above 0")
        if self.relaxed:
            return solve_relaxed(solver, data, self.weights, unit, self.ends)
        return solver.solve(data, self.weights if unit == 1 else self.weights / unit)
