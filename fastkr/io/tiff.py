"""TIFF files."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.io.frames import (
    BadFileError,
    Frames,
    Gathered,
    Raw,
    as_slice,
    reading,
)
from fastkr.io.optional import require
from fastkr.io.reader import Contents, Reader

SUFFIXES = (".tif", ".tiff")
_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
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
        if file.is_ome:
            names = re.findall(r'FileName="([^"]+)"', file.ome_metadata)
            found.files = [path.parent / name for name in dict.fromkeys(names)]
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


READER = Reader("TIFF", SUFFIXES, lambda head: head.startswith(_MAGIC), read_tiff, in_folders=True)
