"""FITS files, as neutron cameras write them. Rows are taken in the order stored."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.io.contents import AngleList, Contents
from fastkr.io.frames import BadFileError, Converted, Decoded, Frames, Gathered, Raw, Sliceable
from fastkr.io.names import role_of
from fastkr.io.optional import require
from fastkr.io.readers.base import Reader
from fastkr.io.units import length

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # by BITPIX


@contextmanager
def _opened(path: Path, **options: bool) -> Iterator[Any]:
    """astropy only warns of a truncated file, and also of much that does no harm."""
    fits = require("astropy.io.fits", "reading FITS")
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="astropy")
        with fits.open(stream, memmap=False, do_not_scale_image_data=True, **options) as units:
            yield units


def read_fits(path: Path) -> Contents:
    having: dict[str | None, dict[str, Frames]] = defaultdict(dict)
    with _opened(path) as units:
        for index, unit in enumerate(units):
            if unit.is_image and unit.shape and all(unit.shape):
                role = role_of(unit.name)
                role = role if role in ("flat", "dark", "angles") else None
                name = unit.name if unit.name and unit.name not in having[role] else str(index)
                if role is None and not having[role]:
                    header = unit.header
                having[role][name] = _image(path, index, unit)
        if is_placed := units[-1].fileinfo() is not None:
            _refuse_broken_end(path, units[-1])
    if not is_placed:  # astropy 7.0 knows where a compressed image lies only as a table
        with _opened(path, disable_image_compression=True) as tables:
            _refuse_broken_end(path, tables[-1])
    # A file of flats alone may say so in its only name.
    images = having[None] or having.pop("flat", {}) or having.pop("dark", {})
    if not images:
        raise BadFileError(f"{path} holds no image")
    stacks = list(images.values())
    found = Contents("FITS", stacks[0])
    if all(stack.stored_axes == 2 and stack.shape == stacks[0].shape for stack in stacks):
        found.data = Gathered.joined(path, stacks)
    elif len(stacks) > 1:
        found.choices = {name: partial(images.__getitem__, name) for name in images}
    flats, darks, angles = (list(having[role].values()) for role in ("flat", "dark", "angles"))
    found.flats, found.darks = (Gathered.joined(path, p) if p else None for p in (flats, darks))
    if angles:
        found.angles = AngleList(angles[0].read(), None, angles[0].name)
    if having[None]:
        found.pixel_size = length(header.get("XPIXSZ"), "µm")
        if header.get("CUNIT1", "deg") != "deg":
            found.pixel_size = length(header.get("CDELT1"), header["CUNIT1"]) or found.pixel_size
    return found


def _refuse_broken_end(path: Path, last: Any) -> None:
    """Some cameras leave out the padding of the last block. A cut between units leaves no sign."""
    start, span = (last.fileinfo()[key] for key in ("datLoc", "datSpan"))
    with path.open("rb") as file:
        file.seek(start + span)
        following = file.read(8)
    held = path.stat().st_size - start
    if span > held != last.size or (following and b"XTENSION".startswith(following)):
        raise BadFileError(f"{path} is truncated or damaged: its last part is not whole")


def _image(path: Path, index: int, unit: Any) -> Frames:
    header, name = unit.header, f"{path}[{unit.name or index}]" if index else path
    dtype = np.dtype(_TYPES[header["BITPIX"]])
    if hasattr(unit, "compression_type"):
        stored: Frames = Decoded(name, unit.shape, dtype, partial(_section, path, index))
        stored.grain = (1, 1, *map(int, unit.tile_shape))[-3:]
    else:
        stored = Raw(path, unit.fileinfo()["datLoc"], unit.shape, dtype, name)
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK") if dtype.kind != "f" else None
    if (scale, zero, blank) == (1, 0, None):
        return stored
    # The standard's way to hold unsigned integers, and signed bytes: the top bit is inverted.
    if scale == 1 and blank is None and dtype.kind != "f" and zero == _offset_of(dtype):
        other = np.dtype(f"{'i' if dtype.kind == 'u' else 'u'}{dtype.itemsize}")
        return Converted(stored, other, lambda values: values.astype(other) ^ other.type(zero))

    def physical(values: np.ndarray) -> np.ndarray:
        return np.where(values == blank, np.nan, zero + scale * values.astype(np.float64))

    return Converted(stored, "f4" if dtype.itemsize <= 2 else "f8", physical)


def _offset_of(dtype: np.dtype) -> int:
    return -128 if dtype.kind == "u" else 1 << (8 * dtype.itemsize - 1)


def _section(path: Path, index: int, *block: slice) -> np.ndarray:
    with _opened(path) as units:
        return Sliceable(path, units[index].section).read(*block)


READER = Reader(
    "FITS",
    (".fits", ".fit", ".fts", ".fz"),
    lambda head: head.startswith(b"SIMPLE  ="),
    read_fits,
    in_folders=True,
)
