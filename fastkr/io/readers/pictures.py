"""PNG, BMP and JPEG images, as cameras and home-built scanners save them."""

import struct
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastkr.io.contents import Contents
from fastkr.io.frames import BadFileError, Frames, as_slice, reading
from fastkr.io.optional import require
from fastkr.io.readers.base import Reader

_PNG, _JPEG = b"\x89PNG\r\n\x1a\n", b"\xff\xd8\xff"
_PNG_DEPTH_AT = 24
_BMP_HEADER = struct.Struct("<2sI8xI")  # the signature, the file's size, and the next header's
_BMP_HEADER_SIZES = (12, 40, 52, 56, 64, 108, 124)
_ENDS = {"PNG": b"IEND", "JPEG": b"\xff\xd9"}
_TAIL_BYTES = 1 << 16  # some cameras add their settings after the image


class _Header(NamedTuple):
    format: str
    mode: str
    size: tuple[int, int]
    deep: bool  # of 16 bits


def _opened(path: Path) -> Any:
    return require("PIL.Image", "reading PNG, BMP and JPEG").open(path, formats=[*_ENDS, "BMP"])


def _header(path: Path) -> _Header:
    """Of a file that is whole. No pixel is decoded."""
    with reading(path), _opened(path) as image, path.open("rb") as file:
        kind = "JPEG" if image.format == "MPO" else image.format
        head, size = file.read(_PNG_DEPTH_AT + 1), path.stat().st_size
        file.seek(max(image.tile[0][2], size - _TAIL_BYTES))
        whole = (
            _ENDS[kind] in file.read()
            if kind in _ENDS
            else _BMP_HEADER.unpack_from(head)[1] <= size
        )
        if not whole:
            raise BadFileError(f"{path} is truncated: it ends before its image does")
        return _Header(kind, image.mode, image.size, kind == "PNG" and head[-1] == 16)


def _colours(path: Path, header: _Header) -> np.ndarray:
    """(colours, rows, columns), with no alpha."""
    if header.deep:  # Pillow would keep only 8 bits of each colour
        image = require("imagecodecs", "reading 16-bit PNG").png_decode(path.read_bytes())
    else:
        with _opened(path) as file:
            image = np.asarray(file.convert("L" if header.mode in ("1", "L", "LA") else "RGB"))
    planes = np.moveaxis(np.atleast_3d(image), -1, 0)
    return planes[: 1 if len(planes) < 3 else 3]


class _Picture(Frames):
    """One colour of an image, or with `colour` None the grey that all its colours share."""

    def __init__(self, path: Path, header: _Header, colour: int | None = None) -> None:
        super().__init__(path, header.size[::-1], "u2" if header.deep else "u1")
        self.path, self.header, self.colour, self.grain = (
            path.absolute(),
            header,
            colour,
            self.shape,
        )

    def _read(self, frames: range, rows: range, columns: range) -> np.ndarray:
        planes = _colours(self.path, self.header)[:, as_slice(rows), as_slice(columns)]
        if self.colour is None and np.any(planes[1:] != planes[0]):
            raise BadFileError(f"{self.name} is in colour, but the first image is grey")
        return planes[self.colour or 0][None][: len(frames)]

    def twins(self) -> Callable[[Path], Frames | None]:
        return lambda path: _Picture(path, self.header) if _header(path) == self.header else None


def read_picture(path: Path) -> Contents:
    header = _header(path)
    found = Contents(header.format, _Picture(path, header))
    planes = _colours(path, header)
    if np.any(planes[1:] != planes[0]):
        found.choices = {f"C{i}": partial(_Picture, path, header, i) for i in range(len(planes))}
        found.choices_are = "colours"
    return found


def _sniff(head: bytes) -> bool:
    if head.startswith(b"BM") and len(head) >= _BMP_HEADER.size:
        return _BMP_HEADER.unpack_from(head)[2] in _BMP_HEADER_SIZES
    return head.startswith((_PNG, _JPEG))


READER = Reader(
    "PNG/BMP/JPEG", (".png", ".bmp", ".jpg", ".jpeg"), _sniff, read_picture, in_folders=True
)
