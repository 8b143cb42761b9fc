"""From a model and a job to an engine, or to what it would take."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fastkr._checks import warn
from fastkr.backends.runtime.threads import thread_scope
from fastkr.core.engine import Engine
from fastkr.geometry.base import RowGeometry
from fastkr.imaging.routes import check_image_fits, imaging_memory
from fastkr.kernels.base import Kernel
from fastkr.solvers.base import Solver
from fastkr.solvers.problem import Problem, Progress
from fastkr.solvers.table import USUAL_SLICES, build_solver, choose_solver
from fastkr.solvers.weighting import Weighting

# Rounding in float64 reaches an image as about this fraction of the condition number.
_ERROR_PER_CONDITION = 1e-17


@dataclass(frozen=True)
class Job:
    """What an engine is built for."""

    size: int  # the images' side
    solver: str = "auto"
    slices: int = USUAL_SLICES
    dtype: str = "float32"
    backend: str = "auto"
    weights: np.ndarray | None = None  # those to come, as (slices, views, detector)
    progress: Progress = lambda _: None
    kept: bool = True  # whether the images are, or else they are made in recycled memory
    fft: str = "auto"


class Estimate(NamedTuple):
    kind: type[Solver] | None  # filtered backprojection solves nothing
    memory: float  # peak bytes

    @property
    def solver(self) -> str:
        return self.kind.name if self.kind else "none"


def _in_tuned_ball(geometry: RowGeometry, kernel: Kernel) -> RowGeometry:
    """A kernel tuned for an object wider than the detector is of use only in its larger ball."""
    return geometry.with_object_radius(geometry.domain.object_radius or kernel.object_radius)


def estimate(geometry: RowGeometry, kernel: Kernel, nu: float, job: Job) -> Estimate:
    """What an engine would take, without making it."""
    problem = Problem.of(_in_tuned_ball(geometry, kernel), kernel, nu, np.dtype(job.dtype), "auto")
    kind = choose_solver(problem, job.solver, job.slices)
    with thread_scope(kind.fitting_threads(problem)):
        return Estimate(kind, kind.memory(problem) + imaging_memory(problem, geometry.default_size))


def planned_engine(geometry: RowGeometry, kernel: Kernel, nu: float, job: Job) -> Engine:
    geometry, unit = _in_tuned_ball(geometry, kernel), 1.0
    problem = Problem.of(geometry, kernel, nu, np.dtype(job.dtype), job.backend, job.fft)
    kind = choose_solver(problem, job.solver, job.slices)
    if job.weights is not None:  # the same penalties come from a ν that suits the solver better
        unit = Weighting.of(
            job.weights[:1] if job.weights.strides[0] == 0 else job.weights, kind
        ).unit
        problem = replace(problem, nu=problem.nu / unit)
        kind = choose_solver(problem, job.solver, job.slices)
    check_image_fits(problem, job.size)
    job.progress(0.0)
    solver = build_solver(kind, problem, lambda done: job.progress(0.95 * done))
    engine = Engine(geometry, nu / unit, solver, unit)
    engine.imager(job.size)
    job.progress(1.0)
    if (
        nu
        and problem.spectral_terms
        and problem.condition() * _ERROR_PER_CONDITION > problem.accuracy
    ):
        warn(
            f"nu={nu:g} is only {1 / problem.condition():.0e} of W's largest eigenvalue, so "
            f"rounding may take the image's relative error above {problem.accuracy:g}",
            RuntimeWarning,
        )
    return engine
