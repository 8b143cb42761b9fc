"""Medians of a few values each, as minima and maxima of whole arrays, which vectorise."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import ndimage

_LONGEST_NETWORK = 25  # values: for more, SciPy's running median is as quick
_VALUES_AT_ONCE = 12_000  # of each array, so that all stay in the cache


@cache
def _exchanges(count: int) -> list[tuple[int, int]]:
    """Those of Batcher's odd-even merge sort on which the middle one or two places depend."""
    pairs, run = [], 1
    while run < count:
        gap = run
        while gap:
            lows = (j + i for j in range(gap % run, count - gap, 2 * gap) for i in range(gap))
            pairs += [
                (low, low + gap)
                for low in lows
                if low + gap < count and low // (2 * run) == (low + gap) // (2 * run)
            ]
            gap //= 2
        run *= 2
    needed, kept = {(count - 1) // 2, count // 2}, []
    for pair in reversed(pairs):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return kept[::-1]


def _middle(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Of flat arrays with no NaN, place by place."""
    result, count = np.empty_like(arrays[0]), len(arrays)
    for start in range(0, len(result), _VALUES_AT_ONCE):
        part = slice(start, start + _VALUES_AT_ONCE)
        own = [array[part] for array in arrays]
        for low, high in _exchanges(count):
            own[low], own[high] = np.minimum(own[low], own[high]), np.maximum(own[low], own[high])
        result[part] = own[count // 2] if count % 2 else (own[count // 2 - 1] + own[count // 2]) / 2
    return result


def median_of_few(arrays: np.ndarray) -> np.ndarray:
    """Along a short first axis, of floats. Where any is NaN, so is the median."""
    return _middle(list(arrays.reshape(len(arrays), arrays[0].size))).reshape(arrays.shape[1:])


def running_median(lines: np.ndarray, window: int) -> np.ndarray:
    """Along each line, whose ends are mirrored, over an odd number of values with no NaN."""
    reach, width = window // 2, lines.shape[-1]
    padded = np.pad(lines.reshape(-1, width), ((0, 0), (reach, reach)), "symmetric")
    flat = padded.ravel()  # SciPy's median too is several times faster on one axis than on two
    if window > _LONGEST_NETWORK:
        medians = ndimage.median_filter(flat, window)[reach : len(flat) - reach]
    else:
        medians = _middle([flat[first : len(flat) - 2 * reach + first] for first in range(window)])
    flat[: len(medians)] = medians
    return flat.reshape(padded.shape)[:, :width].reshape(lines.shape)
