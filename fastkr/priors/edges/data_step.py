"""The step towards the data: a KR solve for what an image leaves unexplained.

Lengths here are in pixels. A projects pixels, each a small blob, and the kernel is about a blob
convolved with itself, so W stands for AAᵀ. W only sets the pace: the limit depends on A alone.
"""

import math
from dataclasses import replace

import numpy as np

from fastkr._checks import require_memory
from fastkr.backends.runtime.threads import parallel_map
from fastkr.core.planning import Estimate
from fastkr.geometry.circle import circular_gaps
from fastkr.geometry.layout import LineLayout
from fastkr.kernels.gaussian import Gaussian
from fastkr.operators.projector import Projector, projector_for, projector_memory
from fastkr.solvers.cg import conjugate_gradients, dots
from fastkr.solvers.problem import Problem, Progress
from fastkr.solvers.table import build_solver, choose_solver

# The iteration is stable while W + damping is at least ¾ AAᵀ. That takes a narrow kernel, a ball
# that holds the blobs at the rim, and enough damping to cover their ringing.
# Narrow blobs keep more of the highest frequencies, so the kernel's deviation follows theirs. A W
# that is larger than need be makes the first steps overshoot.
_BLOB_PIXELS, _KERNEL_PIXELS = (0.2, 0.354), (0.42, 0.5)
_RIM_PIXELS = 3.0
_LEAST_DAMPING_PER_VIEW = 0.15
_USUAL_SOLVES = 16  # at full accuracy: about the cost of the rough ones for two slices
_WIDEST_GAP = 4  # in mean steps, for a scan with no wedge
ROUGH_ACCURACY = 0.05  # each solve finds a change, whose error the next one repairs


def is_truncated(layout: LineLayout) -> bool:
    """Whether the ball reaches well beyond the rays."""
    return bool(layout.rays.radius > np.abs(layout.mesh).max() + 2 * _RIM_PIXELS * layout.pitch)


def stable_damping(layout: LineLayout, damping: float) -> float:
    return max(damping, _LEAST_DAMPING_PER_VIEW * len(layout.angles))


class _RoughProblem(Problem):
    @property
    def is_rough(self) -> bool:
        return True

    @property
    def accuracy(self) -> float:
        return ROUGH_ACCURACY

    @property
    def allows_upper_bound(self) -> bool:
        """Not where views or rays are lacking: what they hardly see would settle more slowly."""
        gaps = circular_gaps(self.lines.angles, np.pi)
        return not is_truncated(self.lines) and gaps.max() <= _WIDEST_GAP * np.pi / len(gaps)


def _gram_unit(layout: LineLayout, blob: float) -> float:
    """The kernel's integral: W over this is that of blobs of unit mass."""
    return 2 * math.pi * (float(np.interp(blob, _BLOB_PIXELS, _KERNEL_PIXELS)) * layout.pitch) ** 2


def _problem(layout: LineLayout, blob: float, nu: float, dtype: np.dtype, backend: str) -> Problem:
    radius = layout.rays.radius + _RIM_PIXELS * layout.pitch
    wider = replace(layout, rays=replace(layout.rays, radius=radius))
    return _RoughProblem(wider, Gaussian(math.pi / _gram_unit(layout, blob)), nu, dtype, backend)


def iteration_memory(layout: LineLayout, dtype: np.dtype) -> float:
    side = grid_side(layout, 1)
    return dtype.itemsize * 24.0 * side * (side + len(layout.angles)) + projector_memory(layout)


def grid_side(layout: LineLayout, size: int) -> int:
    """The side of the least image that holds the ball, on the pixels of an image of `size`."""
    side = int(2 * layout.rays.radius / layout.pitch + 1 + 1e-9)
    return side - (side - size) % 2 or 2


class DataStep:
    """What all slices of one scan share: the solver of W + damping · I, and the projectors."""

    # Whether lighter rays are simply taken to agree with the image. The limit is the same, and a
    # step costs one solve and not several, but only scattered views settle as soon.
    imputes = False

    def __init__(
        self,
        layout: LineLayout,
        blob: float,
        damping: float,
        solver: str,
        backend: str,
        dtype: np.dtype,
        progress: Progress = lambda _: None,
    ) -> None:
        self.layout, self.blob, self.dtype = layout, blob, dtype
        self.backend = backend
        self.damping = stable_damping(layout, damping)
        side = grid_side(layout, 1)
        require_memory(
            iteration_memory(layout, dtype),
            f"an iteration on {side} × {side} pixels",
            "bin the detector, or use a smaller support",
        )
        self._projectors: dict[int, Projector] = {}
        self._prepare(solver, progress)

    @classmethod
    def estimate(cls, layout: LineLayout, damping: float, solver: str) -> Estimate:
        """What a data step would take. Raises at once if no solver can serve."""
        dtype = np.dtype(np.float32)
        blob = _BLOB_PIXELS[0]
        problem = _problem(layout, blob, damping * _gram_unit(layout, blob), dtype, "auto")
        kind = choose_solver(problem, solver, _USUAL_SOLVES)
        return Estimate(kind, kind.memory(problem) + iteration_memory(layout, dtype))

    def _prepare(self, solver: str, progress: Progress) -> None:
        layout, blob = self.layout, self.blob
        excess = max(1.0, math.exp(4 * (_BLOB_PIXELS[0] ** 2 - blob**2)))  # for narrower ones yet
        self._gram_unit = _gram_unit(layout, blob) / excess
        problem = _problem(layout, blob, self.damping * self._gram_unit, self.dtype, self.backend)
        self.solver = build_solver(choose_solver(problem, solver, _USUAL_SOLVES), problem, progress)

    @property
    def solver_name(self) -> str:
        return self.solver.name

    @property
    def takes_weights(self) -> bool:
        """Whether `solve` does, at no extra cost."""
        return self.solver.iterates

    def of_views(self, seen: np.ndarray) -> "DataStep":
        solver = self.solver.name if self.solver.takes_any_views else "auto"
        model = self.layout.of_views(seen), self.blob, self.damping
        return DataStep(*model, solver, self.backend, self.dtype)

    @property
    def slice_bytes(self) -> float:
        """What each slice of a batch adds."""
        return iteration_memory(self.layout, self.dtype) / 2

    def projector(self, size: int) -> Projector:
        side = grid_side(self.layout, size)
        if side not in self._projectors:
            ball = replace(self.layout, field_radius=self.layout.rays.radius).inside(side)
            rest = ball, self.blob, self.dtype, self.backend
            self._projectors[side] = projector_for(self.layout, *rest)
        return self._projectors[side]

    def solve(self, rays: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """(W + damping / weights)⁻¹ of (slices, views, mesh) values."""
        rays = rays.astype(self.solver.problem.working_dtype, copy=False)
        found = self.solver.solve(rays, weights)
        parallel_map(lambda own: np.multiply(own, self._gram_unit, out=own), found)
        return found.astype(self.dtype, copy=False)


def misfit_of(projector: Projector, images: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The data less the images' projections."""
    misfit = projector.project(images)
    parallel_map(lambda pair: np.subtract(*pair, out=pair[1]), zip(data, misfit, strict=True))
    return misfit


def _add(target: np.ndarray, source: np.ndarray, factor: float) -> None:
    """A slice at a time, so that threads share the work and the product stays in the cache."""

    def add(index: int) -> None:
        target[index] += source[index] if factor == 1 else factor * source[index]

    parallel_map(add, range(len(target)))


class Coefficients:
    """Some slices' coefficients β, which settle where damping · β = weights · misfit."""

    def __init__(self, step: DataStep, weights: np.ndarray | None, slices: int) -> None:
        self._step, self._weights = step, weights
        self._values = np.zeros((slices, *step.layout.rays.shape), step.dtype)
        self._correction = None if weights is None else np.zeros_like(self._values)

    def keep(self, slices: np.ndarray) -> None:
        self._values = self._values[slices]
        if self._weights is not None and self._correction is not None:
            self._weights, self._correction = self._weights[slices], self._correction[slices]

    def advance(self, misfit: np.ndarray) -> np.ndarray:
        """Move to the β with (W + damping / weights) β = misfit + W · (the last β), and give it."""
        step, weights = self._step, self._weights
        if weights is None or (step.imputes and not step.takes_weights):
            if weights is not None:
                misfit *= weights
            _add(misfit, self._values, -step.damping)
            _add(self._values, step.solve(misfit), 1)
        elif step.takes_weights:
            explained = step.damping * self._values / np.where(weights > 0, weights, 1)
            self._values += step.solve(misfit - explained, weights)
        else:
            self._advance_corrected(misfit, weights)
        return self._values

    def _advance_corrected(self, misfit: np.ndarray, weights: np.ndarray) -> None:
        """Direct solvers know even weights only, so the misfit of lighter rays is corrected.

        This is the system of solvers/reweighting.py, started from the last step's correction.
        """
        step, correction = self._step, self._correction
        assert correction is not None
        slack, stiffness = np.sqrt(1 - weights), weights / step.damping
        residual = misfit - step.damping * self._values - slack * correction
        change = step.solve(residual)
        shortfall = slack * (self._values + change) - stiffness * correction
        energy = dots(residual, change)
        more = conjugate_gradients(
            lambda v, own: stiffness[own] * v + slack[own] * step.solve(slack[own] * v),
            lambda residual, _: residual,
            shortfall,
            lambda iterate, own: np.maximum(energy[own], dots(iterate, shortfall[own])),
            ROUGH_ACCURACY,
        )
        correction += more
        self._values += change - step.solve(slack * more)
