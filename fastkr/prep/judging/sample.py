"""The small, binned part of a scan that is judged."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastkr.geometry.beam import Beam
from fastkr.geometry.missing import fill_missing
from fastkr.prep.alignment.thumbnails import spread_views
from fastkr.prep.limits import LEAST_COLUMNS, LEAST_VIEWS
from fastkr.prep.pipeline.stacks import (
    block_means,
    mean_of_known,
    robust_deviation,
)
from fastkr.tuning.survey import full_rows

# These bound the cost, which goes as the cube of the views.
_VIEWS, _ROWS, _COLUMNS = 72, 6, 192


@dataclass(frozen=True)
class Sample:
    """Every view of a few rows. An explanation is a copy with other data, angles or beam."""

    data: np.ndarray  # (views, rows, columns), with NaN for missing rays
    angles: np.ndarray
    fan: Beam | None  # in the scan's columns
    rows: np.ndarray  # of the stack that it was taken from
    first: int  # of that stack's columns
    width: int  # of a column here, in those

    @classmethod
    def of(cls, stack: np.ndarray, angles: np.ndarray, beam: Beam | None = None) -> Self:
        """From the rows of (views, rows, detector) that show most, between any blank borders."""
        probes = stack[:: -(-len(stack) // _VIEWS)]
        known = np.isfinite(probes).mean(axis=0)
        lit = np.flatnonzero(known.max(axis=0) > known.max() / 2)
        first, stop = (lit[0], lit[-1] + 1) if len(lit) else (0, stack.shape[2])
        coarse = block_means(probes[..., first:stop], max(1, (stop - first) // LEAST_COLUMNS))
        relief = np.nan_to_num(np.fmax.reduce(coarse, 2) - np.fmin.reduce(coarse, 2)).mean(axis=0)
        rows = full_rows(relief * (known.mean(axis=1) > known.mean(axis=1).max() / 2))
        rows = rows[:: -(-len(rows) // _ROWS)]
        width = int(-(-(stop - first) // _COLUMNS))
        data = block_means(stack[:, rows, first:stop].astype(np.float32, copy=False), width)
        return cls(data, angles, beam if beam and beam.half_fan else None, rows, int(first), width)

    def like(self, stack: np.ndarray) -> Self:
        """The same pixels of the stack, after a correction."""
        columns = slice(self.first, self.first + self.width * self.data.shape[2])
        return self.with_data(block_means(stack[:, self.rows, columns], self.width))

    def with_data(self, data: np.ndarray) -> Self:
        return replace(self, data=data)

    def with_angles(self, angles: np.ndarray) -> Self:
        return replace(self, angles=angles)

    def of_views(self, views: np.ndarray) -> Self:
        return replace(self, data=self.data[views], angles=self.angles[views])

    def column_in_scan(self, column: float) -> float:
        return self.first + (column + 0.5) * self.width - 0.5

    def column_here(self, column: float) -> float:
        return (column - self.first + 0.5) / self.width - 0.5

    def measured_views(self) -> np.ndarray:
        """Those that lack little more than most do."""
        known = np.isfinite(self.data).mean(axis=(1, 2))
        return np.flatnonzero(known > 0.9 * np.median(known[known > 0]) if known.any() else [])

    def moving_columns(self) -> np.ndarray:
        """Those in which the views differ by more than their noise and their dose."""
        views = mean_of_known(self.data[self.measured_views()], 1)
        views = views - mean_of_known(views, 0)
        dosed = views - np.nan_to_num(mean_of_known(views[:, [0, -1]], 1))[:, None]
        # Noise is as large from one view to the next as over the whole scan.
        moving = [
            mean_of_known(each**2, 0) > mean_of_known(np.diff(each, axis=0) ** 2, 0)
            for each in (views, dosed)
        ]
        return np.flatnonzero(moving[0] & moving[1])

    def parallel_views(self) -> "Views | None":
        """Some of them, spread over the angles. None if there is too little to judge."""
        views = self.measured_views()
        if len(views) < LEAST_VIEWS or self.data.shape[2] < LEAST_COLUMNS:
            return None
        if self.fan is None:
            views = views[spread_views(self.angles[views], _VIEWS)]
            found = Views(*_filled(self.data[views]), views, self.angles[views])
        else:
            found = self._rebinned(self.fan, views)
        enough = len(found.views) >= LEAST_VIEWS and np.ptp(found.angles) > 0
        return found if enough and np.ptp(found.data, axis=2).any() else None

    def _rebinned(self, beam: Beam, views: np.ndarray) -> "Views":
        """The directions that every column has seen, by cubic interpolation between views."""
        turned = self.angles[views]
        if np.ptp(turned) > np.pi * len(turned) / LEAST_VIEWS:  # golden angles
            turned = turned % (2 * np.pi)
        views, turned = views[np.argsort(turned, kind="stable")], np.sort(turned)
        here = np.arange(self.data.shape[2])
        columns = self.first + (here + 0.5) * self.width - 0.5 - beam.center
        fan, offsets = beam.fan_angles(columns), beam.offsets_at(columns)
        inside = np.flatnonzero(
            (turned + fan.min() >= turned[1]) & (turned + fan.max() < turned[-2])
        )
        picked = inside[spread_views(turned[inside], _VIEWS)]
        if not len(picked):
            return Views(self.data[:0], self.data[:0], picked, turned[:0])
        places = np.interp(turned[picked, None] + fan, turned, np.arange(len(turned)))
        before = np.clip(places.astype(int), 1, len(turned) - 3)[:, None]
        t = (places[:, None] - before).astype(np.float32)
        a, b, c, d = (np.take_along_axis(self.data, views[before + k], 0) for k in range(-1, 3))
        bend = t * (t - 1) / 6 * ((2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d))
        data, doubt = _filled(b + t * (c - b) + bend)
        # Even offsets, which leave the axis in its column.
        at = np.interp(columns[(columns >= offsets[0]) & (columns <= offsets[-1])], offsets, here)
        low = np.minimum(at.astype(int), len(here) - 2)
        data, doubt = (
            each[..., low] + (at - low).astype(np.float32) * np.diff(each)[..., low]
            for each in (data, doubt + np.nan_to_num(bend) / 2)
        )
        lost = int(np.sum(columns < offsets[0]))
        return Views(data, doubt, views[picked], turned[picked], lost)


@dataclass(frozen=True)
class Views:
    data: np.ndarray  # finite (views, rows, columns) of parallel rays
    doubt: np.ndarray  # errors like those that interpolation has left in the data
    views: np.ndarray  # of the sample
    angles: np.ndarray
    first: int = 0  # of the sample's columns

    def noise(self) -> np.ndarray:
        """Each column's variance, from what is rough both along the detector and between views."""
        rough = np.diff(self.data, axis=0) / np.sqrt(2)
        fine = np.diff(rough, 4) / np.sqrt(70)
        variances = np.pad(np.mean(fine**2, axis=(0, 1), dtype=float), 2, "edge")
        # A scintillator's blur hides noise from the finest scale.
        coarse = np.diff(block_means(rough, 2), 4) / np.sqrt(35)
        blur = robust_deviation(coarse) / (robust_deviation(fine[..., ::2]) + 1e-30)
        return np.asarray(variances * np.clip(blur, 1, 2) ** 2)


def _filled(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With no NaN; and the errors that filling holes of that shape makes to each side of them."""
    known = np.isfinite(data)
    if known.all():
        return data, np.zeros_like(data)

    def fill(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return np.nan_to_num(
            fill_missing(values.swapaxes(0, 1), mask.swapaxes(0, 1)).swapaxes(0, 1)
        )

    data, away = fill(data, known), data.shape[2] // 5
    beside = np.roll(known, away, 2) & np.roll(known, -away, 2)
    return data, fill(data, beside) - data
