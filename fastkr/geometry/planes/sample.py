"""What tuning sees of a cone-beam scan: each row rebinned as a fan, as if its rays were level.

That has about the planes' detail and noise, and needs no other row. It also tunes better than the
planes do, whose predicted frequencies hold noise that would pass for detail.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_map
from fastkr.geometry.line_integrals import LineIntegrals, Rows
from fastkr.geometry.planes.turn import Turn, with_missing


class UnlevelledPlanes:
    def __init__(self, turn: Turn, scan: LineIntegrals) -> None:
        self._turn, self._scan = turn, scan
        self.shape = len(turn.angles), scan.shape[1], len(turn.offsets)

    def _rebinned(self, data: Rows, rows: Sequence[int]) -> np.ndarray:
        loops, stack = Loops("numba", np.float32), with_missing(data)
        out = np.full((len(rows), *self.shape[::2]), np.nan, np.float32)

        def rebin(index: int) -> None:
            if (mesh := self._turn.to_mesh(loops, stack[index], rows[index])) is not None:
                out[index] = self._turn.to_sinogram(loops, mesh)

        parallel_map(rebin, range(len(rows)))
        return out

    def rows(self, rows: Sequence[int]) -> Rows:
        return Rows(self._rebinned(self._scan.rows(rows), rows), None)

    def projections(self, views: np.ndarray, bands: Sequence[range]) -> Iterator[Rows]:
        if len(views) < self.shape[0] and sum(map(len, bands)) == self.shape[1]:
            return self._glimpses(views, bands)
        read = self._scan.projections(np.arange(self._scan.shape[0]), bands)
        return (
            Rows(self._rebinned(data, band)[:, views], None)
            for data, band in zip(read, bands, strict=True)
        )

    def _glimpses(self, directions: np.ndarray, bands: Sequence[range]) -> Iterator[Rows]:
        """A look at every row must not read every view. The nearest views show the same shadow."""
        sources, across = self._turn.nearest_rays(directions)
        views, owners = np.unique(sources, return_inverse=True)
        for data, band in zip(self._scan.projections(views, bands), bands, strict=True):
            rows = np.arange(len(band))[:, None, None]
            columns = np.rint(self._turn.columns_at(across, band.start + rows)).astype(np.int64)
            columns = np.clip(columns, 0, self._scan.shape[2] - 1)
            yield Rows(with_missing(data)[rows, owners.reshape(sources.shape), columns], None)
