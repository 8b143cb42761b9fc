"""MRC tilt series. Sections are views, and the axis runs along the image's Y."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from fastkr._checks import warn
from fastkr.io.contents import AngleList, Contents
from fastkr.io.frames import BadFileError, Raw, Reordered
from fastkr.io.optional import require
from fastkr.io.readers.base import Reader
from fastkr.io.readers.mrc_extended import HEADER_BYTES, read_extended
from fastkr.io.units import length

_MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 152
_MRC2014 = 20140  # NVERSION: the year, and the revision within it


def read_mrc(path: Path) -> Contents:
    with path.open("rb") as file:
        raw = file.read(HEADER_BYTES)
    if len(raw) < HEADER_BYTES:
        raise BadFileError(f"{path} is truncated: it is shorter than an MRC header")
    header, order = _parse_header(raw)
    if int(header["mode"]) not in _MODES:
        raise BadFileError(f"{path} has MRC mode {header['mode']}, not one of {list(_MODES)}")
    if header["nsymbt"] < 0:
        raise BadFileError(f"{path} has an extended header of {header['nsymbt']} bytes")
    shape = [int(header[axis]) for axis in ("nz", "ny", "nx")]
    offset = HEADER_BYTES + int(header["nsymbt"])
    data = Raw(
        path, offset, shape[1:] if shape[0] == 1 else shape, order + _MODES[int(header["mode"])]
    )
    if header["mode"] == 0 and _bytes_are_unsigned(raw, header, order, data):
        data.dtype = np.dtype(np.uint8)
    found = Contents("MRC", data, knows_axes=shape[0] > 1)
    _follow_axes(found, [int(header[axis]) for axis in ("maps", "mapr", "mapc")])
    is_imods = struct.unpack_from(f"{order}i", raw, _IMOD_STAMP_AT)[0] == _IMOD_STAMP
    if (
        bytes(header["exttyp"]).startswith(b"FEI")
        and header["nversion"] == _MRC2014
        and not is_imods
    ):
        found.flipped = (True, False)
        found.notes.append("FEI's rows run from the top down, so they are inverted, as IMOD does")
    tilts, found.pixel_size = read_extended(path, header, order)
    if tilts is not None:
        found.frame_angles = AngleList(tilts, "deg", "the extended header")
    cell = length(header["cella"]["x"] / header["mx"], "Å") if header["mx"] > 0 else None
    # FEI leaves the cell at 1 Å a pixel. Any other is right also after binning.
    if cell and (cell[0] != 1 or not found.pixel_size):
        found.pixel_size = cell
    return found


def _follow_axes(found: Contents, axes: list[int]) -> None:
    """`axes` are those along the sections, rows and columns: 1 is X, 2 is Y and 3 is Z."""
    if axes == [3, -2, 1]:  # IMOD's mark for rows that run from the top down
        found.flipped = (True, False)
    elif sorted(axes) == [1, 2, 3] and axes != [3, 2, 1]:
        found.data = Reordered(found.data, [axes.index(axis) for axis in (3, 2, 1)])
        found.data.stored_axes = 2 if len(found.data) == 1 else 3
        names = ", ".join("XYZ"[axis - 1] for axis in axes)
        found.notes.append(f"sections, rows and columns run along {names}, and are reordered")


def _parse_header(raw: bytes) -> tuple[Any, str]:
    """The header and its byte order. Stamps are often wrong, so the sizes decide."""
    layout = require("mrcfile.dtypes", "reading MRC").HEADER_DTYPE
    headers = [(np.frombuffer(raw, layout.newbyteorder(order))[0], order) for order in "<>"]
    return min(
        headers, key=lambda pair: sum(abs(int(pair[0][key])) for key in ("nx", "ny", "nz", "mode"))
    )


def _bytes_are_unsigned(raw: bytes, header: Any, order: str, data: Raw) -> bool:
    """By IMOD's flag, by MRC2014, or else by which reading does not wrap round."""
    stamp, flags = struct.unpack_from(f"{order}ii", raw, _IMOD_STAMP_AT)
    if stamp == _IMOD_STAMP:
        return not flags & 1
    signed = data.read(*(slice(None, None, -(-size // 16)) for size in data.shape[:2]))

    def roughness(values: np.ndarray) -> float:
        return float(np.abs(np.diff(values.astype(np.float32))).sum())

    if not _MRC2014 <= header["nversion"] < 10 * _MRC2014:
        return roughness(signed.view(np.uint8)) <= roughness(signed)
    if roughness(signed.view(np.uint8)) < roughness(signed) / 2:
        warn(f"{data.name} has signed bytes by MRC2014, and is read so, but they look unsigned")
    return False


READER = Reader(
    "MRC",
    (".mrc", ".mrcs", ".st", ".ali", ".preali", ".rec"),
    lambda head: head.startswith(b"MAP", 208),
    read_mrc,
    trusts_suffix=True,
)
