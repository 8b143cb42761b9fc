"""The voxels of three cuts that some views do not see."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np
from scipy import ndimage

from fastkr.geometry.base import Geometry
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.cone_rows import ConeRows
from fastkr.geometry.grid import Grid

# The heights that every view sees vary slowly over a slice, and from view to view.
_MESH, _MOST_VIEWS = 96, 180


@singledispatch
def unseen(
    geometry: Geometry, grid: Grid, slices: range, place: tuple[int, int, int]
) -> Sequence[np.ndarray | None]:
    """For each cut through this voxel of the run's slices, a mask, or None if all are seen."""
    return None, None, None


@unseen.register
def _(rows: ConeRows, *rest: Any) -> Sequence[np.ndarray | None]:
    return unseen(rows.cone, *rest)


@unseen.register
def _(cone: ConeBeam, grid: Grid, slices: range, place: tuple[int, int, int]) -> list[np.ndarray]:
    """Those in the field that pass the detector's first or last row."""
    down, right = (grid.origin[axis] + np.arange(grid.shape[axis]) for axis in (1, 2))
    radius = cone.middle_plane.field_radius / cone.middle_plane.pitch
    x, y = np.meshgrid(
        *(np.linspace(line[0], line[-1], min(len(line), _MESH)) for line in (right, -down))
    )
    inwards = radius / np.maximum(np.hypot(x, y), radius)  # a corner may lie behind the source
    points = np.stack([x * inwards, y * inwards, 0 * x], axis=-1).reshape(-1, 3)
    views = cone.vectors.of_views(np.argsort(cone.angles)[:: -(-cone.n_views // _MOST_VIEWS)])
    # The detector is parallel to the axis, so a voxel's row is linear in its height.
    level, raised = (views.shadows(points + np.array([0, 0, z]))[0] for z in (0, 1))
    low, high = ((row - level) / (raised - level) for row in (-0.5, cone.detector_shape[0] - 0.5))
    zoom = np.divide(grid.shape[1:], x.shape)
    lowest, highest = (
        ndimage.zoom(heights.reshape(x.shape), zoom, np.float32, order=1, mode="nearest")
        for heights in (low.max(axis=0), high.min(axis=0))
    )
    inside, z = np.hypot(down[:, None], right) <= radius, grid.origin[0] + np.array(slices)
    cuts = (z[place[0]], np.s_[:]), (z[:, None], place[1]), (z[:, None], np.s_[:, place[2]])
    return [inside[at] & ((z < lowest[at]) | (z > highest[at])) for z, at in cuts]
