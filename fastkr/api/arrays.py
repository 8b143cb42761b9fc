"""The one-call functions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastkr import _checks as checks
from fastkr._inputs import (
    as_sinogram,
    as_weights,
    missing_rays,
    require_images_fit,
    warn_of_counts,
    warn_of_missing,
)
from fastkr.api.arguments import array_options, checked_scan, on_one_center
from fastkr.backends.runtime.select import backend_scope
from fastkr.backends.runtime.threads import thread_scope
from fastkr.core.plan import check_model, checked_backend
from fastkr.geometry.base import Geometry, RowGeometry
from fastkr.geometry.line_integrals import Rows
from fastkr.kernels.base import Kernel
from fastkr.recipe.analysis import analyse, geometry_for
from fastkr.solvers.problem import kernel_widths
from fastkr.tuning.survey import Survey


def gram(
    geometry: RowGeometry, kernel: Kernel, *, backend: str = "auto", threads: int | None = None
) -> np.ndarray:
    """Integrate a kernel along every pair of rays.

    Parameters
    ----------
    geometry : ParallelBeam, FanBeam or Views
    kernel : Gaussian, or another kernel from `fastkr.kernels`
    backend : {"auto", "numba", "c"}
    threads : int, optional

    Returns
    -------
    ndarray, shape (views · mesh, views · mesh)
        W in the paper's units, float64 and view-major. The mesh is the detector's, unless
        ``support=None`` pads or shifts it.
    """
    check_model(geometry, kernel)
    rays = geometry.layout(kernel_widths(kernel)).rays
    checks.require_memory(
        8.0 * rays.count**2,
        f"a Gram matrix of {rays.count} rays",
        "use fewer rays, or a Plan, which does not need it",
    )
    with thread_scope(threads):
        return kernel.gram(rays, checked_backend(backend))


def reconstruct(
    sinogram: ArrayLike,
    angles: ArrayLike | Geometry,
    *,
    center: ArrayLike | str | None = None,
    pixel_size: float = 1.0,
    size: int | None = None,
    support: float | None = None,
    sharpness: float = 0.0,
    gamma: float | None = None,
    nu: float | None = None,
    weights: ArrayLike | None = None,
    prior: str = "smooth",
    nonnegative: bool = False,
    upper_bound: float | None = None,
    mask: ArrayLike | None = None,
    strength: float | None = None,
    couple_rows: bool = False,
    solver: str = "auto",
    dtype: DTypeLike = "float32",
    threads: int | None = None,
    backend: str = "auto",
    **options: Any,
) -> np.ndarray:
    """Reconstruct a scan: tune, plan and apply.

    Parameters
    ----------
    sinogram : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals. Rays that are NaN, infinite or masked count as missing.
    angles : array_like, shape (views,), or a geometry such as `FanBeam`
        Radians, in any order, range or direction. A geometry brings its own `center`, `pixel_size`
        and `support`.
    center : float, "auto" or array_like of shape (rows,), optional
        The detector column of the rotation axis. By default the middle. Rows with centres of their
        own are moved along the detector, to share one.
    pixel_size : float
        The detector's pitch, in the unit of length of the line integrals.
    size : int, optional
        The image's side n in pixels. By default the detector's width.
    support : float, optional
        The radius of the ball that holds the object, in half detector widths. By default it is
        chosen for the scan. It is larger for an object that is wider than the detector and, if
        views are few and γ and ν are left out, smaller for one that leaves much of it empty.
    sharpness : float
        Above 0 for more detail and more noise, and below for less, with either prior. Each step up
        chooses as for half the noise, so try −2 to 2. It does not go with `nu`.
    gamma, nu : float, optional
        The Gaussian kernel's γ and the penalty ν, in the paper's units. Whichever is left out is
        chosen from the data, once for a whole stack. For ``prior="smooth"`` only.
    weights : array_like, optional
        For each ray, 0 (missing) or more: its penalty is ν over its weight. The shape is the
        sinogram's, or (views, detector) for all rows alike.
    prior : {"smooth", "edges"}
        "smooth" is the linear estimator. "edges" penalises total variation instead, which keeps
        edges sharp and flat regions flat, and iterates.
    nonnegative : bool
        Find the best image among those that are nowhere negative. This iterates.
    upper_bound : float, optional
        Likewise, among those that are nowhere above this, in the image's unit.
    mask : array_like, shape (n, n), optional
        Likewise, among those that are 0 where this is false. One serves every row. Where the ball
        reaches beyond the image, the mask goes on as its edge has it.
    strength : float, optional
        For ``prior="edges"`` only: multiplies the penalty that is chosen from the data, once for a
        whole stack. 2 is flatter, and 0.5 keeps more texture and more noise.
    couple_rows : bool
        Take the rows for neighbouring slices of one object, and reconstruct it in three dimensions.
        That removes more noise. Rows that turn out to be unrelated are left apart.
    solver : {"auto", "circulant", "dense", "iterative"}
    dtype : {"float32", "float64"}
        The image's type. The linear estimator's relative error is within 1e-3 or 1e-6. The others
        end when a step changes the image by less than 1e-3 of it, in either type, or 3e-3 for
        the edge prior with coupled rows.
    threads : int, optional
        By default `fastkr.get_num_threads()`.
    backend : {"auto", "numba", "c"}
        Whose compiled loops run. "auto" is Numba if its code is compiled or the job repays
        compiling, and C for a cold start or a job of under a second.
    **options
        Those of any other geometry or prior. An unknown one is a TypeError.

    Returns
    -------
    ndarray, shape (n, n) or (rows, n, n)
        Attenuation per unit of `pixel_size`.

    Examples
    --------
    >>> import fastkr
    >>> angles, head = fastkr.phantoms.even_angles(60), fastkr.phantoms.shepp_logan()
    >>> image = fastkr.reconstruct(head.sinogram(angles, 64, center=33), angles, center="auto")
    >>> image.shape, round(float(image[30:34, 30:34].mean()), 1)
    ((64, 64), 0.2)
    """
    sinogram, center, weights = on_one_center(sinogram, center, weights)
    named: dict[str, Any] = {"center": center, "pixel_size": pixel_size, "size": size}
    named |= {"gamma": gamma, "nu": nu, "prior": prior, "nonnegative": nonnegative}
    named["couple_rows"] = checks.flag(couple_rows, "couple_rows") or None
    named["sharpness"] = sharpness
    named |= {"support": support, "upper_bound": upper_bound, "mask": mask}
    values = array_options({**named, "strength": strength, "solver": solver, **options})
    array, dtype = as_sinogram(sinogram), checks.float_dtype(dtype)
    side = values["size"] or array.shape[-1]
    require_images_fit((*array.shape[1:-1], side, side), dtype)
    views, stack, single = checked_scan(array, angles)
    warn_of_counts(array, "sinogram")
    spread = as_weights(weights, stack.shape, single)
    survey = Survey.of_stack(stack, spread)
    with thread_scope(threads), backend_scope(backend, stack.size):
        geometry = geometry_for(survey, views, values)
        values["size"] = values["size"] or geometry.default_size
        recipe = analyse(survey, geometry, values)
        slices = range(recipe.grid.shape[0])
        reconstructor = recipe.build(recipe.job(len(slices), dtype=dtype.name, weights=spread))
        volume = reconstructor.slab(Rows(stack, spread), range(len(stack)), slices)
        warn_of_missing(int(missing_rays(stack, spread).sum()), stack.size)
    return volume[0] if single else volume
