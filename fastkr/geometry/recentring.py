"""Move each row's views along the detector, so that the axis falls on one column."""

from typing import Any

import numpy as np

from fastkr._checks import finite_array
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.select import backend_for
from fastkr.geometry.missing import fill_missing
from fastkr.geometry.shifts import shift_taps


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


def _place(views: np.ndarray, start: int, out: np.ndarray) -> None:
    """From that column of `out` on. End columns stand for those beyond them."""
    first, stop = np.clip([start, start + views.shape[1]], 0, out.shape[1])
    out[:, first:stop] = views[:, first - start : stop - start]
    out[:, :first], out[:, stop:] = views[:, :1], views[:, -1:]


def by_whole_columns(stack: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each of (rows, views, detector), to the right."""
    result = np.empty(stack.shape, stack.dtype)
    for out, views, shift in zip(result, stack, shifts.tolist(), strict=True):
        _place(views, round(shift), out)
    return result


def moved(stack: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Likewise by any distance. A missing ray stays one, and spoils no other."""
    loops = Loops(backend_for(stack.size), np.float64 if stack.itemsize > 4 else np.float32)
    (rows, views, width), reach = stack.shape, len(shift_taps(0)) // 2
    # In the order of a detector's frames, which is how the next stage wants them.
    result, padded = loops.empty(views, rows, width), loops.empty(views, width + 2 * reach)
    filters = {shift: shift_taps(shift - round(shift)) for shift in set(shifts.tolist())}
    for row, shift in enumerate(shifts.tolist()):
        _place(stack[row], reach + round(shift), padded)
        if not (whole := (known := np.isfinite(padded)).all()):
            padded[:] = fill_missing(padded[None], known)[0]
        taps, place = filters[shift].astype(loops.dtype), (row * width, width, rows * width)
        loops.run("filter_views", padded, *padded.shape, taps, len(taps), result, *place)
        if not whole:
            result[:, row][~known[:, reach:-reach]] = np.nan
    return result.swapaxes(0, 1)
