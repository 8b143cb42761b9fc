"""Waygate (GE Phoenix): NAME.pca, and NAME00001.tif onwards."""

import math
from pathlib import Path

from fastkr.io.contents import Contents
from fastkr.io.scanners.description import Scanner, middle, unmodelled
from fastkr.io.scanners.header import Header
from fastkr.io.scanners.images import Images, add_white_level

# Each of these is above its limit in a scan that is not one circle on one detector.
_UNMODELLED = (
    ("Helixscan/Active", 0, "a helix"),
    ("Trajectory/Active", 0, "a free trajectory"),
    ("Multiscan/Active", 0, "stacked scans"),
    ("VSensor/NumTiles", 1, "a tiled scan"),
    ("Geometry/Tilt", 0, "a tilted axis"),
)


def read(path: Path) -> Contents:
    header = Header.of_lines(path)
    for key, limit, what in _UNMODELLED:
        if abs(value := header.number(key, 0)) > limit:
            raise unmodelled(path, what, f"{key} is {value:g}")
    images = Images(path, [path.stem], 1, header.count("CT/NumberImages"))
    images.check_size(header.number("Image/DimY", 0), header.number("Image/DimX", 0))
    geometry = header.section("Geometry")
    to_axis, to_detector = geometry.positive("FOD"), geometry.positive("FDD")
    voxel, offset = geometry.positive("VoxelSizeX"), geometry.number("CalibValue", 0)
    foot = geometry.number("cx", middle(images.columns)), geometry.number("cy", middle(images.rows))
    longer = math.hypot(1, offset * voxel / to_axis)  # the stage has moved the axis to one side
    scanner = Scanner(
        pitch=voxel * to_detector / to_axis,
        distances=(longer * to_axis, longer * to_detector),
        center=foot[0] + offset if offset else None,
        center_row=foot[1],
        foot=foot,
        aspect=geometry.positive("VoxelSizeY", voxel) / voxel,
    )
    degrees = header.number("CT/RotationSector") / images.count * images.views
    found = images.scan("Waygate", scanner, degrees)
    if roll := geometry.number("DetectorRot", 0):
        found.notes.append(f"not used: DetectorRot = {roll:g}, whose unit and sign are unknown")
    add_white_level(found, header.number("Image/FreeRay", 0), "FreeRay")
    return found
