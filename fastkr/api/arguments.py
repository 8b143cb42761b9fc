"""What the one-call functions do alike with their arguments."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import positive_number
from fastkr._inputs import as_sinogram, as_weights, stack_of
from fastkr.geometry.angles import checked_angles
from fastkr.geometry.base import Geometry
from fastkr.geometry.recentring import (
    by_whole_columns,
    checked_centers,
    common_center,
    is_for_each_row,
    moved,
)
from fastkr.recipe.options import checked_model


def array_options(given: dict[str, Any]) -> dict[str, Any]:
    """Checked. The default pixel size of 1 counts as not given."""
    pixel_size = positive_number(given["pixel_size"], "pixel_size")
    return checked_model({**given, "pixel_size": None if pixel_size == 1 else pixel_size})


def on_one_center(sinogram: Any, center: Any, weights: Any) -> tuple[Any, Any, Any]:
    """The same three. With a centre for each row, the rows are moved so that they share one."""
    if not is_for_each_row(center):
        return sinogram, center, weights
    array = as_sinogram(sinogram)
    stack, single = stack_of(array, (len(array), array.shape[-1]))
    centers = checked_centers(center, len(stack), stack.shape[2])
    if not (shifts := (common := common_center(centers)) - centers).any():
        return array, common, weights
    if (weights := as_weights(weights, stack.shape, single)) is not None:
        stack = np.where(weights > 0, stack, np.nan)  # such a ray may hold anything
        weights = by_whole_columns(weights, shifts).swapaxes(0, 1)
    return moved(stack, shifts).swapaxes(0, 1), common, weights


def checked_scan(
    sinogram: np.ndarray, angles: ArrayLike | Geometry
) -> tuple[np.ndarray | Geometry, np.ndarray, bool]:
    """The angles or geometry, the (slices, views, detector) data, and whether it is one slice."""
    views = angles if isinstance(angles, Geometry) else checked_angles(angles)
    if isinstance(views, np.ndarray):
        return views, *stack_of(sinogram, (len(views), sinogram.shape[-1]))
    rows, columns = views.detector_shape
    stack, single = stack_of(sinogram, (views.n_views, columns))
    if rows not in (None, len(stack)):
        raise ValueError(f"sinogram has {len(stack)} rows but the geometry's detector has {rows}")
    return views, stack, single
