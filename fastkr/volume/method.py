"""What turns a slab into slices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fastkr.core.plan import Plan
from fastkr.priors.edges import EdgeChoice, EdgePlan, NonnegativePlan
from fastkr.tuning import Choice
from fastkr.volume.source import Slab


class Reconstructor(Protocol):
    def reconstruct(self, stack: np.ndarray, /, *, size: int | None = None) -> np.ndarray: ...


@dataclass(frozen=True)
class Method:
    """Small enough to send to a worker, which builds its own reconstructor from it."""

    choice: Choice | EdgeChoice
    nonnegative: bool
    solver: str
    size: int

    def build(self, progress: Callable[[float], object] | None = None) -> Reconstructor:
        choice, solver = self.choice, self.solver
        if isinstance(choice, EdgeChoice):
            return EdgePlan(choice, nonnegative=self.nonnegative, solver=solver, progress=progress)
        plan = Plan(choice.geometry, choice.kernel, choice.nu, solver, progress=progress)
        return NonnegativePlan(plan) if self.nonnegative else plan

    def apply(self, reconstructor: Reconstructor, slab: Slab) -> tuple[np.ndarray, int]:
        """The slices, and how many rays were missing."""
        stack = slab.attenuation()
        return reconstructor.reconstruct(stack, size=self.size), int(np.isnan(stack).sum())
