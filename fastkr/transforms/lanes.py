"""Plans for the side-by-side FFTs of csrc/lanes/fft.h and its twin, and convolution by them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_slices

_ROWS_AT_ONCE = 64  # their spectra stay in the cache
_ORDER = 32  # where a plan's table of frequencies begins


def smooth_length(least: int) -> int:
    """The first product of 2, 3 and 5 from `least` on."""
    odd_parts = (3**i * 5**j for i in range(8) for j in range(6))
    return min(odd << ((least - 1) // odd).bit_length() for odd in odd_parts)


class Transform(NamedTuple):
    plan: np.ndarray
    roots: np.ndarray


@lru_cache(32)
def transform(length: int, dtype: np.dtype) -> Transform:
    radices, left = [], length
    for radix in (5, 3, 4, 2):
        while left % radix == 0:
            radices.append(radix)
            left //= radix
    assert left == 1
    # Each pass sorts by one more digit of the frequency, from the lowest up.
    order = np.arange(length).reshape(radices[::-1]).T.ravel()
    plan = np.concatenate([[length, *radices], np.zeros(_ORDER - 1 - len(radices)), order])
    roots = np.exp(2j * np.pi * np.arange(length) / length)
    return Transform(plan.astype(np.int64), roots.astype(np.result_type(dtype, np.complex64)))


@lru_cache(8)
def any_transform(period: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A plan, its roots and Bluestein's chirps, for a period with any prime factors."""
    length = period if smooth_length(period) == period else smooth_length(2 * period - 1)
    plan, roots = transform(length, dtype)
    index = np.arange(period)
    chirp = np.exp(1j * np.pi * (index**2 % (2 * period)) / period)
    wrapped = np.zeros(length, complex)
    wrapped[-index], wrapped[index] = chirp.conj(), chirp.conj()
    return plan, roots, np.concatenate([chirp, np.fft.ifft(wrapped)]).astype(roots.dtype)


def convolve_rows(loops: Loops, rows: np.ndarray, response: np.ndarray, length: int) -> None:
    """Overwrite each row with `irfft(rfft(row, length) * response, length)`, cut to its width."""
    plan, bins = transform(length, loops.dtype), len(response)
    # The loops double every bin both ways, though 0 and the Nyquist frequency have no opposite.
    gains = (response / np.where(2 * np.arange(bins) % length, 2 * length, 4 * length)).astype(
        loops.complex_dtype
    )

    def work(some: slice) -> None:
        values, scratch = loops.empty(_ROWS_AT_ONCE, 2 * bins), loops.pairs(2 * (length + bins))
        for first in range(some.start, some.stop, _ROWS_AT_ONCE):
            own = rows[first : min(first + _ROWS_AT_ONCE, some.stop)]
            jobs = -(-len(own) // (2 * loops.lanes))
            arguments = 0, jobs, own, 1, *own.shape, *plan, bins, False, values, scratch
            loops.run("view_spectra", *arguments)
            values[: len(own)].view(gains.dtype)[:] *= gains
            loops.run("view_spectra_adjoint", *arguments)

    parallel_slices(work, len(rows), least=_ROWS_AT_ONCE)
