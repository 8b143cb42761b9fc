"""Single slices of an analysed scan, quick enough to follow a slider."""

import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastkr import _checks as checks
from fastkr.api.filtered import fbp
from fastkr.backends.runtime.threads import split
from fastkr.backends.runtime.workspace import recycling
from fastkr.geometry.base import RowGeometry, places
from fastkr.geometry.line_integrals import Rows
from fastkr.geometry.missing import fill_missing
from fastkr.geometry.recentring import moved
from fastkr.io.scan import Scan
from fastkr.recipe.raw import analyse_raw, file_options
from fastkr.recipe.recipe import ThroughPlanes
from fastkr.volume.run import angles_of
from fastkr.volume.run_steps import describe
from fastkr.volume.series import Series

_ROWS_AT_ONCE = 32
_MEMORY_SHARE = 0.25  # of what is free, for the rows that are held and for any one plan


@dataclass(frozen=True)
class _Filtered:
    planes: RowGeometry
    side: int

    def slab(self, data: Rows, rows: range, slices: range) -> np.ndarray:
        return fbp(data.stack[places(slices, rows)].swapaxes(0, 1), self.planes, size=self.side)


class Preview:
    """A scan that is analysed once, to look at any slice for any centre and sharpness.

    Its slices are those of `reconstruct_volume`, but for three things. Missing rays are
    interpolated, another centre moves the views, and nothing is tuned again. Of a series it shows
    the first time. Several threads may use it at once.

    Parameters
    ----------
    scan : fastkr.io.Scan
        It must stay open.
    **options
        Those of `reconstruct_volume` for the preparation, the geometry and the prior.

    Attributes
    ----------
    shape : tuple of int
        The volume's.
    center : float
        The one that was found or given, in the detector's columns.
    findings : list of str
        A line for each choice.
    """

    def __init__(self, scan: Scan, **options: Any) -> None:
        checks.instance_of(scan, "scan", Scan, "a fastkr.io.Scan")
        source = Series(scan, angles_of(scan), None).first
        self._recipe = recipe = analyse_raw(source, file_options(options))
        source.stored.forget()
        self._stored, self.shape, self.center = source.stored, recipe.grid.shape, recipe.center
        self.findings = "\n".join([*describe(scan), *recipe.describe()]).splitlines()
        self._held: tuple[range, np.ndarray] = range(0), np.empty(0)
        self._plans: dict[float, ThroughPlanes] = {}
        self._planning = threading.Lock()

    def _read(self, rows: range, report: Callable[[float], object] = lambda _: None) -> np.ndarray:
        """Prepared, as (rows, views, detector)."""
        preparation = self._recipe.preparation
        stack = np.empty((len(rows), *preparation.shape[::2]), np.float32)
        for some in split(len(rows), _ROWS_AT_ONCE):
            report(some.start / len(rows))
            slab = self._stored.read(preparation.stored_rows(rows[some]))
            own = preparation.apply(slab, rows[some]).swapaxes(0, 1)
            stack[some] = fill_missing(own, np.isfinite(own))
        return stack

    def _plan(self, sharpness: float | None) -> ThroughPlanes:
        recipe = self._recipe
        sharpness = recipe.options["sharpness"] if sharpness is None else sharpness
        if (plan := self._plans.get(checks.real_number(sharpness, "sharpness"))) is not None:
            return plan
        with self._planning:
            if sharpness not in self._plans:
                if not self._has_room_for_a_plan():
                    self._plans.clear()
                own = replace(recipe, prior=recipe.prior.with_sharpness(sharpness))
                self._plans[sharpness] = own.build(own.job(self.shape[0]))
            return self._plans[sharpness]

    def _has_room_for_a_plan(self) -> bool:
        need = self._recipe.prior.estimate(self._recipe.job(self.shape[0])).memory
        return need < _MEMORY_SHARE * checks.free_memory()

    def _slice(self, maker: ThroughPlanes, row: int, center: float | None) -> np.ndarray:
        recipe, (held, stack) = self._recipe, self._held
        if not 0 <= checks.integer(row, "row") < self.shape[0]:
            raise ValueError(f"row must be from 0 to {self.shape[0] - 1}, not {row}")
        rows = recipe.rows_needed(range(row, row + 1))
        if rows[0] not in held or rows[-1] not in held:
            held, stack = self._held = rows, self._read(rows)
        stack = stack[places(rows, held)]
        if center is not None and (center := checks.real_number(center, "center")) != self.center:
            if self.center is None or not -0.5 <= center <= self._stored.shape[2] - 0.5:
                raise ValueError(f"center must be a column of the detector, not {center:g}")
            shift = (self.center - center) / recipe.preparation.pixel_scale
            with recycling():
                stack = moved(stack, np.full(len(rows), shift))
        return np.asarray(maker.slab(Rows(stack, None), rows, range(row, row + 1))[0])

    def reconstruct(
        self, row: int, center: float | None = None, sharpness: float | None = None
    ) -> np.ndarray:
        """The slice at index `row` of the volume, for another `center` or `sharpness` if given."""
        return self._slice(self._plan(sharpness), row, center)

    def fbp(self, row: int, center: float | None = None) -> np.ndarray:
        """That `row` by FBP with the ramp filter, for another `center` if given."""
        recipe = self._recipe
        filtered = _Filtered(recipe.geometry.planes, recipe.grid.side)
        return self._slice(ThroughPlanes(recipe, filtered), row, center)

    def preload(
        self, sharpnesses: Iterable[float] = (), progress: Callable[[float], object] | None = None
    ) -> None:
        """Prepare every row and plan for these `sharpnesses`, as far as memory allows.

        Otherwise a slice waits for what it needs. `progress` is called with the fraction done, and
        may raise to stop.
        """
        report, wanted = checks.progress_callback(progress), list(sharpnesses)
        (views, rows, columns), stages = self._recipe.preparation.shape, len(wanted) + 1
        count = min(rows, int(_MEMORY_SHARE * checks.free_memory() / (4 * views * columns)))
        middle = range((rows - count) // 2, (rows + count) // 2)
        if len(middle) > len(self._held[0]):
            self._held = middle, self._read(middle, lambda done: report(done / stages))
        for index, sharpness in enumerate(wanted, 1):
            report(index / stages)
            if self._has_room_for_a_plan():
                self._plan(sharpness)
        report(1.0)
