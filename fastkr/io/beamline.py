"""The HDF5 layouts of beamlines: Data Exchange and NXtomo."""

import posixpath
from functools import partial

import numpy as np

from fastkr.io.archive import sort_by_key
from fastkr.io.frames import Frames, Gathered
from fastkr.io.hdf5 import Hdf5, has_signature, text_of
from fastkr.io.names import listing
from fastkr.io.reader import AngleList, Contents, Reader

_ALIGNMENT = -1  # in image_key_control: a frame that image_key calls a projection


class Beamline(Hdf5):
    """An HDF5 file that may follow a standard."""

    def contents(self, dataset: str | None) -> Contents:
        name = None if dataset is None else posixpath.join("/", dataset).rstrip("/")
        exchange = (name or "/exchange").removesuffix("/data")
        if posixpath.basename(exchange).startswith("exchange") and self.holds(f"{exchange}/data"):
            return self._data_exchange(exchange)
        entries = [
            posixpath.dirname(path)
            for path, item in self.tree.items()
            if posixpath.basename(path) == "definition"
            and isinstance(item, self.h5py.Dataset)
            and text_of(item[()]).lower() == "nxtomo"
        ]
        for entry in entries:
            data = self._first(entry, "instrument/detector/data", "data/data")
            if data and name in (None, entry, data, f"{entry}/data/data"):
                found = self._nxtomo(entry, data)
                if name is None and len(entries) > 1:
                    found.notes.append(f"entry: {entry}, of {listing(entries)}; see --dataset")
                return found
        return super().contents(name)

    def _first(self, group: str, *names: str) -> str | None:
        paths = (posixpath.join(group, name) for name in names)
        return next((path for path in paths if self.holds(path)), None)

    def _data_exchange(self, group: str) -> Contents:
        def reference(name: str) -> Frames | None:
            item = self.get(path := f"{group}/{name}")
            return self.frames(path) if self.holds(path) and (item is None or item.size) else None

        def flats() -> list[tuple[Frames, int]]:
            places = (
                ("data_white_pre", 0),
                ("data_white", -1),
                ("data_white_post", len(found.data)),
            )
            return [(frames, place) for name, place in places if (frames := reference(name))]

        def joined() -> Frames | None:
            return (
                Gathered.joined(f"{self.path}:{group}", [f for f, _ in flats()])
                if flats()
                else None
            )

        def places() -> np.ndarray | None:
            known = np.concatenate([np.full(len(frames), place) for frames, place in flats()])
            return known if known.min() >= 0 else None

        def angles() -> AngleList | None:
            return self.angles(f"{group}/theta") if reference("theta") else None

        found = Contents("Data Exchange", self.frames(f"{group}/data"), assumes_half_turn=True)
        found.flats, found.darks = joined, partial(reference, "data_dark")
        found.flat_places, found.angles = places, angles
        axes = text_of(self.file[f"{group}/data"].attrs.get("axes", "")).lower()
        found.axes = axes if {"theta", "x"} <= set(axes.split(":")) <= {"theta", "y", "x"} else None
        found.pixel_size = self._length(
            "/measurement/instrument",
            "detection_system/objective/resolution",
            "detector/actual_pixel_size_x",
            "detector/x_actual_pixel_size",
        )
        return found

    def _nxtomo(self, entry: str, data: str) -> Contents:
        found = Contents("NXtomo", self.frames(data))
        if angles := self._first(entry, "sample/rotation_angle", "data/rotation_angle"):
            found.angles = partial(self.angles, angles)
        if name := self._first(entry, "instrument/detector/image_key", "data/image_key"):
            keys = self.frames(name).read().ravel()
            if control := self._first(entry, "instrument/detector/image_key_control"):
                aligning = self.frames(control).read().ravel() == _ALIGNMENT
                keys = np.where(aligning, float(_ALIGNMENT), keys)
            sort_by_key(found, keys)
        found.pixel_size = self._length(
            entry, "sample/x_pixel_size", "instrument/detector/x_pixel_size"
        )
        return found

    def _length(self, group: str, *names: str) -> tuple[float, str] | None:
        """The first of these that is a positive number. Real files hold anything here."""
        for path in (posixpath.join(group, name) for name in names):
            item = self.get(path)
            if isinstance(item, self.h5py.Dataset) and item.dtype.kind in "iuf" and item.size:
                value = float(np.ravel(item[()])[0])
                if 0 < value < np.inf:
                    return value, self.unit_of(path) or ""
        return None


READER = Reader(
    "HDF5",
    (".h5", ".hdf5", ".hdf", ".nxs", ".nx"),
    lambda head: has_signature(head) and not head.startswith(b"MATLAB"),
    Beamline,
)
