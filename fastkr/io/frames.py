"""Three-dimensional arrays in files, read a block at a time."""

import copy
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

ALL = slice(None)
LONGEST_SIDE = 1_000_000  # pixels or views: beyond any instrument
_LONGEST_HEADER = 1 << 16  # bytes that are quicker to compare than to parse


class BadFileError(ValueError):
    """A file that is damaged, or does not hold what was asked of it."""


@contextmanager
def reading(path: Any) -> Iterator[None]:
    """Name the file in whatever its parser raises: parsers raise anything on damaged input."""
    try:
        yield
    except (BadFileError, ImportError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        raise BadFileError(f"{path} cannot be read: {error or type(error).__name__}") from error


class Frames(ABC):
    """A (frames, rows, columns) array. A stored array of two axes is one frame."""

    series: int | None = None  # the frames of each time, where a fourth axis was run together

    def __init__(self, name: Any, shape: Sequence[int], dtype: Any) -> None:
        self.name = str(name)
        self.dtype = np.dtype(dtype)
        if self.dtype.kind not in "biuf":
            raise BadFileError(f"{name} holds {self.dtype} values, not real numbers")
        sizes = [int(size) for size in shape]
        while len(sizes) > 3 and 1 in sizes:
            sizes.remove(1)
        if not 1 <= len(sizes) <= 3 or min(sizes) < 1:
            raise BadFileError(f"{name} has shape {tuple(shape)}, not a sinogram's or a stack's")
        self.stored_axes = len(sizes)
        self.shape = (1,) * (3 - len(sizes)) + tuple(sizes)
        # The least block that reading has to decode, such as a compressed chunk.
        self.grain: tuple[int, ...] = (1, 1, self.shape[2])

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, frames: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> np.ndarray:
        """A block, in the stored type. Steps are positive."""
        key = zip((frames, rows, columns), self.shape, strict=True)
        with reading(self.name):
            return self._read(*(range(size)[part] for part, size in key))

    @abstractmethod
    def _read(self, frames: range, rows: range, columns: range) -> np.ndarray: ...

    def read_into(self, block: np.ndarray, frames: range, rows: range, columns: range) -> None:
        block[:] = self.read(as_slice(frames), as_slice(rows), as_slice(columns))

    def twins(self) -> "Callable[[Path], Frames | None] | None":
        """A function that gives, without parsing, the frames of a file that differs from this
        one in its pixels alone. None if only parsing can tell.
        """
        return None


def as_slice(indices: range) -> slice:
    return slice(indices.start, indices.stop, indices.step)


class Sliceable(Frames):
    """An array in memory, or an HDF5 dataset."""

    def __init__(self, name: Any, array: Any) -> None:
        super().__init__(name, array.shape, array.dtype)
        self.array = array
        self._axes = list(range(array.ndim))
        while len(self._axes) > 3:
            self._axes.remove(next(axis for axis in self._axes if array.shape[axis] == 1))

    def use_chunks(self, chunks: Sequence[int]) -> None:
        self.grain = (1, 1, *(chunks[axis] for axis in self._axes))[-3:]

    def _read(self, frames: range, rows: range, columns: range) -> np.ndarray:
        key = [ALL] * self.array.ndim
        for axis, part in zip(self._axes[::-1], (columns, rows, frames), strict=False):
            key[axis] = as_slice(part)
        return np.asarray(self.array[tuple(key)]).reshape(len(frames), len(rows), len(columns))


class Raw(Frames):
    """A C-ordered array at an offset. Not memory-mapped, since pages read would stay resident."""

    def __init__(
        self, path: Path, offset: int, shape: Sequence[int], dtype: Any, name: Any = None
    ) -> None:
        super().__init__(name or path, shape, dtype)
        self.path, self.offset = path.absolute(), offset
        self.nbytes, held = (
            math.prod(self.shape) * self.dtype.itemsize,
            path.stat().st_size - offset,
        )
        if self.nbytes > held:
            raise BadFileError(
                f"{self.name} is truncated or its header is wrong: shape {tuple(map(int, shape))} "
                f"takes {self.nbytes:,} bytes, and it holds {max(held, 0):,}"
            )

    def _read(self, frames: range, rows: range, columns: range) -> np.ndarray:
        block = np.empty((len(frames), len(rows), len(columns)), self.dtype)
        self.read_into(block, frames, rows, columns)
        return block

    def read_into(self, block: np.ndarray, frames: range, rows: range, columns: range) -> None:
        _, height, width = self.shape
        direct = block.dtype == self.dtype and len(columns) == width
        scratch = None if direct else np.empty((len(rows), width), self.dtype)
        with open(self.path, "rb", buffering=0) as file:
            for target, frame in zip(block, frames, strict=True):
                lines = target if scratch is None else scratch
                runs = [(rows.start, lines)] if rows.step == 1 else zip(rows, lines, strict=True)
                for row, run in runs:
                    file.seek(self.offset + (frame * height + row) * width * self.dtype.itemsize)
                    unread = run.reshape(-1).view(np.uint8).data
                    while unread:
                        if not (count := file.readinto(unread)):
                            raise BadFileError(f"{self.name} was truncated while it was being read")
                        unread = unread[count:]
                if scratch is not None:
                    target[:] = scratch[:, as_slice(columns)]

    def twins(self) -> Callable[[Path], Frames | None] | None:
        def around_pixels(path: Path) -> tuple[int, bytes, bytes]:
            with open(path, "rb", buffering=0) as file:
                head = file.read(self.offset)
                file.seek(self.offset + self.nbytes)
                return os.fstat(file.fileno()).st_size, head, file.read(_LONGEST_HEADER)

        if self.path.stat().st_size - self.nbytes > _LONGEST_HEADER:
            return None
        own = around_pixels(self.path)

        def twin(path: Path) -> Frames | None:
            if around_pixels(path) != own:
                return None
            other = copy.copy(self)
            other.name, other.path = str(path), path.absolute()
            return other

        return twin


class Decoded(Frames):
    """What a library decodes: `decode` takes slices of the frames, rows and columns."""

    def __init__(
        self, name: Any, shape: Sequence[int], dtype: Any, decode: Callable[..., np.ndarray]
    ) -> None:
        super().__init__(name, shape, dtype)
        self.decode = decode

    def _read(self, frames: range, rows: range, columns: range) -> np.ndarray:
        return self.decode(*map(as_slice, (frames, rows, columns))).astype(self.dtype, copy=False)


def constant(name: Any, value: float, shape: Sequence[int]) -> Frames:
    return Sliceable(name, np.broadcast_to(np.float32(value), shape))


class _Derived(Frames):
    """Frames with the shape of `source`."""

    def __init__(self, source: Frames, dtype: Any) -> None:
        super().__init__(source.name, source.shape, dtype)
        self.source, self.stored_axes, self.grain = source, source.stored_axes, source.grain


class Converted(_Derived):
    """The values that those of `source` stand for."""

    def __init__(
        self, source: Frames, dtype: Any, convert: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        super().__init__(source, dtype)
        self.convert = convert

    def _read(self, frames: range, rows: range, columns: range) -> np.ndarray:
        values = self.source.read(*map(as_slice, (frames, rows, columns)))
        return self.convert(values).astype(self.dtype, copy=False)

    def twins(self) -> Callable[[Path], Frames | None] | None:
        if (twin := self.source.twins()) is None:
            return None
        return lambda path: (other := twin(path)) and Converted(other, self.dtype, self.convert)


class Flipped(_Derived):
    """`source` with its rows, its columns or both in reverse."""

    def __init__(self, source: Frames, rows: bool, columns: bool) -> None:
        super().__init__(source, source.dtype)
        self.reversed = (False, rows, columns)

    def _read(self, frames: range, rows: range, columns: range) -> np.ndarray:
        key = [
            slice(size - 1 - part[-1], size - part[0], part.step) if back else as_slice(part)
            for part, size, back in zip(
                (frames, rows, columns), self.shape, self.reversed, strict=True
            )
        ]
        return np.flip(self.source.read(*key), tuple(np.flatnonzero(self.reversed)))


class Narrowed(Frames):
    """Some neighbouring columns of `source`."""

    def __init__(self, source: Frames, columns: range) -> None:
        super().__init__(source.name, (*source.shape[:2], len(columns)), source.dtype)
        self.source, self.columns, self.grain = source, columns, source.grain

    def _read(self, frames: range, rows: range, columns: range) -> np.ndarray:
        return self.source.read(*map(as_slice, (frames, rows, self.columns[as_slice(columns)])))


class Reordered(Frames):
    """`source` with its axes in another order, as by `numpy.transpose`."""

    def __init__(self, source: Frames, order: Sequence[int]) -> None:
        super().__init__(source.name, [source.shape[axis] for axis in order], source.dtype)
        self.source, self.order = source, tuple(order)
        self.stored_axes = source.stored_axes
        self.grain = tuple(source.grain[axis] for axis in order)

    def _read(self, frames: range, rows: range, columns: range) -> np.ndarray:
        parts = (frames, rows, columns)
        key = (as_slice(parts[self.order.index(axis)]) for axis in range(3))
        return self.source.read(*key).transpose(self.order)


def column_major(stored: Frames) -> Frames:
    """The array that Fortran or MATLAB means by `stored`, whose axes are in reverse."""
    return Reordered(stored, {1: (0, 1, 2), 2: (0, 2, 1), 3: (2, 1, 0)}[stored.stored_axes])


class Gathered(Frames):
    """Frames picked one by one, as (source, index), from sources with frames of one shape."""

    def __init__(self, name: Any, picks: Sequence[tuple[Frames, int]]) -> None:
        first = picks[0][0]
        for source, _ in picks:
            if source.shape[1:] != first.shape[1:]:
                raise BadFileError(
                    f"{source.name} has frames of shape {source.shape[1:]}, "
                    f"but {first.name} has {first.shape[1:]}"
                )
        dtype = np.result_type(*{source.dtype for source, _ in picks})
        super().__init__(name, (len(picks), *first.shape[1:]), dtype)
        self.picks, self.grain = picks, first.grain

    @classmethod
    def joined(cls, name: Any, sources: Sequence[Frames]) -> Frames:
        if len(sources) == 1:
            return sources[0]
        return cls(name, [(source, index) for source in sources for index in range(len(source))])

    def _read(self, frames: range, rows: range, columns: range) -> np.ndarray:
        block = np.empty((len(frames), len(rows), len(columns)), self.dtype)
        picks, start = self.picks[as_slice(frames)], 0
        for stop, (source, last) in enumerate(picks, 1):
            if stop == len(picks) or picks[stop] != (source, last + 1):
                source.read_into(block[start:stop], range(picks[start][1], last + 1), rows, columns)
                start = stop
        return block


def is_series(shape: Sequence[int]) -> bool:
    """Whether it is (times, views, rows, columns)."""
    return len(shape) == 4 and min(shape) > 1


class _AtTime:
    def __init__(self, array: Any, time: int) -> None:
        self.array, self.time = array, time
        self.shape, self.dtype, self.ndim = array.shape[1:], array.dtype, 3

    def __getitem__(self, key: tuple[slice, ...]) -> Any:
        return self.array[(slice(self.time, self.time + 1), *key)]


def chunked(name: Any, array: Any, chunks: Sequence[int] | None) -> Frames:
    """An HDF5 or Zarr array. The times of a series follow each other."""
    if (is_timed := is_series(array.shape)) and math.prod(array.shape[:2]) > LONGEST_SIDE:
        raise BadFileError(f"{name} claims shape {array.shape}, which no scan has")
    times = [_AtTime(array, time) for time in range(array.shape[0])] if is_timed else [array]
    parts = [Sliceable(name, time) for time in times]
    for part in parts if chunks else ():
        part.use_chunks((*(1,) * array.ndim, *(chunks or ()))[-part.array.ndim :])
    frames = Gathered.joined(name, parts)
    frames.series = array.shape[1] if is_timed else None
    return frames


def unpacked(source: Frames, rows: range, path: Path, report: Callable[[float], object]) -> Raw:
    """Copy some rows of every frame to a plain file, decoding each compressed chunk once."""
    line = source.shape[2] * source.dtype.itemsize
    depth, height = source.grain[:2]
    with path.open("wb") as file:
        for first in range(0, len(source), depth):
            for top in range(rows.start - rows.start % height, rows.stop, height):
                band = slice(max(top, rows.start), min(top + height, rows.stop))
                for index, frame in enumerate(
                    source.read(slice(first, first + depth), band), first
                ):
                    file.seek((index * len(rows) + band.start - rows.start) * line)
                    file.write(frame.astype(source.dtype).tobytes())
            report(min((first + depth) / len(source), 1.0))
    return Raw(path, 0, (len(source), len(rows), source.shape[2]), source.dtype)
