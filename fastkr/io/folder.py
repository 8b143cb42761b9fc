"""A folder with a file for each frame, in any format of single images."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np

from fastkr._checks import warn
from fastkr.io.angles import LIST_SUFFIXES, read_angle_list
from fastkr.io.frames import BadFileError, Frames, Gathered, reading
from fastkr.io.names import NUMBER, listing, numeric_order, role_of
from fastkr.io.reader import Contents, Reader, now

_RECORD_BYTES = 1 << 16  # within which a volume of ours says so


class Folder:
    """The images in a folder and its subfolders, as series whose names differ only in numbers."""

    def __init__(self, path: Path, readers: Iterable[Reader]) -> None:
        self.path, self.readers = path, list(readers)
        self.by_suffix = {s: r for r in self.readers if r.in_folders for s in r.suffixes}
        self.members = sorted(_members(path, 1))
        self.linked: list[Path] = []
        series = defaultdict(list)
        for file in self.members:
            if file.suffix.lower() in self.by_suffix:
                name = re.sub(NUMBER, "*", file.stem) + file.suffix.lower()
                series[file.parent, name].append(file)
        self.series = {
            parent.relative_to(path) / name: [
                files[index] for index in numeric_order([file.stem for file in files])
            ]
            for (parent, name), files in sorted(series.items())
        }
        if not self.series:
            names = [f"no {reader.name} files" for reader in self.readers if reader.in_folders]
            raise BadFileError(f"{path} holds {', '.join(names)}")

    def contents(self, wanted: str) -> Contents:
        """Sort the series into projections, flats and darks.

        With `wanted` "flat" or "dark", a folder that holds only those is enough.
        """
        having = self._roles(wanted)
        if wanted != "data" and (files := self._files(having[wanted] or having["data"])):
            found = self._stack(files)
            found.files = partial(self._inputs, files)
            return found
        if not having["data"]:
            raise BadFileError(f"{self.path} holds no projections, only {listing(self.series)}")
        pattern = self._projections(having["data"])
        files, flats, darks = map(self._files, ([pattern], having["flat"], having["dark"]))
        _warn_of_gaps(files)
        found = self._stack(files)
        found.flats, found.darks = partial(self._frames, flats), partial(self._frames, darks)
        found.flat_places = partial(_flat_places, files, flats)
        found.files = partial(self._inputs, [*files, *flats, *darks])
        found.notes.append(f"projections: {pattern}, from {files[0].name} to {files[-1].name}")
        if unused := [other for other in having["data"] if other != pattern]:
            found.notes.append(f"not used: {listing(unused)}")
        if len(lists := [f for f in self.members if f.parent == self.path and _is_list(f)]) == 1:
            found.angles = partial(read_angle_list, lists[0])
        return found

    def _files(self, patterns: list[Path]) -> list[Path]:
        return [file for pattern in patterns for file in self.series[pattern]]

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

    def _projections(self, patterns: list[Path]) -> Path:
        """The one long series, beside which may be a few stray images or an earlier result."""
        most = max(len(self.series[pattern]) for pattern in patterns)
        long = [pattern for pattern in patterns if len(self.series[pattern]) > most / 4]
        if len(long) > 1:
            long = [pattern for pattern in long if pattern.name != "slice_*.tif"] or long
        if len(long) > 1:
            raise BadFileError(
                f"{self.path} holds several series of images ({listing(long)}): "
                "give the projections a folder of their own"
            )
        return long[0]

    def _open(self, file: Path) -> Contents:
        with reading(file):
            found = self.by_suffix[file.suffix.lower()].open(file)
        assert isinstance(found, Contents)
        self.linked += now(found.files) or ()
        return found

    def _stack(self, files: list[Path]) -> Contents:
        parts = [self._open(file) for file in files]
        data = Gathered.joined(self.path, [part.data for part in parts])
        return Contents(f"{parts[0].format} folder", data, pixel_size=parts[0].pixel_size)

    def _frames(self, files: list[Path]) -> Frames | None:
        return self._stack(files).data if files else None

    def _inputs(self, used: list[Path]) -> list[Path]:
        """Also the data that this run leaves unused, but not the result of an earlier run."""
        suffixes = {*LIST_SUFFIXES, *(s for reader in self.readers for s in reader.suffixes)}
        unused = sorted(set(self.members) - set(used))
        files = used + [f for f in unused if f.suffix.lower() in suffixes and not _is_result(f)]
        return [*{file.parent: None for file in files}, *files, *self.linked]


def _members(folder: Path, depth: int) -> Iterator[Path]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.startswith("."):
                continue
            if entry.is_file():
                yield folder / entry.name
            elif depth and entry.is_dir() and os.access(entry, os.R_OK | os.X_OK):
                yield from _members(folder / entry.name, depth - 1)


def _is_list(file: Path) -> bool:
    suffix = file.suffix.lower()
    return suffix in LIST_SUFFIXES and ("tlt" in suffix or role_of(file.stem) == "angles")


def _is_result(file: Path) -> bool:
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


def _warn_of_gaps(files: list[Path]) -> None:
    steps = np.diff(_counters(files))
    if len(steps) > 2 and np.mean(steps == 1) > 0.5 and (gaps := np.flatnonzero(steps > 1)).size:
        warn(f"the numbering jumps from {files[gaps[0]].name} to {files[gaps[0] + 1].name}")


def _flat_places(views: list[Path], flats: list[Path]) -> np.ndarray | None:
    """Known where one counter runs through the projections and the flats."""
    taken, between = _counters(views), _counters(flats)
    every = np.concatenate([taken, between])
    if every.min() < 0 or np.any(np.diff(np.sort(every)) != 1) or np.any(np.diff(taken) < 0):
        return None
    return np.searchsorted(taken, between)
