"""The pages of one TIFF file, checked, and each as its tags mean it."""

import logging
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.io.frames import (
    BadFileError,
    Converted,
    Decoded,
    Flipped,
    Frames,
    Raw,
    Reordered,
    reading,
)
from fastkr.io.optional import require

# The tags that say where and what the pixels are.
_VITAL_TAGS = {*range(256, 260), 262, 273, 274, 277, 278, 279, 284, 317, *range(322, 326), 339}
_MOST_COMPRESSED = 100_000  # no codec shrinks an image by more
_MINISWHITE = 0
# By the Orientation tag: whether to transpose, then reverse the rows, and reverse the columns.
_ORIENTATIONS = {
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}


@contextmanager
def opened(path: Path, **options: Any) -> Iterator[Any]:
    """Without tifffile's log, since what matters in it is checked here and refused."""
    reader = threading.get_ident()

    def of_others(record: logging.LogRecord) -> bool:
        return record.thread != reader

    tifffile, logger = require("tifffile", "reading TIFF"), logging.getLogger("tifffile")
    logger.addFilter(of_others)
    try:
        with reading(path), tifffile.TiffFile(path, **options) as file:
            yield file
    finally:
        logger.removeFilter(of_others)


def whole_pages(path: Path, file: Any) -> list[Any]:
    """All but thumbnails. tifffile itself skips broken tags, and stops where the chain breaks."""
    pages, following = [], 1
    for page in file.pages:
        pages.append(page := page.aspage())
        codes, following = _directory(file, page.offset)
        lost = _VITAL_TAGS.intersection(codes).difference(page.tags.keys())
        if lost or not {273, 324}.intersection(codes):
            raise BadFileError(f"{path} is truncated or damaged: page {len(pages)} lacks a tag")
    if following:
        raise BadFileError(f"{path} is truncated or damaged: it breaks after {len(pages)} pages")
    return [page for page in pages if not page.is_reduced] or pages[:1]


def _directory(file: Any, offset: int) -> tuple[list[int], int]:
    """The codes of a page's tags, and the offset of the next page: 0 after the last."""
    form, handle = file.tiff, file.filehandle
    handle.seek(offset)
    (count,) = struct.unpack(form.tagnoformat, handle.read(form.tagnosize))
    entries = handle.read(count * form.tagsize + form.offsetsize)
    if len(entries) < count * form.tagsize + form.offsetsize:
        return [], 1
    codes = np.ndarray(count, f"{file.byteorder}u2", entries, strides=form.tagsize)
    return codes.tolist(), struct.unpack(form.offsetformat, entries[-form.offsetsize :])[0]


def stored(path: Path, page: Any, count: int = 1) -> Frames:
    """A page as (samples, rows, columns), or `count` such that follow each other."""
    if page.dtype is None:
        raise BadFileError(f"{path} has a pixel type that cannot be read")
    dtype = page.parent.byteorder + page.dtype.char
    interleaved = page.axes.endswith("S")
    if page.is_final and not interleaved:
        shape = page.shape if count == 1 else (count * page.samplesperpixel, *page.shape[-2:])
        return Raw(path, page.dataoffsets[0], shape, dtype)
    if count > 1:
        raise BadFileError(f"{path} is truncated or damaged: it has 1 of its {count} pages")
    pieces = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    if max(map(sum, pieces), default=0) > path.stat().st_size:
        raise BadFileError(f"{path} is truncated: a page ends beyond the end of the file")
    if page.nbytes > (16 if page.compression == 1 else _MOST_COMPRESSED) * sum(page.databytecounts):
        raise BadFileError(f"{path} claims a page of shape {page.shape}, more than it holds")
    if page.compression not in require("tifffile", "reading TIFF").TIFF.DECOMPRESSORS:
        require("imagecodecs", f"the compression of {path}")
    shape = (page.shape[-1], *page.shape[:-1]) if interleaved else page.shape
    frames = Decoded(path, shape, page.dtype, partial(_decode, path.absolute(), page.offset))
    frames.grain = frames.shape
    return frames


def _decode(path: Path, offset: int, *block: slice) -> np.ndarray:
    with opened(path) as file:
        file.filehandle.seek(offset)
        page = require("tifffile", "reading TIFF").TiffPage(file, index=0)
        image = page.asarray(maxworkers=1)
    image = np.moveaxis(image, -1, 0) if page.axes.endswith("S") else image
    return image.reshape(-1, *image.shape[-2:])[block]


def as_meant(frames: Frames, page: Any, notes: dict[str, None]) -> Frames:
    """With white as the high values, and the first row at the top."""
    # tifffile gives MINISWHITE also for a missing tag. Floats have no value that is black.
    if page.tags.valueof(262) == _MINISWHITE and frames.dtype.kind == "u":
        black = (1 << page.bitspersample) - 1
        frames = Converted(frames, frames.dtype, lambda values: black - values)
        notes[f"stored with white as 0 (MINISWHITE), so taken from {black}"] = None
    if (orientation := int(page.tags.valueof(274, 1))) in _ORIENTATIONS:
        transposed, rows, columns = _ORIENTATIONS[orientation]
        frames = Flipped(Reordered(frames, (0, 2, 1)) if transposed else frames, rows, columns)
        notes[f"turned upright, as the tag Orientation = {orientation} says"] = None
    return frames
