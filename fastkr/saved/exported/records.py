"""An exported plan's file: a header, and then named arrays."""

import struct
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastkr.saved.container import replacing

_MAGIC, _VERSION = b"\x89FKPLAN\n", 1
_HEADER = struct.Struct("<8s4Q24x")  # magic, version, bytes of the file, and two sums
_RECORD = struct.Struct("<24sII4q")  # name, type, rank and shape
_TYPES = ("<f4", "<f8", "<i4", "<i8")
_ALIGNMENT = 64
_WORDS_AT_ONCE = 1 << 20


def _summed(sums: tuple[int, int], words: np.ndarray) -> tuple[int, int]:
    """Fletcher's two sums, modulo 2⁶⁴, after these 32-bit words too."""
    plain, running = sums
    for start in range(0, len(words), _WORDS_AT_ONCE):
        so_far = np.cumsum(words[start : start + _WORDS_AT_ONCE], dtype=np.uint64)
        running += plain * len(so_far) + int(so_far.sum())
        plain += int(so_far[-1])
    return plain % 2**64, running % 2**64


class Records:
    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype  # of the rays, from the first stage to the last
        self._arrays: list[tuple[str, np.ndarray]] = []

    def add(self, name: str, values: ArrayLike, dtype: DTypeLike | None = None) -> None:
        """By default in the rays' precision. Complex numbers gain a last axis of 2."""
        array = np.asarray(values)
        if array.dtype.kind == "c":
            array = np.stack([array.real, array.imag], axis=-1)
        stored = np.dtype(self.dtype if dtype is None else dtype).newbyteorder("<")
        self._arrays.append((name, np.ascontiguousarray(array, stored)))

    def integers(self, name: str, *values: int) -> None:
        self.add(name, values, np.int64)

    def write(self, path: Path) -> None:
        with replacing(path) as file:
            file.write(bytes(_HEADER.size))
            sums = 0, 0
            for name, array in self._arrays:
                shape = *array.shape, *[0] * (4 - array.ndim)
                head = _RECORD.pack(
                    name.encode(), _TYPES.index(array.dtype.str), array.ndim, *shape
                )
                for piece in (head, array.reshape(-1).data, bytes(-array.nbytes % _ALIGNMENT)):
                    file.write(piece)
                    sums = _summed(sums, np.frombuffer(piece, "<u4"))
            header = _HEADER.pack(_MAGIC, _VERSION, file.tell(), *sums)
            file.seek(0)
            file.write(header)
