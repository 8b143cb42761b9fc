"""HDF5 with the dataset /volume, and the record in the root's attributes."""

import json
from pathlib import Path
from typing import Any

from fastkr.io.optional import require
from fastkr.io.output.writers.base import Record, Statistics, is_nested
from fastkr.io.output.writers.single_file import FileWriter, HollowFile

_WHOLE_RECORD = "fastkr_record"  # as JSON, since attributes cannot hold None or keep their order


class Hdf5Writer(FileWriter):
    suffixes = (".h5", ".hdf5", ".hdf")
    package = "h5py"

    def head_and_tail(self, record: Record, statistics: Statistics) -> tuple[bytes, bytes]:
        h5py = require("h5py", "writing HDF5")
        settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        with h5py.File(stream := HollowFile(), "w") as file:
            file.attrs.update({k: _attribute(v) for k, v in record.items() if v is not None})
            file.attrs[_WHOLE_RECORD] = json.dumps(record)
            data = file.create_dataset(
                "volume", self.shape, self.encoding.dtype, dcpl=settings, fill_time="never"
            )
            offset = int(data.id.get_offset())
        return stream.around(offset, self.slices * self.slice_bytes)

    @classmethod
    def read_record(cls, path: Path) -> Record:
        with require("h5py", "reading HDF5").File(path, "r") as file:
            return json.loads(file.attrs[_WHOLE_RECORD])


def _attribute(value: Any) -> Any:
    if isinstance(value, str):  # HDF5's text is UTF-8, which a file's name need not be
        return value.encode(errors="backslashreplace").decode()
    return json.dumps(value) if is_nested(value) else value
