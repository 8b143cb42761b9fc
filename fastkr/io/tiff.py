"""TIFF files, and folders of them."""

import logging
import re
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from fastkr._checks import warn
from fastkr.io.angles import LIST_SUFFIXES
from fastkr.io.frames import (
    BadFileError,
    Contents,
    Frames,
    Gathered,
    Raw,
    as_slice,
    reading,
)
from fastkr.io.names import NUMBER, listing, numeric_order, role_of
from fastkr.io.optional import require

SUFFIXES = (".tif", ".tiff")
# Broken chains of pages, and broken tags that say where and what the pixels are.
_DAMAGE = re.compile(
    r"page offset|offset to first|corrupted|circular|missing data|Tag (25[6-9]|273|277|339) "
)
_MOST_COMPRESSED = 100_000  # no codec shrinks an image by more


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """tifffile only logs a broken chain of pages, and goes on with those before the break."""
    damage: list[str] = []
    reader = threading.get_ident()

    def intercept(record: logging.LogRecord) -> bool:
        if record.thread != reader:
            return True
        if _DAMAGE.search(record.getMessage()):
            damage.append(re.sub(r"^<[^>]*> ", "", record.getMessage()))
        return False

    tifffile, logger = require("tifffile", "reading TIFF"), logging.getLogger("tifffile")
    logger.addFilter(intercept)
    try:
        with reading(path), tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeFilter(intercept)
        if damage:
            raise BadFileError(f"{path} is truncated or damaged: {damage[0]}")


class _Encoded(Frames):
    """A compressed or tiled page, which is decoded whole."""

    def __init__(self, path: Path, page: Any) -> None:
        super().__init__(path, page.shape, page.dtype)
        self.path, self.offset, self.grain = path, page.offset, self.shape
        pieces = list(zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(map(sum, pieces), default=0) > path.stat().st_size:
            raise BadFileError(f"{path} is truncated: a page ends beyond the end of the file")
        ratio = 16 if page.compression == 1 else _MOST_COMPRESSED
        if page.nbytes > ratio * sum(page.databytecounts):
            raise BadFileError(f"{path} claims a page of shape {page.shape}, more than it holds")
        if page.compression not in require("tifffile", "reading TIFF").TIFF.DECOMPRESSORS:
            require("imagecodecs", f"the compression of {path}")

    def _read(self, frames: range, rows: range, columns: range) -> np.ndarray:
        tifffile = require("tifffile", "reading TIFF")
        with _opened(self.path) as file:
            file.filehandle.seek(self.offset)
            image = tifffile.TiffPage(file, index=0).asarray(maxworkers=1)
        return image.reshape(self.shape)[as_slice(frames), as_slice(rows), as_slice(columns)]


def read_tiff(path: Path) -> Contents:
    with _opened(path) as file:
        first = file.pages.first
        if first.axes.endswith("S"):
            raise BadFileError(f"{path} is a colour image; a scan has one value a pixel")
        pages = [page.aspage() for page in file.pages if not page.aspage().is_reduced] or [first]
        described = file.imagej_metadata or {}
        if len(pages) == 1 and first.is_final and (count := _frames_after(file)) > 1:
            shape, dtype = (count, *first.shape), file.byteorder + first.dtype.char
            data: Frames = Raw(path, first.dataoffsets[0], shape, dtype)
        else:
            data = Gathered.joined(path, [_page(path, page, file.byteorder) for page in pages])
        found = Contents("TIFF", data)
        if described.get("unit", "pixel") != "pixel" and first.resolution[0] > 0:
            found.pixel_size = 1 / first.resolution[0], described["unit"].replace("\\u00B5", "µ")
    return found


def _frames_after(file: Any) -> int:
    """The frames that a lone page stands for, as in ImageJ's files of over 4 GB."""
    if file.is_imagej:
        return file.imagej_metadata.get("images", 1)
    truncated = '"truncated": true' in file.pages.first.description
    return file.series[0].size // file.pages.first.size if truncated else 1


def _page(path: Path, page: Any, byte_order: str) -> Frames:
    if page.dtype is None:
        raise BadFileError(f"{path} has a pixel type that cannot be read")
    if page.is_final:
        return Raw(path, page.dataoffsets[0], page.shape, byte_order + page.dtype.char)
    return _Encoded(path, page)


def read_folder(folder: Path, wanted: str = "data") -> Contents:
    """Sort the TIFFs in a folder and its subfolders into projections, flats and darks.

    With `wanted` "flat" or "dark", a folder that holds only those is enough.
    """
    series = _series(folder)
    if not series:
        raise BadFileError(f"{folder} holds no TIFF files")
    # A start that all the names share is the sample's, whatever words are in it.
    words = zip(*(re.findall(r"[a-zA-Z]*[^a-zA-Z]", path.stem) for path in series), strict=False)
    shared = "".join(same[0] for same in takewhile(lambda same: len(set(same)) == 1, words))
    roles = {pattern: _role(pattern, shared if len(series) > 1 else "") for pattern in series}
    # A sample may be called "white_oak": the longest series is never left without projections.
    if wanted == "data" and "data" not in roles.values():
        longest = max(series, key=lambda pattern: len(series[pattern]))
        if len(series) == 1 or sum(map(len, series.values())) < 2 * len(series[longest]):
            roles[longest] = "data"

    def joined(patterns: list[Path]) -> Frames | None:
        files = [file for pattern in patterns for file in series[pattern]]
        return Gathered.joined(folder, [read_tiff(file).data for file in files]) if files else None

    def having(role: str) -> list[Path]:
        return [pattern for pattern in series if roles[pattern] == role]

    if wanted != "data" and (references := joined(having(wanted) or having("data"))):
        return Contents("TIFF folder", references)
    if not having("data"):
        raise BadFileError(f"{folder} holds no projections, only {listing(series)}")
    pattern = _projections(folder, {pattern: series[pattern] for pattern in having("data")})
    files = series[pattern]
    _warn_of_gaps(files)
    found = read_tiff(files[0])
    found.format, found.data = "TIFF folder", joined([pattern]) or found.data
    found.flats, found.darks = joined(having("flat")), joined(having("dark"))
    found.notes.append(f"projections: {pattern}, from {files[0].name} to {files[-1].name}")
    if unused := [other for other in having("data") if other != pattern]:
        found.notes.append(f"not used: {listing(unused)}")
    lists = [
        file
        for file in sorted(folder.iterdir())
        if file.suffix.lower() in LIST_SUFFIXES
        and ("tlt" in file.suffix.lower() or role_of(file.stem) == "angles")
        and not file.name.startswith(".")
    ]
    found.angles = lists[0] if len(lists) == 1 else None
    return found


def _warn_of_gaps(files: list[Path]) -> None:
    counters = [re.findall(r"\d+", file.stem)[-1:] or ["0"] for file in files]
    steps = np.diff([int(number) for (number,) in counters])
    if len(steps) > 2 and np.mean(steps == 1) > 0.5 and (gaps := np.flatnonzero(steps > 1)).size:
        warn(f"the numbering jumps from {files[gaps[0]].name} to {files[gaps[0] + 1].name}")


def _series(folder: Path) -> dict[Path, list[Path]]:
    """Files whose names differ only in their numbers, in the order of those numbers."""
    series = defaultdict(list)
    for file in [*folder.glob("*"), *folder.glob("*/*")]:
        relative = file.relative_to(folder)
        hidden = any(part.startswith(".") for part in relative.parts)
        if file.suffix.lower() in SUFFIXES and not hidden and file.is_file():
            stem = re.sub(NUMBER, "*", file.stem)
            series[relative.with_name(stem + file.suffix.lower())].append(file)
    return {
        pattern: [files[index] for index in numeric_order([file.stem for file in files])]
        for pattern, files in sorted(series.items())
    }


def _role(pattern: Path, shared: str) -> str:
    said = (role_of(pattern.stem.removeprefix(shared)), role_of(pattern.parent.name))
    return next((role for role in said if role in ("flat", "dark")), "data")


def _projections(folder: Path, series: dict[Path, list[Path]]) -> Path:
    """The one long series, beside which there may be a few stray images or an earlier result."""
    most = max(map(len, series.values()))
    long = [pattern for pattern, files in series.items() if len(files) > most / 4]
    if len(long) > 1:
        long = [pattern for pattern in long if pattern.name != "slice_*.tif"] or long
    if len(long) > 1:
        raise BadFileError(
            f"{folder} holds several series of images ({listing(long)}): "
            "give the projections a folder of their own"
        )
    return long[0]
