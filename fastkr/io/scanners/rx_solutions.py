"""RX Solutions: unireconstruction.xml, each view's geometry in a CSV file, and Proj/img_00000.tif
onwards. The axis of rotation is y.
"""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from fastkr._checks import warn
from fastkr.io.contents import Contents
from fastkr.io.frames import BadFileError
from fastkr.io.scanners.description import Scanner, check_tilt, middle, unmodelled
from fastkr.io.scanners.header import Header, table_in
from fastkr.io.scanners.images import Images, beside, last_part

_AXIS = np.array([0.0, 1.0, 0.0])
_MOST_STRAY = 1.0  # pixels by which a view may differ from the others in more than a shift
_LEAST_SHIFT = 0.1  # pixels: the file's six digits leave less than this


def read(path: Path) -> Contents:
    header = Header.of_xml(path)
    profile = header.section("conebeam/profile")
    if re.search("(?i)heli|stack", kind := profile.text("acquisition")):
        what = "a helix" if "heli" in kind.lower() else "stacked scans"
        raise unmodelled(path, what, f"the acquisition is {kind}")
    if (turns := profile.number("turns", 1)) > 1:
        raise unmodelled(path, "a helix or stacked scans", f"{turns:g} turns")
    folder, table = beside(path, "Proj"), beside(path, "geom.csv", "geometry.csv")
    images = Images(path, ["img"], 0, profile.count("images"), folder)
    if table:
        scanner, degrees = _measured(table, _points(table, images), images)
    else:
        warn(f"{path} has no geom.csv beside it, so the detector is taken as square and centred")
        to_axis, to_detector = (
            header.positive(f"acquisitioninfo/geometry/{k}") for k in ("sod", "sdd")
        )
        acquired = header.has(key := "volume_acquisition/voxelSize/X")
        pitch = header.positive(key if acquired else "volume/voxelSize/X") * to_detector / to_axis
        scanner = Scanner(pitch, (to_axis, to_detector), None, middle(images.rows))
        degrees = 360 / images.count * images.views
    return images.scan("RX Solutions", scanner, degrees)


def _points(table: Path, images: Images) -> np.ndarray:
    """(views, 4, 3): the source, the detector's middle, and those of its top and right edges."""
    names, numbers = table_in(table, 12, named=True)
    line_of = {last_part(name).lower(): line for line, name in enumerate(names)}
    if all(file.name.lower() in line_of for file in images.files):
        lines = [line_of[file.name.lower()] for file in images.files]
    elif len(names) == images.count and line_of.keys().isdisjoint(f.name for f in images.files):
        lines = list(images.views)  # the images were renamed
    else:
        lacking = next(file.name for file in images.files if file.name.lower() not in line_of)
        raise BadFileError(f"{table} has no line for {lacking}")
    return numbers[lines].reshape(-1, 4, 3)


def _measured(table: Path, points: np.ndarray, images: Images) -> tuple[Scanner, np.ndarray]:
    turns = np.unwrap(np.arctan2(points[:, 0, 0], points[:, 0, 2]))
    # As if the object had turned, and the source stayed on +z.
    level = (points[..., 2] + 1j * points[..., 0]) * np.exp(-1j * turns)[:, None]
    source, centre, top, right = np.stack([level.imag, points[..., 1], level.real], 2).swapaxes(
        0, 1
    )
    steps = np.stack([(right - centre) * 2 / images.columns, (centre - top) * 2 / images.rows], 2)
    usual, radius = np.median(steps, 0), float(np.median(source[:, 2]))
    pitch, row_pitch = np.linalg.norm(usual, axis=0).tolist()
    if not (radius > 0 and abs(np.linalg.det(usual[:2])) > pitch * row_pitch / 2):
        raise BadFileError(f"{table} has no detector that faces the source")
    first = np.array([middle(images.columns), middle(images.rows)])

    def met(direction: np.ndarray) -> np.ndarray:
        """(views, 3): the column and row that a ray meets, and its length."""
        frames = np.concatenate([steps, np.tile(-direction[:, None], (len(steps), 1, 1))], 2)
        return np.asarray(
            np.linalg.solve(frames, (source - centre)[..., None])[..., 0] + [*first, 0]
        )

    central, normal = met(np.array([0.0, 0.0, -1.0])), np.cross(*usual.T)
    (center, center_row, length), foot = (np.median(x, 0).tolist() for x in (central, met(normal)))
    if (climb := np.ptp(source[:, 1])) > _MOST_STRAY * pitch * radius / abs(length):
        raise unmodelled(table, "a helix or stacked scans", f"the source climbs by {climb:.3g} mm")
    scale = np.abs(central[:, 2] / source[:, 2] * radius / length - 1)
    strays = (scale + np.abs(steps - usual).max((1, 2)) / pitch) * first.max()
    if not strays.max() <= _MOST_STRAY:
        view = images.files[int(np.argmax(strays))].name
        raise unmodelled(table, "a path that is no circle", f"{view} is turned or scaled otherwise")
    check_tilt(table, "a tilted axis", math.degrees(math.asin(normal[1] / np.linalg.norm(normal))))
    shadow = np.linalg.solve(np.column_stack([usual, [0, 0, 1]]), _AXIS)
    scanner = Scanner(
        pitch=pitch,
        distances=(radius, length),
        center=center,
        center_row=center_row,
        foot=(foot[0], foot[1]),
        roll=math.atan(shadow[0] * pitch / (shadow[1] * row_pitch)),
        aspect=row_pitch / pitch,
    )
    if np.abs(shifts := central[:, :2] - [center, center_row]).max() > _LEAST_SHIFT:
        scanner = replace(scanner, shifts=shifts)
    # As the turn grows, the source moves along x.
    return scanner, np.sign(usual[0, 0]) * np.degrees(turns)
