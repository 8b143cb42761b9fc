"""Filtered backprojection: the baseline."""

from functools import singledispatch

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastkr import _checks as checks
from fastkr._inputs import as_sinogram, require_images_fit, warn_of_missing
from fastkr.api.arguments import array_options, checked_scan, on_one_center
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.select import backend_for
from fastkr.backends.runtime.threads import thread_scope
from fastkr.core.batches import in_batches
from fastkr.core.cleaning import clean
from fastkr.geometry.base import Geometry
from fastkr.geometry.beam import checked_beam
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.missing import fill_missing
from fastkr.geometry.parallel import ParallelBeam
from fastkr.imaging.fourier import FourierImager
from fastkr.imaging.spectra import ViewSpectra
from fastkr.operators.fdk import fdk, filled
from fastkr.operators.filters import FILTERS, filter_response, view_shares
from fastkr.recipe.analysis import geometry_for
from fastkr.transforms.lanes import convolve_rows, smooth_length
from fastkr.tuning.survey import Survey

_TOLERANCES = {"float32": 3e-4, "float64": 3e-7}  # of gridding: a third of the promised accuracy
_COPIES_IN_HAND = 3  # of a slice's rays and of its pixels


def _ray_shares(geometry: ParallelBeam) -> np.ndarray:
    """Each ray's part in its line. Off centre, the short side fades into its opposite."""
    if not geometry.two_sided:
        return view_shares(geometry.angles, np.pi)[:, None]
    left, right = geometry.sides
    short = min(left, right) + 0.5
    band = max(min(short, abs(right - left)), 0.5)
    towards_long_side = (np.arange(geometry.n_detectors) - left) * np.sign(right - left)
    beyond = np.clip((np.abs(towards_long_side) - short) / band + 1, 0, 1)
    fade = (1 + np.sign(towards_long_side) * np.sin(np.pi / 2 * beyond) ** 2) / 2
    return np.outer(view_shares(geometry.angles, 2 * np.pi), fade)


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
        out = _backprojected(scan, stack, filter, size, dtype)
    return out[0] if single else out


@singledispatch
def _backprojected(
    scan: Geometry, stack: np.ndarray, filter: str, size: int, dtype: np.dtype
) -> np.ndarray:
    """From (rows, views, detector)."""
    geometry, rebinning = checked_beam(scan, "fbp").as_parallel(finest=True)
    backend, field = backend_for(stack.size), max(geometry.sides) + 0.5
    # Filtered views reach past the detector's short side, to the edge of the field.
    lead, trail = (int(field - side) + 2 for side in geometry.sides)
    width, shares = lead + geometry.n_detectors + trail, _ray_shares(geometry).astype(dtype)
    length = smooth_length(2 * (geometry.n_detectors + max(lead, trail)))
    loops, response = Loops(backend, dtype), filter_response(filter, length)
    # Linear interpolation between columns, up to the first zero of its spectrum.
    spectra = ViewSpectra(
        geometry.angles,
        width,
        lead + geometry.center,
        field + 8,
        2 * np.pi,
        lambda omega: np.sinc(omega / (2 * np.pi)) ** 2,
    )
    line = np.arange(size) - (size - 1) / 2
    inside, tolerance = np.hypot(line, line[:, None]) <= field, _TOLERANCES[dtype.name]
    imager = FourierImager([spectra], inside, tolerance, backend)
    out = np.empty((len(stack), size, size), dtype)

    def work(some: slice) -> int:
        data, weights, scales, missing = clean(stack[some], None, loops, geometry.pixel_size)
        data = data if weights is None else fill_missing(data, weights > 0)
        if rebinning:
            data = rebinning.apply(loops, data, None)[0]
        padded = np.zeros((*data.shape[:2], width), dtype)
        np.multiply(data, shares, out=padded[..., lead : width - trail])
        for views in padded:
            convolve_rows(loops, views, response, length)
        imager.render(padded, out[some])
        for image, scale in zip(out[some], scales, strict=True):
            if scale != 1:
                image *= scale
        return missing

    each = dtype.itemsize * _COPIES_IN_HAND * (stack[0].size + size**2)
    warn_of_missing(sum(in_batches(work, len(stack), imager.batch, each)), stack.size)
    return out


@_backprojected.register
def _(scan: ConeBeam, stack: np.ndarray, filter: str, size: int, dtype: np.dtype) -> np.ndarray:
    views, missing = filled(stack.swapaxes(0, 1))
    warn_of_missing(missing, stack.size)
    return fdk(views, scan, scan.grid(len(stack), size), filter, dtype)
