"""NumPy's and MATLAB's files. Nothing is ever unpickled."""

import math
import shutil
import struct
import tempfile
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from fastkr._checks import require_memory
from fastkr.io.archive import Archive
from fastkr.io.frames import BadFileError, Contents, Frames, Raw, Sliceable, column_major
from fastkr.io.hdf5 import Hdf5

_ZIP_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and the extra field
_MOST_DEFLATED = 1100  # the most that deflate can shrink anything by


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
    return Raw(path, offset, shape, dtype, name)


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


class Matlab(Archive):
    """A .mat file before version 7.3. SciPy reads such a variable only whole."""

    format = "MATLAB"

    def close(self) -> None:
        """No file stays open."""

    def survey(self) -> dict[str, tuple[int, ...]]:
        from scipy.io import whosmat

        numeric = ("double", "single", "int", "uint", "logical")
        variables = whosmat(str(self.path), appendmat=False)
        return {name: shape for name, shape, kind in variables if kind.startswith(numeric)}

    def frames(self, name: str) -> Frames:
        from scipy.io import loadmat

        label, size = f"{self.path}:{name}", math.prod(self.shapes[name])
        if size > _MOST_DEFLATED * self.path.stat().st_size:
            raise BadFileError(f"{label} claims shape {self.shapes[name]}, more than it can hold")
        require_memory(8 * size, f"reading {label}", "save it with -v7.3, which is read in slabs")
        variables = loadmat(str(self.path), appendmat=False, variable_names=[name])
        return Sliceable(label, variables[name])


class MatlabHdf5(Hdf5):
    """A .mat file of version 7.3, which is HDF5 with every array's axes in reverse."""

    format = "MATLAB 7.3"

    def survey(self) -> dict[str, tuple[int, ...]]:
        shapes = super().survey().items()
        return {name[1:]: shape[::-1] for name, shape in shapes if not name.startswith("/#")}

    def frames(self, name: str) -> Frames:
        return column_major(super().frames(name))
