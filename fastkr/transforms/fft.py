"""Real transforms of Gram blocks round the circle of views: pyFFTW beside Numba, or else SciPy."""

import threading
from functools import cache
from typing import Any

import numpy as np
import scipy.fft

_MOST_KEPT = 8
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

    def __init__(self, rows: int, length: int, dtype: np.dtype, backend: str) -> None:
        fftw = _pyfftw() if backend == "numba" else None
        self._forward = None
        zeros = np.zeros if fftw is None else fftw.zeros_aligned
        self.signal = zeros((rows, length), dtype)
        self.spectrum = zeros((rows, length // 2 + 1), np.result_type(dtype, np.complex64))
        if fftw is not None:
            # Measured plans would differ from run to run, and so would the last digits.
            flags = ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")
            self._forward = fftw.FFTW(self.signal, self.spectrum, flags=flags, threads=1)

    def forward(self) -> None:
        if self._forward is None:
            self.spectrum[:] = scipy.fft.rfft(self.signal, workers=1)
        else:
            self._forward.execute()


def real_transform(rows: int, length: int, dtype: np.dtype, backend: str) -> RealTransform:
    """This thread's transform of that shape."""
    kept = _local.__dict__.setdefault("transforms", {})
    key = (rows, length, dtype, backend)
    if key not in kept:
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        kept[key] = RealTransform(rows, length, dtype, backend)
    return kept[key]
