"""Move each row's views along the detector, so that the axis falls on one column."""

from typing import Any

import numpy as np

from fastkr._checks import finite_array
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.select import backend_for
from fastkr.geometry.missing import fill_missing
from fastkr.geometry.shifts import quickly_shifted


def is_for_each_row(center: Any) -> bool:
    return isinstance(center, list | tuple) or np.ndim(center) > 0


def checked_centers(given: Any, rows: int | None = None, columns: int | None = None) -> np.ndarray:
    centers = finite_array(given, "center")
    if centers.ndim != 1 or not centers.size or rows not in (None, centers.size):
        each = "row" if rows is None else f"of the {rows} rows"
        raise ValueError(f"center must be one column, or one for each {each}")
    if columns is not None and not -0.5 <= centers.min() <= centers.max() <= columns - 0.5:
        raise ValueError(f"center must be in the columns 0 to {columns - 1} in every row")
    return centers


def common_center(centers: np.ndarray) -> float:
    """The one to move them to. On a half column, the model needs no second shift."""
    return float(np.round(2 * np.median(centers)) / 2 if np.ptp(centers) else centers[0])


def by_whole_columns(stack: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each of (rows, views, detector), to the right. End columns stand for those beyond them."""
    result, width = np.empty(stack.shape, stack.dtype), stack.shape[2]
    for out, views, shift in zip(result, stack, np.rint(shifts).astype(int), strict=True):
        first, stop = np.clip([shift, width + shift], 0, width)
        out[:, first:stop] = views[:, first - shift : stop - shift]
        out[:, :first], out[:, stop:] = views[:, :1], views[:, -1:]
    return result


def moved(stack: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Likewise by any distance. A missing ray stays one, and spoils no other."""
    loops = Loops(backend_for(stack.size), np.float64 if stack.itemsize > 4 else np.float32)
    result = by_whole_columns(stack, shifts).astype(loops.dtype, copy=False)
    for row, part in zip(result[:, None], shifts - np.rint(shifts), strict=True):
        if not part:
            continue
        if (known := np.isfinite(row)).all():
            row[:] = quickly_shifted(loops, row, part)
        else:
            np.copyto(row, quickly_shifted(loops, fill_missing(row, known), part), where=known)
    return result
