"""Numba, made safe inside someone else's process. Only modules of Numba loops import this."""

import ctypes
import logging
import multiprocessing
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from fastkr.backends.loops.intrinsics import VECTOR_BYTES, Pointer, external
from fastkr.backends.runtime import native
from fastkr.backends.runtime.numba_cache import cached, is_kept
from fastkr.backends.runtime.select import forked
from fastkr.backends.runtime.signatures import SIGNATURES, Array, Signature
from fastkr.backends.runtime.threads import active_threads, hold_across_forks, parallel_map

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
_INNER = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_SCALARS = {int: numba.int64, float: numba.float64}

hold_across_forks(global_compiler_lock)  # or a child might find it held for ever


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`njit` without the GIL, cached on disk if any cache folder is writable."""
    return lambda function: cached(function, numba.njit(**(_OPTIONS | options)), VECTOR_BYTES)


def subroutine(function: Callable[..., Any]) -> Any:
    """For a function that only compiled loops call. Unlike one of `njit`, it is not compiled
    again for each constant that it is called with."""
    return register_jitable(**_INNER)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A subroutine that LLVM always copies into its caller, where constants reach it."""
    return register_jitable(forceinline=True, **_INNER)(function)


_shared_loops: list[tuple[Any, tuple[Any, ...]]] = []


def _symbol(loop: Any, element: Any) -> str:
    return f"fastkr_{loop.__name__}_{element}"


def _types(kinds: tuple[Any, ...], element: Any) -> tuple[Any, ...]:
    known = {"reals": Pointer(element), "indices": Pointer(numba.int64), "int": numba.int64}
    return tuple(known[kind] for kind in kinds)


def shared(*kinds: str) -> Callable[[Callable[..., Any]], Any]:
    """A large subroutine, compiled once and called by its symbol. Numba would otherwise optimise
    it again in every caller. Each argument is of the kind "reals", "indices" or "int"."""

    def decorate(function: Callable[..., Any]) -> Any:
        loop = compiled()(function)
        _shared_loops.append((loop, kinds))
        return external(function, lambda types: _symbol(loop, types[kinds.index("reals")].dtype))

    return decorate


@cache
def _link(loop: Any, kinds: tuple[str, ...], precision: str) -> None:
    element = getattr(numba, precision)
    loop.compile(types := _types(kinds, element))
    llvmlite.binding.add_symbol(_symbol(loop, element), _c_address(loop.overloads[types]))


def _c_address(result: Any) -> int:
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_cfunc_wrapper_name))


class _NotCompiledError(Exception):
    """A loop that was to be loaded is not in the cache."""


class _Gate(event.Listener):
    """Hears that Numba is about to compile, and says so or forbids it."""

    said = False

    def __init__(self, compiling: bool) -> None:
        self._compiling = compiling

    def on_start(self, _: Any) -> None:
        if not self._compiling:
            raise _NotCompiledError
        if not _Gate.said:
            _Gate.said = True
            logging.getLogger("fastkr").info("compiling: Numba does this once, and keeps the code")

    def on_end(self, _: Any) -> None:
        """The start was the news."""


def _module(name: str | None) -> Any:
    return import_module(f"fastkr.backends.loops.{name}")


@cache
def _were_kept(module: str, names: tuple[str, ...]) -> tuple[tuple[Any, bool], ...]:
    """Each loop, and whether the cache had it at first. Reading a folder is too slow to repeat."""
    loops = (getattr(_module(module), name) for name in names)
    return tuple((loop, is_kept(loop)) for loop in loops)


def is_compiled(module: str, *names: str) -> bool:
    """Whether those loops are, in some precision, in this process or on the disk."""
    return all(kept or loop.overloads for loop, kept in _were_kept(module, names))


def cache_folder() -> str | None:
    return _module("gridding").grid_columns.stats.cache_path


def _compiled_for(name: str, signature: Signature, precision: str, compiling: bool = True) -> Any:
    """Numba's result of compiling a twin, or of loading it from its cache."""

    def numba_type(kind: Any) -> Any:
        if not isinstance(kind, Array):
            return _SCALARS[kind]
        return Pointer(numba.from_dtype(np.empty(0, kind.dtype(precision)).real.dtype))

    loop = getattr(_module(signature.twin), name)
    types = tuple(map(numba_type, signature.arguments.values()))
    # Listeners hear every thread, but under the lock no other compiles.
    with global_compiler_lock, event.install_listener("numba:compile", _Gate(compiling)):
        for each in _shared_loops if signature.in_lanes else ():
            _link(*each, precision)
        loop.compile(types)
    return loop.overloads[types]


def entry_point(name: str, signature: Signature, precision: str, compiling: bool = True) -> Any:
    """A twin that takes addresses for arrays, as its C function does. Unless `compiling`, it is
    None if the cache lacks it."""
    with suppress(_NotCompiledError):
        return _compiled_for(name, signature, precision, compiling).entry_point
    return None


@cache
def address_of(name: str) -> int:
    """Where a function is in C, or else its twin. Loops take it as an argument, to be cacheable."""
    if native.is_built():
        return ctypes.cast(getattr(native.library(), name), ctypes.c_void_p).value or 0
    return _c_address(_compiled_for(name, SIGNATURES[name], "float64"))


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
        and not forked()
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
