"""Files of named arrays: which array is which part of the scan."""

import math
import posixpath
from abc import ABC, abstractmethod
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from fastkr.io.angles.lists import unit_in
from fastkr.io.contents import AngleList, Contents, now
from fastkr.io.frames import LONGEST_SIDE, BadFileError, Frames, Gathered, is_series
from fastkr.io.names import listing, moment_of, role_of

_IMAGE_KEYS = {"data": 0, "flat": 1, "dark": 2}


class Archive(ABC):
    """An HDF5, .npz or .mat file."""

    format: str

    def __init__(self, path: Path) -> None:
        self.path = path
        self.growing = False  # being written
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

    def is_written(self, name: str) -> bool:
        return True

    def unit_of(self, name: str) -> str | None:
        return unit_in(posixpath.basename(name).replace("_", " "))

    def angles(self, name: str) -> AngleList:
        """A list, or a table with a row for each time of a series."""
        stored = self.frames(name)
        if _axes(stored.shape) > 2 or math.prod(stored.shape) > LONGEST_SIDE:
            raise BadFileError(f"{stored.name} is not a list of angles: it has several columns")
        return AngleList(stored.read().squeeze(), self.unit_of(name), stored.name)

    def contents(self, dataset: str | None) -> Contents:
        """Tell the parts apart by their names and shapes."""
        name = dataset or self.likeliest_data()
        if not self.holds(name):
            raise BadFileError(
                f"{self.path} has no dataset {name!r}; it has {listing(self._images())}"
            )
        found = Contents(self.format, self.frames(name), growing=self.growing)
        sizes = found.data.shape[3 - found.data.stored_axes :]
        keys = self._nearest("key", name, sizes[:1])
        found.angles = partial(self._likeliest_angles, name, (*sizes, found.data.series or 0))
        if keys:
            sort_by_key(found, self.frames(keys).read().ravel())
        else:
            flats, darks = (self._companions(role, name) for role in ("flat", "dark"))
            found.flats, found.darks = (partial(self._joined, names) for names in (flats, darks))
            found.flat_places = partial(self._flat_places, flats, len(found.data))
        found.notes.append(f"projections: {name}")
        return found

    def references(self, role: str) -> Frames:
        """The flats or darks of a file given for them: those marked so, or else its images."""
        marked = self._joined(self._companions(role, ""))
        return marked or self.contents(None).references(role, None, self.path)

    def _companions(self, role: str, data: str) -> list[str]:
        """The flats or darks nearest to `data`: one array, or those from before and after it."""
        if (nearest := self._nearest(role, data, None)) is None:
            return []
        timed = [
            name
            for name in self._images()
            if _role(name) == role and moment_of(name) and self.is_written(name)
            if self.shapes[name][-1] == self.shapes[nearest][-1]
        ]
        return (
            sorted(timed, key=lambda n: moment_of(n) == "after") if nearest in timed else [nearest]
        )

    def _joined(self, names: list[str]) -> Frames | None:
        return Gathered.joined(self.path, list(map(self.frames, names))) if names else None

    def _flat_places(self, names: list[str], views: int) -> np.ndarray | None:
        if not all(map(moment_of, names)):
            return None
        places = [views * (moment_of(name) == "after") for name in names]
        return np.repeat(places, [len(self.frames(name)) for name in names])

    def _likeliest_angles(self, data: str, lengths: tuple[int, ...]) -> AngleList | None:
        name = self._nearest("angles", data, lengths) or self._nearest("angles", data, None)
        return self.angles(name) if name else None

    def _images(self) -> list[str]:
        return [name for name, shape in self.shapes.items() if _axes(shape) >= 2]

    def likeliest_data(self) -> str:
        every = [name for name in self._images() if _role(name) in ("data", None)]
        names = [name for name in every if _role(name) == "data"] or every
        if not names:
            raise BadFileError(
                f"{self.path} holds no sinogram or stack; its arrays are {listing(self.shapes)}"
            )
        names.sort(key=lambda name: -math.prod(self.shapes[name]))
        if _axes(self.shapes[names[0]]) > 3:  # such as maps of spectra
            possible = [n for n in every if _axes(self.shapes[n]) <= 3 or is_series(self.shapes[n])]
            if possible not in ([], names[:1]):
                raise BadFileError(
                    f"{self.path} holds several kinds of data. These could be scans: "
                    f"{listing((f'{name} {self.shapes[name]}' for name in possible), 12)}: "
                    "name one with --dataset"
                )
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
                views = self.shapes.get(data)
                return _axes(shape) >= 2 if views is None else _may_match(shape, views)
            if is_series(views := self.shapes.get(data, ())) and shape == views[:2]:
                return role == "angles"
            return 1 < size == max(shape, default=0) and (lengths is None or size in lengths)

        def closeness(name: str) -> tuple[bool, int]:
            turns = role == "angles" and bool(np.ptp(self.frames(name).read()) > 0)
            return turns, posixpath.commonprefix([name, data]).count("/")

        names = [n for n in self.shapes if n != data and _role(n) == role and fits(self.shapes[n])]
        return max(filter(self.is_written, names), key=closeness, default=None)


def _axes(shape: tuple[int, ...]) -> int:
    return sum(size > 1 for size in shape)


def _may_match(reference: tuple[int, ...], views: tuple[int, ...]) -> bool:
    """Whether flats or darks have a side of the projections, however both are laid out."""
    return reference[-1] == views[-1] or (reference[0] == views[0] > 1 and len(reference) > 1)


def _role(name: str) -> str | None:
    """By the array's name or, where that says little, its group's."""
    group, last = posixpath.split(name)
    above = role_of(posixpath.basename(group))
    return above if last in ("data", "value") and above else role_of(last)


def sort_by_key(found: Contents, keys: np.ndarray) -> None:
    """Split the frames by NeXus's image_key, and keep the angles of the projections."""
    frames, listed = found.data, len(keys)
    keys = keys[: len(frames)] if found.growing else keys
    if len(keys) != len(frames):
        raise BadFileError(f"{frames.name} has {len(frames)} frames but {len(keys)} image keys")
    projections = _keyed(frames, keys, "data")
    found.data, found.has_views = projections or frames, projections is not None
    found.knows_axes = True
    found.flats, found.darks = _keyed(frames, keys, "flat"), _keyed(frames, keys, "dark")
    is_view, stored = keys == _IMAGE_KEYS["data"], found.angles
    found.flat_places = np.cumsum(is_view)[keys == _IMAGE_KEYS["flat"]]

    def angles_of_views() -> AngleList | None:
        angles = now(stored)
        if angles is not None and len(keys) <= len(angles.values) <= listed:
            angles.values = angles.values[: len(keys)][is_view]
        return angles

    found.angles = angles_of_views


def _keyed(frames: Frames, keys: np.ndarray, role: str) -> Frames | None:
    picks = [(frames, int(index)) for index in np.flatnonzero(keys == _IMAGE_KEYS[role])]
    return Gathered(frames.name, picks) if picks else None
