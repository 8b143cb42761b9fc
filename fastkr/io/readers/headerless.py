"""Binary files with no header, whose shape, type and offset the user gives."""

import math
import re
from functools import partial
from pathlib import Path

import numpy as np

from fastkr.io.contents import Contents
from fastkr.io.frames import BadFileError, Raw
from fastkr.io.readers.base import Reader

SUFFIXES = (".raw", ".bin", ".img", ".prj")
ADVICE = "give its shape, its type and any offset, as in --raw 360x512x640,uint16,1024"
FILE_ADVICE = ADVICE.replace("360x", "")  # of one image
_LAYOUT = re.compile(
    r"(?P<shape>[1-9]\d*([x×][1-9]\d*){1,2}),(?P<type>u?int(8|16|32|64)|float(16|32|64))"
    r"(?P<big>be)?(,(?P<offset>\d+))?"
)


def reader(layout: str) -> Reader:
    """For files of this layout, such as "360x512x640,uint16be,1024"."""
    if not (match := _LAYOUT.fullmatch(layout.lower().replace(" ", ""))):
        raise ValueError(
            "raw must be VIEWSxROWSxCOLUMNS,TYPE or ROWSxCOLUMNS,TYPE, and then any ,OFFSET in "
            f"bytes, with a type such as uint16, float32 or the big-endian uint16be, not {layout!r}"
        )
    shape = tuple(map(int, re.split("[x×]", match["shape"])))
    dtype = np.dtype(match["type"]).newbyteorder(">" if match["big"] else "<")
    read = partial(_read, shape, dtype, int(match["offset"] or 0))
    return Reader("raw", SUFFIXES, lambda _: False, read, in_folders=True)


def for_references(layout: str) -> str:
    """Flats and darks are laid out as the projections are, in any number."""
    return re.sub(r"(?i)^\s*\d+\s*[x×](?=\s*\d+\s*[x×])", "", layout)


def _read(shape: tuple[int, ...], dtype: np.dtype, offset: int, path: Path) -> Contents:
    """Only the size can show a wrong layout, so it must fit exactly."""
    held, need = path.stat().st_size - offset, math.prod(shape) * dtype.itemsize
    if held < need or held % need or (len(shape) == 3 and held != need):
        raise BadFileError(
            f"{path} holds {max(held, 0):,} bytes after the offset {offset}, but the shape {shape} "
            f"of {dtype.name} takes {need:,}: see --raw"
        )
    return Contents(
        "raw", Raw(path, offset, (held // need, *shape) if held > need else shape, dtype)
    )
