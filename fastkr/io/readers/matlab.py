"""MATLAB's files."""

import math
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastkr._checks import require_memory
from fastkr.io.contents import Contents
from fastkr.io.frames import BadFileError, Frames, Sliceable, column_major
from fastkr.io.readers.archive import Archive
from fastkr.io.readers.base import HEAD_BYTES, Reader
from fastkr.io.readers.hdf5 import Hdf5, has_signature
from fastkr.io.units import length

_MOST_DEFLATED = 1100  # the most that deflate can shrink anything by


class Matlab(Archive):
    """A .mat file before version 7.3. SciPy reads such a variable only whole.

    A struct's fields are named as paths: "scan/parameters/angles".
    """

    format = "MATLAB"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.fields: dict[str, np.ndarray] = {}

    def close(self) -> None:
        self.fields.clear()

    def contents(self, dataset: str | None) -> Contents:
        dataset = dataset and _as_path(dataset)
        return _with_scanner(super().contents(dataset), self, dataset)

    def holds(self, name: str) -> bool:
        return super().holds(_as_path(name))

    def survey(self) -> dict[str, tuple[int, ...]]:
        from scipy.io import whosmat

        shapes = {}
        for name, shape, kind in whosmat(str(self.path), appendmat=False):
            if kind.startswith(("double", "single", "int", "uint", "logical")):
                shapes[name] = shape
            elif kind == "struct":
                self.fields.update(_fields(name, self._load(name, self.path.stat().st_size)))
        return shapes | {name: array.shape for name, array in self.fields.items()}

    def _load(self, name: str, need: int) -> np.ndarray:
        from scipy.io import loadmat

        way_out = "save it with -v7.3, which is read in slabs"
        require_memory(need, f"reading {self.path}:{name}", way_out)
        return loadmat(str(self.path), appendmat=False, variable_names=[name])[name]

    def frames(self, name: str) -> Frames:
        name = _as_path(name)
        label, size = f"{self.path}:{name}", math.prod(self.shapes[name])
        if size > _MOST_DEFLATED * self.path.stat().st_size:
            raise BadFileError(f"{label} claims shape {self.shapes[name]}, more than it can hold")
        if name not in self.fields:
            self.fields[name] = self._load(name, 8 * size)
        return Sliceable(label, self.fields[name])


def _with_scanner(found: Contents, archive: Archive, dataset: str | None) -> Contents:
    """The distances in a struct of the Helsinki Tomography Toolbox, which are in millimetres."""
    group = posixpath.join(posixpath.dirname(dataset or archive.likeliest_data()), "parameters")

    def stated(*names: str) -> float | None:
        for name in (f"{group}/{own}" for own in names):
            if math.prod(archive.shapes.get(name, (0,))) == 1:
                size = length(archive.frames(name).read().item(), "mm")
                return size and size[0]
        return None

    to_axis, to_detector = stated("distanceSourceOrigin"), stated("distanceSourceDetector")
    if to_axis and to_detector and (pitch := stated("pixelSizePost", "pixelSize")):
        found.pixel_size, found.distances = (pitch, "mm"), (to_axis, to_detector)
        found.notes.append(f"fan beam: {group}")
    return found


def _as_path(name: str) -> str:
    return name.replace(".", "/").lstrip("/")


def _fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The numeric arrays in a struct, at any depth."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for index, member in enumerate(value.ravel(order="F"), 1):
            prefix = name if value.size == 1 else f"{name}({index})"
            for field in value.dtype.names:
                yield from _fields(f"{prefix}/{field}", member[field])
    elif value.dtype.kind in "biuf" and value.size:
        yield name, value


class MatlabHdf5(Hdf5):
    """A .mat file of version 7.3, which is HDF5 with every array's axes in reverse."""

    format = "MATLAB 7.3"

    def survey(self) -> dict[str, tuple[int, ...]]:
        shapes = super().survey().items()
        return {name[1:]: shape[::-1] for name, shape in shapes if not name.startswith("/#")}

    def frames(self, name: str) -> Frames:
        if (stored := super().frames(_as_path(name))).series:
            raise BadFileError(f"{stored.name} has four axes, not a sinogram's or a stack's")
        return column_major(stored)

    def contents(self, dataset: str | None) -> Contents:
        dataset = dataset and _as_path(dataset)
        return _with_scanner(super().contents(dataset), self, dataset)

    def holds(self, name: str) -> bool:
        return super().holds(_as_path(name))

    def unit_of(self, name: str) -> str | None:
        return super().unit_of(_as_path(name))

    def is_numeric(self, item: Any) -> bool:
        return super().is_numeric(item) and item.attrs.get("MATLAB_class") != b"char"


def _open(path: Path) -> Archive:
    with path.open("rb") as file:
        return MatlabHdf5(path) if has_signature(file.read(HEAD_BYTES)) else Matlab(path)


READER = Reader(
    "MATLAB", (".mat",), lambda head: head.startswith(b"MATLAB"), _open, trusts_suffix=True
)
