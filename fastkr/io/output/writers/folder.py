"""A TIFF for each slice, numbered by its row. The first holds the whole record."""

import io
import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from fastkr.io.checksum import crc32
from fastkr.io.optional import require
from fastkr.io.output.writers.base import (
    CLIPPED,
    DATA_CHECKSUM,
    Record,
    Slices,
    Statistics,
    Writer,
    first_slice_number,
    is_nested,
    keep_only,
    slice_step,
    write_whole,
)
from fastkr.io.output.writers.tiff import TiffWriter, write_tiff

_HEAD_BYTES = 4096


class FolderWriter(Writer):
    package = "tifffile"
    is_folder = True
    holds_series = False

    def __init__(self, path: Path, shape: tuple[int, ...], record: Record) -> None:
        super().__init__(path, shape, record)
        self._top, self._step = first_slice_number(record), slice_step(record)
        brief = {
            k: v
            for k, v in record.items()
            if not is_nested(v) and k not in (DATA_CHECKSUM, CLIPPED)
        }
        self._brief = {**brief, "record_in": self._file(0).name}

    def _file(self, index: int) -> Path:
        return self.path / f"slice_{self._top + index * self._step:05d}.tif"

    def _store(self, index: int, image: np.ndarray, record: Record) -> int:
        write_tiff(stream := io.BytesIO(), record, data=image)
        write_whole(self._file(index), data := stream.getvalue())
        if not data.endswith(image.tobytes()):
            raise RuntimeError("this version of tifffile does not end a file with its pixels")
        return crc32(self._lasting(index, data))

    def _lasting(self, index: int, data: bytes) -> bytes:
        """The part of a file that `finish` keeps: of the first, only the pixels."""
        return data if index else data[-self.slice_bytes :]

    def prepare(self, record: Record) -> None:
        keep_only(self.path, set(map(self._file, range(self.slices))), {self.path})
        self.path.mkdir(exist_ok=True)

    def write(self, first: int, slices: np.ndarray) -> list[int]:
        return [self._store(index, image, self._brief) for index, image in enumerate(slices, first)]

    def checksum(self, index: int) -> int:
        return crc32(self._lasting(index, self._file(index).read_bytes()))

    def finish(self, record: Record, statistics: Statistics) -> None:
        for file in map(self._file, range(self.slices)):
            if not file.is_file() or file.stat().st_size <= self.slice_bytes:
                raise OSError(f"{file} was removed or cut short by something else during the run")
        pixels = np.frombuffer(self._lasting(0, self._file(0).read_bytes()), self.encoding.dtype)
        self._store(0, pixels.reshape(self.shape[-2:]), record)

    @classmethod
    def read_record(cls, path: Path) -> Record:
        return TiffWriter.read_record(_slices_in(path)[0])

    @classmethod
    def own_files(cls, path: Path) -> set[Path]:
        return set(filter(_is_ours, _slices_in(path)))

    @classmethod
    def opened(cls, path: Path, resources: ExitStack) -> Slices:
        files, tifffile = _slices_in(path), require("tifffile", "reading TIFF")
        return Slices(len(files), lambda index: tifffile.imread(files[index]))


def _slices_in(folder: Path) -> list[Path]:
    files = (file for file in folder.iterdir() if re.fullmatch(r"slice_\d{5,}\.tif", file.name))
    return sorted(files, key=lambda file: (len(file.name), file.name))


def _is_ours(file: Path) -> bool:
    """Its description, which comes before the pixels, starts with the record's version."""
    if file.is_symlink() or not file.is_file():
        return False
    with file.open("rb") as stream:
        return b'"fastkr_version": ' in stream.read(_HEAD_BYTES)
