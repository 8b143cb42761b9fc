"""Filter the projections of a stack across their rows."""

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_slices

_LEAST_RAYS_FOR_A_THREAD = 200_000


def filtered_rows(
    loops: Loops, stack: np.ndarray, rows: range, along: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """Some rows of a (views, rows, detector) stack, as (rows, views, detector).

    The taps are those of a `Coupling`. Rays that are not finite stay so, and count for nothing.
    """
    halo, reach = along.shape[1], across.shape[1] - 1
    if stack.dtype != loops.dtype or not (stack.flags.c_contiguous and stack.flags.aligned):
        first = max(0, rows.start - halo)
        stack = np.array(stack[:, first : rows.stop + halo], loops.dtype, order="C")
        rows = range(rows.start - first, rows.stop - first)
    views, _, width = stack.shape
    out = loops.empty(len(rows), views, width)
    taps = along.astype(loops.dtype), halo, across.astype(loops.dtype), reach

    def work(some: slice) -> None:
        lines = np.zeros(2 * (width + 2 * reach + loops.lanes), loops.dtype)
        given = some.start, some.stop, stack, *stack.shape, rows.start, len(rows)
        loops.run("couple_rows", *given, *taps, out, np.empty(2 * halo, np.int64), lines)

    parallel_slices(work, views, least=_LEAST_RAYS_FOR_A_THREAD // (len(rows) * width))
    return out
