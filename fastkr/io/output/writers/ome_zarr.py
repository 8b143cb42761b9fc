"""OME-Zarr 0.5: the volume, and a pyramid in which each level halves every axis."""

import json
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.io.checksum import crc32
from fastkr.io.output.writers.base import (
    Record,
    Statistics,
    Writer,
    first_slice_number,
    json_bytes,
    keep_only,
    pixel_size_in,
    write_whole,
)
from fastkr.io.output.writers.zarr_array import METADATA, ZarrArray

_SMALLEST_SIDE = (
    64  # the pyramid ends with a level no longer than this, which serves as a thumbnail
)
_PLANES_A_JOB = 4  # of a coarser level: together they take the memory of one finer plane
_UNITS = {"millimeter": 1e-3, "micrometer": 1e-6, "nanometer": 1e-9, "angstrom": 1e-10}
_GREY_DEVIATIONS = 4  # about the mean, within which a viewer starts, so that outliers do not dim it


class OmeZarrWriter(Writer):
    suffixes = (".ome.zarr", ".zarr")
    is_folder = True
    needs_statistics = True

    def __init__(self, path: Path, shape: tuple[int, ...], record: Record) -> None:
        super().__init__(path, shape, record)
        self._levels = _pyramid(path, shape)

    @classmethod
    def bytes_for(cls, shape: tuple[int, ...]) -> int:
        return sum(math.prod(level.grid) * level.chunk_bytes for level in _pyramid(Path(), shape))

    def prepare(self, record: Record) -> None:
        chunks = set(self._levels[0].chunk_files())
        keep_only(self.path, chunks, {folder for file in chunks for folder in file.parents})
        for level in self._levels:
            level.prepare()

    def write(self, first: int, slices: np.ndarray) -> list[int]:
        self._levels[0].write(first, slices)
        return [crc32(image) for image in slices]

    def checksum(self, index: int) -> int:
        return crc32(self._levels[0].read(index).data)

    def finishing_rounds(self) -> list[list[Callable[[], None]]]:
        return [
            [partial(_halve, fine, coarse, z) for z in range(0, coarse.planes, _PLANES_A_JOB)]
            for fine, coarse in zip(self._levels, self._levels[1:], strict=False)
        ]

    def finish(self, record: Record, statistics: Statistics) -> None:
        ome: Record = {"version": "0.5", "multiscales": [self._multiscale(record)]}
        if np.isfinite(statistics).all():  # JSON has no infinity
            ome["omero"] = {"channels": [_channel(statistics)]}
        attributes = {"ome": ome, "fastkr": record}
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        write_whole(self.path / METADATA, json_bytes(group))

    def _multiscale(self, record: Record) -> dict[str, Any]:
        voxel, unit = _voxel(record)
        origin = np.array([first_slice_number(record), 0, 0])[-len(self.shape) :]
        factors, datasets = np.ones(len(self.shape)), []
        for level in self._levels:
            # A coarse voxel lies at the middle of those that it averages.
            shift = voxel * (origin + (factors - 1) / 2)
            steps = [
                {"type": "scale", "scale": (voxel * factors).tolist()},
                {"type": "translation", "translation": shift.tolist()},
            ]
            datasets.append({"path": level.path.name, "coordinateTransformations": steps})
            factors = factors * np.minimum(level.shape, 2)
        return {
            "name": "attenuation",
            "axes": [{"name": name, "type": "space", **unit} for name in self._levels[0].axes],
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
            levels = _pyramid(path, ZarrArray.stored_at(path / "0").shape)
        except (OSError, ValueError, LookupError, TypeError):
            return set()
        metadata = {folder / METADATA for folder in (path, *(level.path for level in levels))}
        return metadata.union(*(level.chunk_files() for level in levels))

    @classmethod
    def middle_slice(cls, path: Path) -> np.ndarray:
        volume = ZarrArray.stored_at(path / "0")
        return volume.read(volume.planes // 2)


def _pyramid(path: Path, shape: tuple[int, ...]) -> list[ZarrArray]:
    shapes = [shape]
    while len(shapes) < 2 or max(shapes[-1]) > _SMALLEST_SIDE:
        shapes.append(tuple(math.ceil(side / 2) for side in shapes[-1]))
    return [ZarrArray.of_shape(path / str(level), shape) for level, shape in enumerate(shapes)]


def _halve(fine: ZarrArray, coarse: ZarrArray, first: int) -> None:
    """An odd side's last voxel is paired with itself."""
    planes = np.empty((min(_PLANES_A_JOB, coarse.planes - first), *coarse.shape[-2:]), np.float32)
    for z, plane in enumerate(planes, first):
        pair = fine.read(2 * z) / 8 + fine.read(min(2 * z + 1, fine.planes - 1)) / 8
        pair = np.pad(pair, [(0, side % 2) for side in pair.shape], "edge")
        rows = pair[::2] + pair[1::2]
        plane[:] = rows[:, ::2] + rows[:, 1::2]
    coarse.write(first, planes)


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
