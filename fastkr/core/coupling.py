"""Coupled rows: the stage before the planar solve."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from fastkr.backends.coupling import filtered_rows
from fastkr.backends.runtime.calls import Loops
from fastkr.kernels.coupling import Coupling

# A ray with less than this share of the weight of those above and below would spoil them.
_FAINTEST_WEIGHT = 0.01


def coupled_rows(
    coupling: Coupling,
    stack: np.ndarray,
    weights: np.ndarray | None,
    rows: range,
    dtype: np.dtype,
    backend: str,
) -> np.ndarray:
    """These rows of a (rows, views, detector) stack, filtered in at least the precision `dtype`."""
    wide = stack.dtype.kind == "f" and stack.dtype.itemsize > 4  # its values may not fit float32
    loops, taps = Loops(backend, np.float64 if wide else dtype), (coupling.along, coupling.across)
    if weights is None:
        return filtered_rows(loops, stack.transpose(1, 0, 2), rows, *taps)
    first = max(0, rows.start - 2 * coupling.halo)
    band, own = (
        slice(first, rows.stop + 2 * coupling.halo),
        range(rows.start - first, rows.stop - first),
    )
    near = weights[band].astype(np.float32 if weights.itemsize < 4 else weights.dtype)
    faint = near <= _FAINTEST_WEIGHT * maximum_filter1d(near, 2 * coupling.halo + 1, axis=0)
    data = np.array(stack[band].transpose(1, 0, 2), loops.dtype, order="C")
    data[faint.transpose(1, 0, 2)] = np.nan
    filtered = filtered_rows(loops, data, own, *taps)
    np.copyto(filtered, stack[rows.start : rows.stop], "unsafe", faint[own.start : own.stop])
    return filtered
