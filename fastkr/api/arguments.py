"""What the one-call functions do alike with their arguments."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import positive_number
from fastkr._inputs import stack_of
from fastkr.geometry.angles import checked_angles
from fastkr.geometry.base import Geometry
from fastkr.recipe.options import checked_model


def array_options(given: dict[str, Any]) -> dict[str, Any]:
    """Checked. The default pixel size of 1 counts as not given."""
    pixel_size = positive_number(given["pixel_size"], "pixel_size")
    return checked_model({**given, "pixel_size": None if pixel_size == 1 else pixel_size})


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
