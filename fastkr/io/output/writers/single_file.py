"""Formats that are one file: a head, plain slices, and perhaps a tail."""

import io
import os
from abc import abstractmethod
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.io.checksum import crc32
from fastkr.io.output.writers.base import (
    Record,
    Slices,
    Statistics,
    Writer,
    drop_from_cache,
    keep_only,
    read_piece,
    set_size,
    write_pieces,
)
from fastkr.io.readers.archive import Archive
from fastkr.io.readers.table import open_file

_UNKNOWN = Statistics(0.0, 0.0, 0.0, 0.0)


class FileWriter(Writer):
    def __init__(self, path: Path, shape: tuple[int, ...], record: Record) -> None:
        super().__init__(path, shape, record)
        head, tail = self.head_and_tail(record, _UNKNOWN)
        self._start, self._stop = len(head), len(head) + self.slices * self.slice_bytes
        self._size = self._stop + len(tail)

    @abstractmethod
    def head_and_tail(self, record: Record, statistics: Statistics) -> tuple[bytes, bytes]:
        """What comes before and after the slices."""

    def prepare(self, record: Record) -> None:
        keep_only(self.path, {self.path}, set())
        set_size(self.path, self._size)
        self.finish(record, _UNKNOWN)

    def write(self, first: int, slices: np.ndarray) -> list[int]:
        offset = self._start + first * self.slice_bytes
        write_pieces(self.path, self._size, [(offset, slices.data)])
        drop_from_cache(self.path, offset, slices.nbytes)
        return [crc32(image) for image in slices]

    def checksum(self, index: int) -> int:
        offset = self._start + index * self.slice_bytes
        return crc32(read_piece(self.path, offset, self.slice_bytes))

    def finish(self, record: Record, statistics: Statistics) -> None:
        head, tail = self.head_and_tail(record, statistics)
        if len(head) != self._start or self._stop + len(tail) != self._size:
            raise RuntimeError("the record has changed in length since the draft was laid out")
        write_pieces(self.path, self._size, [(0, head), (self._stop, tail)])

    @classmethod
    def opened(cls, path: Path, resources: ExitStack) -> Slices:
        file = open_file(path, resources)
        volume = file.frames("/volume") if isinstance(file, Archive) else file.data
        return Slices(len(volume), lambda index: volume.read(slice(index, index + 1))[0])


class HollowFile(io.RawIOBase):
    """A file in memory that holds only what is written, so a library can lay out any volume in it.

    The library then never meets a full disk, on which HDF5 can crash.
    """

    def __init__(self) -> None:
        self._pieces: list[tuple[int, bytes]] = []
        self._place = self._size = 0

    def around(self, offset: int, length: int) -> tuple[bytes, bytes]:
        """What comes before and after `length` bytes at `offset`."""
        return self._between(0, offset), self._between(offset + length, self._size)

    def _between(self, start: int, stop: int) -> bytes:
        result = bytearray(max(0, stop - start))
        for offset, data in self._pieces:
            low, high = max(start, offset), min(stop, offset + len(data))
            if low < high:
                result[low - start : high - start] = data[low - offset : high - offset]
        return bytes(result)

    def readinto(self, buffer: Any) -> int:
        data = self._between(self._place, min(self._place + len(buffer), self._size))
        buffer[: len(data)] = data
        self._place += len(data)
        return len(data)

    def write(self, buffer: Any) -> int:
        data = bytes(buffer)
        self._pieces.append((self._place, data))
        self._place += len(data)
        self._size = max(self._size, self._place)
        return len(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self._size)[whence]
        return self._place

    def truncate(self, size: int | None = None) -> int:
        self._size = self._place if size is None else size
        return self._size
