"""BigTIFF with a page for each slice, and the record as JSON in the first page's description."""

import json
from pathlib import Path
from typing import Any

from fastkr.io.optional import require
from fastkr.io.output.writers.base import Record, Statistics, pixel_size_in
from fastkr.io.output.writers.single_file import FileWriter, HollowFile

_RENAMED = {key: f"fastkr_{key}" for key in ("shape", "axes", "truncated")}  # tifffile's own keys
_LARGEST_RATIO = 2**32 - 1  # a resolution is a ratio of two 32-bit integers


def write_tiff(stream: Any, record: Record, **arguments: Any) -> Any:
    pitch = pixel_size_in(1e-2, record)
    if pitch and 1 / _LARGEST_RATIO < pitch < _LARGEST_RATIO:
        arguments.update(resolution=(1 / pitch, 1 / pitch), resolutionunit="CENTIMETER")
    metadata = {_RENAMED.get(key, key): value for key, value in record.items()}
    return require("tifffile", "writing TIFF").imwrite(
        stream, photometric="minisblack", byteorder="<", metadata=metadata, **arguments
    )


class TiffWriter(FileWriter):
    suffixes = (".tif", ".tiff")
    package = "tifffile"

    def head_and_tail(self, record: Record, statistics: Statistics) -> tuple[bytes, bytes]:
        file = HollowFile()
        layout = {
            "shape": self.shape,
            "dtype": self.encoding.dtype,
            "bigtiff": True,
            "returnoffset": True,
        }
        offset, _ = write_tiff(file, record, **layout)
        return file.around(offset, self.slices * self.slice_bytes)

    @classmethod
    def read_record(cls, path: Path) -> Record:
        with require("tifffile", "reading TIFF").TiffFile(path) as file:
            metadata = json.loads(file.pages.first.description)
        if "record_in" in metadata:
            raise ValueError(f"that of the whole folder is in {metadata['record_in']}")
        keys = {stored: key for key, stored in _RENAMED.items()}
        return {keys.get(key, key): value for key, value in metadata.items() if key not in _RENAMED}
