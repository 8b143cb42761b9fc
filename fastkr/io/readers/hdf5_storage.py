"""Datasets as frames, refusing whatever HDF5 would silently read as zeros."""

import math
import os
import sys
import threading
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from fastkr._checks import warn
from fastkr.io.frames import BadFileError, Frames, chunked
from fastkr.io.optional import require
from fastkr.io.readers.hdf5_files import (
    Mode,
    h5py,
    is_series,
    numbered,
    open_hdf5,
    raw_storage,
    virtual_source,
)

_DEEPEST = 8  # virtual datasets within virtual datasets: more is a loop
_SHARES = 8  # of the spare files: flats, darks and the host need theirs too


@dataclass
class _Store:
    """What reading a dataset takes."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...] | None = None  # if compressed
    files: int = 0  # that HDF5 holds open once it has read all


def frames_of(dataset: Any, label: str, mode: Mode) -> Frames:
    if dataset.is_virtual:
        sources = _Sources(dataset, label, mode, _DEEPEST)
        array = _InPieces(dataset, sources) if sources.are_many else dataset
        return chunked(label, array, sources.chunks)
    frames = chunked(label, dataset, None)  # a shape that no scan has is refused first
    chunks = _checked(dataset, label, mode, 0).chunks
    return chunked(label, dataset, chunks) if chunks else frames


def is_blank(dataset: Any) -> bool:
    """Whether it was made but never written, as areaDetector leaves what a scan skips."""
    elsewhere = dataset.is_virtual or dataset.external
    return not dataset.size or not (elsewhere or dataset.id.get_storage_size())


def _checked(dataset: Any, label: str, mode: Mode, depth: int) -> _Store:
    if dataset.is_virtual:
        sources = _Sources(dataset, label, mode, depth)
        return _Store(dataset.shape, sources.chunks, sources.files_for(sources.everything))
    settings = dataset.id.get_create_plist()
    filters = [settings.get_filter(index) for index in range(settings.get_nfilters())]
    for code, _, _, name in filters:
        if not h5py().h5z.filter_avail(code):
            require("hdf5plugin", f"{label} is compressed with filter {code}, which")
            raise BadFileError(f"{label} needs the unknown HDF5 filter {code} {name!r}")
    if dataset.external:
        _check_raw_storage(dataset, label)
    elif dataset.chunks and dataset.size:
        counts = zip(dataset.shape, dataset.chunks, strict=True)
        chunks = math.prod(-(-size // n) for size, n in counts)
        _check_written(dataset.id.get_num_chunks() / chunks, dataset, label)
    elif dataset.size:
        _check_written(float(dataset.id.get_storage_size() > 0), dataset, label)
    return _Store(dataset.shape, dataset.chunks if filters else None)


def _check_written(share: float, dataset: Any, label: str) -> None:
    if share < 0.5:
        raise BadFileError(
            f"{label} claims shape {dataset.shape}, but only {share:.0%} of it was ever written"
        )
    if share < 1:
        warn(f"{1 - share:.1%} of {label} was never written, and reads as {dataset.fillvalue}")


def _check_raw_storage(dataset: Any, label: str) -> None:
    left = dataset.nbytes
    for name, offset, size in dataset.external:
        file, size = raw_storage(name, dataset.file.filename), min(size, left)
        if size and (not file.is_file() or file.stat().st_size < offset + size):
            raise BadFileError(f"{label} is stored in {file}, which is missing or truncated")
        left -= size


def _spare_files() -> int:
    """Half of the files that this process may still open."""
    if sys.platform == "win32":
        return 256  # of the C library's 512
    import resource

    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    held = len(os.listdir("/dev/fd")) if os.path.isdir("/dev/fd") else 0
    return sys.maxsize if limit < 0 else max((limit - held) // 2, 1)


def _indices(space: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Along each axis, what a selection picks. One with no end stops where `shape` does."""
    spaces = h5py().h5s
    if space.get_select_type() == spaces.SEL_ALL:
        return [np.arange(size) for size in shape]
    if space.get_select_type() == spaces.SEL_NONE:
        return [np.arange(0) for _ in shape]
    if not space.is_regular_hyperslab():
        return [
            np.arange(low, high + 1) for low, high in zip(*space.get_select_bounds(), strict=True)
        ]
    picked = []
    for size, start, stride, blocks, block in zip(
        shape, *space.get_regular_hyperslab(), strict=True
    ):
        if block == spaces.UNLIMITED:
            picked.append(np.arange(start, size))
        elif blocks == spaces.UNLIMITED:
            later = np.arange(start, size)
            picked.append(later[(later - start) % stride < block])
        else:
            picked.append(
                np.add.outer(start + stride * np.arange(blocks), np.arange(block)).ravel()
            )
    return picked


class _Sources:
    """The sources of a virtual dataset, each checked, and the box of the dataset that it fills."""

    def __init__(self, dataset: Any, label: str, mode: Mode, depth: int) -> None:
        settings = dataset.id.get_create_plist()
        if not settings.get_virtual_count() or not depth:
            raise BadFileError(f"{label} is a virtual dataset with no source")
        self.label, self.mode, self.depth, self.home = label, mode, depth, dataset.file.filename
        self.everything = [range(size) for size in dataset.shape]
        self.stores: dict[tuple[Path, str], _Store] = {}
        self.users: list[tuple[Path, str]] = []  # of each box
        boxes, mapped = [], [np.zeros(size, bool) for size in dataset.shape]
        for index in range(settings.get_virtual_count() if dataset.size else 0):
            for source, filled in self._blocks(settings, index, dataset.shape):
                self._check_size(source, settings.get_virtual_srcspace(index), filled)
                self.users.append(source)
                boxes.append([(along[0], along[-1]) for along in filled])
                for seen, along in zip(mapped, filled, strict=True):
                    seen[along[along < len(seen)]] = True
        self.boxes = np.array(boxes).reshape(-1, dataset.ndim, 2)
        self.chunks = next((store.chunks for store in self.stores.values() if store.chunks), None)
        self.are_many = self.files_for(self.everything) > _spare_files() // _SHARES
        if dataset.size:  # gaps along the other axes lie between a detector's modules
            _check_written(float(mapped[0].mean()), dataset, label)

    def _met_by(self, block: list[range]) -> set[tuple[Path, str]]:
        first, last = np.array([(part.start, part.stop - 1) for part in block]).T
        met = np.all((self.boxes[..., 0] <= last) & (self.boxes[..., 1] >= first), axis=1)
        return {self.users[index] for index in np.flatnonzero(met)}

    def paths_for(self, block: list[range]) -> set[Path]:
        return {path for path, _ in self._met_by(block)}

    def files_for(self, block: list[range]) -> int:
        """How many files HDF5 opens to read a block, with those that the sources draw on."""
        further = sum(self.stores[source].files for source in self._met_by(block))
        return len(self.paths_for(block)) + further

    def _blocks(
        self, settings: Any, index: int, shape: tuple[int, ...]
    ) -> list[tuple[tuple[Path, str], list[np.ndarray]]]:
        """A mapping's source with what it fills, or each of its numbered sources."""
        patterns = settings.get_virtual_filename(index), settings.get_virtual_dsetname(index)
        space = settings.get_virtual_vspace(index)
        filled = _indices(space, shape)
        parts = [filled]
        if any(map(is_series, patterns)):
            _, _, blocks, block = space.get_regular_hyperslab()
            axis = blocks.index(h5py().h5s.UNLIMITED)
            runs = np.split(filled[axis], range(block[axis], len(filled[axis]), block[axis]))
            parts = [[*filled[:axis], run, *filled[axis + 1 :]] for run in runs]
            self._refuse_lost_block(patterns[0], len(parts))
        return [
            (self._source(*(numbered(pattern, number) for pattern in patterns)), part)
            for number, part in zip(count(), parts, strict=False)
            if all(map(len, part))
        ]

    def _refuse_lost_block(self, pattern: str, blocks: int) -> None:
        """HDF5 ends a series at the first source that it cannot open."""
        if is_series(pattern) and virtual_source(numbered(pattern, blocks + 1), self.home):
            raise BadFileError(
                f"{self.label} is a virtual dataset, and its source file "
                f"{numbered(pattern, blocks)} is missing or damaged"
            )

    def _source(self, file_name: str, name: str) -> tuple[Path, str]:
        problem = f"{self.label} is a virtual dataset, and its source"
        if (path := virtual_source(file_name, self.home)) is None:
            raise BadFileError(f"{problem} file {file_name} is missing")
        path = path.absolute()
        if (path, name) not in self.stores:
            try:
                with open_hdf5(path, self.mode) as file:
                    store = _checked(file[name], f"{path}:{name}", self.mode, self.depth - 1)
            except (KeyError, OSError, AttributeError) as error:
                raise BadFileError(
                    f"{problem} {name} in {path} cannot be opened: {error}"
                ) from error
            self.stores[path, name] = store
        return path, name

    def _check_size(self, source: tuple[Path, str], space: Any, filled: list[np.ndarray]) -> None:
        shape, spaces = self.stores[source].shape, h5py().h5s
        whole = space.get_select_type() == spaces.SEL_ALL
        fits = whole or len(space.shape) == len(shape)
        if fits:
            taken = _indices(space, shape)
            fits = all(np.all(along < size) for along, size in zip(taken, shape, strict=True))
            if whole or space.is_regular_hyperslab():
                fits = fits and math.prod(map(len, taken)) >= math.prod(map(len, filled))
        if not fits:
            raise BadFileError(
                f"{self.label} is a virtual dataset, and its source {source[1]} in {source[0]} "
                f"has shape {shape}: less than is mapped from it"
            )


class _InPieces:
    """A virtual dataset with more sources than may be open at once.

    HDF5 keeps each source open until the dataset is closed, and fills in zeros for any that it
    then cannot open. So the dataset is opened anew for each piece.
    """

    def __init__(self, dataset: Any, sources: _Sources) -> None:
        self.shape, self.dtype, self.ndim = dataset.shape, dataset.dtype, dataset.ndim
        self.file, self.name, self.sources = dataset.file, dataset.name, sources
        self.lock = threading.Lock()  # two readers would keep each other's sources open

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        block = [range(size)[part] for size, part in zip(self.shape, key, strict=True)]
        values = np.empty([len(part) for part in block], self.dtype)
        if lost := [path for path in self.sources.paths_for(block) if not path.is_file()]:
            raise BadFileError(f"{self.sources.label} has lost its source file {lost[0]}")
        with self.lock:
            self._fill(values, block, _spare_files())
        return values

    def _fill(self, values: np.ndarray, block: list[range], spare: int) -> None:
        if (need := self.sources.files_for(block)) <= spare:
            values[...] = self.file[self.name][tuple(slice(p.start, p.stop, p.step) for p in block)]
            return
        for axis, part in enumerate(block):
            cuts = (slice(len(part) // 2), slice(len(part) // 2, None))
            halves = [[*block[:axis], part[cut], *block[axis + 1 :]] for cut in cuts]
            if len(part) > 1 and min(map(self.sources.files_for, halves)) < need:
                for cut, half in zip(cuts, halves, strict=True):
                    self._fill(values[(slice(None),) * axis + (cut,)], half, spare)
                return
        raise BadFileError(
            f"{self.sources.label} is a virtual dataset that needs {need} files open at once, "
            "more than this process can spare: raise the limit with ulimit -n"
        )
