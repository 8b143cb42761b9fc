"""An array in a temporary file, for work that is too large for memory."""

import math
import shutil
import tempfile
import threading
import weakref
from pathlib import Path

import numpy as np

_ITEM_BYTES = 4


class ScratchArray:
    """Of float32. It is indexed by a whole number or a plain slice for each of its first two
    axes. The file has no name, so it goes with the process however that ends."""

    def __init__(self, shape: tuple[int, ...], folder: Path | None) -> None:
        self.shape, self._lock = shape, threading.Lock()
        self._entry_bytes = _ITEM_BYTES * math.prod(shape[2:])
        where, size = folder or Path(tempfile.gettempdir()), _ITEM_BYTES * math.prod(shape)
        if (free := shutil.disk_usage(where).free) < size:
            raise OSError(
                f"the cone beam needs a scratch file of {size / 1e9:.3g} GB, and {where} has "
                f"{free / 1e9:.3g} GB free"
            )
        self._file = tempfile.TemporaryFile(dir=where)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def _runs(self, index: tuple[int | slice, int | slice]) -> tuple[list[int], tuple[int, ...]]:
        """Where each run of bytes starts, and the shape of them all."""
        outer, inner = (np.arange(n)[own] for n, own in zip(self.shape, index, strict=False))
        starts = (np.ravel(outer) * self.shape[1] + np.ravel(inner)[0]) * self._entry_bytes
        return starts.tolist(), (*outer.shape, *inner.shape, *self.shape[2:])

    def __getitem__(self, index: tuple[int | slice, int | slice]) -> np.ndarray:
        starts, shape = self._runs(index)
        values = np.zeros(shape, np.float32)
        with self._lock:
            for start, run in zip(starts, values.reshape(len(starts), -1), strict=True):
                self._file.seek(start)
                self._file.readinto(run.data)
        return values

    def __setitem__(self, index: tuple[int | slice, int | slice], values: np.ndarray) -> None:
        starts, shape = self._runs(index)
        runs = np.ascontiguousarray(np.broadcast_to(values, shape), np.float32)
        with self._lock:
            for start, run in zip(starts, runs.reshape(len(starts), -1), strict=True):
                self._file.seek(start)
                self._file.write(run.data)
