"""A scan's line integrals, wherever they are kept, to be read a few rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

# Rays with less than this share of the usual weight would only spoil the statistics.
_FAINTEST_WEIGHT = 0.01


class Rows(NamedTuple):
    stack: np.ndarray  # (rows, views, detector) line integrals
    weights: np.ndarray | None

    def take(self, key: Any) -> "Rows":
        return Rows(self.stack[key], None if self.weights is None else self.weights[key])

    def usable(self) -> np.ndarray:
        """A float64 copy, with NaN for every ray that is missing or has next to no weight."""
        data, weights = np.array(self.stack, np.float64), self.weights
        data[~np.isfinite(data)] = np.nan
        if weights is not None:
            usual = np.median(weights[weights > 0]) if weights.any() else 0
            data[weights <= _FAINTEST_WEIGHT * usual] = np.nan
        return data

    def content(self) -> np.ndarray:
        """How much of the object each row holds."""
        width = self.stack.shape[2]
        # Sums over eighths of the detector keep the object and average the noise away.
        starts = np.arange(0, width, max(1, width // 8))
        return np.abs(np.add.reduceat(np.nan_to_num(self.usable()), starts, 2)).sum(axis=(1, 2))


class LineIntegrals(Protocol):
    @property
    def shape(self) -> tuple[int, int, int]:
        """(views, rows, detector)."""

    def rows(self, rows: Sequence[int]) -> Rows:
        """Every view of some rows."""

    def projections(self, views: np.ndarray, bands: Sequence[range]) -> Iterator[Rows]:
        """Some views of each band of rows in turn."""


ReadRows = Callable[[range], Rows]  # gives every view of some of a detector's rows


class PlaneReader(Protocol):
    """Makes many planes at once, and keeps them for the reads to come. Threads may share it."""

    memory: int  # bytes at its peak
    scratch: int  # and in files
    rows_at_once: int  # that it asks for

    def read(self, planes: range, read: ReadRows) -> Rows:
        """Their sinograms, to read only. `read` is asked for a few rows at a time, if for any."""
