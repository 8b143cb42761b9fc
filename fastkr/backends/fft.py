"""Real transforms round the circulant solver's ring of views: pyFFTW, or SciPy without it."""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.fft

from fastkr.backends.native import call
from fastkr.backends.threads import active_threads, parallel_map, split

_MOST_KEPT = 8
# Enough to make the calls few, and few enough to stay in cache.
_VALUES_AT_ONCE = 100_000
_local = threading.local()


@cache
def _pyfftw() -> Any:
    try:
        import pyfftw
    except (ImportError, OSError):
        return None
    return pyfftw


class RealTransform:
    """An unnormalised transform between its own two buffers. Not for two threads."""

    def __init__(self, rows: int, length: int, dtype: np.dtype) -> None:
        fftw = _pyfftw()
        zeros = np.zeros if fftw is None else fftw.zeros_aligned
        self.signal = zeros((rows, length), dtype)
        self.spectrum = zeros((rows, length // 2 + 1), np.result_type(dtype, np.complex64))
        if fftw is not None:
            # Measured plans would differ from run to run, and so would the last digits.
            flags = ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")
            self._forward = fftw.FFTW(self.signal, self.spectrum, flags=flags, threads=1)
            self._backward = fftw.FFTW(
                self.spectrum, self.signal, direction="FFTW_BACKWARD", flags=flags, threads=1
            )

    def forward(self) -> None:
        if _pyfftw() is None:
            self.spectrum[:] = scipy.fft.rfft(self.signal, workers=1)
        else:
            self._forward.execute()

    def backward(self) -> None:
        if _pyfftw() is None:
            self.signal[:] = scipy.fft.irfft(
                self.spectrum, self.signal.shape[1], norm="forward", workers=1
            )
        else:
            self._backward.execute()


def real_transform(rows: int, length: int, dtype: np.dtype) -> RealTransform:
    """This thread's transform of that shape."""
    kept = _local.__dict__.setdefault("transforms", {})
    key = (rows, length, dtype)
    if key not in kept:
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        kept[key] = RealTransform(rows, length, dtype)
    return kept[key]


class RingTransform:
    """Between views (slices, directions, width) and modes (2, pairs, 2, slices, size).

    Mode k is at [k % 2, k // 2], as its real and imaginary parts, so that every other mode of all
    slices makes one matrix. On a mirrored ring the views' lower halves, reversed, follow the upper.
    """

    def __init__(self, shape: tuple[int, int, int], dtype: np.dtype, mirrored: bool) -> None:
        self._slices, directions, width = shape
        self._dtype, self._mirrored, self._width = dtype, mirrored, width
        self._period = 2 * directions if mirrored else directions
        self._size = (width + 1) // 2 if mirrored else width
        self.modes_shape = (2, self._period // 4 + 1, 2, self._slices, self._size)
        k, part = np.divmod(np.arange(2 * (self._period // 2 + 1)), 2)
        self._mode_starts = (
            ((k % 2 * self.modes_shape[1] + k // 2) * 2 + part) * self._slices * self._size
        )
        self._view_starts = np.arange(directions) * width

    def _move_views(
        self, name: str, views: np.ndarray, columns: slice, plan: RealTransform
    ) -> None:
        count, directions = columns.stop - columns.start, len(views)
        halves = [(self._width - self._size + columns.start, 0, self._period)]
        if self._mirrored:
            halves.append(
                (self._size - columns.stop, (count - 1) * self._period + directions, -self._period)
            )
        for column, first, stride in halves:
            call(
                f"{name}_{self._dtype.name}",
                views,
                self._view_starts,
                directions,
                column,
                count,
                plan.signal,
                first,
                stride,
                1.0,
            )

    def _move_modes(
        self, name: str, modes: np.ndarray, index: int, columns: slice, plan: RealTransform
    ) -> None:
        starts, count = self._mode_starts, columns.stop - columns.start
        column = index * self._size + columns.start
        call(
            f"{name}_{self._dtype.name}",
            modes,
            starts,
            len(starts),
            column,
            count,
            plan.spectrum,
            0,
            len(starts),
            self._period**-0.5,
        )

    def _run(self, step: Callable[[int, slice, RealTransform], None]) -> None:
        threads = min(active_threads(), 1 + self._size * self._period * self._slices // 40_000)
        pieces = threads * -(-self._size * self._period // (_VALUES_AT_ONCE * threads))
        rows = -(-self._size // pieces)

        def work(columns: slice) -> None:
            plan = real_transform(rows, self._period, self._dtype)
            for index in range(self._slices):
                step(index, columns, plan)

        parallel_map(work, split(self._size, rows))

    def forward(self, views: np.ndarray) -> np.ndarray:
        modes = np.empty(self.modes_shape, self._dtype)
        modes[:, -1] = 0  # there may be no mode for the last place

        def step(index: int, columns: slice, plan: RealTransform) -> None:
            self._move_views("columns_to_rows", views[index], columns, plan)
            plan.signal[columns.stop - columns.start :] = 0
            plan.forward()
            self._move_modes("rows_to_columns", modes, index, columns, plan)

        self._run(step)
        return modes

    def backward(self, modes: np.ndarray) -> np.ndarray:
        views = np.empty((self._slices, len(self._view_starts), self._width), self._dtype)

        def step(index: int, columns: slice, plan: RealTransform) -> None:
            self._move_modes("columns_to_rows", modes, index, columns, plan)
            plan.spectrum[columns.stop - columns.start :] = 0
            plan.backward()
            self._move_views("rows_to_columns", views[index], columns, plan)

        self._run(step)
        return views
