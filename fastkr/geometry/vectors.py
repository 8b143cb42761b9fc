"""Where the source and a flat detector are in each view."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastkr.backends.voxels import WARP_REACH
from fastkr.geometry.grid import Grid

_ROUNDING = 1e-12


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(vectors, axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class ViewVectors:
    """Lengths are in voxels. In a slice x runs to the right and y upwards, from the axis, and z
    grows with the slice's index.

    A source is (x, y, z, 1), or (x, y, z, 0) if it lies infinitely far in that direction. So a
    parallel beam is a special value, and needs no code of its own.
    """

    sources: np.ndarray  # (views, 4)
    corners: np.ndarray  # (views, 3): the middle of the pixel in row 0 and column 0
    column_steps: np.ndarray  # (views, 3): from a pixel to that in the next column
    row_steps: np.ndarray  # (views, 3)
    detector_shape: tuple[int, int]  # rows and columns

    @classmethod
    def on_circle(
        cls,
        angles: np.ndarray,
        detector_shape: tuple[int, int],
        center: float,
        center_row: float,
        *,
        distance: float = np.inf,
        magnification: float = 1.0,
        roll: float = 0.0,
        tilt: float = 0.0,
    ) -> "ViewVectors":
        """A source at `distance` from the origin, whose ray through it meets the detector squarely,
        at `center` and `center_row`. That ray climbs by `tilt`, as in laminography."""
        cos, sin, none = np.cos(angles), np.sin(angles), np.zeros(len(angles))
        across, level = np.stack([cos, sin, none], 1), np.stack([-sin, cos, none], 1)
        axis = np.array([0.0, 0.0, 1.0])
        ahead = np.cos(tilt) * level + np.sin(tilt) * axis
        along = np.cos(tilt) * axis - np.sin(tilt) * level
        column_steps = magnification * (np.cos(roll) * across + np.sin(roll) * along)
        row_steps = magnification * (np.cos(roll) * along - np.sin(roll) * across)
        corners = -center * column_steps - center_row * row_steps
        if np.isinf(distance):
            sources = np.column_stack([-ahead, none])
        else:
            sources = np.column_stack([-distance * ahead, none + 1])
            corners += distance * (magnification - 1) * ahead
        return cls(sources, corners, column_steps, row_steps, detector_shape)

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the scan: (views, rows, columns)."""
        return len(self), *self.detector_shape

    def of_views(self, views: slice | np.ndarray) -> "ViewVectors":
        parts = self.sources, self.corners, self.column_steps, self.row_steps
        sources, corners, column_steps, row_steps = (part[views] for part in parts)
        return ViewVectors(sources, corners, column_steps, row_steps, self.detector_shape)

    def of_pixels(self, rows: range, columns: range | None = None) -> "ViewVectors":
        """A part of the detector, which may reach past its edges."""
        columns = range(self.detector_shape[1]) if columns is None else columns
        return replace(
            self,
            corners=self.corners + rows.start * self.row_steps + columns.start * self.column_steps,
            column_steps=columns.step * self.column_steps,
            row_steps=rows.step * self.row_steps,
            detector_shape=(len(rows), len(columns)),
        )

    def scaled(self, factor: float) -> "ViewVectors":
        """The same scanner, measured in voxels that are so many times smaller."""
        places = (factor * part for part in (self.corners, self.column_steps, self.row_steps))
        corners, column_steps, row_steps = places
        sources = self.sources * [factor, factor, factor, 1]
        return ViewVectors(sources, corners, column_steps, row_steps, self.detector_shape)

    @cached_property
    def pixels(self) -> np.ndarray:
        """(views, 3, 3): takes a pixel's (column, row, 1) to its place."""
        return np.stack([self.column_steps, self.row_steps, self.corners], 2)

    @cached_property
    def directions(self) -> np.ndarray:
        """(views, 3, 3): takes a pixel's (column, row, 1) to a vector along its ray."""
        directions = self.pixels * self.sources[:, 3, None, None]
        directions[:, :, 2] -= self.sources[:, :3]
        return np.asarray(directions)

    @cached_property
    def matrices(self) -> np.ndarray:
        """(views, 3, 4): takes a point's (x, y, z, 1) to depth × (column, row, 1).

        The depth is the distance from the source, square to the detector, over the origin's.
        """
        frames = np.zeros((len(self), 4, 4))
        frames[:, :3, :3] = self.pixels
        frames[:, 3, 2], frames[:, :, 3] = 1, self.sources
        matrices = np.linalg.inv(frames)[:, :3]
        return np.asarray(matrices / matrices[:, 2:, 3:])

    def matrices_for(self, grid: Grid) -> np.ndarray:
        """Likewise, for the (j, i, k, 1) of a grid's voxel [k, i, j]."""
        placing, (z, down, x) = np.diag([1.0, -1.0, 1.0, 1.0]), grid.origin
        placing[:3, 3] = x, -down, z
        return np.asarray(self.matrices @ placing)

    def upright(self) -> "ViewVectors":
        """These views if each detector's columns run along z, or else such detectors that see all
        the same rays. A line of voxels along z then falls on one column, at even steps."""
        by_z = self.matrices[:, :, 2]
        if (np.abs(by_z[:, ::2]) < _ROUNDING * by_z[:, 1:2]).all():
            return self
        (rows, columns), axis = self.detector_shape, np.array([0.0, 0.0, 1.0])
        across = np.cross(np.cross(self.column_steps, self.row_steps), axis)
        column_steps = across / _lengths(across) * _lengths(self.column_steps)
        middles = (
            self.corners + ((columns - 1) * self.column_steps + (rows - 1) * self.row_steps) / 2
        )
        turned = ViewVectors(
            self.sources, middles, column_steps, axis * _lengths(self.row_steps), (1, 1)
        )
        ends = self.onto(turned) @ [[0, 0, columns - 1, columns - 1], [0, rows - 1] * 2, [1] * 4]
        across_ends, along_ends = (ends[:, :2] / ends[:, 2:]).swapaxes(0, 1)
        return turned.of_pixels(
            *(
                range(math.floor(e.min()) - WARP_REACH, math.ceil(e.max()) + 1 + WARP_REACH)
                for e in (along_ends, across_ends)
            )
        )

    def onto(self, other: "ViewVectors") -> np.ndarray:
        """(views, 3, 3): takes a pixel's (column, row, 1) to a multiple of its ray's on other
        detectors, which have the same sources."""
        pixels = other.matrices[..., :3] @ self.pixels
        pixels[..., 2] += other.matrices[..., 3]
        return np.asarray(pixels)

    def shadows(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (views, count) rows and columns on which (count, 3) points fall.

        They are NaN for a point that is not in front of the source.
        """
        columns, rows, depths = (
            self.matrices[..., :3] @ points.T + self.matrices[..., 3:]
        ).swapaxes(0, 1)
        depths = np.where(depths > 0, depths, np.nan)
        return rows / depths, columns / depths
