"""What the C module's side-by-side FFTs (csrc/lane_fft.h) need from Python."""

from functools import lru_cache

import numpy as np
from numpy.typing import DTypeLike

LINE_BYTES = 64  # of one vector of lanes


def smooth_length(least: int) -> int:
    """The first product of 2, 3 and 5 from `least` on."""
    odd_parts = (3**i * 5**j for i in range(6) for j in range(4))
    return min(odd << ((least - 1) // odd).bit_length() for odd in odd_parts)


@lru_cache(32)
def roots(length: int, dtype: DTypeLike) -> np.ndarray:
    return np.exp(2j * np.pi * np.arange(length) / length).astype(
        np.result_type(dtype, np.complex64)
    )


def scratch(length: int) -> np.ndarray:
    return np.empty((2 * length + 1) * 2 * LINE_BYTES, np.uint8)
