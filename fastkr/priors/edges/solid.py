"""Total variation in three dimensions, for one block of rows at a time."""

from typing import NamedTuple

import numpy as np

from fastkr._checks import require_memory
from fastkr.backends.cubes import CubeFlattener
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import check_interrupt, parallel_map
from fastkr.core.cleaning import clean
from fastkr.core.engine import MOST_CORRECTED_VIEWS
from fastkr.priors.edges.contrast import crispness, edge_pull
from fastkr.priors.edges.data_step import Coefficients, DataStep, misfit_of
from fastkr.priors.edges.iteration import (
    MOST_STEPS,
    TOLERANCE,
    warn_unsettled,
)
from fastkr.priors.edges.plans import EdgePlan
from fastkr.priors.edges.surfaces import to_voxel_means

_SWEEPS = 2
ARRAYS_PER_VOXEL = 17  # ten in the flattener, and the iteration's own
# Clear edges lose this share of the penalty. A detail is half clear at this many edge heights.
# Both are empirical: benchmarks/priors/coupling.py judges them.
_SPARED, _CLEAR = 0.75, 0.8


class Schedule(NamedTuple):
    # The steps at which the edges are looked for. They are fixed, so all blocks are treated alike.
    looks: tuple[int, ...]
    tolerance: float  # of a step's change, over the volume


# The quick one takes a third fewer steps, for 1 % of RMSE. Records of release 0.2 have the other.
QUICK, THOROUGH = Schedule((3, 5), 3e-3), Schedule((4, 7), TOLERANCE)


def _minimise(
    step: DataStep,
    data: np.ndarray,
    weights: np.ndarray | None,
    flatten: CubeFlattener,
    threshold: float,
    edge_height: float,
    size: int,
    schedule: Schedule,
) -> np.ndarray:
    """As `iteration.minimise`, but the slices have one prior, and so stop together.

    It has no inertia, with which the few sweeps of each step would not settle.
    """
    projector, coefficients = step.projector(size), Coefficients(step, weights, len(data))
    volume = np.zeros((len(data), *projector.inside.shape), step.dtype)
    layout, misfit, side = step.layout, data.copy(), volume.shape[1]
    margin = max(0, int(side / 2 - layout.field_radius / layout.pitch))
    loops, planes = Loops(step.backend, step.dtype), range(len(volume))
    share = _SPARED * crispness(step.blob)
    looks = schedule.looks if share else ()
    spared, sums = None, np.empty((len(volume), 2))

    def gather(plane: int) -> None:
        ahead[plane] += volume[plane]
        if spared is not None:
            ahead[plane] += spared[plane]

    def extrapolate(plane: int) -> None:
        image, last, pace = np.ascontiguousarray(flat[plane]), volume[plane], (0.0, min(count, 1))
        loops.run("extrapolate", image, last, last, ahead[plane], side, margin, *pace, sums[plane])
        volume[plane] = image

    for count in range(MOST_STEPS):
        check_interrupt()
        if count in looks:
            spared = edge_pull(volume, _CLEAR * edge_height)
            spared *= share * threshold
        ahead = projector.backproject(coefficients.advance(misfit))
        parallel_map(gather, planes)
        flat = flatten(ahead)
        parallel_map(extrapolate, planes)
        moved, scale = np.sqrt(sums.mean(axis=0)) / (side - 2 * margin)
        change = float(moved / max(scale, threshold, 1e-30))
        if change <= schedule.tolerance and count >= max(looks, default=0) + 2:
            return volume
        misfit = misfit_of(projector, ahead, data)
    warn_unsettled(change)
    return volume


class SolidPlan(EdgePlan):
    """The slices that it is given together are neighbours, and share their details."""

    schedule = QUICK

    def _slices(
        self, stack: np.ndarray, weights: np.ndarray | None, size: int
    ) -> tuple[list[np.ndarray], int]:
        step, bounds, pixel_size = self._step, self._bounds, self.geometry.image_pixel_size
        ball = step.projector(size).inside
        require_memory(
            float(ARRAYS_PER_VOXEL * self.dtype.itemsize * len(stack) * ball.size),
            f"an iteration on {len(stack)} slices of {len(ball)} × {len(ball)} pixels",
            "bin the detector, or leave the rows uncoupled",
        )
        heaviest = 1.0 if weights is None else float(weights.max()) or 1.0
        relative = None if weights is None else weights / heaviest
        data, weights, scales, missing = clean(
            stack, relative, self._loops, pixel_size, step.layout.margins
        )
        scale = float(np.max(scales, initial=0, where=data.any(axis=(1, 2)))) or 1.0
        data *= np.minimum(scales / scale, 1).astype(self.dtype)[:, None, None]
        threshold = min(self._penalty / (step.damping * heaviest * scale * pixel_size), 1e15)
        allowed = ball & bounds.allowed(len(ball))
        ends = bounds.lowest, min(bounds.highest / scale, 1e30)
        lowest, highest = (np.where(allowed, end, 0).astype(self.dtype) for end in ends)
        tolls = threshold * self._outline.tolls(len(ball)) if self._outline else None

        def confine(image: np.ndarray) -> None:
            if tolls is not None:
                image -= np.clip(image, -tolls, tolls)
            np.minimum(np.maximum(image, lowest, out=image), highest, out=image)

        data, weights = step.layout.to_model(data, weights, step.backend)
        if weights is not None:
            seen = np.asarray(weights.any(axis=(0, 2)))
            if MOST_CORRECTED_VIEWS < np.mean(~seen) < 1:
                step, data, weights = self._step_for(seen), data[:, seen], weights[:, seen]
        weights = None if weights is None or (weights == 1).all() else weights
        shape, loops = (len(data), len(ball), len(ball)), Loops(step.backend, self.dtype)
        flatten = CubeFlattener(shape, threshold, confine, _SWEEPS, loops)
        edge_height = min(self._edge_height / (heaviest * scale * pixel_size), 1e15)
        volume = _minimise(
            step, data, weights, flatten, threshold, edge_height, size, self.schedule
        )
        del flatten
        to_voxel_means(volume, step.blob)
        np.clip(volume, lowest, highest, out=volume)
        volume *= (step.layout.inside(len(ball)) * scale).astype(self.dtype)
        return list(volume), missing


class ThoroughSolidPlan(SolidPlan):
    schedule = THOROUGH
