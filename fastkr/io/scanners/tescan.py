"""TESCAN (XRE) and FleX-ray: a file of settings, scan_000000.tif onwards, and the darks and flats
di*.tif and io*.tif.
"""

import re
from functools import partial
from pathlib import Path

import numpy as np

from fastkr.io.contents import Contents
from fastkr.io.frames import BadFileError, Frames
from fastkr.io.scanners.description import Scanner, middle, unmodelled
from fastkr.io.scanners.header import Header
from fastkr.io.scanners.images import Images, numbered, stack

_FLEX_RAY_MIDDLE_ROW = 767  # of the whole detector, before binning
_FLEX_RAY_ROWS = 1536


def rank(path: Path) -> int:
    """A scan may have three files of settings, and the lowest says most."""
    name = path.name.lower()
    return 0 if "acquisition" in name else 2 if "data" in name else 1


def read(path: Path) -> Contents:
    header = Header.of_lines(path)
    if "ct-parametersin" in header.sections:
        header = header.section("CT-parameters IN")
    kind = header.text("scan type")
    for word, what in (("heli", "a helix"), ("stack", "stacked scans"), ("tile", "a tiled scan")):
        if word in kind.lower():
            raise unmodelled(path, what, f"the scan type is {kind}")
    count = header.count("total projections") if header.has("total projections") else None
    if header.has("# projections"):  # which leaves out a last view that repeats the first
        count = header.count("# projections")
        count += count in numbered(path.parent, "scan")
    images = Images(path, [header.text("basename"), "scan"], 0, count)
    images.check_size(header.number("Rows", 0), header.number("Columns", 0))
    to_axis, to_detector = header.positive("SOD"), header.positive("SDD")
    keys = ("Binned pixelsize (mm)", "Binned pixel size", "Pixel size")
    if rank(path) == 0 or not header.has("Voxel size"):
        pitch = header.positive(next(filter(header.has, keys), keys[rank(path)]))
    else:  # the scan settings alone have it in micrometres
        unit = 1e-3 if rank(path) == 1 else 1.0
        pitch = unit * header.positive("Voxel size") * to_detector / to_axis
    center = header.number("COR", 0)
    scanner = Scanner(
        pitch=pitch,
        distances=(to_axis, to_detector),
        center=center if 0 < center < images.columns else None,
        center_row=_central_row(header, images),
    )
    start = header.number("CT start angle", header.number("Start angle", 0))
    span = header.number("CT stop angle" if rank(path) == 0 else "Last angle") - start
    steps = images.count - 1 + (abs(span) == 360 and _ends_a_step_short(images.frames))
    degrees = images.drop_repeat(start + span / steps * images.views)
    found = images.scan("TESCAN", scanner, degrees)
    flats, darks = (list(numbered(path.parent, prefix).values()) for prefix in ("io", "di"))
    found.flats, found.darks = (
        partial(stack, files) if files else None for files in (flats, darks)
    )
    return found


def _central_row(header: Header, images: Images) -> float:
    """FleX-ray's region of interest moves it. The motors would need a calibration."""
    if not (text := header.text("ROI (LTRB)")):
        return middle(images.rows)
    if len(edges := [int(edge) for edge in re.findall(r"\d+", text)]) != 4:
        raise BadFileError(f"{header.path}: ROI (LTRB) is {text[:40]!r}, not four numbers")
    _, top, _, bottom = edges
    factor = (bottom - top + 1) / images.rows
    if factor < 1 or not top < _FLEX_RAY_MIDDLE_ROW < bottom < _FLEX_RAY_ROWS:
        return middle(images.rows)  # another detector
    return middle(images.rows) + (_FLEX_RAY_MIDDLE_ROW - (top + bottom) // 2) / factor


def _ends_a_step_short(frames: Frames) -> bool:
    """Whether the last view of a turn differs from the first as neighbours do. No file says."""
    ends = [frames.read(slice(i, i + 1 or None))[0].astype(np.float32) for i in (0, 1, -2, -1)]
    first, second, before_last, last = (view / (view.mean() or 1) for view in ends)

    def apart(one: np.ndarray, other: np.ndarray) -> float:
        return float(np.mean((one - other) ** 2))

    one_step = (apart(first, second) + apart(before_last, last)) / 2
    two_steps = (apart(last, second) + apart(before_last, first)) / 2
    return abs(apart(last, first) - one_step) < (two_steps - one_step) / 2
