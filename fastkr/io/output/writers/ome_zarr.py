"""OME-Zarr 0.5: the volume, and a pyramid in which each level halves every axis of space."""

import json
import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.backends.runtime.threads import split
from fastkr.io.checksum import crc32
from fastkr.io.optional import require
from fastkr.io.output.writers.base import (
    Record,
    Slices,
    Statistics,
    Writer,
    first_slice_number,
    json_bytes,
    keep_only,
    pixel_size_in,
    remove,
    slice_step,
    write_whole,
)
from fastkr.io.output.writers.zarr_array import METADATA, ZarrArray

_SMALLEST_SIDE = 64  # the pyramid ends with a level no longer, which serves as a thumbnail
_CHUNKS_A_JOB = 16
_PLANES_A_JOB = 4  # of a coarser level: together they take the memory of one finer plane
_UNITS = {"millimeter": 1e-3, "micrometer": 1e-6, "nanometer": 1e-9, "angstrom": 1e-10}
_GREY_DEVIATIONS = 4  # about the mean, within which a viewer starts, so that outliers do not dim it


class OmeZarrWriter(Writer):
    suffixes = (".ome.zarr", ".zarr")
    is_folder = True
    needs_statistics = True
    compresses = True

    def __init__(self, path: Path, shape: tuple[int, ...], record: Record) -> None:
        super().__init__(path, shape, record)
        self._levels = _pyramid(path, shape, self.encoding.dtype)
        self._compressed = bool(record.get("compress"))

    @classmethod
    def bytes_for(cls, shape: tuple[int, ...], dtype: np.dtype) -> int:
        return sum(math.prod(own.grid) * own.chunk_bytes for own in _pyramid(Path(), shape, dtype))

    def prepare(self, record: Record) -> None:
        chunks = set(self._levels[0].chunk_files())
        keep_only(self.path, chunks, {folder for file in chunks for folder in file.parents})
        for level in self._levels:
            level.prepare(self._compressed)

    def write(self, first: int, slices: np.ndarray) -> list[int]:
        self._levels[0].write(first, slices)
        return [crc32(image) for image in slices]

    def checksum(self, index: int) -> int:
        return crc32(self._levels[0].read(index).data)

    def finishing_rounds(self) -> list[list[Callable[[], None]]]:
        rounds: list[list[Callable[[], None]]] = [
            [partial(_halve, fine, coarse, z) for z in range(0, coarse.planes, _PLANES_A_JOB)]
            for fine, coarse in zip(self._levels, self._levels[1:], strict=False)
        ]
        for level in self._levels if self._compressed else ():
            files = level.chunk_files()
            rounds.append(
                [partial(level.compress, files[own]) for own in split(len(files), _CHUNKS_A_JOB)]
            )
        return rounds

    def finish(self, record: Record, statistics: Statistics) -> None:
        ome: Record = {"version": "0.5", "multiscales": [self._multiscale(record)]}
        if np.isfinite(statistics).all():  # JSON has no infinity
            ome["omero"] = {"channels": [_channel(statistics)]}
        attributes = {"ome": ome, "fastkr": record}
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        write_whole(self.path / METADATA, json_bytes(group))
        for level in self._levels if self._compressed else ():
            remove(level.path / "c")

    def _multiscale(self, record: Record) -> dict[str, Any]:
        side, unit = _voxel(record)
        (top, _), (left, _) = record.get("region") or ((0, 0), (0, 0))
        axes, datasets = len(self.shape), []
        origin = np.array([0, first_slice_number(record), top, left])[-axes:]
        pitch, voxel = (
            np.array([1, slice_step(record), 1, 1])[-axes:],
            np.array([1, *[side] * 3])[-axes:],
        )
        factors = np.ones(axes)
        for level in self._levels:
            # A coarse voxel lies at the middle of those that it averages.
            shift = voxel * (origin + pitch * (factors - 1) / 2)
            steps = [
                {"type": "scale", "scale": (voxel * pitch * factors).tolist()},
                {"type": "translation", "translation": shift.tolist()},
            ]
            datasets.append({"path": level.path.name, "coordinateTransformations": steps})
            factors[-3:] *= np.minimum(level.shape[-3:], 2)
        return {
            "name": "attenuation",
            "axes": [
                {"name": name, **({"type": "time"} if name == "t" else {"type": "space", **unit})}
                for name in self._levels[0].axes
            ],
            "datasets": datasets,
            "type": "mean",
            "metadata": {"description": "Each level averages pairs along every axis of the last."},
        }

    @classmethod
    def read_record(cls, path: Path) -> Record:
        return json.loads((path / METADATA).read_bytes())["attributes"]["fastkr"]

    @classmethod
    def own_files(cls, path: Path) -> set[Path]:
        try:
            cls.read_record(path)
            finest = ZarrArray.stored_at(path / "0")
            levels = _pyramid(path, finest.shape, finest.dtype)
        except (OSError, ValueError, LookupError, TypeError):
            return set()
        metadata = {folder / METADATA for folder in (path, *(level.path for level in levels))}
        chunks = [(level, file) for level in levels for file in level.chunk_files()]
        return metadata.union(*((file, level.compressed_file(file)) for level, file in chunks))

    @classmethod
    def opened(cls, path: Path, resources: ExitStack) -> Slices:
        volume = ZarrArray.stored_at(path / "0")
        if not cls.read_record(path).get("compress"):
            return Slices(volume.planes, volume.read)
        array = require("zarr", "reading a compressed volume").open_array(volume.path, mode="r")
        return Slices(volume.planes, lambda z: array[np.unravel_index(z, volume.shape[:-2])])


def _pyramid(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> list[ZarrArray]:
    shapes = [shape]
    while len(shapes) < 2 or max(shapes[-1][-3:]) > _SMALLEST_SIDE:
        shapes.append((*shape[:-3], *(math.ceil(side / 2) for side in shapes[-1][-3:])))
    return [ZarrArray.of_shape(path / str(level), own, dtype) for level, own in enumerate(shapes)]


def _halve(fine: ZarrArray, coarse: ZarrArray, first: int) -> None:
    """An odd side's last voxel is paired with itself."""
    planes = np.empty((min(_PLANES_A_JOB, coarse.planes - first), *coarse.shape[-2:]), np.float32)
    for index, plane in enumerate(planes, first):
        time, z = divmod(index, coarse.height)
        lower, upper = (
            time * fine.height + min(own, fine.height - 1) for own in (2 * z, 2 * z + 1)
        )
        pair = fine.read(lower) / np.float32(8) + fine.read(upper) / np.float32(8)
        pair = np.pad(pair, [(0, side % 2) for side in pair.shape], "edge")
        rows = pair[::2] + pair[1::2]
        plane[:] = rows[:, ::2] + rows[:, 1::2]
    coarse.write(first, planes if coarse.dtype.kind == "f" else np.rint(planes))


def _voxel(record: Record) -> tuple[float, dict[str, str]]:
    """Its size, in the largest unit of which it is at least one, and that unit if it is known."""
    for unit, metres in _UNITS.items():
        if size := pixel_size_in(metres, record):
            size = float(f"{size:.12g}")
            if size >= 1 or unit == "angstrom":
                return size, {"unit": unit}
    return record["pixel_size"], {}


def _channel(statistics: Statistics) -> dict[str, Any]:
    low, high, mean, variance = statistics
    reach = _GREY_DEVIATIONS * math.sqrt(variance)
    window = {
        "min": low,
        "max": high,
        "start": max(low, mean - reach),
        "end": min(high, mean + reach),
    }
    return {"label": "attenuation", "color": "FFFFFF", "active": True, "window": window}
