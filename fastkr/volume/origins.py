"""Whether a scan still holds the data from which slices were made.

Each row is given a checksum as it is read. The rows are read again only if the sizes or times of
the scan's files have changed, so a copy of the scan serves as well as the original.
"""

import hashlib
import json
from collections.abc import Container, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from fastkr.io.checksum import crc32
from fastkr.io.frames import Frames, as_slice
from fastkr.io.output.journal import Origin
from fastkr.prep.pipeline.passes import Slab

_DIGITS = 16
UNKNOWN_CHECKSUM = "0" * _DIGITS  # holds the place of `data_checksum` in a draft
_BLOCK_BYTES = 1 << 26  # read in a fraction of a second
_CHEAP_SHARE = 0.02  # of a scan


def _digest(tree: object) -> str:
    return hashlib.sha256(json.dumps(tree).encode()).hexdigest()[:_DIGITS]


def stamp_of(inputs: Iterable[Path]) -> str:
    """The same on every machine that shares the files, until one is written or replaced."""
    states = []
    for path in inputs:
        with suppress(OSError):
            if not path.is_dir():  # a folder's times change when an output is put in it
                status = path.stat()
                states.append((status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return _digest(states)


def _checksum(values: np.ndarray, so_far: int = 0) -> int:
    return crc32(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data, so_far)


def origin_of(slab: Slab, stamp: str) -> Origin:
    return Origin([(row, _checksum(slab.data[:, i])) for i, row in enumerate(slab.rows)], stamp)


def row_checksums(
    frames: Frames, rows: range, wanted: Container[int] | None = None
) -> dict[int, int]:
    """Those of `origin_of`, in little memory and with no compressed chunk decoded twice."""
    checksums = dict.fromkeys(rows, 0)
    (depth, height), line = frames.grain[:2], frames.shape[2] * frames.dtype.itemsize
    height *= max(1, _BLOCK_BYTES // (len(frames) * height * line))
    depth *= max(1, _BLOCK_BYTES // (depth * height * line))
    for top in range(rows.start - rows.start % height, rows.stop, height):
        band = range(max(top, rows.start), min(top + height, rows.stop))
        for first in range(0, len(frames), depth):
            block = frames.read(slice(first, first + depth), as_slice(band))
            for index, row in enumerate(band):
                checksums[row] = _checksum(block[:, index], checksums[row])
    return {row: own for row, own in checksums.items() if wanted is None or row in wanted}


def view_checksum(frames: Frames, rows: range) -> int | None:
    """Of one view, which crosses the rows that no sample holds. None where it is dear to read."""
    rows = range(rows.start, rows.stop)
    decoded = frames.grain[0] * len(rows) * frames.shape[2] * frames.dtype.itemsize
    if decoded > _BLOCK_BYTES and frames.grain[0] > max(1, _CHEAP_SHARE * len(frames)):
        return None
    return _checksum(frames.read(slice(len(frames) // 2, len(frames) // 2 + 1), as_slice(rows)))


def changed_rows(frames: Frames, origins: Iterable[Origin], stamp: str) -> list[int]:
    """Those that are not as they were, in a scan whose files now have this stamp."""
    doubted = {tuple(pair) for origin in origins if origin.stamp != stamp for pair in origin.rows}
    if not doubted:
        return []
    now = row_checksums(frames, range(min(doubted)[0], max(doubted)[0] + 1))
    return sorted({row for row, checksum in doubted if now[row] != checksum})


def data_checksum(times: list[dict[int, int]]) -> str:
    """Of all the rows that a volume was made from."""
    return _digest([pair for checksums in times for pair in sorted(checksums.items())])
