"""A scan as the steps so far leave it: what a step is calibrated on, and then what is tuned on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fastkr.backends.runtime.threads import parallel_map, split
from fastkr.geometry.base import binned
from fastkr.geometry.line_integrals import Rows
from fastkr.io.scan import Scan
from fastkr.options import Values
from fastkr.prep.pipeline.passes import Pass, Shape, Slab
from fastkr.prep.pipeline.preparation import Preparation
from fastkr.prep.pipeline.stored import MOST_KEPT_ROWS, Stored
from fastkr.tuning.survey import spread_rows


class Transposing(Pass):
    """A first step that has the scan read with its rows and columns exchanged.

    The reading does it, since a step on slabs would need every row for each.
    """

    def apply(self, slab: Slab) -> Slab:
        return slab

    def opened_rows(self, rows: range, shape: Shape) -> range:
        if len(rows) == shape[2]:  # all of them stand for all
            return range(shape[1])
        if shape[1] != shape[2]:
            raise ValueError(
                "rows were chosen across the axis, which lies along X: to choose slices along it, "
                "exchange y and x in --axes, as in theta:x:y"
            )
        return rows


@dataclass(frozen=True)
class Source:
    stored: Stored
    preparation: Preparation
    angles: np.ndarray
    # The bands last asked for, since each step that finds nothing to do leaves them as they were.
    _prepared: dict[range, np.ndarray] = field(default_factory=dict, init=False, compare=False)
    _tried: list["Source"] = field(default_factory=list, init=False, compare=False)

    @classmethod
    def of(cls, scan: Scan, angles: np.ndarray) -> "Source":
        stored = Stored(scan)
        return cls(stored, Preparation(stored.shape), angles)

    def then(self, step: Pass) -> "Source":
        if isinstance(step, Transposing):
            self.stored.transpose()
            return replace(self, preparation=Preparation(self.stored.shape, (step,)))
        if (references := step.references(self.scan)) is not None:
            self.stored.references = references
        if self._tried and self._tried[0].preparation.steps[-1] is step:
            return self._tried.pop()  # with the rows that were prepared to judge it
        after = replace(self, preparation=self.preparation.then(step))
        if "values" in self.preparation.summary() and not step.halo and step.pixel_scale == 1:
            views = np.arange(self.shape[0])
            for band, data in self._prepared.items():
                after._prepared[band] = step.rows_of(Slab(data, band, views), band).data
        return after

    def trying(self, step: Pass) -> "Source":
        """As `then`, for a step that may yet be refused."""
        self._tried[:] = [self.then(step)]
        return self._tried[0]

    @property
    def scan(self) -> Scan:
        return self.stored.scan

    @property
    def shape(self) -> Shape:
        return self.preparation.shape

    def given_center(self, values: Values) -> float | None:
        """The user's centre, in the columns that the steps so far leave."""
        if not isinstance(center := values["center"], float):
            return None
        scale = self.preparation.pixel_scale
        return center if scale == 1 else binned(center, scale)

    def bands(self, bands: Sequence[range]) -> list[np.ndarray]:
        """Every view of a few narrow bands of rows, each (views, rows, detector), to read only."""
        lacking = [band for band in bands if band not in self._prepared]
        tallest = max((len(self.preparation.stored_rows(band)) for band in lacking), default=1)
        for some in split(len(lacking), max(1, MOST_KEPT_ROWS // tallest)) if lacking else ():
            slabs = self.stored.sampled([self.preparation.stored_rows(b) for b in lacking[some]])
            pairs = zip(slabs, lacking[some], strict=True)
            # Copies, which let go of their halos.
            pieces = parallel_map(lambda pair: self.preparation.piece(*pair).data.copy(), pairs)
            self._prepared.update(zip(lacking[some], pieces, strict=True))
        found = {band: self._prepared[band] for band in bands}
        self._prepared.clear()
        self._prepared.update(found)
        return [found[band] for band in bands]

    def sample(self, rows: Sequence[int] | None = None) -> np.ndarray:
        """(views, rows, detector) to read only, by default of rows spread over the detector."""
        if rows is None or list(rows) == list(spread_rows(self.shape[1])):
            return self._usual_sample
        return self._rows_together(rows)

    @cached_property
    def _usual_sample(self) -> np.ndarray:
        sample = self._rows_together(spread_rows(self.shape[1]))
        sample.flags.writeable = False
        return sample

    def _rows_together(self, rows: Sequence[int]) -> np.ndarray:
        return np.concatenate(self.bands([range(row, row + 1) for row in rows]), axis=1)

    def rows(self, rows: Sequence[int]) -> Rows:
        return Rows(self.sample(rows).transpose(1, 0, 2), None)

    def projections(self, views: np.ndarray, bands: Sequence[range]) -> Iterator[Rows]:
        stored = [self.preparation.stored_rows(band) for band in bands]
        for slab, band in zip(self.stored.projections(views, stored), bands, strict=True):
            yield Rows(self.preparation.apply(slab, band).transpose(1, 0, 2), None)
