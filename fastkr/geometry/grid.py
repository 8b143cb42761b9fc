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

    def part(self, *ranges: slice) -> Self:
        """That of `volume[ranges]`, for slices with no step."""
        shape, origin = list(self.shape), list(self.origin)
        for axis, some in enumerate(ranges):
            kept = range(shape[axis])[some]
            shape[axis], origin[axis] = len(kept), origin[axis] + kept.start
        return type(self)(tuple(shape), self.voxel, tuple(origin))

    def within(self, radius: float) -> np.ndarray:
        """Which pixels of a slice are at most so many voxels from the axis."""
        down, right = (self.origin[axis] + np.arange(self.shape[axis]) for axis in (1, 2))
        return np.asarray(np.hypot(down[:, None], right) <= radius)

    def cropped(self, squares: np.ndarray) -> np.ndarray:
        """Its own part of a stack of such squares."""
        starts = (round(first + (self.side - 1) / 2) for first in self.origin[1:])
        return squares[:, *(slice(i, i + n) for i, n in zip(starts, self.shape[1:], strict=True))]
