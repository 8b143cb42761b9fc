"""Volume formats. Each but the TIFF folder is a header and then plain float32 slices.

So slabs are written in place with no library holding the file, and a run that is killed cannot
damage what is already there.
"""

import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.io.formats import HDF5_SUFFIXES
from fastkr.io.frames import Raw
from fastkr.io.optional import require
from fastkr.io.tiff import SUFFIXES as TIFF_SUFFIXES

Record = dict[str, Any]
DTYPE = np.dtype("<f4")
SLICE_PATTERN = "slice_[0-9]*.tif"
_TIFF_KEYS = {key: f"fastkr_{key}" for key in ("shape", "axes", "truncated")}  # tifffile's own
_METRES = {
    "m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "micron": 1e-6,
    "microns": 1e-6, "nm": 1e-9, "å": 1e-10,
}  # fmt: skip


def _pixel_size_in(metres: float, record: Record) -> float | None:
    unit = _METRES.get(record["pixel_unit"].lower())
    return unit and record["pixel_size"] * unit / metres


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict | list | tuple)


def _write_tiff(path: Path, record: Record, **arguments: Any) -> Any:
    if pitch := _pixel_size_in(1e-2, record):
        arguments.update(resolution=(1 / pitch, 1 / pitch), resolutionunit="CENTIMETER")
    metadata = {_TIFF_KEYS.get(key, key): value for key, value in record.items()}
    return require("tifffile", "writing TIFF").imwrite(
        path, photometric="minisblack", byteorder="<", metadata=metadata, **arguments
    )


def _tiff_record(path: Path) -> Record:
    with require("tifffile", "reading TIFF").TiffFile(path) as file:
        metadata = json.loads(file.pages.first.description)
    if "record_in" in metadata:
        raise ValueError(f"the whole record is in {metadata['record_in']}")
    keys = {stored: key for key, stored in _TIFF_KEYS.items()}
    return {keys.get(key, key): value for key, value in metadata.items() if key not in _TIFF_KEYS}


def _start_tiff(path: Path, shape: tuple[int, ...], record: Record) -> int:
    return _write_tiff(path, record, shape=shape, dtype=DTYPE, bigtiff=True, returnoffset=True)[0]


def _start_hdf5(path: Path, shape: tuple[int, ...], record: Record) -> int:
    h5py = require("h5py", "writing HDF5")
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    # The library can crash on a full disk, so it is given a Python file, whose errors it passes on.
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs.update({k: _attribute(v) for k, v in record.items() if v is not None})
        file.attrs["fastkr_record"] = json.dumps(record)
        volume = file.create_dataset("volume", shape, DTYPE, dcpl=settings, fill_time="never")
        return int(volume.id.get_offset())


def _attribute(value: Any) -> Any:
    """HDF5's text is UTF-8, which a file's name need not be."""
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    return json.dumps(value) if _is_nested(value) else value


def _hdf5_record(path: Path) -> Record:
    with require("h5py", "reading HDF5").File(path, "r") as file:
        return json.loads(file.attrs["fastkr_record"])


def _mrc_record(path: Path) -> Record:
    with require("mrcfile", "reading MRC").open(path, header_only=True) as file:
        return json.loads(file.extended_header.tobytes())


def _json_record(path: Path) -> Record:
    return json.loads(path.read_bytes())


def stored_record(path: Path) -> Record:
    """Raises whatever the format's library does if there is none."""
    suffix = path.suffix.lower()
    if path.is_dir():
        return _tiff_record(min(path.glob(SLICE_PATTERN)))
    if suffix == ".npy":
        return _json_record(path.with_name(path.name + ".json"))
    readers = {_start_tiff: _tiff_record, _start_hdf5: _hdf5_record, _start_mrc: _mrc_record}
    return (readers[_FORMATS[suffix][1]] if suffix in _FORMATS else _json_record)(path)


def _start_mrc(path: Path, shape: tuple[int, ...], record: Record) -> int:
    mrcfile = require("mrcfile", "writing MRC")
    labels = [f"fastkr {record['fastkr_version']} run {record['run']}"]
    numbers = ("pixel_size", "center", "gamma", "nu", "penalty")
    labels += [
        f"{key}={record[key]:.9g}" for key in numbers if isinstance(record.get(key), int | float)
    ]
    text = json.dumps(record).encode()
    # An extended header of the kind MRCO is text in lines of 80 characters.
    lines = np.frombuffer(text + b" " * (-len(text) % 80), "V1")
    options = {"mrc_mode": 2, "overwrite": True, "extended_header": lines, "exttyp": b"MRCO"}
    with mrcfile.new_mmap(path, shape, **options) as file:
        file.voxel_size = _pixel_size_in(1e-10, record) or record["pixel_size"]
        file.header.label[: len(labels)], file.header.nlabl = labels, len(labels)
        return int(file.header.nbytes + file.header.nsymbt)


def _finish_mrc(path: Path, offset: int, shape: tuple[int, ...]) -> None:
    """Viewers take their grey scale from the header's statistics."""
    volume = Raw(path, offset, shape, DTYPE)
    slices = (volume.read(slice(index, index + 1)).astype(float) for index in range(len(volume)))
    low, high, mean, variance = np.array([(s.min(), s.max(), s.mean(), s.var()) for s in slices]).T
    with require("mrcfile", "writing MRC").mmap(path, "r+") as file:
        file.header.dmin, file.header.dmax, file.header.dmean = low.min(), high.max(), mean.mean()
        file.header.rms = math.sqrt(variance.mean() + mean.var())


def _start_npy(path: Path, shape: tuple[int, ...], record: Record) -> int:
    header = {"descr": DTYPE.str, "fortran_order": False, "shape": shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        return file.tell()


# By suffix: the package that a format needs, and what writes its header and returns the offset.
_FORMATS: dict[str, tuple[str, Callable[[Path, tuple[int, ...], Record], int]]] = {
    **dict.fromkeys(TIFF_SUFFIXES, ("tifffile", _start_tiff)),
    **dict.fromkeys(HDF5_SUFFIXES[:3], ("h5py", _start_hdf5)),
    **dict.fromkeys((".mrc", ".rec"), ("mrcfile", _start_mrc)),
    ".npy": ("numpy", _start_npy),
}


class FileWriter:
    """A volume in one file at `path`, in the format of `suffix`."""

    def __init__(self, path: Path, suffix: str) -> None:
        if suffix not in _FORMATS:
            raise ValueError(
                f"output cannot be a {suffix} file: end it in .tif, .h5, .mrc or .npy, "
                "or in / for a folder of TIFFs"
            )
        package, self._start = _FORMATS[suffix]
        require(package, f"writing {suffix} files")
        self.path = path

    def start(self, shape: tuple[int, ...], record: Record) -> int:
        """Write the header, and return the offset of the first slice."""
        return self._start(self.path, shape, record)

    def write(self, offset: int, first: int, slices: np.ndarray, record: Record) -> None:
        data = np.ascontiguousarray(slices, DTYPE)
        with self.path.open("r+b") as file:
            file.seek(offset + first * data[0].nbytes)
            file.write(data.data)

    def flush(self) -> None:
        _sync(self.path)

    def finish(self, offset: int, shape: tuple[int, ...]) -> None:
        if self._start is _start_mrc:
            _finish_mrc(self.path, offset, shape)


class FolderWriter:
    """A TIFF for each slice, numbered by its row."""

    def __init__(self, path: Path) -> None:
        require("tifffile", "writing TIFF")
        self.path = path
        self._unsynced: list[Path] = []

    def start(self, shape: tuple[int, ...], record: Record) -> int:
        self.path.mkdir()
        return 0

    def write(self, offset: int, first: int, slices: np.ndarray, record: Record) -> None:
        top = record["first_row"] // record["binning"]
        brief = {key: value for key, value in record.items() if not _is_nested(value)}
        brief = record if brief == record else {**brief, "record_in": f"slice_{top:05d}.tif"}
        for row, image in enumerate(slices, top + first):
            file = self.path / f"slice_{row:05d}.tif"
            _write_tiff(file, record if row == top else brief, data=image)
            self._unsynced.append(file)

    def flush(self) -> None:
        while self._unsynced:
            _sync(self._unsynced.pop())

    def finish(self, offset: int, shape: tuple[int, ...]) -> None:
        """The slices are complete as they are written."""


def _sync(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def write_json(path: Path, tree: Record) -> None:
    """The file appears whole or not at all."""
    draft = path.with_name(path.name + ".new")
    draft.write_text(json.dumps(tree, indent=1) + "\n")
    _sync(draft)
    draft.replace(path)
