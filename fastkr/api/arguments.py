"""What the one-call functions do alike with their arguments."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import positive_number
from fastkr._inputs import as_stack
from fastkr.geometry.angles import checked_angles
from fastkr.geometry.base import Geometry
from fastkr.recipe.options import checked_model


def array_options(given: dict[str, Any]) -> dict[str, Any]:
    """Checked. The default pixel size of 1 counts as not given."""
    pixel_size = positive_number(given["pixel_size"], "pixel_size")
    return checked_model(
        {**given, "pixel_size": None if pixel_size == 1 else pixel_size}, raw=False
    )


def checked_scan(
    sinogram: np.ndarray, angles: ArrayLike | Geometry
) -> tuple[np.ndarray | Geometry, np.ndarray, bool]:
    """The angles or geometry, the (slices, views, detector) data, and whether it is one slice."""
    if isinstance(angles, Geometry):
        return angles, *as_stack(sinogram, angles.shape)
    radians = checked_angles(angles)
    return radians, *as_stack(sinogram, (len(radians), sinogram.shape[-1]))
