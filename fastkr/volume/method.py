"""What turns a slab into slices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fastkr.geometry.base import Geometry
from fastkr.kernels.base import Kernel
from fastkr.plan import Plan
from fastkr.volume.source import Slab


class Reconstructor(Protocol):
    def reconstruct(self, stack: np.ndarray, /, *, size: int | None = None) -> np.ndarray: ...


@dataclass(frozen=True)
class Method:
    """Small enough to send to a worker, which builds its own reconstructor from it."""

    geometry: Geometry
    kernel: Kernel
    nu: float
    solver: str
    size: int

    def build(self, progress: Callable[[float], object] | None = None) -> Reconstructor:
        return Plan(self.geometry, self.kernel, self.nu, self.solver, progress=progress)

    def apply(self, reconstructor: Reconstructor, slab: Slab) -> tuple[np.ndarray, int]:
        """The slices, and how many rays were missing."""
        stack = slab.attenuation()
        return reconstructor.reconstruct(stack, size=self.size), int(np.isnan(stack).sum())
