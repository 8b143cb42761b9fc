"""A folder with a file for each frame, in any format of single images."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np

from fastkr._checks import warn
from fastkr.io.angles.lists import LIST_SUFFIXES, read_angle_list
from fastkr.io.contents import AngleList, Contents, Later, now
from fastkr.io.frames import BadFileError, Frames, Gathered, reading
from fastkr.io.names import NUMBER, listing, moment_of, role_of
from fastkr.io.readers import headerless, pictures
from fastkr.io.readers.base import Reader
from fastkr.io.readers.numbering import Numbering, channels
from fastkr.io.readers.restarts import as_one_scan

_RECORD_BYTES = 1 << 16  # within which a volume of ours says so
_SINOGRAMS = re.compile(r"(?i)(?<![a-z])sino(gram)?s?(?![a-z])")
_FEWEST_VIEWS = 8  # of a series that is surely no handful of stray images


class Folder:
    """The images in a folder and its subfolders, as series whose names differ only in numbers."""

    def __init__(self, path: Path, readers: Iterable[Reader]) -> None:
        self.path, self.readers = path, list(readers)
        self.by_suffix = {s: r for r in self.readers if r.in_folders for s in r.suffixes}
        self.members = sorted(_members(path, 1))
        self.used: dict[Path, None] = {}
        self.linked: dict[Path, None] = {}  # the files that those draw on
        series = defaultdict(list)
        for file in self.members:
            if file.suffix.lower() in self.by_suffix:
                name = re.sub(NUMBER, "*", file.stem) + file.suffix.lower()
                series[file.parent, name].append(file)
        self.series = {
            parent.relative_to(path) / name: files
            for (parent, name), files in sorted(series.items())
        }
        self._drop_previews()
        if not self.series:
            if bare := [f for f in self.members if f.suffix.lower() in headerless.SUFFIXES]:
                raise BadFileError(f"{bare[0]} has no header: {headerless.FILE_ADVICE}")
            names = [f"no {reader.name} files" for reader in self.readers if reader.in_folders]
            raise BadFileError(f"{path} holds {', '.join(names)}")

    def _drop_previews(self) -> None:
        """PNG, BMP and JPEG files are the scan only if no series in a camera's format could be."""

        def size(pattern: Path) -> int:
            return sum(file.stat().st_size for file in self.series[pattern])

        drawn = [pattern for pattern in self.series if pattern.suffix in pictures.READER.suffixes]
        if drawn and any(
            size(pattern) > max(map(size, drawn))
            or (len(files) >= _FEWEST_VIEWS and _role(pattern, "") == "data")
            for pattern, files in self.series.items()
            if pattern not in drawn and not is_result(files[0])
        ):
            self.series = {p: files for p, files in self.series.items() if p not in drawn}

    def contents(self, wanted: str) -> Contents:
        """Sort the series into projections, flats and darks.

        With `wanted` "flat" or "dark", a folder that holds only those is enough.
        """
        found = self._instruments_own() or self._by_names(wanted)
        found.files = partial(self._inputs, now(found.files) or [])
        return found

    def _instruments_own(self) -> Contents | None:
        for reader in self.readers:
            if reader.open_folder is None:
                continue
            own = [file for file in self.members if file.suffix.lower() in reader.suffixes]
            own = [file for file in own if file.parent == self.path]
            if own and (found := reader.open_folder(self.path, own, self._stack)):
                found.angles = self._angle_list() or found.angles
                return found
        return None

    def _by_names(self, wanted: str) -> Contents:
        having = self._roles(wanted)
        if wanted != "data" and (files := self._files(having[wanted] or having["data"])):
            return self._stack(files)
        if not having["data"]:
            raise BadFileError(f"{self.path} holds no projections, only {listing(self.series)}")
        patterns, joined = self._projections(having["data"])
        pattern = patterns[0]
        numbering = Numbering(self.series[pattern])
        files = joined or numbering.files
        flats, darks = map(self._files, (having["flat"], having["dark"]))
        if numbering.in_doubt:
            warn(
                f"{pattern} has two counters that disagree: the files are in the order of the first"
            )
        _warn_of_gaps(files, None if joined else numbering.counter, flats + darks)
        found = self._stack(files)
        found.knows_axes = len(files) > 1  # a lost file must not pass for swapped axes
        found.flats = partial(self._references, "flat", flats, found)
        found.darks = partial(self._references, "dark", darks, found)
        if len(files) == len(found.data):
            found.flat_places = partial(self._flat_places, files, flats)
        role = "projections"
        if len(found.data) == len(files) > 1 and _SINOGRAMS.search(pattern.stem):
            role, found.axes, found.knows_axes = "sinograms, by their names", "y:theta:x", False
        named = " and then ".join(map(str, patterns))
        found.notes.append(f"{role}: {named}, from {files[0].name} to {files[-1].name}")
        if unused := [other for other in having["data"] if other not in patterns]:
            found.notes.append(f"not used: {listing(unused)}")
        found.angles = self._angle_list()
        if numbering.degrees is not None and len(numbering.degrees) == len(found.data):
            found.frame_angles = AngleList(numbering.degrees, "deg", "the file names")
            found.angles_name_files = True
        return found

    def _angle_list(self) -> Later[AngleList]:
        lists = [file for file in self.members if file.parent == self.path and is_angle_list(file)]
        return partial(read_angle_list, lists[0]) if len(lists) == 1 else None

    def _files(self, patterns: list[Path]) -> list[Path]:
        patterns = sorted(patterns, key=lambda pattern: moment_of(str(pattern)) == "after")
        return [file for pattern in patterns for file in Numbering(self.series[pattern]).files]

    def _roles(self, wanted: str) -> dict[str, list[Path]]:
        series = self.series
        # A start that all the names share is the sample's, whatever words are in it.
        words = zip(*(re.findall(r"[a-zA-Z]*[^a-zA-Z]", p.stem) for p in series), strict=False)
        shared = "".join(same[0] for same in takewhile(lambda same: len(set(same)) == 1, words))
        roles = {pattern: _role(pattern, shared if len(series) > 1 else "") for pattern in series}
        # A sample may be called "white_oak": the longest series is never left without projections.
        if wanted == "data" and "data" not in roles.values():
            longest = max(series, key=lambda pattern: len(series[pattern]))
            if len(series) == 1 or sum(map(len, series.values())) < 2 * len(series[longest]):
                roles[longest] = "data"
        return {role: [p for p in series if roles[p] == role] for role in ("data", "flat", "dark")}

    def _projections(self, patterns: list[Path]) -> tuple[list[Path], list[Path] | None]:
        """The one long series, beside which may be a few stray images or an earlier result.

        If the scan went on in other folders, its series in each, and all their files.
        """
        most = max(len(self.series[pattern]) for pattern in patterns)
        long = [pattern for pattern in patterns if len(self.series[pattern]) > most / 4]
        if len(long) > 1:
            long = [pattern for pattern in long if pattern.name != "slice_*.tif"] or long
        alike = {self.series[p][0].parent: p for p in patterns if p.name == long[0].name}
        if len(alike) > 1 and set(long) <= set(alike.values()):
            files = as_one_scan([self.series[pattern] for pattern in alike.values()], self.path)
            if files:
                return [alike[folder] for folder in dict.fromkeys(f.parent for f in files)], files
        if len(long) > 1:
            raise BadFileError(
                f"{self.path} holds several series of images ({listing(long)}): "
                "give the projections a folder of their own, or put the parts of one scan in "
                "subfolders named part1, part2 and so on"
            )
        return long, None

    def _open(self, file: Path) -> Contents:
        with reading(file):
            found = self.by_suffix[file.suffix.lower()].open(file)
        assert isinstance(found, Contents)
        self.linked.update(dict.fromkeys(now(found.files) or ()))
        return found

    def _parts(self, files: list[Path]) -> list[Contents]:
        """A camera's files mostly have the same header to the byte, and then one is parsed."""
        self.used.update(dict.fromkeys(files))
        parts = [first := self._open(files[0])]
        twin = None if first.choices or first.files else first.data.twins()
        for file in files[1:]:
            if twin and (data := twin(file)):
                parts.append(replace(first, data=data))
            elif file not in self.linked:  # else it came with another, as in OME-TIFF
                parts.append(self._open(file))
                twin = None
        return parts

    def _stack(self, files: list[Path]) -> Contents:
        def joined(parts: list[Contents], choice: str | None = None) -> Frames:
            stacks = [part.choices[choice]() if choice else part.data for part in parts]
            return Gathered.joined(self.path, stacks)

        parts = self._parts(files)
        first = parts[0]
        found = replace(first, format=f"{first.format} folder", data=joined(parts), files=None)
        if odd := [part for part in parts if part.choices.keys() != first.choices.keys()]:
            raise BadFileError(f"{odd[0].data.name} and {first.data.name} differ in their channels")
        found.choices = {choice: partial(joined, parts, choice) for choice in first.choices}
        if len(parts) == len(files) and (groups := channels(files)):
            part_of = dict(zip(files, parts, strict=True))
            found.choices_are = "channels"
            found.choices = {
                name: partial(joined, [part_of[file] for file in group])
                for name, group in groups.items()
            }
        carried = [part.frame_angles for part in parts if part.frame_angles]
        found.frame_angles = None
        if len(carried) == len(parts):
            degrees = np.concatenate([angles.values for angles in carried])
            found.frame_angles = replace(carried[0], values=degrees)
        return found

    def _references(self, role: str, files: list[Path], scan: Contents) -> Frames | None:
        return self._stack(files).references(role, scan.chosen, self.path) if files else None

    def _flat_places(self, views: list[Path], flats: list[Path]) -> np.ndarray | None:
        """Known by words such as "before", or where one counter runs through all the files."""
        moments = [moment_of(str(file.relative_to(self.path))) for file in flats]
        if all(moments) and not moment_of(str(views[0].relative_to(self.path))):
            return np.array([len(views) * (moment == "after") for moment in moments])
        taken, between = _counters(views), _counters(flats)
        every = np.sort(np.concatenate([taken, between]))
        if every[0] < 0 or np.any(np.diff(every) != 1) or np.any(np.diff(taken) < 0):
            return None
        return np.searchsorted(taken, between)

    def _inputs(self, more: list[Path]) -> list[Path]:
        """Also the data that this run leaves unused, but not the result of an earlier run."""
        suffixes = {*LIST_SUFFIXES, *(s for reader in self.readers for s in reader.suffixes)}
        suffixes -= set(pictures.READER.suffixes)  # such as an earlier run's preview
        files = [
            file
            for file in self.members
            if file in self.used or (file.suffix.lower() in suffixes and not is_result(file))
        ]
        return [*{file.parent: None for file in files}, *files, *self.linked, *more]


def _members(folder: Path, depth: int) -> Iterator[Path]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.startswith("."):
                continue
            if entry.is_file():
                yield folder / entry.name
            elif depth and entry.is_dir() and os.access(entry, os.R_OK | os.X_OK):
                yield from _members(folder / entry.name, depth - 1)


def is_angle_list(file: Path) -> bool:
    suffix = file.suffix.lower()
    return suffix in LIST_SUFFIXES and ("tlt" in suffix or role_of(file.stem) == "angles")


def is_result(file: Path) -> bool:
    holder = file.with_name(file.name + ".json") if file.suffix == ".npy" else file
    try:
        with holder.open("rb") as stream:
            return re.search(rb"fastkr(_version| \d)", stream.read(_RECORD_BYTES)) is not None
    except OSError:
        return False


def _role(pattern: Path, shared: str) -> str:
    said = (role_of(pattern.stem.removeprefix(shared)), role_of(pattern.parent.name))
    return next((role for role in said if role in ("flat", "dark")), "data")


def _counters(files: list[Path]) -> np.ndarray:
    """The last number in each name, or −1."""
    return np.array([float((re.findall(r"\d+", file.stem) or [-1])[-1]) for file in files])


def _warn_of_gaps(files: list[Path], counter: np.ndarray | None, others: list[Path]) -> None:
    """Unless flats or darks took the numbers between."""
    numbers = _counters(files) if counter is None else counter
    steps, taken = np.diff(numbers), set(_counters(others))
    if len(steps) > 2 and np.mean(steps == 1) > 0.5:
        for gap in np.flatnonzero(steps > 1):
            filled = sum(numbers[gap] < number < numbers[gap + 1] for number in taken)
            if filled < steps[gap] - 1 or not taken.isdisjoint(numbers):
                warn(f"the numbering jumps from {files[gap].name} to {files[gap + 1].name}")
                return
