"""Filtered backprojection: the baseline."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastkr import _checks as checks
from fastkr._inputs import as_sinogram, missing_rays, require_images_fit, warn_of_missing
from fastkr.api.arguments import array_options, checked_scan, on_one_center
from fastkr.backends.runtime.select import backend_for
from fastkr.backends.runtime.threads import thread_scope
from fastkr.core.planning import Job
from fastkr.geometry.base import Geometry
from fastkr.geometry.line_integrals import Rows
from fastkr.operators.filters import FILTERS
from fastkr.priors.filtered import fbp_for
from fastkr.recipe.analysis import geometry_for
from fastkr.recipe.recipe import Recipe
from fastkr.tuning.survey import Survey


def fbp(
    sinogram: ArrayLike,
    angles: ArrayLike | Geometry,
    filter: str = "ramp",
    *,
    center: ArrayLike | str | None = None,
    pixel_size: float = 1.0,
    size: int | None = None,
    dtype: DTypeLike = "float32",
    threads: int | None = None,
) -> np.ndarray:
    """Reconstruct by filtered backprojection, with the conventions of `reconstruct`.

    Uneven views are weighted by the angle that they stand for, and missing rays are interpolated.
    A fan scan is first rebinned to parallel rays. A cone scan gets FDK, which needs Numba, with
    Parker's weights for a short scan and Wang's for an offset detector.

    Parameters
    ----------
    sinogram : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals.
    angles : array_like, shape (views,), or a geometry
        Radians.
    filter : {"ramp", "shepp-logan", "cosine", "hamming", "hann"}
    center, pixel_size, size, dtype, threads
        As for `reconstruct`.

    Returns
    -------
    ndarray, shape (n, n) or (rows, n, n)
        Attenuation per unit of `pixel_size`.

    Examples
    --------
    >>> import fastkr
    >>> angles, head = fastkr.phantoms.even_angles(60), fastkr.phantoms.shepp_logan()
    >>> fastkr.fbp(head.sinogram(angles, 64), angles, "hann").shape
    (64, 64)
    """
    checks.one_of(filter, "filter", FILTERS)
    sinogram, center, _ = on_one_center(sinogram, center, None)
    dtype, array = checks.float_dtype(dtype), as_sinogram(sinogram)
    size = array.shape[-1] if size is None else checks.positive_integer(size, "size")
    values = array_options({"center": center, "pixel_size": pixel_size})
    with thread_scope(threads):
        views, stack, single = checked_scan(array, angles)
        scan = geometry_for(Survey.of_stack(stack, None), views, values)
        require_images_fit((len(stack) + 8, size, size), dtype)
        scan, method = fbp_for(scan, filter)
        recipe = Recipe(values, scan, method, len(stack), scan.grid(len(stack), size))
        job = Job(size, dtype=dtype.name, backend=backend_for(stack.size))
        slices = range(recipe.grid.shape[0])
        out = recipe.build(job).slab(Rows(stack, None), range(len(stack)), slices)
        warn_of_missing(int(missing_rays(stack).sum()), stack.size)
    return out[0] if single else out
