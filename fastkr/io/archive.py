"""Files of named arrays: which array is which part of the scan."""

import math
import posixpath
from abc import ABC, abstractmethod
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from fastkr.io.angles import unit_in
from fastkr.io.frames import BadFileError, Frames, Gathered
from fastkr.io.names import listing, role_of
from fastkr.io.reader import AngleList, Contents, now

_IMAGE_KEYS = {"data": 0, "flat": 1, "dark": 2}


class Archive(ABC):
    """An HDF5, .npz or .mat file."""

    format: str

    def __init__(self, path: Path) -> None:
        self.path = path
        self.linked: list[Path] = []  # the other files that it draws on

    @abstractmethod
    def survey(self) -> dict[str, tuple[int, ...]]:
        """The shape of every numeric array, by name."""

    @abstractmethod
    def frames(self, name: str) -> Frames: ...

    @abstractmethod
    def close(self) -> None: ...

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return self.survey()

    def holds(self, name: str) -> bool:
        return name in self.shapes

    def unit_of(self, name: str) -> str | None:
        return unit_in(posixpath.basename(name).replace("_", " "))

    def angles(self, name: str) -> AngleList:
        stored = self.frames(name)
        if math.prod(stored.shape) != max(stored.shape):
            raise BadFileError(f"{stored.name} is not a list of angles: it has several columns")
        return AngleList(stored.read().ravel(), self.unit_of(name), stored.name)

    def contents(self, dataset: str | None) -> Contents:
        """Tell the parts apart by their names and shapes."""
        name = dataset or self.likeliest_data()
        if not self.holds(name):
            raise BadFileError(
                f"{self.path} has no dataset {name!r}; it has {listing(self._images())}"
            )
        found = Contents(self.format, self.frames(name))
        sizes = found.data.shape[3 - found.data.stored_axes :]
        keys = self._nearest("key", name, sizes[:1])
        found.angles = partial(self._likeliest_angles, name, sizes)
        if keys:
            sort_by_key(found, self.frames(keys).read().ravel())
        else:
            flats, darks = (self._nearest(role, name, None) for role in ("flat", "dark"))
            found.flats = partial(self.frames, flats) if flats else None
            found.darks = partial(self.frames, darks) if darks else None
        found.notes.append(f"projections: {name}")
        return found

    def references(self, role: str) -> Frames:
        """The flats or darks of a file given for them: those marked so, or else its images."""
        named = [name for name in self._images() if _role(name) == role]
        if named:
            return self.frames(named[0])
        found = self.contents(None)
        return now(found.flats if role == "flat" else found.darks) or found.data

    def _likeliest_angles(self, data: str, lengths: tuple[int, ...]) -> AngleList | None:
        name = self._nearest("angles", data, lengths) or self._nearest("angles", data, None)
        return self.angles(name) if name else None

    def _images(self) -> list[str]:
        return [name for name, shape in self.shapes.items() if sum(n > 1 for n in shape) >= 2]

    def likeliest_data(self) -> str:
        names = [name for name in self._images() if _role(name) in ("data", None)]
        names = [name for name in names if _role(name) == "data"] or names
        if not names:
            raise BadFileError(
                f"{self.path} holds no sinogram or stack; its arrays are {listing(self.shapes)}"
            )
        names.sort(key=lambda name: -math.prod(self.shapes[name]))
        least = math.prod(self.shapes[names[0]]) / 10
        rivals = [name for name in names if math.prod(self.shapes[name]) > least]
        if len(rivals) > 1:
            raise BadFileError(
                f"{self.path} has several arrays that could be the scan ({listing(rivals)}): "
                "name one with --dataset"
            )
        return names[0]

    def _nearest(self, role: str, data: str, lengths: tuple[int, ...] | None) -> str | None:
        """The array of this role that is closest to `data` in the tree. Lists need a length."""

        def fits(shape: tuple[int, ...]) -> bool:
            size = math.prod(shape)
            if role in ("flat", "dark"):
                return self.shapes.get(data, shape)[-1:] == shape[-1:]
            return 1 < size == max(shape, default=0) and (lengths is None or size in lengths)

        def closeness(name: str) -> tuple[bool, int]:
            turns = role == "angles" and bool(np.ptp(self.frames(name).read()) > 0)
            return turns, posixpath.commonprefix([name, data]).count("/")

        names = [n for n in self.shapes if n != data and _role(n) == role and fits(self.shapes[n])]
        return max(names, key=closeness, default=None)


def _role(name: str) -> str | None:
    """By the array's name or, where that says little, its group's."""
    group, last = posixpath.split(name)
    above = role_of(posixpath.basename(group))
    return above if last in ("data", "value") and above else role_of(last)


def sort_by_key(found: Contents, keys: np.ndarray) -> None:
    """Split the frames by NeXus's image_key, and keep the angles of the projections."""
    frames = found.data
    if len(keys) != len(frames):
        raise BadFileError(f"{frames.name} has {len(frames)} frames but {len(keys)} image keys")
    projections = _keyed(frames, keys, "data")
    if projections is None:
        raise BadFileError(f"{frames.name} has no projections: no image_key is 0")
    found.data = projections
    found.flats, found.darks = _keyed(frames, keys, "flat"), _keyed(frames, keys, "dark")
    is_view, stored = keys == _IMAGE_KEYS["data"], found.angles
    found.flat_places = np.cumsum(is_view)[keys == _IMAGE_KEYS["flat"]]

    def angles_of_views() -> AngleList | None:
        angles = now(stored)
        if angles is not None and len(angles.values) == len(keys):
            angles.values = angles.values[is_view]
        return angles

    found.angles = angles_of_views


def _keyed(frames: Frames, keys: np.ndarray, role: str) -> Frames | None:
    picks = [(frames, int(index)) for index in np.flatnonzero(keys == _IMAGE_KEYS[role])]
    return Gathered(frames.name, picks) if picks else None
