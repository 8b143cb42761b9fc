"""A Zarr 3 array, written in uncompressed chunks.

A plane has a fixed place in each chunk that it crosses. So unlike the zarr package, which rewrites
whole chunks, this needs no more than a plane in memory, and processes can share a chunk. Compressed
copies of the chunks are made at the end, under other names, so an interruption loses no slice.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, product
from pathlib import Path
from typing import Any, Self

import numpy as np

from fastkr.io.optional import require
from fastkr.io.output.writers.base import (
    json_bytes,
    read_piece,
    set_size,
    write_pieces,
    write_whole,
)

METADATA = "zarr.json"
_LARGEST_CHUNK = (1, 16, 256, 256)  # 4 MB: few enough files, and a viewer fetches little of a slice
_BLOSC = {"cname": "zstd", "clevel": 1, "blocksize": 0}


@dataclass(frozen=True)
class ZarrArray:
    """Of two to four axes. A plane is what the last two span."""

    path: Path
    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of_shape(cls, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> Self:
        """Chunks are stored whole, so they are evened out to leave little beyond the edges."""
        sides = zip(shape, _LARGEST_CHUNK[-len(shape) :], strict=True)
        chunk = tuple(math.ceil(n / math.ceil(n / most)) for n, most in sides)
        return cls(path, shape, chunk, dtype)

    @classmethod
    def stored_at(cls, path: Path) -> Self:
        metadata = json.loads((path / METADATA).read_bytes())
        chunk = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        return cls(path, tuple(metadata["shape"]), tuple(chunk), np.dtype(metadata["data_type"]))

    @property
    def axes(self) -> list[str]:
        return list("tzyx"[-len(self.shape) :])

    @property
    def planes(self) -> int:
        return math.prod(self.shape[:-2])

    @property
    def height(self) -> int:
        """The planes of one time."""
        return math.prod(self.shape[-3:-2])

    @property
    def depth(self) -> int:
        """The planes in a chunk."""
        return math.prod(self.chunk[:-2])

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunk) * self.dtype.itemsize

    @property
    def grid(self) -> list[int]:
        return [math.ceil(n / side) for n, side in zip(self.shape, self.chunk, strict=True)]

    def _file(self, place: tuple[int, ...]) -> Path:
        return self.path.joinpath("c", *map(str, place[-len(self.shape) :]))

    def chunk_files(self) -> list[Path]:
        return [self._file(place) for place in product(*map(range, self.grid))]

    def compressed_file(self, file: Path) -> Path:
        return self.path / ".".join(file.relative_to(self.path).parts)

    def prepare(self, compressed: bool) -> None:
        for file in self.chunk_files():
            file.parent.mkdir(parents=True, exist_ok=True)
            set_size(file, self.chunk_bytes)
        codecs: list[Any] = [{"name": "bytes", "configuration": {"endian": "little"}}]
        blosc = {**_BLOSC, "shuffle": "shuffle", "typesize": self.dtype.itemsize}
        separator = "." if compressed else "/"
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunk}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": separator}},
            "fill_value": self.dtype.type(0).item(),
            "codecs": codecs + [{"name": "blosc", "configuration": blosc}] * compressed,
            "dimension_names": self.axes,
            "attributes": {},
        }
        write_whole(self.path / METADATA, json_bytes(metadata))

    def compress(self, files: list[Path]) -> None:
        blosc = require("numcodecs", "compressing").Blosc(**_BLOSC, shuffle=1)
        for file in files:
            values = np.frombuffer(read_piece(file, 0, self.chunk_bytes), self.dtype)
            write_whole(self.compressed_file(file), blosc.encode(values))

    def _layer(self, plane: int) -> tuple[int, int]:
        time, z = divmod(plane, self.height)
        return time, z // self.depth

    def _tiles(self, plane: int) -> Iterator[tuple[Path, int, tuple[slice, slice]]]:
        """Each chunk that a plane crosses, the plane's offset in it, and the part that it holds."""
        offset = plane % self.height % self.depth * self.chunk_bytes // self.depth
        height, width = self.chunk[-2:]
        for y, x in product(*map(range, self.grid[-2:])):
            part = slice(y * height, (y + 1) * height), slice(x * width, (x + 1) * width)
            yield self._file((*self._layer(plane), y, x)), offset, part

    def write(self, first: int, planes: np.ndarray) -> None:
        for _, members in groupby(range(first, first + len(planes)), self._layer):
            layer = list(members)
            for file, offset, part in self._tiles(layer[0]):
                held = planes[layer[0] - first : layer[-1] - first + 1, *part]
                block = np.zeros((len(layer), *self.chunk[-2:]), self.dtype)
                block[:, : held.shape[1], : held.shape[2]] = held
                write_pieces(file, self.chunk_bytes, [(offset, block.data)])

    def read(self, plane: int) -> np.ndarray:
        """From the uncompressed chunks."""
        image = np.empty(self.shape[-2:], self.dtype)
        for file, offset, part in self._tiles(plane):
            piece = read_piece(file, offset, self.chunk_bytes // self.depth)
            height, width = image[part].shape
            image[part] = np.frombuffer(piece, self.dtype).reshape(self.chunk[-2:])[:height, :width]
        return image
