"""A scan's rows as they are stored, read in the ways that calibration and a run need."""

import hashlib
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from fastkr.io.checksum import crc32
from fastkr.io.frames import ALL, Frames, Gathered, Reordered, as_slice, unpacked
from fastkr.io.scan import Scan
from fastkr.prep.pipeline.passes import Shape, Slab
from fastkr.tuning.survey import spread_rows

_MOST_DECODINGS = 2  # of a compressed chunk, before it pays to unpack the scan
MOST_KEPT_ROWS = 128  # sampled rows, which several steps ask for in turn


def _read_rows(frames: Frames, rows: list[int]) -> np.ndarray:
    """Ascending rows of every frame, with few reads and no compressed chunk decoded twice."""
    if frames.grain[1] > 1:
        block = np.empty((len(frames), len(rows), frames.shape[2]), frames.dtype)
        chunks, depth = np.array(rows) // frames.grain[1], frames.grain[0]
        for own in (np.flatnonzero(chunks == chunk) for chunk in np.unique(chunks)):
            picked = np.array(rows)[own]
            for first in range(0, len(frames), depth):
                span = frames.read(slice(first, first + depth), slice(picked[0], picked[-1] + 1))
                block[first : first + depth, own] = span[:, picked - picked[0]]
        return block
    if len(steps := set(np.diff(rows).tolist())) <= 1:
        return frames.read(ALL, slice(rows[0], rows[-1] + 1, max(steps, default=1)))
    if 2 * len(rows) > rows[-1] - rows[0]:  # one pass over a folder's files costs less than many
        return frames.read(ALL, slice(rows[0], rows[-1] + 1))[:, np.subtract(rows, rows[0])]
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return np.concatenate([frames.read(ALL, slice(run[0], run[-1] + 1)) for run in runs], axis=1)


class _Transposed(Scan):
    """Another scan with its rows and columns exchanged. That one owns the files."""

    def __init__(self, scan: Scan) -> None:
        vars(self).update(vars(scan))
        self._upright = scan
        self.frames = _exchanged(scan.frames)
        self.shape = self.frames.shape
        self.flat, self.dark = (None if f is None else f.T.copy() for f in (scan.flat, scan.dark))
        self.flat_frames, self.dark_frames = (
            None if frames is None else _exchanged(frames)
            for frames in (scan.flat_frames, scan.dark_frames)
        )

    def reopening(self) -> Callable[[], AbstractContextManager[Frames]]:
        return partial(_reopened_exchanged, self._upright.reopening())


def _exchanged(frames: Frames) -> Frames:
    return Reordered(frames, (0, 2, 1))


@contextmanager
def _reopened_exchanged(reopen: Callable[[], AbstractContextManager[Frames]]) -> Iterator[Frames]:
    with reopen() as frames:
        yield _exchanged(frames)


class Stored:
    def __init__(self, scan: Scan) -> None:
        self.opened_shape = scan.shape  # before any `transpose`
        self._use(scan)

    def transpose(self) -> None:
        """Read rows as columns from now on."""
        self._use(_Transposed(self.scan))

    def _use(self, scan: Scan) -> None:
        self.scan = scan
        self.references = scan.flat, scan.dark  # that slabs carry, each (..., rows, detector)
        views, rows, columns = scan.shape
        self.shape: Shape = views, rows, columns
        self._frames, self._first_row = scan.frames, 0
        self._kept: dict[int, np.ndarray] = {}

    def _slab(self, data: np.ndarray, rows: range, views: np.ndarray | None = None) -> Slab:
        flat, dark = (
            None if frame is None else frame[..., as_slice(rows), :] for frame in self.references
        )
        return Slab(data, rows, np.arange(self.shape[0]) if views is None else views, flat, dark)

    def read(self, rows: range) -> Slab:
        """For a run: nothing is kept."""
        stored = slice(rows.start - self._first_row, rows.stop - self._first_row)
        return self._slab(self._frames.read(ALL, stored), rows)

    def sampled(self, bands: Sequence[range]) -> list[Slab]:
        """Every view of a few narrow bands."""
        wanted = {row for band in bands for row in band}
        if len(wanted | set(self._kept)) > MOST_KEPT_ROWS:
            self._kept = {row: kept for row, kept in self._kept.items() if row in wanted}
        if lacking := sorted(wanted - set(self._kept)):
            block = _read_rows(self.scan.frames, lacking)
            self._kept.update(zip(lacking, block.transpose(1, 0, 2), strict=True))
        return [self._slab(np.stack([self._kept[row] for row in band], 1), band) for band in bands]

    def forget(self) -> None:
        """Free the sampled rows."""
        self._kept = {}

    def projections(self, views: np.ndarray, bands: Sequence[range]) -> Iterator[Slab]:
        """Some views of each band in turn."""
        whole = self.scan.frames
        frames: Frames = Gathered(whole.name, [(whole, int(view)) for view in views])
        with tempfile.TemporaryDirectory(prefix="fastkr-") as folder:
            if self._decodes_often(self.shape[1], len(bands[0])):
                frames = unpacked(frames, range(self.shape[1]), Path(folder) / "views", lambda _: 0)
            for band in bands:
                yield self._slab(frames.read(ALL, as_slice(band)), band, views)

    def digest(self) -> str:
        """Tells this scan's rays and references from another's, without reading all of them."""
        slabs = self.sampled([range(row, row + 1) for row in spread_rows(self.shape[1])])
        arrays = (*(slab.data for slab in slabs), self.scan.flat, self.scan.dark)
        sums = [None if each is None else crc32(np.ascontiguousarray(each).data) for each in arrays]
        return hashlib.sha256(repr((self.shape, sums)).encode()).hexdigest()[:16]

    def _decodes_often(self, rows: int, slab_rows: int) -> bool:
        return min(self.scan.frames.grain[1], rows) > _MOST_DECODINGS * slab_rows

    def unpacked_bytes(self, rows: range, slab_rows: int) -> int:
        """The size of a plain copy of these rows, or 0 if slabs read well without one."""
        return len(rows) * self.row_bytes if self._decodes_often(len(rows), slab_rows) else 0

    def unpack(self, rows: range, path: Path, report: Callable[[float], object]) -> None:
        self._frames, self._first_row = unpacked(self.scan.frames, rows, path, report), rows.start

    @property
    def row_bytes(self) -> int:
        return self.shape[0] * self.shape[2] * self.scan.dtype.itemsize
