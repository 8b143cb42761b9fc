"""Checks of single arguments. Each returns the clean value, or raises an error that names it."""

import math
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np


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


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside fastkr."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def free_memory() -> float:
    """Bytes that this process could still take, by the system and its cgroup."""
    free = math.inf
    try:
        fields = Path("/proc/meminfo").read_text().split()
        free = 1024.0 * int(fields[fields.index("MemAvailable:") + 1])
    except (OSError, ValueError):
        if hasattr(os, "sysconf"):
            free = 0.75 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for folder, limit, held in (
        (Path("/sys/fs/cgroup"), "memory.max", "anon"),
        (Path("/sys/fs/cgroup/memory"), "memory.limit_in_bytes", "total_rss"),
    ):
        try:
            fields = (folder / "memory.stat").read_text().split()
            room = int((folder / limit).read_text()) - int(fields[fields.index(held) + 1])
        except (OSError, ValueError):
            continue
        free = min(free, room)
    return free


def require_memory(need: float, job: str, way_out: str) -> None:
    """Refuse a job of `need` bytes that cannot fit."""
    if need > 1e8 and need > (free := free_memory()):
        raise MemoryError(
            f"{job} needs {need / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB is free: "
            + way_out
        )
