"""Checks of single arguments. Each returns the clean value, or raises an error that names it."""

import math
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from fastkr._checks.limits import free_memory

_SMALL_JOB_BYTES = 1e8  # under which a job is too quick to be worth reading the limits for


def real_number(value: Any, name: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def positive_number(value: Any, name: str) -> float:
    if real_number(value, name) <= 0:
        raise ValueError(f"{name} must be above 0, not {value}")
    return float(value)


def nonnegative_number(value: Any, name: str) -> float:
    if real_number(value, name) < 0:
        raise ValueError(f"{name} must be 0 or more, not {value}")
    return float(value)


def integer(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    return int(value)


def positive_integer(value: Any, name: str) -> int:
    if integer(value, name) < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")
    return int(value)


def thread_count(value: Any) -> int | None:
    return None if value is None else positive_integer(value, "threads")


def progress_callback(value: Any) -> Callable[..., Any]:
    """The user's callback, or one that does nothing."""
    if value is not None and not callable(value):
        raise TypeError(f"progress must be a function, not {value!r}")
    return (lambda *_: None) if value is None else value


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def one_of(value: Any, name: str, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def instance_of(value: Any, name: str, kinds: type | tuple[type, ...], described: str) -> None:
    if not isinstance(value, kinds):
        raise TypeError(f"{name} must be {described}, not {type(value).__name__}")


def float_dtype(value: Any) -> np.dtype:
    try:
        dtype = np.dtype(value)
    except TypeError:
        dtype = None
    if value is None or dtype is None or dtype not in (np.float32, np.float64):
        raise ValueError(f"dtype must be 'float32' or 'float64', not {value!r}")
    return dtype


def real_array(value: Any, name: str) -> np.ndarray:
    """An array of real numbers, not copied if it is one already. Masked items become NaN."""
    try:
        if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
            value = np.ma.stack(value)
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, array)
    return array


def finite_array(value: Any, name: str) -> np.ndarray:
    """A float64 copy with no NaN or infinity."""
    array = real_array(value, name).astype(np.float64, order="C")
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        raise ValueError(f"{name} must be finite, but index {', '.join(map(str, index))} is not")
    return array


def stored_array(
    value: Any,
    name: str,
    shape: tuple[int | None, ...],
    dtypes: tuple[str, ...] = ("float64",),
    below: int | None = None,
) -> np.ndarray:
    """An array from a file, as it is. None stands for any length, and `below` bounds indices."""
    if not (isinstance(value, np.ndarray) and value.dtype.name in dtypes and value.flags.aligned):
        raise ValueError(f"{name} is not an array of {' or '.join(dtypes)}")
    if value.ndim != len(shape) or any(
        wanted not in (None, length) for wanted, length in zip(shape, value.shape, strict=True)
    ):
        raise ValueError(f"{name} has shape {value.shape}, where {shape} is needed")
    least, most = value.min(initial=0), value.max(initial=0)
    if not np.isfinite([least, most]).all() or (below and not 0 <= least <= most < below):
        raise ValueError(f"{name} holds numbers that are out of range")
    return value


def read_only(path: str) -> Any:
    """An attribute that shows a checked value, which must not be changed afterwards."""
    return property(attrgetter(path), doc="")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside fastkr."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def size_in_words(count: float, digits: int = 3) -> str:
    """A number of bytes, in the largest unit up to GB of which it is at least one."""
    if math.isinf(count):  # as free memory is on a system that does not tell
        return "an unknown amount"
    unit = next((unit for unit in (1e9, 1e6, 1e3) if count >= unit), 1.0)
    decimals = 0 if unit == 1 else max(0, digits - len(str(int(count / unit))))
    return f"{count / unit:,.{decimals}f} " + {1e9: "GB", 1e6: "MB", 1e3: "kB", 1: "bytes"}[unit]


def shortage(job: str, need: float, free: float, kind: str) -> str:
    """Says what is needed and what is free, with enough digits to tell them apart."""
    digits = next((n for n in range(3, 15) if size_in_words(need, n) != size_in_words(free, n)), 3)
    needed, left = size_in_words(need, digits), size_in_words(free, digits)
    return f"{job} needs {needed} of {kind} and {left} is free"


def require_memory(need: float, job: str, way_out: str) -> None:
    """Refuse a job of `need` bytes that cannot fit."""
    if need > _SMALL_JOB_BYTES and need > (free := free_memory()):
        raise MemoryError(f"{shortage(job, need, free, 'memory')}: {way_out}")
