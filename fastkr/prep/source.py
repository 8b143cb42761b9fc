"""A scan as the steps so far leave it: what a step is calibrated on, and then what is tuned on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastkr.backends.threads import parallel_map
from fastkr.io.scan import Scan
from fastkr.prep.preparation import Preparation
from fastkr.prep.step import Shape, Step
from fastkr.prep.stored import Stored
from fastkr.tuning.survey import Rows, spread_rows


@dataclass(frozen=True)
class Source:
    stored: Stored
    preparation: Preparation
    angles: np.ndarray

    @classmethod
    def of(cls, scan: Scan, angles: np.ndarray) -> "Source":
        stored = Stored(scan)
        return cls(stored, Preparation(stored.shape), angles)

    def then(self, step: Step) -> "Source":
        return replace(self, preparation=self.preparation.then(step))

    @property
    def scan(self) -> Scan:
        return self.stored.scan

    @property
    def shape(self) -> Shape:
        return self.preparation.shape

    def bands(self, bands: Sequence[range]) -> list[np.ndarray]:
        """Every view of a few narrow bands of rows, each (views, rows, detector)."""
        slabs = self.stored.sampled([self.preparation.stored_rows(band) for band in bands])
        pairs = zip(slabs, bands, strict=True)
        return parallel_map(lambda pair: self.preparation.piece(*pair).data, pairs)

    def sample(self, rows: Sequence[int] | None = None) -> np.ndarray:
        """(views, rows, detector), by default of rows spread over the whole detector."""
        rows = spread_rows(self.shape[1]) if rows is None else rows
        return np.concatenate(self.bands([range(row, row + 1) for row in rows]), axis=1)

    def rows(self, rows: Sequence[int]) -> Rows:
        return Rows(self.sample(rows).transpose(1, 0, 2), None)

    def projections(self, views: np.ndarray, bands: Sequence[range]) -> Iterator[Rows]:
        stored = [self.preparation.stored_rows(band) for band in bands]
        for slab, band in zip(self.stored.projections(views, stored), bands, strict=True):
            yield Rows(self.preparation.apply(slab, band).transpose(1, 0, 2), None)
