"""A Zarr 3 array of float32 in uncompressed chunks.

A plane has a fixed place in each chunk that it crosses. So unlike the zarr package, which rewrites
whole chunks, this needs no more than a plane in memory, and processes can share a chunk.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, product
from pathlib import Path
from typing import Self

import numpy as np

from fastkr.io.output.writers.base import (
    DTYPE,
    json_bytes,
    read_piece,
    set_size,
    write_pieces,
    write_whole,
)

METADATA = "zarr.json"
_LARGEST_CHUNK = (16, 256, 256)  # 4 MB: few enough files, and a viewer fetches little for a slice


@dataclass(frozen=True)
class ZarrArray:
    """Of three axes or two. A plane is what the last two span."""

    path: Path
    shape: tuple[int, ...]
    chunk: tuple[int, ...]

    @classmethod
    def of_shape(cls, path: Path, shape: tuple[int, ...]) -> Self:
        """Chunks are stored whole, so they are evened out to leave little beyond the edges."""
        sides = zip(shape, _LARGEST_CHUNK[-len(shape) :], strict=True)
        return cls(path, shape, tuple(math.ceil(n / math.ceil(n / most)) for n, most in sides))

    @classmethod
    def stored_at(cls, path: Path) -> Self:
        metadata = json.loads((path / METADATA).read_bytes())
        chunk = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        return cls(path, tuple(metadata["shape"]), tuple(chunk))

    @property
    def axes(self) -> list[str]:
        return list("zyx"[-len(self.shape) :])

    @property
    def planes(self) -> int:
        return math.prod(self.shape[:-2])

    @property
    def depth(self) -> int:
        """The planes in a chunk."""
        return math.prod(self.chunk[:-2])

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunk) * DTYPE.itemsize

    @property
    def grid(self) -> list[int]:
        return [math.ceil(n / side) for n, side in zip(self.shape, self.chunk, strict=True)]

    def _file(self, place: tuple[int, ...]) -> Path:
        return self.path.joinpath("c", *map(str, place[-len(self.shape) :]))

    def chunk_files(self) -> list[Path]:
        return [self._file(place) for place in product(*map(range, self.grid))]

    def prepare(self) -> None:
        for file in self.chunk_files():
            file.parent.mkdir(parents=True, exist_ok=True)
            set_size(file, self.chunk_bytes)
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": DTYPE.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunk}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": 0.0,
            "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
            "dimension_names": self.axes,
            "attributes": {},
        }
        write_whole(self.path / METADATA, json_bytes(metadata))

    def _tiles(self, plane: int) -> Iterator[tuple[Path, int, tuple[slice, slice]]]:
        """Each chunk that a plane crosses, the plane's offset in it, and the part that it holds."""
        layer, within = divmod(plane, self.depth)
        height, width = self.chunk[-2:]
        for y, x in product(*map(range, self.grid[-2:])):
            part = slice(y * height, (y + 1) * height), slice(x * width, (x + 1) * width)
            yield self._file((layer, y, x)), within * self.chunk_bytes // self.depth, part

    def write(self, first: int, planes: np.ndarray) -> None:
        for _, members in groupby(range(first, first + len(planes)), lambda z: z // self.depth):
            layer = list(members)
            for file, offset, part in self._tiles(layer[0]):
                held = planes[layer[0] - first : layer[-1] - first + 1, *part]
                block = np.zeros((len(layer), *self.chunk[-2:]), DTYPE)
                block[:, : held.shape[1], : held.shape[2]] = held
                write_pieces(file, self.chunk_bytes, [(offset, block.data)])

    def read(self, plane: int) -> np.ndarray:
        image = np.empty(self.shape[-2:], DTYPE)
        for file, offset, part in self._tiles(plane):
            tile = np.frombuffer(read_piece(file, offset, self.chunk_bytes // self.depth), DTYPE)
            height, width = image[part].shape
            image[part] = tile.reshape(self.chunk[-2:])[:height, :width]
        return image
