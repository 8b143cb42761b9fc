"""Tilt angles and pixel sizes from the extended headers of MRC files: FEI's and SerialEM's."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.io.optional import require

HEADER_BYTES = 1024
_COUNTS_AT = 128  # of two shorts that describe a section's record, in IMOD's header
_OLD_FEI_FLOATS, _OLD_FEI_SECTIONS = 32, 1024
_OLD_FEI_PIXEL_SIZE = 11  # its place among the floats, of which the tilt is the first
_SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)  # of the item that each flag stands for
_PIXEL_METRES = (1e-12, 1e-3)  # what a microscope can have


def read_extended(
    path: Path, header: Any, order: str
) -> tuple[np.ndarray | None, tuple[float, str] | None]:
    """The tilt of each section in degrees, and the pixel size, where the header has them."""
    size, sections = int(header["nsymbt"]), int(header["nz"])
    with path.open("rb") as file:
        counts = struct.unpack_from(f"{order}hh", file.read(HEADER_BYTES), _COUNTS_AT)
        records = file.read(size)

    def column(offset: int, kind: str, step: int) -> np.ndarray | None:
        if not 0 <= offset <= step - np.dtype(kind).itemsize or step * sections > size:
            return None
        with np.errstate(invalid="ignore"):
            return np.ndarray(sections, order + kind, records, offset, step).astype(np.float64)

    kind, tilts, metres = bytes(header["exttyp"]), None, None
    if counts == (0, 0) and size == 4 * _OLD_FEI_FLOATS * _OLD_FEI_SECTIONS:
        counts = (0, _OLD_FEI_FLOATS)
    integers, reals = counts
    if kind in (b"FEI1", b"FEI2") and size >= 4:
        layout = require("mrcfile.dtypes", "reading MRC").get_ext_header_dtype(kind, order)
        step = struct.unpack_from(f"{order}i", records)[0] or layout.itemsize
        tilts, metres = (
            column(layout.fields[n][1], "f8", step) for n in ("Alpha tilt", "Pixel size X")
        )
    elif kind != b"AGAR" and integers == sum(
        width for flag, width in enumerate(_SERIALEM_BYTES) if reals >> flag & 1
    ):
        if reals & 1 and (hundredths := column(0, "i2", integers)) is not None:
            tilts = hundredths / 100
    elif kind in (b"", b"AGAR"):  # some integers, and then some floats
        tilts = column(4 * integers, "f4", 4 * (integers + reals))
        if counts == (0, _OLD_FEI_FLOATS):
            metres = column(4 * _OLD_FEI_PIXEL_SIZE, "f4", 4 * reals)
    # Writers leave zeros where they have nothing to say.
    turns = tilts is not None and np.all(np.abs(tilts) <= 360) and np.ptp(tilts) > 0
    known = metres is not None and _PIXEL_METRES[0] < metres[0] < _PIXEL_METRES[1]
    pixel_size = (float(f"{metres[0] * 1e10:.7g}"), "Å") if metres is not None and known else None
    return tilts if turns else None, pixel_size
