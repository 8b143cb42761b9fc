"""The part of a scan that choices are made from, picked alike for arrays and for files."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from fastkr.backends.runtime.threads import split
from fastkr.geometry.base import Geometry
from fastkr.geometry.line_integrals import LineIntegrals, Rows

SAMPLE_ROWS = 12
_LEAST_FULL_ROWS = 4  # tuning uses this many
_PROBED_VIEWS = 6
_FULL_SHARE = 0.4  # of the fullest row's content: rows with less show little but noise
_MOST_RAYS_AT_ONCE = 1_000_000
_LEAST_RAYS_AT_ONCE = 100_000  # smaller pieces would spend their time in Python


class InMemory:
    """A checked (rows, views, detector) stack, with weights of that shape."""

    def __init__(self, stack: np.ndarray, weights: np.ndarray | None) -> None:
        self._all = Rows(stack, weights)
        self.shape = stack.shape[1], stack.shape[0], stack.shape[2]

    def rows(self, rows: Sequence[int]) -> Rows:
        return self._all if len(rows) == self.shape[1] else self._all.take(list(rows))

    def projections(self, views: np.ndarray, bands: Sequence[range]) -> Iterator[Rows]:
        some = slice(None) if np.array_equal(views, np.arange(self.shape[0])) else views
        return (self._all.take(np.s_[band.start : band.stop, some]) for band in bands)


def spread_rows(count: int) -> range:
    """Up to `SAMPLE_ROWS` rows, at even steps over a detector."""
    step = -(-count // SAMPLE_ROWS)
    return range((count - 1) % step // 2, count, step)


def full_rows(content: np.ndarray) -> np.ndarray:
    return np.flatnonzero(content >= _FULL_SHARE * content.max())


def probed_views(count: int) -> slice:
    return slice(0, count, max(1, count // _PROBED_VIEWS))


def rays_at_once(shape: tuple[int, int, int], most: int = _MOST_RAYS_AT_ONCE) -> int:
    """For a look at every row of a scan: as many as its sampled rows hold, however tall it is."""
    views, _, columns = shape
    return min(max(SAMPLE_ROWS * views * columns, _LEAST_RAYS_AT_ONCE), most)


class Survey:
    """A few rows that hold the object, and a few whole projections."""

    def __init__(self, scan: LineIntegrals) -> None:
        self._scan, self.shape = scan, scan.shape

    @property
    def scan(self) -> LineIntegrals:
        return self._scan

    @classmethod
    def of_stack(cls, stack: np.ndarray, weights: np.ndarray | None) -> "Survey":
        return cls(InMemory(stack, weights))

    def of_planes(self, geometry: Geometry) -> "Survey":
        """Of the sinograms that the engine is given."""
        planes = geometry.as_planes(self._scan)
        return self if planes is self._scan else Survey(planes)

    def projections(self, views: np.ndarray) -> Iterator[Rows]:
        """These views of every row, in bands whose size does not grow with the detector's."""
        rows = self.shape[1]
        bands = split(rows, rays_at_once(self.shape) // (len(views) * self.shape[2]))
        return self._scan.projections(views, [range(rows)[band] for band in bands])

    def bands(self, views: np.ndarray, bands: Sequence[range]) -> Iterator[Rows]:
        """These views of each band of rows in turn."""
        return self._scan.projections(views, bands)

    @cached_property
    def full_rows(self) -> np.ndarray:
        """Those that hold much of the object."""
        views = self.shape[0]
        probes = self.projections(np.arange(views)[probed_views(views)])
        return full_rows(np.concatenate([band.content() for band in probes]))

    @cached_property
    def sample(self) -> Rows:
        count = self.shape[1]
        rows: Sequence[int] = spread_rows(count)
        if len(rows) < count:
            full = self.full_rows
            if np.isin(rows, full).sum() < min(_LEAST_FULL_ROWS, len(full)):
                rows = full[spread_rows(len(full))].tolist()  # even steps would miss the object
        return self._scan.rows(rows)
