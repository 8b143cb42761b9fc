"""MRC2014, with the record as JSON in the extended header."""

import json
import math
from pathlib import Path
from typing import ClassVar

import numpy as np

from fastkr.io.optional import require
from fastkr.io.output.writers.base import Record, Statistics, pixel_size_in, slice_step
from fastkr.io.output.writers.single_file import FileWriter

_LABELLED = ("pixel_size", "center", "gamma", "nu", "penalty")
_LINE = 80  # characters: an extended header of the kind MRCO is text in such lines
_MODES = {"float32": 2, "uint16": 6, "int8": 0}
_FIXED_FIELDS = {
    "cellb": (90, 90, 90),
    "mapc": 1,
    "mapr": 2,
    "maps": 3,
    "exttyp": b"MRCO",
    "nversion": 20141,
    "map": b"MAP ",
    "machst": (0x44, 0x44, 0, 0),  # little-endian
}


class MrcWriter(FileWriter):
    suffixes = (".mrc", ".rec")
    package = "mrcfile"
    needs_statistics = True
    holds_series = False
    stored_types: ClassVar = {"uint8": "int8"}

    def head_and_tail(self, record: Record, statistics: Statistics) -> tuple[bytes, bytes]:
        text = json.dumps(record).encode()
        text += b" " * (-len(text) % _LINE)
        labels = [f"fastkr {record['fastkr_version']} run {record['run']}"]
        labels += [
            f"{k}={record[k]:.9g}" for k in _LABELLED if isinstance(record.get(k), int | float)
        ]
        sizes = self.shape[-1], self.shape[-2], self.slices
        voxel = pixel_size_in(1e-10, record) or record["pixel_size"]
        fields = {
            **_FIXED_FIELDS,
            **dict(zip(("nx", "ny", "nz", "mx", "my", "mz"), sizes * 2, strict=True)),
            "mode": _MODES[self.encoding.dtype.name],
            "cella": tuple(voxel * np.multiply(sizes, (1, 1, slice_step(record)))),
            "ispg": int(len(self.shape) == 3),  # a volume, or an image
            "dmin": statistics.low,
            "dmax": statistics.high,
            "dmean": statistics.mean,
            "rms": math.sqrt(statistics.variance),
            "nsymbt": len(text),
            "nlabl": len(labels),
        }
        # mrcfile's own writers hold or map the whole volume, so only its layout is used.
        header = np.zeros(
            (), require("mrcfile.dtypes", "writing MRC").HEADER_DTYPE.newbyteorder("<")
        )
        for name, value in fields.items():
            header[name] = value
        header["label"][: len(labels)] = labels
        return header.tobytes() + text, b""

    @classmethod
    def read_record(cls, path: Path) -> Record:
        with require("mrcfile", "reading MRC").open(path, header_only=True) as file:
            return json.loads(file.extended_header.tobytes())
