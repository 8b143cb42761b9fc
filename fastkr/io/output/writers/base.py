"""What a volume format provides.

Every slice has a fixed place of its own, and no library holds a file open. So any process can write
any slice, in any order, and one that is killed cannot damage the others.
"""

import json
import math
import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from fastkr.io.output.encoding import Encoding
from fastkr.io.units import METRES, canonical

Record = dict[str, Any]
DATA_CHECKSUM, CLIPPED = "data_checksum", "clipped_voxels"  # known only when the run ends


class Statistics(NamedTuple):
    """Of a slice or a volume. Viewers take their grey scale from these."""

    low: float
    high: float
    mean: float
    variance: float

    @classmethod
    def of(cls, image: np.ndarray) -> Self:
        spread = image.mean(dtype=float), image.var(dtype=float)
        return cls(*map(float, (image.min(), image.max(), *spread)))

    @classmethod
    def pooled(cls, slices: np.ndarray) -> Self:
        """From a row for each slice."""
        low, high, mean, variance = slices.T
        return cls(*map(float, (low.min(), high.max(), mean.mean(), variance.mean() + mean.var())))


class Slices(NamedTuple):
    """Those of every time, in one run."""

    length: int
    read: Callable[[int], np.ndarray]


class Writer(ABC):
    """The draft of a volume at `path`. It is small, and is sent to the processes that write."""

    suffixes: ClassVar[tuple[str, ...]] = ()  # in lower case; messages name the first
    package: ClassVar[str] = "numpy"  # that the format needs
    is_folder: ClassVar[bool] = False
    has_sidecar: ClassVar[bool] = False  # the record goes to NAME.json
    needs_statistics: ClassVar[bool] = False
    holds_series: ClassVar[bool] = True  # a volume for each time, along a first axis
    compresses: ClassVar[bool] = False
    stored_types: ClassVar[dict[str, str]] = {}  # in place of those that the format lacks

    def __init__(self, path: Path, shape: tuple[int, ...], record: Record) -> None:
        self.path, self.shape, self.encoding = path, shape, Encoding.of(record)
        self.slices = math.prod(shape[:-2])
        self.slice_bytes = math.prod(shape[-2:]) * self.encoding.dtype.itemsize

    @classmethod
    def bytes_for(cls, shape: tuple[int, ...], dtype: np.dtype) -> int:
        """About what a volume takes on the disk."""
        return math.prod(shape) * dtype.itemsize

    @abstractmethod
    def prepare(self, record: Record) -> None:
        """Lay the draft out. In one that is there, mend everything but the slices."""

    @abstractmethod
    def write(self, first: int, slices: np.ndarray) -> list[int]:
        """Put contiguous slices of the stored type on the disk, and return their checksums."""

    @abstractmethod
    def checksum(self, index: int) -> int:
        """Of a slice as it is on the disk. Raises OSError if it is not there."""

    def finishing_rounds(self) -> list[list[Callable[[], None]]]:
        """Work that needs every slice. The jobs of one round may run at once, in any process."""
        return []

    @abstractmethod
    def finish(self, record: Record, statistics: Statistics) -> None:
        """Store the final record, whose JSON is as long as that which `prepare` had."""

    @classmethod
    @abstractmethod
    def read_record(cls, path: Path) -> Record:
        """Of a finished output. Raises whatever the format's library does if there is none."""

    @classmethod
    def own_files(cls, path: Path) -> set[Path]:
        """Those in an output's folder that a run wrote, by what they hold and not by name alone."""
        return set()

    @classmethod
    @abstractmethod
    def opened(cls, path: Path, resources: ExitStack) -> Slices:
        """A finished output, as it is stored."""


def pixel_size_in(metres: float, record: Record) -> float | None:
    """In a unit that is `metres` long, or None if the record's unit is not a length."""
    size, unit = canonical(record["pixel_size"], record["pixel_unit"])
    return size * METRES[unit] / metres if unit in METRES else None


def first_slice_number(record: Record) -> int:
    """The binned detector row at which the volume starts."""
    return record["first_row"] // record["binning"]


def slice_step(record: Record) -> int:
    return record.get("slice_step", 1)


def sidecar_of(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def json_bytes(tree: Record) -> bytes:
    return json.dumps(tree, indent=1).encode() + b"\n"


def is_nested(value: Any) -> bool:
    return isinstance(value, dict | list | tuple)


def set_size(path: Path, size: int) -> None:
    """Make the file if it is not there, and keep what it holds up to `size`."""
    with path.open("ab") as file:
        if file.tell() != size:
            file.truncate(size)


def write_pieces(path: Path, size: int, pieces: Iterable[tuple[int, Any]]) -> None:
    """Put each buffer at its offset in a file of `size` bytes, and wait until it is on the disk."""
    with path.open("r+b") as file:
        if os.fstat(file.fileno()).st_size != size:
            raise OSError(f"{path} was changed by something else while it was being written")
        for offset, data in pieces:
            file.seek(offset)
            file.write(data)
        file.flush()
        os.fsync(file.fileno())


def drop_from_cache(path: Path, offset: int, size: int) -> None:
    """Free the pages of what is on the disk. The next slices then reuse them, which is quicker than
    taking fresh ones, and the volume does not push the scan out of memory."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), offset, size, os.POSIX_FADV_DONTNEED)


def write_whole(path: Path, data: bytes) -> None:
    """The file is never emptied first, so a second writer of the same bytes does no harm."""
    set_size(path, len(data))
    write_pieces(path, len(data), [(0, data)])


def read_piece(path: Path, offset: int, size: int) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        data = file.read(size)
    if len(data) != size:
        raise OSError(f"{path} is truncated")
    return data


def remove(path: Path) -> None:
    """A file, a folder or a link, if it is there. Links are not followed."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def keep_only(path: Path, files: set[Path], folders: set[Path]) -> None:
    """Clear a draft of all else, and of links, through which writing would change another file."""
    if path in folders and path.is_dir() and not path.is_symlink():
        for member in list(path.iterdir()):
            keep_only(member, files, folders)
    elif not (path in files and path.is_file()) or path.is_symlink() or path.stat().st_nlink > 1:
        remove(path)
