"""NumPy's files. Nothing is ever unpickled."""

import shutil
import struct
import tempfile
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from fastkr.io.contents import Contents
from fastkr.io.frames import BadFileError, Frames, Raw, column_major, is_series
from fastkr.io.readers.archive import Archive
from fastkr.io.readers.base import Reader

_ZIP_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and the extra field
_ZIP_MAGIC = b"PK\x03\x04"


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _npy_frames(path: Path, start: int, name: str) -> Frames:
    with path.open("rb") as file:
        file.seek(start)
        shape, fortran_order, dtype = _header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise BadFileError(f"{name} holds pickled Python objects, which are never loaded")
    if fortran_order:
        return column_major(Raw(path, offset, shape[::-1], dtype, name))
    if not is_series(shape):
        return Raw(path, offset, shape, dtype, name)
    frames = Raw(path, offset, (shape[0] * shape[1], *shape[2:]), dtype, name)
    frames.series = shape[1]
    return frames


def read_npy(path: Path) -> Contents:
    return Contents("NumPy array", _npy_frames(path, 0, str(path)))


class Npz(Archive):
    """A .npz file. A compressed array is unpacked to a temporary file, not into memory."""

    format = "NumPy archive"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.zip = zipfile.ZipFile(path)
        self.scratch: Path | None = None
        self.pickled: list[str] = []

    def close(self) -> None:
        self.zip.close()
        if self.scratch:
            shutil.rmtree(self.scratch, ignore_errors=True)

    def survey(self) -> dict[str, tuple[int, ...]]:
        shapes = {}
        for member in self.zip.namelist():
            if member.endswith(".npy"):
                with self.zip.open(member) as file:
                    shape, _, dtype = _header(file)
                if dtype.hasobject:
                    self.pickled.append(member.removesuffix(".npy"))
                elif shape and dtype.kind in "biuf":
                    shapes[member.removesuffix(".npy")] = shape
        return shapes

    def likeliest_data(self) -> str:
        if not any(len(shape) > 1 for shape in self.shapes.values()) and self.pickled:
            return self.pickled[0]  # opening it says why not
        return super().likeliest_data()

    def holds(self, name: str) -> bool:
        return super().holds(name) or name in self.pickled

    def frames(self, name: str) -> Frames:
        member, label = self.zip.getinfo(f"{name}.npy"), f"{self.path}:{name}"
        if member.compress_type == zipfile.ZIP_STORED:
            with self.path.open("rb") as file:
                file.seek(member.header_offset)
                skipped = _ZIP_HEADER.size + sum(_ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size)))
            return _npy_frames(self.path, member.header_offset + skipped, label)
        self.scratch = self.scratch or Path(tempfile.mkdtemp(prefix="fastkr-"))
        unpacked = self.scratch / str(member.header_offset)
        if not unpacked.exists():
            with self.zip.open(member) as source, unpacked.open("wb") as target:
                shutil.copyfileobj(source, target)
        return _npy_frames(unpacked, 0, label)


def _open(path: Path) -> Contents | Archive:
    with path.open("rb") as file:
        return Npz(path) if file.read(len(_ZIP_MAGIC)) == _ZIP_MAGIC else read_npy(path)


READER = Reader(
    "NumPy", (".npy", ".npz"), lambda head: head.startswith((b"\x93NUMPY", _ZIP_MAGIC)), _open
)
