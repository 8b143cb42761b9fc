"""The images that a header describes, and the scan that they make together.

A name in a header is only ever compared with those in the header's folder, and is never opened.
So no header leads outside it.
"""

import re
from collections import defaultdict
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np

from fastkr._checks import warn
from fastkr.io.contents import AngleList, Contents, Later, now
from fastkr.io.frames import BadFileError, Frames, Gathered, constant, reading
from fastkr.io.names import listing
from fastkr.io.readers.tiff import SUFFIXES
from fastkr.io.readers.tiff_pages import opened, stored, whole_pages
from fastkr.io.scanners.description import Scanner

_MOST_TURNS = 100


def members(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith("."))


def beside(header: Path, *names: str) -> Path | None:
    """The first of these that is in its folder, in any letter case. It may be a folder."""
    held = {path.name.lower(): path for path in members(header.parent)}
    return next((held[name.lower()] for name in names if name.lower() in held), None)


def last_part(path: str) -> str:
    """Of a path from any system."""
    return re.split(r"[\\/]", path.rstrip("\\/"))[-1]


def numbered(folder: Path, prefix: str) -> dict[int, Path]:
    """The TIFF files named with this and a number."""
    found: dict[int, Path] = {}
    pattern = re.compile(re.escape(prefix) + r"[_-]?(\d+)", re.IGNORECASE | re.ASCII)
    for file in members(folder):
        match = file.suffix.lower() in SUFFIXES and pattern.fullmatch(file.stem)
        if match and (other := found.setdefault(int(match[1]), file)) != file:
            raise BadFileError(f"{other} and {file.name} are both image {int(match[1])}")
    return dict(sorted(found.items()))


def stack(files: list[Path]) -> Frames:
    """The values as stored, since that is how the vendors' white levels mean them."""

    def image(path: Path) -> Frames:
        with opened(path) as file:
            frames = stored(path, whole_pages(path, file)[0])
        if len(frames) > 1:
            raise BadFileError(f"{path} has several colours, which no scanner's image has")
        return frames

    twin, images = (first := image(files[0])).twins(), [first]
    for file in files[1:]:
        with reading(file):
            same = twin and twin(file)
        images.append(same or image(file))
        twin = twin if same else None
    return Gathered(files[0].parent, [(each, 0) for each in images])


class Images:
    """The `count` views from the number `first` on. One more may follow, which repeats the first.

    They are named by one of the `prefixes`, or else are the folder's only long series.
    """

    def __init__(
        self,
        header: Path,
        prefixes: list[str],
        first: int,
        count: int | None,
        folder: Path | None = None,
    ) -> None:
        self.header, folder = header, folder or header.parent
        named = (numbered(folder, prefix) for prefix in prefixes if prefix)
        self.all = next((files for files in named if files), {}) or _only_series(
            folder, header, prefixes
        )
        if first == 1 and 0 in self.all and max(self.all) <= (count or 0):  # renumbered from 0
            first = 0
        self.count = count = count or max(self.all) + 1 - first
        views = {n - first: file for n, file in self.all.items() if first <= n < first + count}
        if len(views) < max(2, count / 2):
            raise BadFileError(
                f"{header} has {count} views, but {folder} holds {len(views)} of them"
            )
        if len(views) < count:
            lacking = [view + first for view in range(count) if view not in views]
            warn(f"{folder} holds {len(views)} of its {count} views: it lacks {listing(lacking)}")
        if extra := [file.name for n, file in self.all.items() if not first <= n <= first + count]:
            warn(f"{header} has {count} views, so these images are not used: {listing(extra)}")
        self.views, self.files = np.array(list(views)), list(views.values())
        self.frames = stack(self.files)
        self.rows, self.columns = self.frames.shape[1:]

    def check_size(self, rows: float, columns: float) -> None:
        """0 stands for a side that the header does not give."""
        if (rows or self.rows, columns or self.columns) != (self.rows, self.columns):
            raise BadFileError(
                f"{self.header} is for images of {rows:g} rows and {columns:g} columns, "
                f"but {self.files[0].name} has {self.rows} and {self.columns}"
            )

    def drop_repeat(self, degrees: np.ndarray) -> np.ndarray:
        """Leave out a last view that is a whole turn after the first, and its angle."""
        if abs(abs(degrees[-1] - degrees[0]) - 360) > abs(degrees[1] - degrees[0]) / 4:
            return degrees
        self.views, self.files = self.views[:-1], self.files[:-1]
        self.frames = Gathered(self.frames.name, [(self.frames, i) for i in range(len(self.files))])
        return degrees[:-1]

    def scan(self, vendor: str, scanner: Scanner, degrees: np.ndarray) -> Contents:
        found = described(vendor, self.header, self.frames, scanner, degrees)
        found.files = [self.header, self.files[0].parent, *self.all.values()]
        found.notes.insert(0, f"projections: from {self.files[0].name} to {self.files[-1].name}")
        return found


def _only_series(folder: Path, header: Path, prefixes: list[str]) -> dict[int, Path]:
    """For images or a header that were renamed."""
    series = defaultdict(list)
    for file in members(folder):
        if file.suffix.lower() in SUFFIXES and (name := re.fullmatch(r"(.*?)\d+", file.stem)):
            series[name[1]].append(file)
    most = max(map(len, series.values()), default=0)
    long = [prefix for prefix, files in series.items() if len(files) > most / 4]
    if len(long) != 1:
        raise BadFileError(
            f"{header} is for TIFF images named {next(filter(None, prefixes), '')} and a number, "
            f"but {folder} holds {listing(f'{prefix}*' for prefix in long) if long else 'none'}"
        )
    # The name itself may end in digits.
    letters = zip(*(file.stem[:-1] for file in series[long[0]]), strict=False)
    shared = takewhile(lambda same: len(set(same)) == 1, letters)
    return numbered(folder, "".join(same[0] for same in shared))


def described(
    vendor: str, path: Path, frames: Frames, scanner: Scanner, degrees: np.ndarray
) -> Contents:
    """`degrees` are in our sense: as they grow, the source moves towards higher columns."""
    scanner.check(path, frames.shape[1:])
    if len(degrees) > 1 and not 0 < np.ptp(degrees) < 360 * _MOST_TURNS:
        raise BadFileError(f"{path} has views that span {np.ptp(degrees):g}°")
    found = Contents(vendor, frames, knows_axes=True, scanner=scanner)
    found.angles = AngleList(degrees + 0.0, "deg", path.name)
    found.pixel_size, found.distances = (scanner.pitch, "mm"), scanner.distances
    return found


def add_white_level(found: Contents, level: float, source: str) -> None:
    """For images that the scanner has divided by its flats. 0 stands for no level."""
    if level > 0:
        found.flats = partial(_white, found, level, source)


def flats_or_brightest(found: Contents, own: Later[Frames]) -> Frames:
    """A scanner's images are counts however they look, so they always get a flat."""
    if flats := now(own):
        return flats
    views = found.data.read(slice(None, None, -(-len(found.data) // 3)))
    return _white(found, float(np.nanquantile(views, 0.99)), "the images' brightest parts")


def _white(found: Contents, level: float, source: str) -> Frames:
    found.notes.append(f"white level: {level:g}, from {source}")
    return constant(found.data.name, level, (1, *found.data.shape[1:]))
