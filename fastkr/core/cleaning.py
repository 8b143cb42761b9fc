"""From the caller's rays to finite ones of a moderate size."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_slices, split

_ORDINARY_BITS = 12  # data within this power of two of 1 are not rescaled
_LEAST_RAYS_PER_THREAD = 200_000
_RAYS_IN_CACHE = 500_000


class Cleaned(NamedTuple):
    """The data times their slice's scale are the caller's over the unit."""

    data: np.ndarray  # 0 on rays of no weight
    weights: np.ndarray | None
    scales: np.ndarray
    missing: int  # rays that were not finite


def _read(stack: np.ndarray, factor: float, out: np.ndarray, lead: int, loops: Loops) -> np.ndarray:
    """Write the stack times `factor` among zeros, and give each view's sum of squares."""
    slices, views, width = stack.shape
    in_rows = stack.strides[2] == stack.itemsize and min(stack.strides) >= 0
    if not (in_rows and stack.dtype == loops.dtype and stack.flags.aligned):
        own = out[..., lead : lead + width]
        stack, factor = np.multiply(stack, factor, own, dtype=loops.dtype, casting="unsafe"), 1.0
    slice_step, view_step, _ = (step // stack.itemsize for step in stack.strides)
    span = (slices - 1) * slice_step + (views - 1) * view_step + width
    source = as_strided(stack, (span,), (stack.itemsize,)), slices, slice_step, views, view_step
    squares = np.empty((slices, views), loops.dtype)

    def work(some: slice) -> None:
        target = out, lead, out.shape[2], squares
        loops.run("read_rays", some.start, some.stop, *source, width, factor, *target)

    parallel_slices(work, views, least=1 + _LEAST_RAYS_PER_THREAD // (slices * width))
    return squares


def _drop_lost(
    stack: np.ndarray, data: np.ndarray, kept: np.ndarray, squares: np.ndarray, lead: int
) -> int:
    """Take the weight off the rays that are not finite, and count those that had any."""
    rows, squares = data.reshape(-1, data.shape[2]), squares.reshape(-1)
    suspects = np.flatnonzero(~np.isfinite(squares))
    some = suspects if 2 * len(suspects) < len(rows) else slice(None)
    marks = np.isfinite(rows[some])
    index, points = np.divmod(np.flatnonzero(np.logical_not(marks, out=marks)), rows.shape[1])
    slices, views = np.divmod(np.arange(len(rows))[some][index], data.shape[1])
    real = ~np.isfinite(stack[slices, views, points - lead])  # the others have only overflowed
    lost = slices[real], views[real], points[real]
    count = int(np.count_nonzero(kept[lost]))
    data[lost] = kept[lost] = 0
    squares[some] = np.vecdot(rows[some], rows[some])
    return count


def _rescale(source: np.ndarray, own: np.ndarray, unit: float, usual_unit: bool) -> float:
    exponent = math.frexp(max(float(source.max()), -float(source.min())) / unit)[1]
    scale = math.ldexp(1.0, exponent) if abs(exponent) > _ORDINARY_BITS else 1.0
    precise = own.dtype if scale == 1 and usual_unit else np.dtype(np.float64)
    np.multiply(source, 1 / (scale * unit), out=own, dtype=precise, casting="unsafe")
    return scale


def clean(
    stack: np.ndarray,
    weights: np.ndarray | None,
    loops: Loops,
    unit: float,
    margins: tuple[int, int] = (0, 0),
) -> Cleaned:
    """For a (slices, views, detector) stack. Its views get `margins` of rays that measured 0.

    A scale is a power of two, and is 1 unless the values are so large or small that products of
    them would leave the range of float32. The arrays are for work in progress, not to be kept.
    """
    (slices, views, width), (lead, trail) = stack.shape, margins
    data, inner = loops.empty(slices, views, lead + width + trail), np.s_[..., lead : lead + width]
    scales, missing, kept, usual_unit = np.ones(slices), 0, None, 1e-9 < unit < 1e9
    with np.errstate(all="ignore"):
        squares = _read(stack, 1 / unit, data, lead, loops)
        if weights is not None or not np.isfinite(squares).all():
            kept = loops.empty(*data.shape)
            if weights is None:
                kept[:] = 1
            else:
                kept[..., :lead], kept[inner], kept[..., lead + width :] = 1, weights, 1
            for some in split(slices, _RAYS_IN_CACHE // (views * width)):
                missing += _drop_lost(stack[some], data[some], kept[some], squares[some], lead)
            for index in () if weights is None else np.flatnonzero(kept.min(axis=(1, 2)) == 0):
                data[index][kept[index] == 0] = 0
                squares[index] = np.vecdot(data[index], data[index])
        bits = np.log2(squares.sum(axis=1, dtype=np.float64) / (views * width)) / 2
        for index in np.flatnonzero(~(usual_unit & (np.abs(bits) < _ORDINARY_BITS))):
            source = stack[index] if kept is None else np.where(kept[index][inner], stack[index], 0)
            scales[index] = _rescale(source, data[index][inner], unit, usual_unit)
    return Cleaned(data, None if weights is None and not missing else kept, scales, missing)
