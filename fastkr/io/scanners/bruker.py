"""Bruker SkyScan: PREFIX.log, PREFIX0000.tif onwards, and the drift in PREFIX_TS.csv."""

import re
from pathlib import Path

from fastkr._checks import warn
from fastkr.io.contents import Contents
from fastkr.io.frames import BadFileError
from fastkr.io.scanners.description import Scanner, middle, unmodelled
from fastkr.io.scanners.header import Header, by_view, text_of
from fastkr.io.scanners.images import Images, add_white_level, beside

_SENSES = {"cc": 1, "ccw": 1, "": 1, "cw": -1}
_ROUNDED_PIXEL = 0.005  # µm: some models log the image's pixel to two decimals
_ROUNDED_STEP = 0.0005  # degrees


def is_log(path: Path) -> bool:
    """Other programs write .log files too."""
    try:
        return re.search(r"(?i)sky ?scan|object\s+to\s+source", text_of(path)) is not None
    except (OSError, ValueError):
        return False


def read(path: Path) -> Contents:
    whole = Header.of_lines(path)
    header = whole.section("Acquisition")
    _refuse_unmodelled(header)
    prefix, count = header.text("Filename Prefix"), header.count("Number Of Files")
    images = Images(path, [prefix, path.stem], 0, count)
    images.check_size(header.number("Number Of Rows", 0), header.number("Number Of Columns", 0))
    if (sense := _SENSES.get(header.text("Rotation Direction").lower())) is None:
        raise BadFileError(f"{path}: Rotation Direction is neither CC nor CW")
    step = header.positive("Rotation Step (deg)")
    if abs(360 / (count - 1) - step) < _ROUNDED_STEP:
        step = 360 / (count - 1)
    degrees = images.drop_repeat(sense * step * images.views)
    to_axis = header.positive("Object to Source (mm)")
    to_detector = header.positive("Camera to Source (mm)")
    if not (
        binning := re.fullmatch(r"(?i)([1-9]\d?)(\s*[x×]\s*\d+)?|", header.text("Camera binning"))
    ):
        raise BadFileError(f"{path}: Camera binning is not like 2x2")
    factor = int(binning[1] or 1)
    by_camera = whole.number("Camera Pixel Size (um)", 0) * factor * to_axis / to_detector
    voxel = header.positive(
        "Image Pixel Size (um)", by_camera if binning[1] and by_camera else None
    )
    if voxel == round(voxel, 2) and abs(by_camera - voxel) <= _ROUNDED_PIXEL:
        voxel = by_camera
    if not header.has("Optical Axis (line)"):
        warn(
            f"{path} lacks Optical Axis (line), so the central ray is taken to meet the middle row"
        )
    drift = beside(path, f"{prefix}_TS.csv", f"{path.stem}_TS.csv")
    scanner = Scanner(
        pitch=voxel / 1000 * to_detector / to_axis,
        distances=(to_axis, to_detector),
        center=None,  # Postalignment's sign and unit are unknown
        # Lines count from the bottom, as NRecon's sections do.
        center_row=images.rows - 1 - header.number("Optical Axis (line)", middle(images.rows)),
        shifts=-by_view(drift, 2, images.views) / factor if drift else None,
    )
    found = images.scan("Bruker SkyScan", scanner, degrees)
    if header.flag("Flat Field Correction", True):
        bits = min(header.count("Depth (bits)", 8 * images.frames.dtype.itemsize), 32)
        add_white_level(found, 2.0**bits - 1, f"the depth of {bits} bits")
    return found


def _refuse_unmodelled(header: Header) -> None:
    path, trajectory = header.path, header.text("Scanning Trajectory")
    if re.search(r"(?i)spiral|heli", trajectory):
        raise unmodelled(path, "a helix", f"Scanning Trajectory is {trajectory}")
    if (tiles := header.number(key := "Number Of Horizontal Offset Positions", 1)) > 1:
        raise unmodelled(path, "a tiled scan", f"{key} is {tiles:g}")
    # One part of a stack is a circle, and is read where its own log is named.
    if (parts := header.number(key := "Number of connected scans", 1)) > 1 and not is_part(path):
        raise unmodelled(path, "stacked scans", f"{key} is {parts:g}")


def is_part(path: Path) -> bool:
    return re.search(r"~\d+_?$", path.stem) is not None
