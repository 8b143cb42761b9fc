"""The NXtomo layout of NeXus."""

import posixpath
from functools import partial

import numpy as np

from fastkr._checks import warn
from fastkr.io.angles.lists import unit_in
from fastkr.io.contents import Contents
from fastkr.io.names import listing
from fastkr.io.readers.archive import sort_by_key
from fastkr.io.readers.hdf5 import Hdf5, text_of

_ALIGNMENT = -1  # in image_key_control: a frame that image_key calls a projection
_SQUARE = np.cos(np.radians(10))  # a detector's axis nearer than this to a line lies along it


def read(file: Hdf5, name: str | None) -> Contents | None:
    entries = [
        posixpath.dirname(path)
        for path in file.tree
        if posixpath.basename(path) == "definition" and file.text(path).lower() == "nxtomo"
    ]
    for entry in entries:
        data = file.first(entry, "instrument/detector/data", "data/data")
        if data and name in (None, entry, data, f"{entry}/data/data"):
            found = _entry(file, entry, data)
            if name is None and len(entries) > 1:
                found.notes.append(f"entry: {entry}, of {listing(entries)}; see --dataset")
            return found
    return None


def _entry(file: Hdf5, entry: str, data: str) -> Contents:
    found = Contents("NXtomo", file.frames(data), knows_axes=True, growing=file.growing)
    if angles := file.first(entry, "sample/rotation_angle", "data/rotation_angle"):
        found.angles = partial(file.angles, angles)
    if name := file.first(entry, "instrument/detector/image_key", "data/image_key"):
        keys = file.frames(name).read().ravel()
        if control := file.first(entry, "instrument/detector/image_key_control"):
            aligning = file.frames(control).read().ravel() == _ALIGNMENT
            keys = np.where(aligning, float(_ALIGNMENT), keys)
        sort_by_key(found, keys)
    found.pixel_size = file.length(entry, "sample/x_pixel_size", "instrument/detector/x_pixel_size")
    found.energy = file.length(
        entry,
        "instrument/beam/incident_energy",
        "beam/incident_energy",
        "instrument/monochromator/energy",
    )
    found.propagation = file.length(
        entry, "sample/propagation_distance", "instrument/detector/distance"
    )
    found.flipped = _flips(file, entry)
    return found


def _flips(file: Hdf5, entry: str) -> tuple[bool, bool]:
    """Whether the rows, and the columns, are stored in reverse."""
    detector = f"{entry}/instrument/detector"
    if not (turns := _turns(file, f"{detector}/transformations")):
        rows, columns = (file.text(f"{detector}/{axis}_flipped").lower() for axis in "yx")
        return rows in ("true", "1", "1.0"), columns in ("true", "1", "1.0")
    # NeXus has x across the beam and y up. Before its version 2, ESRF's writer had y and z.
    attributes = file.get(entry).attrs
    is_old = text_of(attributes.get("version", "")).startswith("1.")
    system = text_of(attributes.get("NeXus_Coordinate_System", "ESRF" if is_old else "McStas"))
    up, across = (1, 0) if system.lower() == "mcstas" else (2, 1)
    diagonal = np.diag(np.linalg.multi_dot([np.eye(3), *turns]))[[up, across]]
    if np.abs(diagonal).min() < _SQUARE:
        warn(f"{file.path}:{detector} is turned by other than a flip, and is read as stored")
        return False, False
    return bool(diagonal[0] < 0), bool(diagonal[1] < 0)


def _turns(file: Hdf5, group: str) -> list[np.ndarray]:
    """The matrices of the rotations, each after those that it depends on."""
    from scipy.spatial.transform import Rotation

    members = file.get(group)
    items = {name: file.get(f"{group}/{name}") for name in (() if members is None else members)}
    attributes = {name: item.attrs for name, item in items.items() if item is not None}

    def depth(name: str) -> int:
        chain = []
        while name in attributes and name not in chain:
            chain.append(name)
            name = posixpath.basename(text_of(attributes[name].get("depends_on", "")))
        return len(chain)

    turns = []
    for name in sorted(attributes, key=depth):
        stated, angle = attributes[name], file.number(f"{group}/{name}")
        vector = np.ravel(stated.get("vector", 0)).astype(float)
        if text_of(stated.get("transformation_type", "")) == "rotation" and vector.any():
            if unit_in(text_of(stated.get("units", ""))) != "rad":
                angle = np.radians(angle or 0)
            axis = vector / np.linalg.norm(vector)
            turns.append(Rotation.from_rotvec((angle or 0) * axis).as_matrix())
    return turns
