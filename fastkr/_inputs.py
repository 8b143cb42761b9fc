"""Checks of the arrays that users bring."""

import math
from typing import Any

import numpy as np

from fastkr._checks import real_array, require_memory, warn

# Line integrals are least in the air. Counts are greatest there, and far above any attenuation.
_COUNTS_IN_AIR = 100, 2**32
_AIR_OVER_BRIGHTEST = 0.8  # leaves room for a beam that fades towards the edges
_LINES_LOOKED_AT = 8  # along each axis but the last


class MissingRaysWarning(UserWarning):
    """Some data were NaN, infinite or masked."""


def missing_rays(stack: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """For each slice of (slices, views, detector), the rays of any weight that are not finite."""
    counts = np.zeros(len(stack), int)
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(np.einsum("ijk->i", stack)))  # the quickest pass
    for index in suspects:
        lost = ~np.isfinite(stack[index])
        counts[index] = np.count_nonzero(lost if weights is None else lost & (weights[index] > 0))
    return counts


def warn_of_missing(count: int, total: int) -> None:
    if count:
        warn(
            f"{count} of {total} rays are NaN, infinite or masked, and count as missing",
            MissingRaysWarning,
        )


def warn_of_counts(rays: np.ndarray, name: str) -> None:
    """If an array whose last axis is the detector's plainly holds raw counts."""
    lines = rays[*(slice(None, None, -(-n // _LINES_LOOKED_AT)) for n in rays.shape[:-1])]
    if lines.shape[-1] < 8 or not (known := lines[np.isfinite(lines)].astype(float)).size:
        return
    strip = max(2, lines.shape[-1] // 30)
    edges = np.append(lines[..., :strip], lines[..., -strip:]).astype(float)
    air = np.median(edges[np.isfinite(edges)]) if np.isfinite(edges).any() else 0
    if (
        _COUNTS_IN_AIR[0] <= air < _COUNTS_IN_AIR[1]
        and known.min() >= 0
        and air > max(known.mean(), _AIR_OVER_BRIGHTEST * np.quantile(known, 0.95))
    ):
        warn(
            f"the {name} looks like raw counts, with bright edges near {air:.0f}, but is taken "
            "as line integrals: convert it with fastkr.prep.to_attenuation"
        )


def as_sinogram(sinogram: Any) -> np.ndarray:
    """A sinogram or stack, not copied if it is an array already."""
    array = real_array(sinogram, "sinogram")
    if array.ndim not in (2, 3) or array.size == 0:
        raise ValueError(
            "sinogram must be (views, detector) or (views, rows, detector) and not empty, "
            f"but has shape {array.shape}"
        )
    return array


def check_views(array: np.ndarray, views: int) -> None:
    if len(array) != views:
        hint = ""
        if views in array.shape[1:]:
            order = "(views, detector)" if array.ndim == 2 else "(views, rows, detector)"
            hint = f": the axes of shape {array.shape} look swapped, and must be {order}"
        raise ValueError(f"sinogram has {len(array)} views but there are {views} angles{hint}")


def as_stack(sinogram: Any, shape: tuple[int, int]) -> tuple[np.ndarray, bool]:
    """The data as (slices, views, detector), and whether they came as one sinogram."""
    return stack_of(as_sinogram(sinogram), shape)


def stack_of(array: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, bool]:
    """Likewise, for what `as_sinogram` has checked."""
    check_views(array, shape[0])
    if array.shape[-1] != shape[1]:
        raise ValueError(
            f"sinogram has {array.shape[-1]} detector columns but the geometry has {shape[1]}"
        )
    return (array[None], True) if array.ndim == 2 else (array.transpose(1, 0, 2), False)


def as_weights(weights: Any, stack_shape: tuple[int, ...], single: bool) -> np.ndarray | None:
    """Weights as a view of shape (slices, views, detector)."""
    if weights is None:
        return None
    array = real_array(weights, "weights")
    slices, views, width = stack_shape
    given = (views, width) if single else (views, slices, width)
    if array.ndim == 1:
        raise ValueError("weights with one axis are ambiguous: give (views, 1) or (1, detector)")
    try:
        if array.ndim == 3 and not single:
            spread = np.broadcast_to(array, given).transpose(1, 0, 2)
        else:
            spread = np.broadcast_to(np.broadcast_to(array, (views, width)), stack_shape)
    except ValueError:
        raise ValueError(
            f"weights of shape {array.shape} do not fit a sinogram of shape {given}"
        ) from None
    if not (array.min() >= 0 and np.isfinite(array.max())):
        raise ValueError("weights must be finite and 0 or more")
    if not array.any():
        raise ValueError("weights are all 0, which leaves no data")
    return spread


def require_finite(array: np.ndarray, name: str) -> None:
    """For an operator, which unlike a reconstruction cannot leave a value out."""
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite: put 0 for what is NaN, infinite or masked")


def as_images(image: Any, dimension: int) -> tuple[np.ndarray, bool]:
    """A stack of finite images with so many equal sides, and whether one came alone."""
    array = real_array(image, "image")
    sides = set(array.shape[-dimension:])
    if array.ndim - dimension not in (0, 1) or len(sides) != 1 or array.size == 0:
        one = ", ".join("n" * dimension)
        raise ValueError(f"image must have shape ({one}) or (rows, {one}), not {array.shape}")
    require_finite(array, "image")
    return (array[None], True) if array.ndim == dimension else (array, False)


def require_images_fit(shape: tuple[int, ...], dtype: np.dtype) -> None:
    way_out = "take fewer rows at a time or a smaller size, or give a plan a memory-mapped out"
    require_memory(math.prod(shape) * dtype.itemsize, f"a result of shape {shape}", way_out)


def new_images(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    require_images_fit(shape, dtype)
    return np.empty(shape, dtype)


def check_out(out: Any, shape: tuple[int, ...], dtype: np.dtype, source: np.ndarray) -> None:
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a NumPy array, not {type(out).__name__}")
    if out.shape != shape or out.dtype != dtype:
        raise ValueError(
            f"out must be {dtype} of shape {shape}, not {out.dtype} of shape {out.shape}"
        )
    if not out.flags.writeable:
        raise ValueError("out is read-only")
    if np.may_share_memory(out, source) and np.shares_memory(out, source):
        raise ValueError("out must not share memory with the sinogram")
