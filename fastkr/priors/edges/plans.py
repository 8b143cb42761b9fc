"""Plans for the estimates that iterate."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastkr import _checks as checks
from fastkr._checks import read_only
from fastkr._inputs import (
    as_stack,
    as_weights,
    check_out,
    new_images,
    warn_of_missing,
)
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import thread_scope
from fastkr.backends.runtime.workspace import retain_for
from fastkr.backends.variation import Flattener
from fastkr.core.batches import in_batches
from fastkr.core.cleaning import clean
from fastkr.core.engine import MOST_CORRECTED_VIEWS, Engine
from fastkr.core.plan import Plan, check_solver, checked_backend
from fastkr.geometry.beam import Beam, checked_beam
from fastkr.priors.bounds import Bounds
from fastkr.priors.edges.data_step import DataStep, grid_side
from fastkr.priors.edges.filter_step import step_kind
from fastkr.priors.edges.floor import BLOB_PIXELS, Lifter, damping_for
from fastkr.priors.edges.iteration import Term, minimise, quickest_damping
from fastkr.priors.edges.outline import Outline
from fastkr.priors.edges.penalty import EdgeChoice

_FLATTENING_SWEEPS = 4  # more cost as much as the steps that they save
_FORBIDDING_TOLL = 1e30


def _centred(image: np.ndarray, out: np.ndarray) -> None:
    """Crop or pad a square to another of the same parity."""
    margin = (len(out) - len(image)) // 2
    out[...] = np.pad(image, margin) if margin >= 0 else image[-margin:margin, -margin:margin]


class _IteratingPlan(ABC):
    geometry: Beam = read_only("_geometry")
    solver: str = read_only("_step.solver_name")
    dtype: np.dtype = read_only("_step.dtype")

    def __init__(self, geometry: Beam, step: DataStep, bounds: Bounds, threads: int | None) -> None:
        self._geometry, self._step, self._threads = geometry, step, threads
        self._bounds, self._loops = bounds, Loops(step.backend, step.dtype)
        self._partial: tuple[np.ndarray, DataStep] | None = None
        self._lock = threading.Lock()
        retain_for(self)
        step.projector(geometry.n_detectors)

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
        spread = as_weights(weights, stack.shape, single)
        side = stack.shape[2] if size is None else checks.positive_integer(size, "size")
        self._bounds.check_size(side)
        shape = (side, side) if single else (len(stack), side, side)
        out = new_images(shape, self.dtype) if out is None else out
        check_out(out, shape, self.dtype, stack)
        with thread_scope(self._threads):
            warn_of_missing(self.fill(stack, spread, out[None] if single else out), stack.size)
        return out

    def fill(
        self, stack: np.ndarray, weights: np.ndarray | None, out: np.ndarray, first: int = 0
    ) -> int:
        """Internal: as `Engine.reconstruct`."""

        def work(some: slice) -> int:
            rows = range(first, first + len(out))[some]
            own = None if weights is None else weights[rows.start : rows.stop]
            found, missing = self._slices(self._rows(stack, weights, rows), own, out.shape[-1])
            for image, target in zip(found, out[some], strict=True):
                _centred(image, target)
            return missing

        batch = self._step.projector(out.shape[-1]).batch
        return sum(in_batches(work, len(out), batch, self._step.slice_bytes))

    def together(self, stack: np.ndarray, weights: np.ndarray | None, size: int) -> np.ndarray:
        """Internal: the images of a checked (slices, views, detector) stack, as one batch."""
        images = np.empty((len(stack), size, size), self.dtype)
        for image, target in zip(self._slices(stack, weights, size)[0], images, strict=True):
            _centred(image, target)
        return images

    def expect_scattered_gaps(self) -> None:
        """Internal: for a plan that serves one trial, without a few views that lie far apart."""
        self._step.imputes = True

    def confine(self, images: np.ndarray) -> None:
        """Internal: cut off what is beyond the lowest and the highest value."""
        if self._bounds:
            np.clip(images, self._bounds.lowest, self._bounds.highest, out=images)

    def _rows(self, stack: np.ndarray, weights: np.ndarray | None, rows: range) -> np.ndarray:
        """Some rows of a stack, as `_slices` takes them."""
        return stack[rows.start : rows.stop]

    @abstractmethod
    def _slices(
        self, stack: np.ndarray, weights: np.ndarray | None, size: int
    ) -> tuple[list[np.ndarray], int]:
        """The images over the ball of (slices, views, detector) data, and their missing rays."""

    def _step_for(self, seen: np.ndarray) -> DataStep:
        """The data step for these of the model's views."""
        whole = self._step
        if seen.all():
            return whole
        with self._lock:
            if self._partial is None or not np.array_equal(self._partial[0], seen):
                self._partial = seen, whole.of_views(seen)
            return self._partial[1]

    def _minimise(
        self, data: np.ndarray, weights: np.ndarray | None, terms: list[Term], size: int
    ) -> list[np.ndarray]:
        """For data as `clean` gives them, and weights of at most 1."""
        data, weights = self._step.layout.to_model(data, weights, self._step.backend)
        if weights is None:
            return minimise(self._step, data, None, terms, size)
        seen = weights.max(axis=2) > 0
        seen[~seen.any(axis=1) | (np.mean(~seen, axis=1) <= MOST_CORRECTED_VIEWS)] = True
        images: dict[int, np.ndarray] = {}
        for pattern in np.unique(seen, axis=0):
            slices = np.flatnonzero((seen == pattern).all(axis=1)).tolist()
            own = np.ix_(np.array(slices), np.flatnonzero(pattern))
            light = None if (weights[own] == 1).all() else weights[own]
            found = minimise(
                self._step_for(pattern), data[own], light, [terms[i] for i in slices], size
            )
            images.update(zip(slices, found, strict=True))
        return [images[index] for index in range(len(data))]


def _relative(weights: np.ndarray | None, slices: int) -> tuple[np.ndarray | None, np.ndarray]:
    """Each slice's weights over their largest, and those largest."""
    if weights is None:
        return None, np.ones(slices)
    heaviest = weights.max(axis=(1, 2)).astype(np.float64)
    heaviest[heaviest == 0] = 1
    return weights / heaviest[:, None, None], heaviest


class EdgePlan(_IteratingPlan):
    """Least squares with a penalty on total variation, planned once and applied often.

    One plan serves any number of threads at once.

    Parameters
    ----------
    choice : EdgeChoice
        From `fastkr.edges.tune`.
    nonnegative, upper_bound, mask
        As for `fastkr.reconstruct`.
    solver, backend, threads, progress
        As for `fastkr.Plan`. The solver is that of the step towards the data.
    dtype : {"float32", "float64"}
        The type of the images and of the arithmetic. Either way, iteration ends when a step
        changes the image by less than 1e-3 of it.

    Attributes
    ----------
    geometry : ParallelBeam or FanBeam
    solver : str
        The one in use.
    dtype : numpy.dtype
    """

    def __init__(
        self,
        choice: EdgeChoice,
        *,
        nonnegative: bool = False,
        upper_bound: float | None = None,
        mask: ArrayLike | None = None,
        solver: str = "auto",
        backend: str = "auto",
        dtype: DTypeLike = "float32",
        threads: int | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> None:
        checks.instance_of(choice, "choice", EdgeChoice, "the result of fastkr.edges.tune")
        check_solver(solver)
        report = checks.progress_callback(progress)
        layout = choice.geometry.layout(())
        penalty = checks.nonnegative_number(choice.penalty, "the choice's penalty")
        self._penalty = penalty / layout.multiplicity
        bounds = Bounds.of({"nonnegative": nonnegative, "upper_bound": upper_bound, "mask": mask})
        self._edge_height = checks.nonnegative_number(
            choice.edge_height, "the choice's edge_height"
        )
        self._outline = choice.outline and Outline(*choice.outline)
        threads = checks.thread_count(threads)
        damping = checks.positive_number(choice.damping, "the choice's damping")
        if not choice.edge_height:  # a choice of release 0.2's form, whose damping implies it
            damping = quickest_damping(layout, damping)
        with thread_scope(threads):
            step = step_kind(layout, solver)(
                layout,
                checks.positive_number(choice.blur, "the choice's blur"),
                damping / layout.multiplicity,
                solver,
                checked_backend(backend),
                checks.float_dtype(dtype),
                lambda done: report(0.95 * done),
            )
            super().__init__(choice.geometry, step, bounds, threads)
            report(1.0)

    def _slices(
        self, stack: np.ndarray, weights: np.ndarray | None, size: int
    ) -> tuple[list[np.ndarray], int]:
        step, pixel_size = self._step, self.geometry.image_pixel_size
        weights, heaviest = _relative(weights, len(stack))
        data, weights, scales, missing = clean(
            stack, weights, self._loops, pixel_size, step.layout.margins
        )
        # Far beyond the data, every threshold gives the same image; the cap keeps it in float32.
        thresholds = np.minimum(
            self._penalty / (step.damping * heaviest * scales * pixel_size), 1e15
        )
        ball = step.projector(size).inside
        bounds, side = self._bounds, len(ball)
        forbidden = _FORBIDDING_TOLL * ~bounds.allowed(side) if bounds.mask else None
        outside = self._outline.tolls(side) if self._outline else None

        def term(threshold: float, scale: float) -> Term:
            tolls = forbidden if outside is None else threshold * outside
            if tolls is not None:
                tolls = (tolls if forbidden is None else tolls + forbidden).astype(self.dtype)
            rest = _FLATTENING_SWEEPS, step.backend, min(bounds.highest / scale, 1e30), tolls
            return Term(Flattener(ball, threshold, bounds.lowest, *rest), threshold)

        terms = list(map(term, thresholds, scales))
        images, field = self._minimise(data, weights, terms, size), step.layout.inside(len(ball))
        return [
            image * field * float(scale) for image, scale in zip(images, scales, strict=True)
        ], missing


class BoundedPlan(_IteratingPlan):
    """A plan's own objective, minimised among the images within some bounds."""

    def __init__(self, engine: Engine, bounds: Bounds, threads: int | None = None) -> None:
        self._engine, problem, solver = engine, engine.problem, engine.solver.name
        beam = checked_beam(engine.geometry, "a bounded estimate")
        if not (problem.parallel_equivalent.spectral_terms and engine.nu):
            raise ValueError(
                "a bounded estimate needs nu above 0, and a Gaussian kernel that is not far "
                f"narrower than a pixel, but has nu={engine.nu:g} and {problem.kernel!r}"
            )
        if own := beam.unrebinned_layout():
            # A change costs the same on the fan's own rays, where no ray is lacking.
            problem, solver = replace(problem, layout=own, nu=engine.nu), "auto"
        self._problem, layout = problem.parallel_equivalent, problem.lines
        with thread_scope(threads):
            model = layout, BLOB_PIXELS, damping_for(self._problem)
            step = step_kind(layout, solver)(*model, solver, problem.backend, problem.dtype)
            super().__init__(beam, step, bounds, threads)

    def _rows(self, stack: np.ndarray, weights: np.ndarray | None, rows: range) -> np.ndarray:
        return self._engine.coupled(stack, weights, rows)

    def _slices(
        self, stack: np.ndarray, weights: np.ndarray | None, size: int
    ) -> tuple[list[np.ndarray], int]:
        step, side = self._step, grid_side(self._step.layout, size)
        images = np.empty((len(stack), side, side), self.dtype)
        missing = self._engine.reconstruct(stack, weights, images, filtered=True)
        allowed, bounds = self._bounds.allowed(side), self._bounds
        limits = [
            np.where(allowed, end, 0).astype(self.dtype) for end in (bounds.lowest, bounds.highest)
        ]
        strays = (images < limits[0]) | (images > limits[1])
        if len(beyond := np.flatnonzero(strays.any(axis=(1, 2)))):
            peaks = np.abs(images[beyond]).max(axis=(1, 2), keepdims=True)
            weights, heaviest = _relative(None if weights is None else weights[beyond], len(beyond))
            data, weights, _, _ = clean(
                stack[beyond], weights, self._loops, 1.0, step.layout.margins
            )
            linear, field = images[beyond] / peaks, step.layout.inside(side)
            lifters = [
                Lifter(
                    self._problem,
                    step.damping * float(weight),
                    image,
                    field,
                    (limits[0] / peak, limits[1] / peak),
                )
                for weight, image, peak in zip(heaviest, linear, peaks, strict=True)
            ]
            terms = [
                Term(lift, float(own.std())) for lift, own in zip(lifters, linear, strict=True)
            ]
            self._minimise(np.zeros_like(data), weights, terms, size)
            images[beyond] = np.clip([lift.image() for lift in lifters] * peaks, *limits)
        return list(images), missing


class NonnegativePlan(BoundedPlan):
    """A plan's own objective, minimised among the images that are nowhere negative.

    Where the plan's image is nowhere negative already, the result is that image.

    Parameters
    ----------
    plan : fastkr.Plan
        For a `ParallelBeam` or a `FanBeam`, with a Gaussian kernel or a sum of them, and ν above 0.
        Its solver, back end, dtype and threads are kept.
    upper_bound, mask : optional
        As for `fastkr.reconstruct`.

    Attributes
    ----------
    geometry, solver, dtype
        The plan's.
    """

    def __init__(
        self, plan: Plan, *, upper_bound: float | None = None, mask: ArrayLike | None = None
    ) -> None:
        given = {"nonnegative": True, "upper_bound": upper_bound, "mask": mask}
        checks.instance_of(plan, "plan", Plan, "a fastkr.Plan")
        super().__init__(plan.engine, Bounds.of(given), plan.threads)
