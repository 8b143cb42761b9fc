"""Plans for the estimates that iterate."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastkr import _checks as checks
from fastkr._inputs import (
    as_stack,
    as_weights,
    check_out,
    clean,
    require_images_fit,
    warn_of_missing,
)
from fastkr.backends.threads import parallel_map, thread_scope
from fastkr.backends.variation import Flattener
from fastkr.core.engine import MOST_CORRECTED_VIEWS
from fastkr.core.plan import Plan, check_solver, checked_backend
from fastkr.geometry.parallel import ParallelBeam
from fastkr.priors.edges.data_step import DataStep, grid_side
from fastkr.priors.edges.floor import BLOB_PIXELS, Lifter, damping_for
from fastkr.priors.edges.iteration import minimise
from fastkr.priors.edges.penalty import EdgeChoice
from fastkr.solvers.table import solver_like

_FLATTENING_STEPS = 8


def _centred(image: np.ndarray, out: np.ndarray) -> None:
    """Crop or pad a square to another of the same parity."""
    margin = (len(out) - len(image)) // 2
    out[...] = np.pad(image, margin) if margin >= 0 else image[-margin:margin, -margin:margin]


class _IteratingPlan(ABC):
    def __init__(self, geometry: ParallelBeam, step: DataStep, threads: int | None) -> None:
        self._geometry, self._step, self._threads = geometry, step, threads
        self._partial: tuple[np.ndarray, DataStep] | None = None
        self._lock = threading.Lock()
        step.projector(geometry.n_detectors)

    @property
    def geometry(self) -> ParallelBeam:
        return self._geometry

    @property
    def solver(self) -> str:
        return self._step.solver.name

    @property
    def dtype(self) -> np.dtype:
        return self._step.dtype

    def reconstruct(
        self,
        sinogram: ArrayLike,
        out: np.ndarray | None = None,
        *,
        weights: ArrayLike | None = None,
        size: int | None = None,
    ) -> np.ndarray:
        """Reconstruct (views, detector) line integrals, or each row of (views, rows, detector).

        Parameters
        ----------
        sinogram, out, weights, size
            As for `fastkr.Plan.reconstruct`. A ray's weight multiplies its squared misfit.

        Returns
        -------
        ndarray, shape (n, n) or (rows, n, n)
            Attenuation per unit of `pixel_size`.
        """
        stack, single = as_stack(sinogram, self.geometry.shape)
        return self._images(stack, as_weights(weights, stack.shape, single), single, size, out)

    def _images(
        self,
        stack: np.ndarray,
        weights: np.ndarray | None,
        single: bool,
        size: int | None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        side = stack.shape[2] if size is None else checks.positive_integer(size, "size")
        shape = (side, side) if single else (len(stack), side, side)
        if out is None:
            require_images_fit(shape, self.dtype)
            out = np.empty(shape, self.dtype)
        check_out(out, shape, self.dtype, stack)
        images = out[None] if single else out

        def work(index: int) -> int:
            row = slice(index, index + 1)
            image, missing = self._slice(
                stack[row], None if weights is None else weights[row], side
            )
            _centred(image, images[index])
            return missing

        with thread_scope(self._threads):
            warn_of_missing(sum(parallel_map(work, range(len(stack)))), stack.size)
        return out

    @abstractmethod
    def _slice(
        self, sinogram: np.ndarray, weights: np.ndarray | None, size: int
    ) -> tuple[np.ndarray, int]:
        """The image over the ball of (1, views, detector) data, and the count of missing rays."""

    def _step_for(self, weights: np.ndarray | None) -> tuple[DataStep, np.ndarray | slice]:
        """The data step for weights on the model's rays, and the views that it takes."""
        whole = self._step
        if weights is None:
            return whole, slice(None)
        seen = weights[0].any(axis=1)
        if not seen.any() or np.mean(~seen) <= MOST_CORRECTED_VIEWS:
            return whole, slice(None)
        with self._lock:
            if self._partial is None or not np.array_equal(self._partial[0], seen):
                layout = whole.layout.with_angles(whole.layout.angles[seen])
                solver = solver_like(whole.solver, whole.solver.problem.of_views(seen)).name
                backend = whole.solver.problem.backend
                self._partial = (
                    seen,
                    DataStep(layout, whole.blob, whole.damping, solver, backend, self.dtype),
                )
            return self._partial[1], seen

    def _minimise(
        self,
        data: np.ndarray,
        weights: np.ndarray | None,
        proximal: Callable[[np.ndarray], np.ndarray],
        size: int,
        least_scale: float,
    ) -> np.ndarray:
        """For data on the detector's columns, and weights of at most 1."""
        data, weights = self._step.layout.to_model(data, weights)
        step, views = self._step_for(weights)
        if weights is not None:
            weights = None if (weights[:, views] == 1).all() else weights[:, views]
        return minimise(step, data[:, views], weights, proximal, size, least_scale)


def _relative(weights: np.ndarray | None) -> tuple[np.ndarray | None, float]:
    """Weights over their largest, and that largest."""
    heaviest = 1.0 if weights is None else float(weights.max()) or 1.0
    return None if weights is None else weights / heaviest, heaviest


class EdgePlan(_IteratingPlan):
    """Least squares with a penalty on total variation, planned once and applied often.

    One plan serves any number of threads at once.

    Parameters
    ----------
    choice : EdgeChoice
        From `fastkr.edges.tune`.
    nonnegative : bool
        Whether to hold every pixel at 0 or more.
    solver, backend, threads, progress
        As for `fastkr.Plan`. The solver is that of the step towards the data.
    dtype : {"float32", "float64"}
        The type of the images and of the arithmetic. Either way, iteration ends when a step
        changes the image by less than 1e-3 of it.

    Attributes
    ----------
    geometry : ParallelBeam
    solver : str
        The one in use.
    dtype : numpy.dtype
    """

    def __init__(
        self,
        choice: EdgeChoice,
        *,
        nonnegative: bool = False,
        solver: str = "auto",
        backend: str = "auto",
        dtype: DTypeLike = "float32",
        threads: int | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> None:
        checks.instance_of(choice, "choice", EdgeChoice, "the result of fastkr.edges.tune")
        check_solver(solver)
        report = checks.progress_callback(progress)
        self._penalty = checks.nonnegative_number(choice.penalty, "the choice's penalty")
        self._lowest = 0.0 if checks.flag(nonnegative, "nonnegative") else -math.inf
        threads = checks.thread_count(threads)
        with thread_scope(threads):
            step = DataStep(
                choice.geometry.layout(()),
                checks.positive_number(choice.blur, "the choice's blur"),
                checks.positive_number(choice.damping, "the choice's damping"),
                solver,
                checked_backend(backend),
                checks.float_dtype(dtype),
                lambda done: report(0.95 * done),
            )
            super().__init__(choice.geometry, step, threads)
            report(1.0)

    def _slice(
        self, sinogram: np.ndarray, weights: np.ndarray | None, size: int
    ) -> tuple[np.ndarray, int]:
        step, pixel_size = self._step, self.geometry.pixel_size
        weights, heaviest = _relative(weights)
        data, weights, (scale,), missing = clean(sinogram, weights, self.dtype, pixel_size)
        # Far beyond the data, every threshold gives the same image; the cap keeps it in float32.
        threshold = min(self._penalty / (step.damping * heaviest * scale * pixel_size), 1e15)
        ball = step.projector(size).inside
        flatten = Flattener(ball, threshold, self._lowest, _FLATTENING_STEPS)
        image = self._minimise(data, weights, flatten, size, threshold)
        return image * step.layout.inside(len(image)) * scale, missing


class NonnegativePlan(_IteratingPlan):
    """A plan's own objective, minimised among the images that are nowhere negative.

    Where the plan's image is nowhere negative already, the result is that image.

    Parameters
    ----------
    plan : fastkr.Plan
        For a `ParallelBeam`, with a Gaussian kernel or a sum of them, and ν above 0. Its solver,
        back end, dtype and threads are kept.

    Attributes
    ----------
    geometry, solver, dtype
        The plan's.
    """

    def __init__(self, plan: Plan) -> None:
        checks.instance_of(plan, "plan", Plan, "a fastkr.Plan")
        self._engine, problem = plan.engine, plan.engine.problem
        if not ((beam := plan.geometry.parallel) and problem.spectral_terms and plan.nu):
            raise ValueError(
                "a nonnegative estimate needs a ParallelBeam, nu above 0, and a Gaussian kernel "
                f"that is not far narrower than a pixel, but the plan is {plan!r}"
            )
        with thread_scope(plan.threads):
            step = DataStep(
                problem.planar,
                BLOB_PIXELS,
                damping_for(problem),
                plan.solver,
                problem.backend,
                plan.dtype,
            )
            super().__init__(beam, step, plan.threads)

    def _slice(
        self, sinogram: np.ndarray, weights: np.ndarray | None, size: int
    ) -> tuple[np.ndarray, int]:
        step, side = self._step, grid_side(self._step.layout, size)
        linear = np.empty((side, side), self.dtype)
        missing = self._engine.reconstruct(sinogram, weights, linear[None])
        if linear.min() >= 0:
            return linear, missing
        peak = np.abs(linear).max()
        linear /= peak
        weights, heaviest = _relative(weights)
        data, weights, _, _ = clean(sinogram, weights, self.dtype, 1.0)
        lift = Lifter(
            self._engine.problem, step.damping * heaviest, linear, step.layout.inside(side)
        )
        self._minimise(np.zeros_like(data), weights, lift, size, float(linear.std()))
        return lift.image() * peak, missing
