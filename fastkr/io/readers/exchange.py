"""The Data Exchange layout of HDF5, with what APS's tomoscan adds to it."""

import posixpath
from functools import cached_property

import numpy as np

from fastkr.io.contents import AngleList, Contents
from fastkr.io.frames import LONGEST_SIDE, BadFileError, Frames, Gathered, Reordered, constant
from fastkr.io.readers.hdf5 import Hdf5, text_of
from fastkr.io.readers.hdf5_storage import is_blank

_SETTINGS = "/process/acquisition"
_DESTINATIONS = "/defaults/HDF5FrameLocation"  # areaDetector's log of where each frame went
_STEMS = {"flat": "data_white", "dark": "data_dark"}
_INSTRUMENT = "/measurement/instrument"
_ALS_DISTANCE = f"{_INSTRUMENT}/camera_motor_stack/setup/camera_distance"
_MOST_MILLIMETRES = 0.1  # of a pixel with no unit: no camera's is as few micrometres


def read(file: Hdf5, name: str | None) -> Contents | None:
    group = (name or "/exchange").removesuffix("/data")
    if not posixpath.basename(group).startswith("exchange") or not file.holds(f"{group}/data"):
        return None
    exchange = Exchange(file, group)
    found = Contents("Data Exchange", exchange.data, axes=exchange.axes, knows_axes=True)
    found.flats = lambda: exchange.references("flat") or exchange.stated("flat", found.notes)
    found.darks = lambda: exchange.darks(found.notes)
    found.flat_places, found.angles = exchange.flat_places, exchange.angles
    found.assumes_half_turn = True
    found.pixel_size = file.length(
        _INSTRUMENT,
        "detection_system/objective/resolution",
        "detector/actual_pixel_size_x",
        "detector/x_actual_pixel_size",
    )
    found.energy = file.length(_INSTRUMENT, "monochromator/energy")
    found.propagation = file.length(
        _INSTRUMENT,
        "sample/detector_distance",
        "camera_motor_stack/setup/camera_distance",
        "detector_motor_stack/setup/z",
    )
    if found.pixel_size is None:
        _add_als_lengths(found, file)
    return found


def _add_als_lengths(found: Contents, file: Hdf5) -> None:
    """At ALS the detector's pixel is that in the object, and lengths are in mm with no unit.
    Beside an objective's magnification it is the camera's own, as at APS.
    """
    objectives = ("objective/magnification", "detection_system/objective/magnification")
    if file.length(_INSTRUMENT, *objectives, "objective/resolution"):
        return
    found.pixel_size = size = file.length(_INSTRUMENT, "detector/pixel_size")
    if size and not size[1] and size[0] < _MOST_MILLIMETRES:
        found.pixel_size = size[0], "mm"
        found.notes.append("lengths with no unit are taken as mm, as at ALS")
        if (distance := file.number(_ALS_DISTANCE, 1) or 0) > 0:  # the entry that ALS itself uses
            found.propagation = distance, file.unit_of(_ALS_DISTANCE) or "mm"


class Exchange:
    def __init__(self, file: Hdf5, group: str) -> None:
        self.file, self.group = file, group

    @cached_property
    def data(self) -> Frames:
        return self.file.frames(f"{self.group}/data")

    @cached_property
    def axes(self) -> str | None:
        data = self.file.get(f"{self.group}/data")
        axes = "" if data is None else text_of(data.attrs.get("axes", "")).lower()
        return axes if {"theta", "x"} <= set(axes.split(":")) <= {"theta", "y", "x"} else None

    def _frames_first(self, frames: Frames) -> Frames:
        """Swap the axis of frames with the first, or back."""
        order = [0, 1, 2]
        if self.axes and frames.stored_axes == len(names := self.axes.split(":")) == 3:
            order[0], order[names.index("theta")] = names.index("theta"), 0
        return frames if order == [0, 1, 2] else Reordered(frames, order)

    def _has(self, name: str) -> bool:
        item = self.file.get(path := f"{self.group}/{name}")
        return self.file.holds(path) if item is None else not is_blank(item)

    def _parts(self, role: str) -> dict[str, Frames]:
        return {
            when: self._frames_first(self.file.frames(f"{self.group}/{_STEMS[role]}{when}"))
            for when in ("_pre", "", "_post")
            if self._has(_STEMS[role] + when)
        }

    def references(self, role: str) -> Frames | None:
        if not (parts := list(self._parts(role).values())):
            return None
        return self._frames_first(Gathered.joined(parts[0].name, parts))

    def darks(self, notes: list[str]) -> Frames | None:
        darks = self.references("dark")
        if darks is None or (len(darks) == 1 and not darks.read().any()):  # a placeholder
            return self.stated("dark", notes) or darks
        return darks

    def stated(self, role: str, notes: list[str]) -> Frames | None:
        """The one value that stands for frames that were not taken."""
        value = self.file.number(name := f"{_SETTINGS}/{role}_fields/{role}_field_value")
        if not value:
            return None
        notes.append(f"{role}: {value:g} everywhere, from {name}")
        views = self._frames_first(self.data)
        shape = views.shape[1:] if views.stored_axes == 3 else views.shape[2:]
        frame = constant(f"{self.file.path}:{name}", value, (1, *shape))
        return self._frames_first(frame)

    def flat_places(self) -> np.ndarray | None:
        parts = self._parts("flat")
        if parts and "" not in parts:
            places = {"_pre": 0, "_post": len(self._frames_first(self.data))}
            return np.concatenate([np.full(len(part), places[w]) for w, part in parts.items()])
        if (log := self.file.get(_DESTINATIONS)) is None:
            return None
        went = np.array([posixpath.basename(text_of(entry)) for entry in log[()]])
        return np.cumsum(went == "data")[went == "data_white"]

    def angles(self) -> AngleList | None:
        if self._has("theta"):
            return self.file.angles(f"{self.group}/theta")
        start, step, count = (
            self.file.number(f"{_SETTINGS}/rotation/{name}")
            for name in ("rotation_start", "rotation_step", "num_angles")
        )
        if not step:
            return None
        source = f"{self.file.path}:{_SETTINGS}/rotation"
        if not 0 <= (count or 0) <= LONGEST_SIDE:
            raise BadFileError(f"{source}/num_angles is {count:.0f}, which no scan has")
        # A count that differs from the views' means lost frames, and is refused.
        steps = np.arange(int(count or len(self._frames_first(self.data))))
        return AngleList((start or 0.0) + step * steps, "deg", source)
