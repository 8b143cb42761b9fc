"""The type in which a volume's values are stored."""

from typing import Any, NamedTuple, Self

import numpy as np

FLOAT = np.dtype("<f4")


class Encoding(NamedTuple):
    """A stored integer i stands for offset + scale · i."""

    dtype: np.dtype = FLOAT
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def spanning(cls, dtype: str, low: float, high: float) -> Self:
        """The type's least value stands for `low`, and its greatest for `high`."""
        ends = np.iinfo(dtype)
        scale = (high - low) / (ends.max - ends.min)
        return cls(np.dtype(dtype).newbyteorder("<"), scale, low - scale * ends.min)

    @classmethod
    def of(cls, record: dict[str, Any]) -> Self:
        dtype = np.dtype(record.get("dtype", FLOAT)).newbyteorder("<")
        return cls(dtype, record.get("scale", 1.0), record.get("offset", 0.0))

    def record(self) -> dict[str, Any]:
        return {"dtype": self.dtype.name, "scale": self.scale, "offset": self.offset}

    def encoded(self, slices: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """Contiguous, and how many voxels of each slice were clipped."""
        if self.dtype == FLOAT:
            return np.ascontiguousarray(slices, FLOAT), [0] * len(slices)
        stored, clipped, ends = np.empty(slices.shape, self.dtype), [], np.iinfo(self.dtype)
        for image, target in zip(slices, stored, strict=True):
            steps = np.rint((image - np.float32(self.offset)) / np.float32(self.scale))
            target[:] = np.clip(steps, ends.min, ends.max)
            clipped.append(int(np.count_nonzero(target != steps)))
        return stored, clipped

    def decoded(self, stored: np.ndarray) -> np.ndarray:
        return stored if self.dtype == FLOAT else (self.offset + self.scale * stored).astype(FLOAT)
