"""What lies around single rays. Numba's loops serve once they are compiled, and else NumPy."""

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.select import backend_for, resolve_backend
from fastkr.prep.detector.medians import median_of_few
from fastkr.prep.pipeline.stacks import median_of_known

REACH = 3  # columns each way of the median, as in the compiled loop

Index = tuple[np.ndarray, np.ndarray, np.ndarray]  # views, rows, columns


def mirrored(index: np.ndarray, count: int) -> np.ndarray:
    return np.clip(count - 1 - np.abs(count - 1 - np.abs(index)), 0, count - 1)


def _compiled(data: np.ndarray) -> Loops | None:
    backend = resolve_backend(backend_for(0), ("spots", "deepest_pits", "between_neighbours"))
    fits = data.dtype == np.float32 and data.flags.c_contiguous and data.shape[2] > 2 * REACH
    return Loops(backend, np.float32) if backend == "numba" and fits else None


def pits_at(data: np.ndarray, spots: Index, moves: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The median around each, and the most that a ray within `moves` columns is under its own."""
    (view, row, column), width = spots, data.shape[2]
    lines = view * data.shape[1] + row
    if loops := _compiled(data):
        medians, depths = np.empty((2, len(lines)), np.float32)
        places = (np.ascontiguousarray(own, np.int64) for own in (lines, column))
        loops.run("deepest_pits", data, width, *places, len(lines), moves, medians, depths)
        return medians, depths
    columns = mirrored(column[:, None] + np.arange(-moves, moves + 1), width)
    middles = lines[:, None] * width + np.clip(columns, REACH, width - 1 - REACH)
    around = data.reshape(-1).take(np.add.outer(np.arange(-REACH, REACH + 1), middles))
    medians = median_of_few(around)
    if (holed := np.isnan(medians)).any():
        medians[holed] = median_of_known(around[:, holed], 0)
    depths = medians - data[view[:, None], row[:, None], columns]
    return medians[:, moves], np.fmax.reduce(depths, axis=1)


def between(data: np.ndarray, spots: Index, axis: int, order: np.ndarray, reach: int) -> np.ndarray:
    """On the line between the nearest good rays along an axis, whose indices are in `order`."""
    places, ends, away = np.argsort(order)[spots[axis]], [], []
    if loops := _compiled(data):
        stride, out = int(np.prod(data.shape[axis + 1 :])), np.empty(len(places))
        starts = np.ravel_multi_index(spots, data.shape) - spots[axis] * stride
        along = stride, order, len(order), reach
        loops.run("between_neighbours", data, starts, places, len(places), *along, out)
        return out
    for side in (-1, 1):
        index = [each[:, None] for each in spots]
        index[axis] = order[mirrored(places[:, None] + side * np.arange(1, reach + 1), len(order))]
        near = data[tuple(index)]
        away.append(np.argmax(~np.isnan(near), axis=1) + 1)
        ends.append(near[np.arange(len(near)), away[-1] - 1])
    return np.asarray((ends[0] * away[1] + ends[1] * away[0]) / (away[0] + away[1]))
