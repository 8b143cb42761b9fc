"""The voxels of a volume."""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Grid:
    """Cubes in slices across the axis. Lengths run along the volume's own indices."""

    shape: tuple[int, ...]  # (slices, y, x)
    voxel: float  # in the unit of the detector's pitch
    origin: tuple[float, ...]  # the first voxel's middle, in voxels from the field's

    @classmethod
    def centred(cls, shape: tuple[int, ...], voxel: float) -> Self:
        return cls(shape, voxel, tuple((1 - count) / 2 for count in shape))

    @property
    def side(self) -> int:
        """Of the least square about the axis that holds a slice."""
        spans = zip(self.origin[1:], self.shape[1:], strict=True)
        return max(round(2 * max(-first, first + count - 1)) + 1 for first, count in spans)

    def cropped(self, squares: np.ndarray) -> np.ndarray:
        """Its own part of a stack of such squares."""
        starts = (round(first + (self.side - 1) / 2) for first in self.origin[1:])
        return squares[:, *(slice(i, i + n) for i, n in zip(starts, self.shape[1:], strict=True))]
