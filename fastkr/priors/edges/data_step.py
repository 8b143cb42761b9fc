"""The step towards the data: a KR solve for what an image leaves unexplained.

Lengths here are in pixels. A projects pixels, each a small blob, and the kernel is about a blob
convolved with itself, so W stands for AAᵀ. W only sets the pace: the limit depends on A alone.
"""

import math
from dataclasses import replace

import numpy as np

from fastkr._checks import require_memory
from fastkr.core.plan import Estimate
from fastkr.geometry.planar import PlanarLayout
from fastkr.geometry.rays import Rays
from fastkr.imaging.pixels import PixelProjector
from fastkr.kernels.gaussian import Gaussian
from fastkr.solvers.cg import conjugate_gradients, dots
from fastkr.solvers.problem import Problem, Progress
from fastkr.solvers.table import build_solver, choose_solver

# The iteration is stable while W + damping is at least ¾ AAᵀ. That takes a narrow kernel, a ball
# that holds the blobs at the rim, and enough damping to cover their ringing.
_KERNEL_PIXELS = 0.5
_RIM_PIXELS = 3.0
_LEAST_DAMPING_PER_VIEW = 0.15


class _RoughProblem(Problem):
    @property
    def accuracy(self) -> float:
        """Each solve finds a change, whose error the next one repairs."""
        return 0.05


def _gram_unit(layout: PlanarLayout) -> float:
    """The kernel's integral: W over this is that of blobs of unit mass."""
    return 2 * math.pi * (_KERNEL_PIXELS * layout.pitch) ** 2


def _problem(layout: PlanarLayout, nu: float, dtype: np.dtype, backend: str) -> Problem:
    radius = layout.rays.radius + _RIM_PIXELS * layout.pitch
    wider = replace(layout, rays=Rays.planar(layout.angles, layout.mesh, radius))
    return _RoughProblem(wider, Gaussian(math.pi / _gram_unit(layout)), nu, dtype, backend)


def _iteration_memory(layout: PlanarLayout, dtype: np.dtype) -> float:
    side = grid_side(layout, 1)
    return dtype.itemsize * (24.0 * side**2 + 24.0 * len(layout.angles) * side)


def estimate_step(layout: PlanarLayout, damping: float, solver: str) -> Estimate:
    """What a data step would take. Raises at once if no solver can serve."""
    dtype = np.dtype(np.float32)
    problem = _problem(layout, damping * _gram_unit(layout), dtype, "auto")
    kind = choose_solver(problem, solver)
    return Estimate(kind, kind.memory(problem) + _iteration_memory(layout, dtype))


def grid_side(layout: PlanarLayout, size: int) -> int:
    """The side of the least image that holds the ball, on the pixels of an image of `size`."""
    side = int(2 * layout.rays.radius / layout.pitch + 1 + 1e-9)
    return side - (side - size) % 2 or 2


class DataStep:
    """What all slices of one scan share: the solver of W + damping · I, and the projectors."""

    def __init__(
        self,
        layout: PlanarLayout,
        blob: float,
        damping: float,
        solver: str,
        backend: str,
        dtype: np.dtype,
        progress: Progress = lambda _: None,
    ) -> None:
        self.layout, self.blob, self.dtype = layout, blob, dtype
        self.damping = max(damping, _LEAST_DAMPING_PER_VIEW * len(layout.angles))
        side = grid_side(layout, 1)
        require_memory(
            _iteration_memory(layout, dtype),
            f"an iteration on {side} × {side} pixels",
            "bin the detector, or use a smaller support",
        )
        # Narrow blobs keep more of the highest frequencies, so W must be larger.
        excess = max(1.0, math.exp(4 * (_KERNEL_PIXELS**2 / 2 - blob**2)))
        self._gram_unit = _gram_unit(layout) / excess
        problem = _problem(layout, self.damping * self._gram_unit, dtype, backend)
        self.solver = build_solver(choose_solver(problem, solver), problem, progress)
        self._projectors: dict[int, PixelProjector] = {}

    def projector(self, size: int) -> PixelProjector:
        side = grid_side(self.layout, size)
        if side not in self._projectors:
            ball = replace(self.layout, field_radius=self.layout.rays.radius).inside(side)
            self._projectors[side] = PixelProjector(self.layout, ball, self.blob, self.dtype)
        return self._projectors[side]

    def solve(self, rays: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """(W + damping / weights)⁻¹ of (1, views, mesh) values."""
        rays = rays.astype(self.solver.problem.working_dtype, copy=False)
        solver = self.solver
        found = solver.solve(rays) if weights is None else solver.solve_weighted(rays, weights)
        return (self._gram_unit * found).astype(self.dtype, copy=False)


class Coefficients:
    """One slice's coefficients β, which settle where damping · β = weights · misfit."""

    def __init__(self, step: DataStep, weights: np.ndarray | None) -> None:
        self._step, self._weights = step, weights
        self.values = np.zeros((1, *step.layout.rays.shape), step.dtype)
        self._excuse = np.zeros_like(self.values)

    def advance(self, misfit: np.ndarray) -> None:
        """Move to the β with (W + damping / weights) β = misfit + W · (the last β)."""
        step, weights = self._step, self._weights
        if weights is None:
            self.values += step.solve(misfit - step.damping * self.values)
        elif step.solver.iterates:
            explained = step.damping * self.values / np.where(weights > 0, weights, 1)
            self.values += step.solve(misfit - explained, weights)
        else:
            self._advance_excused(misfit, weights)

    def _advance_excused(self, misfit: np.ndarray, weights: np.ndarray) -> None:
        """Direct solvers know even weights only, so doubted rays are excused part of their misfit.

        This is the system of solvers/reweighting.py, started from the last step's excuse.
        """
        step = self._step
        doubt, trust = np.sqrt(1 - weights), weights / step.damping
        owed = misfit - step.damping * self.values - doubt * self._excuse
        change = step.solve(owed)
        shortfall = doubt * (self.values + change) - trust * self._excuse
        energy = dots(owed, change)
        more = conjugate_gradients(
            lambda vectors, _: trust * vectors + doubt * step.solve(doubt * vectors),
            lambda residual, _: residual,
            shortfall,
            lambda iterate, _: np.maximum(energy, dots(iterate, shortfall)),
            step.solver.problem.accuracy,
        )
        self._excuse += more
        self.values += change - step.solve(doubt * more)
