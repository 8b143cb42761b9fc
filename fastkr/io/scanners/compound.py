"""The streams of an OLE2 compound document. olefile would read an image only whole."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.io.frames import BadFileError, Frames, Sliceable, as_slice
from fastkr.io.optional import require

SIGNATURE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"


class Compound:
    """Streams by their paths, in any letter case. Use it in a ``with`` block: images outlive it."""

    def __init__(self, path: Path) -> None:
        olefile = require("olefile", "reading Zeiss's files")
        self.path, self.size = path, path.stat().st_size
        self._file = path.open("rb")
        try:
            _check_counts(path, self._file.read(76), self.size)
            self._ole = olefile.OleFileIO(self._file, raise_defects=olefile.DEFECT_INCORRECT)
            self.streams = dict(_streams(self._ole.root, ""))
            self._next = np.array(self._ole.fat, np.int64)
        except BaseException:
            self._file.close()
            raise
        self._run_ends = np.flatnonzero(self._next != np.arange(1, len(self._next) + 1))

    def __enter__(self) -> "Compound":
        return self

    def __exit__(self, *_: object) -> None:
        self._ole.close()
        self._file.close()

    def bytes(self, name: str) -> bytes:
        """None at all if it is absent."""
        if name.lower() not in self.streams:
            return b""
        self._check_size(name)
        return bytes(self._ole.openstream(name).read())

    def numbers(self, name: str, dtype: str) -> np.ndarray:
        raw = self.bytes(name)
        with np.errstate(invalid="ignore"):
            values = np.frombuffer(raw, dtype, len(raw) // 4).astype(np.float64)
        if not np.isfinite(values).all():
            raise BadFileError(f"{self.path}:{name} holds a value that is not finite")
        return values

    def image(self, name: str, shape: tuple[int, int], dtype: str) -> Frames:
        entry, label = self.streams[name.lower()], f"{self.path}:{name}"
        if entry.size != shape[0] * shape[1] * np.dtype(dtype).itemsize:
            raise BadFileError(f"{label} has {entry.size:,} bytes, which is no image of {shape}")
        self._check_size(name)
        if entry.size < self._ole.minisectorcutoff:
            return Sliceable(label, np.frombuffer(self.bytes(name), dtype).reshape(shape))
        runs, sector, left, unit = [], entry.isectStart, entry.size, self._ole.sectorsize
        while left:
            run = int(np.searchsorted(self._run_ends, sector))
            if run == len(self._run_ends):
                raise BadFileError(f"{label} is truncated or damaged")
            last, start = int(self._run_ends[run]), (sector + 1) * unit
            length = min(left, (last + 1 - sector) * unit)
            if start + length > self.size:
                raise BadFileError(f"{label} is truncated: it ends beyond the end of the file")
            runs.append((entry.size - left, start, length))
            sector, left = int(self._next[last]), left - length
        return _Scattered(label, self.path.absolute(), runs, shape, dtype)

    def _check_size(self, name: str) -> None:
        if self.streams[name.lower()].size > self.size:
            raise BadFileError(f"{self.path}:{name} claims more bytes than the file holds")


def _check_counts(path: Path, head: bytes, size: int) -> None:
    """olefile follows a damaged table for as many sectors as the header claims."""
    if not head.startswith(SIGNATURE) or len(head) < 76:
        raise BadFileError(f"{path} is damaged or misnamed: it does not begin as Zeiss's files do")
    if np.frombuffer(head, "<u4")[[11, 16, 18]].max() > size / 512:
        raise BadFileError(f"{path} is truncated or damaged: it claims more sectors than it holds")


def _streams(storage: Any, above: str) -> Iterator[tuple[str, Any]]:
    for entry in storage.kids:
        if entry.entry_type == 2:
            yield above + entry.name.lower(), entry
        else:
            yield from _streams(entry, f"{above}{entry.name.lower()}/")


class _Scattered(Frames):
    """An image in runs of bytes, each (its place in the image, that in the file, its length)."""

    def __init__(
        self,
        name: str,
        path: Path,
        runs: list[tuple[int, int, int]],
        shape: tuple[int, int],
        dtype: str,
    ) -> None:
        super().__init__(name, shape, dtype)
        self.path, self.runs = path, runs

    def _read(self, frames: range, rows: range, columns: range) -> np.ndarray:
        block = np.empty((len(rows), self.shape[2]), self.dtype)
        wanted = [(rows.start, block)] if rows.step == 1 else zip(rows, block, strict=True)
        with self.path.open("rb") as file:
            for row, lines in wanted:
                first, target = row * block.strides[0], lines.reshape(-1).view(np.uint8).data
                for place, start, length in self.runs:
                    low, high = max(first, place), min(first + len(target), place + length)
                    if low < high:
                        file.seek(start + low - place)
                        if file.readinto(target[low - first : high - first]) < high - low:
                            raise BadFileError(f"{self.name} was truncated while it was being read")
        return block[None, :, as_slice(columns)]
