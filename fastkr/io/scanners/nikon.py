"""Nikon (X-Tek): NAME.xtekct, and NAME_0001.tif onwards. The signs are those of CIL's reader."""

import math
from pathlib import Path

from fastkr.io.contents import Contents
from fastkr.io.frames import BadFileError
from fastkr.io.scanners.description import Scanner, check_tilt, middle, unmodelled
from fastkr.io.scanners.header import Header, by_view
from fastkr.io.scanners.images import Images, add_white_level, beside, last_part
from fastkr.io.units import in_metres


def read(path: Path) -> Contents:
    whole = Header.of_lines(path)
    if path.suffix.lower() == ".xtekhelixct" or "xtekhelixct" in whole.sections:
        raise unmodelled(path, "a helix", "XTekHelixCT")
    header = whole.section("XTekCT")
    check_tilt(path, "a tilted axis", header.number("ObjectTilt", 0))
    prefixes = [header.text(key) + header.text("InputSeparator") for key in ("InputName", "Name")]
    prefixes = [prefix for prefix in prefixes if prefix != header.text("InputSeparator")]
    images = Images(path, [*prefixes, path.stem], 1, header.count("Projections"), _folder(header))
    images.check_size(header.number("DetectorPixelsY", 0), header.number("DetectorPixelsX", 0))
    # A centre of 0 was not measured. Nikon's software saves the one it found in a second file.
    later = beside(path, f"{path.stem}_recon.xtekct")
    measured = Header.of_lines(later).section("XTekCT") if later else header
    scanner = _scanner(header, header if any(_axis(header, 1, 1)) else measured, images)
    degrees = header.number("InitialAngle", 0) + header.number("AngularStep") * images.views
    if table := whole.flag("AngleFile_Use") and _angle_file(path):
        degrees = by_view(table, 1, images.views + 1)[:, 0]
    found = images.scan("Nikon", scanner, -degrees)
    add_white_level(found, header.number("WhiteLevel", 0), "WhiteLevel")
    return found


def _folder(header: Header) -> Path:
    name = header.text("InputFolderName")
    if ".." in name.replace("\\", "/").split("/"):
        raise BadFileError(f"{header.path}: InputFolderName {name[:80]!r} is outside its folder")
    folder = beside(header.path, last_part(name))
    return folder if folder and folder.is_dir() else header.path.parent


def _angle_file(path: Path) -> Path:
    names = (f"{path.stem}.ang", f"{path.stem}_ctdata.txt", "_ctdata.txt")
    if (table := beside(path, *names)) is None:
        raise BadFileError(f"{path} says AngleFile_Use, but {names[0]} is missing")
    return table


def _axis(header: Header, magnification: float, height: float) -> tuple[float, float]:
    """The offset of the axis's shadow on the detector, and its roll. The keys are new or old."""
    top, bottom = (header.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    offset = magnification * header.number("ObjectOffsetX", 0) or (top + bottom) / 2
    return offset, math.radians(header.number("ObjectRoll", 0)) or math.atan(
        (bottom - top) / height
    )


def _scanner(header: Header, measured: Header, images: Images) -> Scanner:
    if (unit := in_metres(1000, header.text("Units") or "mm")) is None:
        raise BadFileError(f"{header.path}: Units is {header.text('Units')[:40]!r}, not a length")
    to_axis, to_detector = header.positive("SrcToObject"), header.positive("SrcToDetector")
    width = header.positive("DetectorPixelSizeX")
    height = header.positive("DetectorPixelSizeY", width)
    offset, roll = _axis(measured, to_detector / to_axis, images.rows * height)
    tilt = math.radians(header.number("ObjectTilt", 0))
    drop = to_detector * math.tan(tilt)
    column = middle(images.columns) - header.number("DetectorOffsetX", 0) / width
    row = middle(images.rows) + header.number("DetectorOffsetY", 0) / height
    longer = unit * math.hypot(1, offset / to_detector)
    return Scanner(
        pitch=unit * width,
        distances=(longer * to_axis * math.cos(tilt), longer * to_detector / math.cos(tilt)),
        center=column + (offset + drop * math.tan(roll)) / width if offset else None,
        center_row=row + drop / height,
        foot=(column, row),
        roll=roll,
        aspect=height / width,
    )
