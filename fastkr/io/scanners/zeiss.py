"""Zeiss Xradia: a .txrm file with the views, a reference and each view's shift, or one .xrm."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from fastkr._checks import warn
from fastkr.io.contents import Contents
from fastkr.io.frames import LONGEST_SIDE, BadFileError, Frames, Gathered
from fastkr.io.scanners.compound import Compound
from fastkr.io.scanners.description import Scanner, middle, unmodelled
from fastkr.io.scanners.images import beside, described, last_part
from fastkr.io.units import in_metres

_TYPES = {5: "<u2", 10: "<f4"}
_CONE = 1  # XrayGeometry
_MOST_CLIMB = 0.25  # of the field's height: dithering moves the sample by far less
_MOST_SPREAD = 1e-3  # of a distance, from view to view


def read(path: Path) -> Contents:
    if path.suffix.lower() == ".txm":
        raise BadFileError(f"{path} is a reconstructed volume: the projections are in a .txrm file")
    with Compound(path) as file:
        if (tiles := _count(file, "MosiacRows", 0) * _count(file, "MosiacColumns", 0)) > 1:
            raise unmodelled(path, "a tiled scan", f"a mosaic of {tiles} images")
        frames = _views(file)
        degrees = _of_views(file, "ImageInfo/Angles", len(frames))
        found = described("Zeiss", path, frames, _scanner(file, frames.shape), -degrees)
        if not found.distances:
            found.pixel_size = _voxel(file), "µm"
        names = [
            name for name in file.streams if re.fullmatch(r"multireferencedata/image\d+", name)
        ]
        names = names or [name for name in file.streams if name == "referencedata/image"]
        if names:
            found.flats = Gathered.joined(path, [_flat(file, name, frames) for name in names])
        elif name := last_part(
            file.bytes("ImageInfo/ReferenceFile").split(b"\0")[0].decode("latin-1")
        ):
            other = beside(path, name)
            found.flats, found.files = partial(_other_flat, path, name, other), [other or path]
    return found


def _other_flat(path: Path, name: str, other: Path | None) -> Frames | None:
    if other is None:
        warn(f"{path} names the reference {name}, which is not beside it: see --flats")
        return None
    with Compound(other) as file:
        return _views(file)


def _count(file: Compound, name: str, default: int | None = None) -> int:
    values = file.numbers(f"ImageInfo/{name}", "<u4")
    if len(values) and values[0] <= LONGEST_SIDE:
        return int(values[0])
    if len(values) or default is None:
        raise BadFileError(f"{file.path} lacks a usable ImageInfo/{name}")
    return default


def _of_views(file: Compound, name: str, views: int) -> np.ndarray:
    if len(values := file.numbers(name, "<f4")) < views:
        raise BadFileError(f"{file.path}:{name} has {len(values)} values for {views} views")
    return values[:views]


def _views(file: Compound) -> Frames:
    shape, count = (
        (_count(file, "ImageHeight"), _count(file, "ImageWidth")),
        _count(file, "NoOfImages"),
    )
    if (kind := _count(file, "DataType")) not in _TYPES:
        raise BadFileError(f"{file.path} has the DataType {kind}, not 5 (uint16) or 10 (float32)")
    if 0 < (taken := _count(file, "ImagesTaken", count)) < count:
        warn(f"{file.path} holds {taken} of its {count} views")
        count = taken
    names = [f"ImageData{view // 100 + 1}/Image{view + 1}" for view in range(max(count, 1))]
    if lacking := [name for name in names if name.lower() not in file.streams]:
        raise BadFileError(f"{file.path} lacks {lacking[0]}")
    return Gathered(file.path, [(file.image(name, shape, _TYPES[kind]), 0) for name in names])


def _flat(file: Compound, name: str, views: Frames) -> Frames:
    """It has a type of its own, which its size tells."""
    _, rows, columns = views.shape
    is_real = file.streams[name].size == 4 * rows * columns
    return file.image(name, (rows, columns), "<f4" if is_real else "<u2")


def _voxel(file: Compound) -> float:
    """In micrometres, as the decimal that the float32 stands for."""
    return float(str(np.float32(_of_views(file, "ImageInfo/PixelSize", 1)[0])))


def _scanner(file: Compound, shape: tuple[int, ...]) -> Scanner:
    (views, rows, columns), voxel, distances = shape, _voxel(file), None
    if _count(file, "XrayGeometry", _CONE) == _CONE:
        before, beyond = (
            _distance(file, name, views) for name in ("StoRADistance", "DtoRADistance")
        )
        distances = before, before + beyond
        heights = file.numbers("ImageInfo/YPosition", "<f4")[:views]
        if len(heights) and (climb := np.ptp(heights)) > _MOST_CLIMB * rows * voxel > 0:
            sign = f"the sample climbs by {climb:.4g} µm"
            raise unmodelled(file.path, "a helix or stacked scans", sign)
    names = [f"Alignment/{axis}-Shifts" for axis in "XY"]
    shifts = None
    if any(map(file.bytes, names)):  # they are the moves that bring each view back
        shifts = -np.stack([_of_views(file, name, views) for name in names], 1)
    offset = float(file.numbers("ReconSettings/CenterShift", "<f4")[:1].sum())
    return Scanner(
        pitch=voxel / 1000 * (distances[1] / distances[0] if distances and distances[0] else 1),
        distances=distances,
        center=middle(columns) - offset if offset else None,
        center_row=middle(rows),
        shifts=shifts if shifts is not None and shifts.any() else None,
    )


def _distance(file: Compound, name: str, views: int) -> float:
    """In millimetres. It is stored with a sign, in the unit of the source's motor."""
    _of_views(file, f"ImageInfo/{name}", 1)
    lengths = np.abs(file.numbers(f"ImageInfo/{name}", "<f4")[:views])
    if np.ptp(lengths) > _MOST_SPREAD * lengths.max():
        raise unmodelled(file.path, "a path that is no circle", f"{name} changes")
    motors, units = (
        re.findall(r"[^\0]+", file.bytes(f"PositionInfo/Axis{part}").decode("latin-1"))
        for part in ("Names", "Units")
    )
    unit = (
        dict(zip(motors, units, strict=True)).get("Source Z", "")
        if len(motors) == len(units)
        else ""
    )
    return float(np.median(lengths)) * (in_metres(1000, unit) or 1)
