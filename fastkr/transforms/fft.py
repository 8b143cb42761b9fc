"""The real transforms that diagonalise circulants, by pyFFTW or else by SciPy."""

import threading
from functools import cache
from typing import Any

import numpy as np
import scipy.fft

from fastkr._checks import one_of

_MOST_KEPT = 8
_local = threading.local()


@cache
def _pyfftw() -> Any:
    try:
        import pyfftw.builders
    except (ImportError, OSError):
        return None
    return pyfftw


def checked_fft(name: Any) -> str:
    if one_of(name, "fft", ("auto", "fftw")) == "fftw" and _pyfftw() is None:
        raise ValueError("fft='fftw' needs pyFFTW, which cannot be imported: install it")
    return name


def fftw_if_present() -> str:
    return "auto" if _pyfftw() is None else "fftw"


def _transform(name: str, values: np.ndarray, length: int, axis: int, fft: str) -> np.ndarray:
    if fft != "fftw":
        return getattr(scipy.fft, name)(values, length, axis, workers=1)
    # A plan works in its own buffers, so each thread has its own.
    kept = _local.__dict__.setdefault("plans", {})
    key = (name, values.shape, values.dtype, length, axis)
    if key not in kept:
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        fftw = _pyfftw()
        # Measured plans would differ from run to run, and so would the last digits.
        settings = {"planner_effort": "FFTW_ESTIMATE", "threads": 1}
        room = fftw.empty_aligned(values.shape, values.dtype)
        kept[key] = getattr(fftw.builders, name)(room, length, axis, **settings)
    plan = kept[key]
    plan.input_array[...] = values
    return plan().copy()


def rfft(values: np.ndarray, axis: int, fft: str) -> np.ndarray:
    return _transform("rfft", values, values.shape[axis], axis, fft)


def irfft(modes: np.ndarray, length: int, axis: int, fft: str) -> np.ndarray:
    return _transform("irfft", modes, length, axis, fft)
