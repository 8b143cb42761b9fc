"""MRC tilt series. Sections are views, and the axis runs along the image's Y."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.io.frames import BadFileError, Raw
from fastkr.io.optional import require
from fastkr.io.reader import Contents, Reader

_HEADER_BYTES = 1024
_MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 152


def read_mrc(path: Path) -> Contents:
    with path.open("rb") as file:
        raw = file.read(_HEADER_BYTES)
    if len(raw) < _HEADER_BYTES:
        raise BadFileError(f"{path} is truncated: it is shorter than an MRC header")
    header, order = _parse_header(raw)
    if int(header["mode"]) not in _MODES:
        raise BadFileError(f"{path} has MRC mode {header['mode']}, not one of {list(_MODES)}")
    if header["nsymbt"] < 0:
        raise BadFileError(f"{path} has an extended header of {header['nsymbt']} bytes")
    shape = [int(header[axis]) for axis in ("nz", "ny", "nx")]
    offset = _HEADER_BYTES + int(header["nsymbt"])
    data = Raw(
        path, offset, shape[1:] if shape[0] == 1 else shape, order + _MODES[int(header["mode"])]
    )
    if header["mode"] == 0 and _bytes_are_unsigned(raw, order, data):
        data.dtype = np.dtype(np.uint8)
    found = Contents("MRC", data)
    if header["mx"] > 0 and 0 < (size := float(header["cella"]["x"] / header["mx"])) < np.inf:
        found.pixel_size = size, "Å"
    return found


def _parse_header(raw: bytes) -> tuple[Any, str]:
    """The header and its byte order. Stamps are often wrong, so the sizes decide."""
    layout = require("mrcfile.dtypes", "reading MRC").HEADER_DTYPE
    headers = [(np.frombuffer(raw, layout.newbyteorder(order))[0], order) for order in "<>"]
    return min(
        headers, key=lambda pair: sum(abs(int(pair[0][key])) for key in ("nx", "ny", "nz", "mode"))
    )


def _bytes_are_unsigned(raw: bytes, order: str, data: Raw) -> bool:
    """By IMOD's flag, or else by which reading has no jumps where the values wrap round."""
    stamp, flags = struct.unpack_from(f"{order}ii", raw, _IMOD_STAMP_AT)
    if stamp == _IMOD_STAMP:
        return not flags & 1
    signed = data.read(*(slice(None, None, -(-size // 16)) for size in data.shape[:2]))

    def roughness(values: np.ndarray) -> float:
        return float(np.abs(np.diff(values.astype(np.float32))).sum())

    return roughness(signed.view(np.uint8)) <= roughness(signed)


READER = Reader(
    "MRC",
    (".mrc", ".mrcs", ".st", ".ali", ".preali", ".rec"),
    lambda head: head.startswith(b"MAP", 208),
    read_mrc,
    trusts_suffix=True,
)
