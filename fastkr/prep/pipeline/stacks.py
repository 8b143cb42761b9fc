"""Every step takes a sinogram or a stack, and works on a stack."""

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import finite_array, real_array


def as_stack(data: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
    """As (views, rows, detector), to read only, and the shape given."""
    array = real_array(data, "data")
    if array.ndim not in (2, 3) or array.size == 0:
        raise ValueError(f"data must be (views, [rows,] detector), not shape {array.shape}")
    return array[:, None] if array.ndim == 2 else array, array.shape


def float_stack(data: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
    """A float32 copy as (views, rows, detector), with NaN for infinity, and the shape given."""
    array, shape = as_stack(data)
    with np.errstate(over="ignore"):
        stack = array.astype(np.float32, order="C")
    if array.dtype.kind == "f":
        stack[np.isinf(stack)] = np.nan
    return stack, shape


def mean_of_known(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """`numpy.nanmean`, without its warning where nothing is known."""
    with np.errstate(invalid="ignore"):
        if values.size and not np.isnan(sums := values.sum(axis)).any():
            return sums / (values.size // sums.size)
        known = ~np.isnan(values)
        return np.where(known, values, 0).sum(axis) / known.sum(axis, dtype=values.dtype)


def median_of_known(values: np.ndarray, axis: int) -> np.ndarray:
    """`numpy.nanmedian`, without its warning where nothing is known."""
    ordered = np.sort(values, axis)  # NaN goes last
    count = np.sum(~np.isnan(values), axis, keepdims=True)
    middle = [np.take_along_axis(ordered, index, axis) for index in ((count - 1) // 2, count // 2)]
    return ((middle[0] + middle[1]) / 2).squeeze(axis)


def block_means(values: np.ndarray, width: int) -> np.ndarray:
    """Of what is known in each run of `width` along the last axis. A short last run is dropped."""
    runs = values[..., : values.shape[-1] // width * width].reshape(*values.shape[:-1], -1, width)
    means = np.einsum("...i->...", runs) / values.dtype.type(width)
    if (holed := np.isnan(means)).any():
        means[holed] = mean_of_known(runs[holed], 1)
    return means


def robust_deviation(values: np.ndarray) -> float:
    """The standard deviation of known values that scatter about 0, whatever their outliers."""
    known = np.abs(values[~np.isnan(values)])
    return 1.4826 * float(np.median(known)) if known.size else 0.0


def checked_angles(angles: ArrayLike, views: int) -> np.ndarray:
    radians = finite_array(angles, "angles")
    if radians.shape != (views,):
        raise ValueError(f"angles must have shape ({views},), one a view, not {radians.shape}")
    return radians
