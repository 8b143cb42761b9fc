"""Calibrated steps in a row: from stored rows to line integrals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from fastkr.backends.runtime.threads import parallel_slices
from fastkr.backends.runtime.workspace import aligned_empty
from fastkr.geometry.base import clipped
from fastkr.prep.pipeline.passes import Pass, Shape, Slab

_RAYS_AT_ONCE = 500_000  # a thread's piece stays in its cache from step to step
_RAYS_IN_ONE_PASS = 3_000_000  # enough to hide what Python does for each piece
_LEAST_ROWS_PER_HALO_ROW = 4  # so that pieces repeat little of each other's work


@dataclass(frozen=True)
class Preparation:
    stored_shape: Shape
    steps: tuple[Pass, ...] = ()

    def then(self, step: Pass) -> "Preparation":
        return replace(self, steps=(*self.steps, step))

    @property
    def _shapes(self) -> list[Shape]:
        """Before each step, and after the last."""
        return list(
            accumulate(self.steps, lambda shape, s: s.shape(shape), initial=self.stored_shape)
        )

    @property
    def shape(self) -> Shape:
        return self._shapes[-1]

    @property
    def pixel_scale(self) -> int:
        return int(np.prod([step.pixel_scale for step in self.steps]))

    def summary(self) -> dict[str, Any]:
        return {key: value for step in self.steps for key, value in step.summary().items()}

    @property
    def center(self) -> float | None:
        """The column at which a step has put the axis, if any has."""
        return next((step.center for step in self.steps[::-1] if step.center is not None), None)

    def for_rows(
        self, rows: range, whole_bins: Callable[[range, int], range]
    ) -> tuple["Preparation", range]:
        """The preparation for a run on only these stored rows, and the rows that come out."""
        steps, count = [], self.stored_shape[1]
        for step in self.steps:
            rows = step.opened_rows(rows, self.stored_shape)
        rows = whole_bins(rows, height := min(self.pixel_scale, count))
        if len(rows) < height and any(step.needs_whole_bins for step in self.steps):
            first = min(rows.start, count - height)
            rows = range(first, first + height)
        for step in self.steps:
            aligned, rows = step.for_rows(rows)
            steps.append(aligned)
        return replace(self, steps=tuple(steps)), rows

    def _bands(self, rows: range) -> list[range]:
        """The rows that each step needs, and last of all `rows`."""
        bands = [rows]
        for step, shape in zip(self.steps[::-1], self._shapes[-2::-1], strict=True):
            bands.insert(0, clipped(step.rows_needed(bands[0]), shape[1]))
        return bands

    def stored_rows(self, rows: range) -> range:
        """Those that a slab must hold to give these prepared rows."""
        return self._bands(rows)[0]

    @cached_property
    def _passes(self) -> "Preparation":
        """The same, with neighbouring steps joined where they can be."""
        steps: list[Pass] = []
        for step in self.steps:
            if steps and (both := step.joined(steps[-1])):
                steps[-1] = both
            else:
                steps.append(step)
        return replace(self, steps=tuple(steps))

    def _before(self, count: int, slab: Slab, rows: range) -> Slab:
        """What the first `count` steps leave for these prepared rows."""
        first, *bands = self._bands(rows)
        slab = slab.cropped(first)
        for step, band in zip(self.steps[:count], bands, strict=False):
            slab = step.rows_of(slab, band)
        return slab

    def piece(self, slab: Slab, rows: range) -> Slab:
        """These prepared rows, in this thread."""
        return self._passes._before(len(self.steps), slab, rows)

    def apply(self, slab: Slab, rows: range) -> np.ndarray:
        """These prepared rows, as float32 (views, rows, detector) in recycled memory."""
        views, columns, steps = len(slab.views), self.stored_shape[2], self._passes.steps
        result = aligned_empty((views, len(rows), self.shape[2]), np.dtype(np.float32))

        def prepare(some: slice) -> None:
            given = self._passes._before(len(steps) - 1, slab, rows[some])
            if steps:
                steps[-1].write(given, rows[some], result[:, some])
            else:
                result[:, some] = given.data

        single = len(steps) == 1 and steps[0].single_pass
        rays = _RAYS_IN_ONE_PASS if single else _RAYS_AT_ONCE
        least = _LEAST_ROWS_PER_HALO_ROW * sum(step.halo for step in steps)
        parallel_slices(prepare, len(rows), most=max(1, least, rays // (views * columns)))
        return result
