"""Numba, made safe inside someone else's process. Only modules of Numba loops import this."""

import ctypes
import multiprocessing
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numba

from fastkr.backends.native import library
from fastkr.backends.threads import active_threads, parallel_map


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`njit` without the GIL, cached on disk if any cache folder is writable."""
    options = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", **options}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    return decorate


@cache
def c_address(name: str) -> int:
    """Where a C function is. Loops take it as an argument, which keeps them cacheable."""
    return ctypes.cast(getattr(library(), name), ctypes.c_void_p).value or 0


@cache
def _layer_is_thread_safe() -> bool:
    # Starting Numba's threads fixes multiprocessing's start method, which is the host's to set.
    unset = multiprocessing.get_start_method(allow_none=True) is None
    try:
        numba.get_num_threads()
        return numba.threading_layer() != "workqueue"
    except ValueError:  # the layer that the environment asks for is not installed
        return False
    finally:
        if unset:
            multiprocessing.set_start_method(None, force=True)


def run_lanes(serial: Any, parallel: Any, count: int, arguments: tuple[Any, ...]) -> None:
    """Share `count` items among the active threads.

    `serial(first, count, step, *arguments)` takes every step-th item, and
    `parallel(count, lanes, *arguments)` is a `prange` of those. Numba's own threads serve the main
    thread only, and never under workqueue, which aborts if the host is using it too. Every other
    caller gets the same loop on fastkr's pool, so no caller waits for a lock.
    """
    lanes = min(active_threads(), count)
    if (
        1 < lanes <= numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
        and threading.current_thread() is threading.main_thread()
        and _layer_is_thread_safe()
    ):
        before = numba.get_num_threads()
        numba.set_num_threads(lanes)
        try:
            parallel(count, lanes, *arguments)
        finally:
            numba.set_num_threads(before)
    else:
        parallel_map(lambda lane: serial(lane, count, lanes, *arguments), range(lanes))
