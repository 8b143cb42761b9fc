"""The geometry that the one-call functions build from their arguments."""

import numpy as np
from numpy.typing import ArrayLike

from fastkr._inputs import as_stack, as_weights, check_views
from fastkr.geometry.angles import checked_angles
from fastkr.geometry.parallel import ParallelBeam
from fastkr.tuning.sample import sampled_slices


def beam_for(
    sinogram: np.ndarray,
    angles: ArrayLike,
    center: float | str | None,
    pixel_size: float,
    support: float | None,
    weights: ArrayLike | None = None,
) -> ParallelBeam:
    radians = checked_angles(angles)
    check_views(sinogram, len(radians))
    if not isinstance(center, str):
        return ParallelBeam(radians, sinogram.shape[-1], center, pixel_size, support)
    if center != "auto":
        raise ValueError(f"center must be a column number or 'auto', not {center!r}")
    from fastkr.prep.center import find_center

    ParallelBeam([0.0], sinogram.shape[-1], None, pixel_size, support)  # check before the search
    if weights is not None:
        stack, single = as_stack(sinogram, (len(radians), sinogram.shape[-1]))
        sinogram = sampled_slices(stack, as_weights(weights, stack.shape, single))[0].transpose(
            1, 0, 2
        )
    return ParallelBeam(
        radians, sinogram.shape[-1], find_center(sinogram, radians), pixel_size, support
    )
