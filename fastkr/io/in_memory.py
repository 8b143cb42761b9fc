"""Arrays that a program holds, as a scan or as its flats or darks. Lazy ones stay lazy."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.io.contents import Contents
from fastkr.io.frames import Frames, chunked

NAME = "the array"


def is_array(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("shape", "dtype", "__getitem__"))


class _Copying:
    """Each block is a new array, as one from a file is, so no step can change the user's."""

    def __init__(self, array: Any) -> None:
        self._array, self._masks = array, np.ma.is_masked(array)
        self.shape, self.ndim = tuple(array.shape), len(array.shape)
        self.dtype = np.result_type(array.dtype, *[np.float32] * self._masks).newbyteorder("=")

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        block = self._array[key]
        if self._masks:
            return np.ascontiguousarray(block.astype(self.dtype).filled(np.nan))
        return np.array(np.asarray(block), self.dtype, order="C")


def frames_of(array: Any, name: str) -> Frames:
    chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None)  # Dask's first
    regular = chunks and all(isinstance(size, int) for size in chunks)
    return chunked(name, _Copying(array), chunks if regular else None)


def files_behind(array: Any) -> list[Path]:
    """Of a memory map, an HDF5 dataset or a Zarr array, which no output may replace."""
    holders = (array, "filename"), (getattr(array, "file", None), "filename")
    names = (getattr(*pair, None) for pair in (*holders, (getattr(array, "store", None), "root")))
    return [Path(n) for n in names if isinstance(n, str | os.PathLike) and os.path.exists(n)]


def contents_of(array: Any) -> Contents:
    return Contents("array", frames_of(array, NAME), files=files_behind(array))
