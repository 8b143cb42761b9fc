"""The step towards a fan scan's own rays, whose W is too costly to invert for it.

Any matrix that is large enough may stand for W. This one treats each view alone, so its inverse is
a filter like that of filtered backprojection.
"""

import numpy as np

from fastkr.backends.runtime.threads import parallel_slices
from fastkr.core.planning import Estimate
from fastkr.geometry.arcs import Arcs
from fastkr.geometry.layout import LineLayout
from fastkr.geometry.planar import PlanarLayout
from fastkr.geometry.skewed import SkewedLayout
from fastkr.priors.edges.data_step import DataStep, iteration_memory
from fastkr.solvers.iterative import IterativeSolver
from fastkr.solvers.problem import Progress
from fastkr.solvers.table import SOLVERS

# These find the largest eigenvalue within a tenth, and the iteration is stable within a quarter.
_POWER_STEPS, _POWER_MARGIN = 7, 1.1


class FilterStep(DataStep):
    @classmethod
    def estimate(cls, layout: LineLayout, damping: float, solver: str) -> Estimate:
        memory = iteration_memory(layout, np.dtype(np.float32)) + 32.0 * len(layout.mesh) ** 2
        return Estimate(IterativeSolver, memory)

    def _prepare(self, solver: str, progress: Progress) -> None:
        from scipy.linalg import toeplitz

        layout, (views, columns) = self.layout, self.layout.rays.shape
        omega, chord = (
            2 * np.pi * np.fft.rfftfreq(4 * columns),
            2 * layout.rays.radius / layout.pitch,
        )
        density = np.pi * views / min(Arcs.of(layout.angles).length, np.pi)
        # One view's own chord, or the views that share a frequency, up to all of them.
        spectrum = np.clip(2 * density / np.maximum(omega, 1e-9), chord, chord * views)
        spectrum *= np.exp(-((self.blob * omega) ** 2))
        matrix = toeplitz(np.fft.irfft(spectrum)[:columns])
        self._filter = np.linalg.inv(matrix).astype(self.dtype)
        projector = self.projector(columns)
        probe = np.random.default_rng(0).normal(size=(1, views, columns)).astype(self.dtype)
        for count in range(_POWER_STEPS):
            progress(count / _POWER_STEPS)
            probe = self.solve(projector.project(projector.backproject(probe)))
            probe /= (largest := np.linalg.norm(probe)) or 1
        matrix = _POWER_MARGIN * largest * matrix + self.damping * np.eye(columns)
        self._filter = np.linalg.inv(matrix).astype(self.dtype)

    @property
    def solver_name(self) -> str:
        return IterativeSolver.name

    @property
    def takes_weights(self) -> bool:
        return False

    def of_views(self, seen: np.ndarray) -> DataStep:
        model = self.layout.of_views(seen), self.blob, self.damping
        return FilterStep(*model, "auto", self.backend, self.dtype)

    def solve(self, rays: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        assert weights is None
        views = rays.astype(self.dtype, copy=False).reshape(-1, rays.shape[-1])
        found = np.empty_like(views)
        parallel_slices(
            lambda some: np.matmul(views[some], self._filter, out=found[some]), len(views), least=64
        )
        return found.reshape(rays.shape)


_QUICKEST: dict[type[LineLayout], type[DataStep]] = {
    PlanarLayout: DataStep,
    SkewedLayout: FilterStep,
}


def step_kind(layout: LineLayout, solver: str) -> type[DataStep]:
    return _QUICKEST[type(layout)] if solver == "auto" or SOLVERS[solver].iterates else DataStep
