"""The voxels of a volume."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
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

    def region(self, spans: Sequence[Sequence[int | None]]) -> Self:
        """Some rows and columns of each slice, each a start and a stop as a slice has them."""
        kept = [
            range(count)[slice(*span)] for span, count in zip(spans, self.shape[1:], strict=True)
        ]
        ends = (abs(end or 0) for span in spans for end in span)
        if not all(kept) or max(ends) > max(self.shape[1:]):
            given = ",".join(
                ":".join("" if end is None else str(end) for end in own) for own in spans
            )
            side = " × ".join(map(str, self.shape[1:]))
            raise ValueError(f"region must hold some pixels within a slice's {side}, not {given}")
        origin = np.add(self.origin, [0, *(own.start for own in kept)]).tolist()
        return replace(self, shape=(self.shape[0], *map(len, kept)), origin=tuple(origin))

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
        if squares.shape[1:] == self.shape[1:]:
            return squares
        starts = (round(first + (self.side - 1) / 2) for first in self.origin[1:])
        return squares[:, *(slice(i, i + n) for i, n in zip(starts, self.shape[1:], strict=True))]
