"""ESRF's EDF files, and the folders of them that its tomography beamlines wrote."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastkr._checks import warn
from fastkr.io.angles.lists import read_text
from fastkr.io.contents import AngleList, Contents
from fastkr.io.frames import BadFileError, Converted, Decoded, Frames, Gathered, Raw
from fastkr.io.optional import require
from fastkr.io.readers.base import Reader
from fastkr.io.units import length

_ROTATION_MOTORS = ("srot", "somega", "mrsrot", "hrsrot")
_RAW_FLAT = re.compile(r"ref\d{4}_(\d{4,})")  # ends with the projections taken before it
_MEDIAN_FLAT = re.compile(r"refHST(\d{4,})")
_MEAN_DARK = re.compile(r"dark|darkHST\d*")
_SUMMED_DARK = re.compile(r"darkend\d*")


def _opened(path: Path) -> Any:
    return require("fabio.edfimage", "reading EDF").EdfImage().read(str(path))


def _header(frame: Any) -> dict[str, str]:
    return {key.lower(): str(value) for key, value in frame.header.items()}


def read_edf(path: Path) -> Contents:
    with _opened(path) as file:
        if file.incomplete_file:
            raise BadFileError(f"{path} is truncated or damaged")
        frames = list(file.frames())
        images = [_image(path, index, frame) for index, frame in enumerate(frames)]
    found = Contents("EDF", Gathered.joined(path, images))
    found.files = [Path(frame.bfname) for frame in frames if frame.bfname]
    headers = list(map(_header, frames))
    found.pixel_size = length(headers[0].get("psize_1"), "m")
    if len(angles := [a for header in headers for a in _rotation(header)]) == len(found.data):
        found.frame_angles = AngleList(np.array(angles), "deg", "the rotation motor's positions")
    return found


def _rotation(header: dict[str, str]) -> list[float]:
    names, places = (header.get(key, "").split() for key in ("motor_mne", "motor_pos"))
    motors = dict(zip(names, places, strict=False))
    stated = [motors[name] for name in _ROTATION_MOTORS if name in motors]
    return [float(text) for text in stated if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", text)][:1]


def _image(path: Path, index: int, frame: Any) -> Frames:
    header = _header(frame)
    if not header.get("compression", "none").lower().startswith("no"):
        image = Decoded(path, frame.shape, frame.dtype, partial(_decode, path, index))
        image.grain = image.shape
        return image
    dtype = np.dtype(frame.dtype).newbyteorder(">" if "High" in header["byteorder"] else "<")
    if frame.bfname:
        return Raw(Path(frame.bfname), frame.bfstart, frame.shape, dtype)
    if frame.blobsize < frame.size:
        raise BadFileError(f"{path} claims a frame of shape {frame.shape}, more than it holds")
    return Raw(path, frame.start, frame.shape, dtype)


def _decode(path: Path, index: int, *block: slice) -> np.ndarray:
    with _opened(path) as file:
        values = file.get_frame(index).data
    return values.reshape((1, 1, *values.shape)[-3:])[block]


def read_scan_folder(
    folder: Path, files: list[Path], stack: Callable[[list[Path]], Contents]
) -> Contents | None:
    """NAME0000.edf and so on, with flats, a summed dark, and the settings in NAME.info."""

    def named(pattern: re.Pattern[str]) -> list[Path]:
        return [file for file in files if pattern.fullmatch(file.stem)]

    flats = sorted(named(_RAW_FLAT) or named(_MEDIAN_FLAT), key=_counter)
    darks, summed = named(_MEAN_DARK), named(_SUMMED_DARK)
    infos = sorted(folder.glob("[!.]*.[iI][nN][fF][oO]"))
    if not (flats or summed or infos):
        return None
    settings = _settings(infos[0]) if len(infos) == 1 else {}
    views = [f for f in files if re.fullmatch(r"(?!ref(\d|[A-Z])|dark(end|HST)).*\d{4}", f.stem)]
    if len(infos) == 1:
        own = re.compile(re.escape(infos[0].stem) + r"_?\d{4,5}")
        views = [file for file in views if own.fullmatch(file.stem)] or views
    if len({re.sub(r"\d{4,5}$", "", file.stem) for file in views}) != 1:
        return None
    views.sort(key=lambda file: (len(file.stem), file.stem))
    # The sample's name may end in digits, so the counter is as long as the first file's.
    start = len(views[0].stem) - 4
    numbers = np.array([int(file.stem[start:]) for file in views])
    count, span = int(settings.get("TOMO_N", 0)), settings.get("ScanRange")
    kept = int(np.sum(numbers < count)) if count else len(views)
    found = stack(views[:kept])
    found.knows_axes, found.files = True, [*infos]
    found.notes.append(f"projections: from {views[0].name} to {views[kept - 1].name}")
    if kept < len(views):
        found.notes.append(f"not used: {len(views) - kept} after TOMO_N, which check for drift")
    if kept < count:
        warn(f"{folder} holds {kept} of its {count} projections")
    if count and span:
        found.angles = AngleList(span / count * numbers[:kept], "deg", str(infos[0]))
    found.pixel_size = length(settings.get("PixelSize"), "µm") or found.pixel_size
    if flats:
        found.flats = lambda: stack(flats).data
        found.flat_places = np.searchsorted(numbers[:kept], list(map(_counter, flats)))
    if darks:
        found.darks = lambda: stack(darks).data
    elif summed:
        found.darks = partial(_mean_dark, summed[0], settings.get("DARK_N"))
    return found


def _counter(file: Path) -> int:
    return int(re.findall(r"\d+", file.stem)[-1])


def _settings(path: Path) -> dict[str, float]:
    settings = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        key, _, value = (part.strip() for part in line.partition("="))
        if key in ("TOMO_N", "ScanRange", "DARK_N", "PixelSize") and value:
            if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value):
                raise BadFileError(f"{path}, line {number}: {value[:40]!r} is not a number")
            settings[key] = float(value)
    return settings


def _mean_dark(path: Path, count: float | None) -> Frames:
    with _opened(path) as file:
        frames = float(_header(file).get("no_summed", count or 0))
    if frames < 1:
        raise BadFileError(
            f"{path} is a sum of darks, and no .info file gives their number as DARK_N: "
            "give their mean with --darks"
        )
    return Converted(read_edf(path).data, "f4", lambda values: values / frames)


READER = Reader(
    "EDF",
    (".edf",),
    lambda head: head.lstrip().startswith(b"{") and re.search(rb"(?i)dim_1\s*=", head) is not None,
    read_edf,
    in_folders=True,
    open_folder=read_scan_folder,
)
