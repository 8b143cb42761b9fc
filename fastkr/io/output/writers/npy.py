"""NumPy's format, which has no room for the record."""

import io
import json
from pathlib import Path

import numpy as np

from fastkr.io.output.writers.base import Record, Statistics, sidecar_of
from fastkr.io.output.writers.single_file import FileWriter


class NpyWriter(FileWriter):
    suffixes = (".npy",)
    has_sidecar = True

    def head_and_tail(self, record: Record, statistics: Statistics) -> tuple[bytes, bytes]:
        header = {"descr": self.encoding.dtype.str, "fortran_order": False, "shape": self.shape}
        np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
        return stream.getvalue(), b""

    @classmethod
    def read_record(cls, path: Path) -> Record:
        return json.loads(sidecar_of(path.resolve()).read_bytes())
