"""One pool of threads for everything.

BLAS and the FFTs run single-threaded inside our workers, so no two pools compete for the cores
and each call can have its own thread count.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache, partial
from itertools import repeat
from typing import Any, TypeVar

from fastkr._checks import positive_integer, thread_count
from fastkr._checks.limits import available_cpus, most_threads

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_WORKERS = 1024  # the executor starts a thread only when none is idle
_default_threads: int | None = None
_local = threading.local()


class Pool(ThreadPoolExecutor):
    """Calls keep their job's back end, and run in the caller if no more threads can start."""

    def submit(self, function: Callable[..., Result], /, *arguments: Any) -> Future[Result]:  # type: ignore[override]
        future: Future[Result] = Future()
        waiting = [(future, partial(copy_context().run, function, *arguments))]
        try:
            super().submit(_call_once, waiting)
        except RuntimeError:  # by which time the call is queued, so another thread may make it too
            _call_once(waiting)
        return future


def _call_once(waiting: list[Any]) -> None:
    try:
        future, call = waiting.pop()
    except IndexError:
        return
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)


class _Shared:
    """What all callers in a process share."""

    def __init__(self) -> None:
        self.pool = Pool(_MOST_WORKERS, "fastkr")
        self.open_scopes = 0
        self.hosts_blas_threads: list[int] = []


_shared = _Shared()


def _start_afresh_in_child() -> None:
    global _shared
    if _shared.open_scopes:
        _swap_blas_threads(_shared.hosts_blas_threads)
    _shared = _Shared()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh_in_child)


def hold_across_forks(lock: Any) -> None:
    """Have a fork wait for this lock, and so for the end of what it guards."""
    if hasattr(os, "register_at_fork"):
        release = lock.release
        os.register_at_fork(before=lock.acquire, after_in_parent=release, after_in_child=release)


# OpenBLAS stops its threads at a fork, and hangs if their count is being changed meanwhile.
hold_across_forks(_setting_blas := threading.RLock())


def set_num_threads(n: int | None) -> None:
    """Set the thread count of calls that do not give their own.

    It governs the compiled loops, the FFTs and BLAS together, inside fastkr only.

    Parameters
    ----------
    n : int or None
        At least 1. None returns to the default: every CPU that the process may use.
    """
    global _default_threads
    _default_threads = None if n is None else positive_integer(n, "the number of threads n")


def get_num_threads() -> int:
    """Tell the thread count of calls that do not give their own.

    Returns
    -------
    int
        The value given to `set_num_threads`, or else the CPUs that the process may use.
    """
    return _default_threads or available_cpus()


def active_threads() -> int:
    """How many threads the code that is running now may use."""
    return getattr(_local, "threads", None) or get_num_threads()


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg.cython_lapack  # noqa: F401  (SciPy's BLAS must be loaded to be seen)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _swap_blas_threads(counts: Iterable[int]) -> list[int]:
    """Give each BLAS its count of threads, and return those that they had."""
    before = [library.get_num_threads() for library in _blas_libraries()]
    for library, had, count in zip(_blas_libraries(), before, counts, strict=False):
        if had != count:
            # Recent threadpoolctl silently ignores every thread but the first that set a count.
            disown = getattr(library, "clear_controlling_thread", lambda force: None)
            disown(force=True)
            library.set_num_threads(count)
            disown(force=True)
    return before


@contextmanager
def _local_threads(threads: int) -> Iterator[None]:
    before = getattr(_local, "threads", None)
    _local.threads = threads
    try:
        yield
    finally:
        _local.threads = before


@contextmanager
def thread_scope(threads: int | None = None) -> Iterator[None]:
    """Give the enclosed work `threads` threads. Scopes nest, and None keeps the outer count.

    BLAS limits are process-wide, so the first scope to open sets them and the last restores them.
    """
    count = min(thread_count(threads) or active_threads(), most_threads())
    shared = _shared
    with _setting_blas:
        if shared.open_scopes == 0:
            shared.hosts_blas_threads = _swap_blas_threads(repeat(1))
        shared.open_scopes += 1
    try:
        with _local_threads(count):
            yield
    finally:
        with _setting_blas:
            shared.open_scopes -= 1
            if shared.open_scopes == 0:
                _swap_blas_threads(shared.hosts_blas_threads)


class _Abandoned(BaseException):
    """Unwinds a worker whose map has failed elsewhere. The caller gets that failure."""


def check_interrupt() -> None:
    """Stop this worker if its `parallel_map`, or one around it, has failed or been interrupted.

    Ctrl-C reaches only the main thread, so every long loop calls this once a round.
    """
    for failures in getattr(_local, "failures", ()):
        if failures:
            raise _Abandoned


@contextmanager
def _watching(failures: tuple[list[BaseException], ...]) -> Iterator[None]:
    before = getattr(_local, "failures", ())
    _local.failures = failures
    try:
        yield
    finally:
        _local.failures = before


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply `function` to each item on the active threads, of which the caller is one.

    Nested calls share the threads out. An error or Ctrl-C stops the other threads at their next
    item or `check_interrupt`.
    """
    tasks = list(items)
    threads = active_threads()
    workers = min(threads, len(tasks))
    results: list[Any] = [None] * len(tasks)
    queue = iter(range(len(tasks)))

    def take_items() -> None:
        for index in queue:
            check_interrupt()
            results[index] = function(tasks[index])

    if workers <= 1:
        take_items()
        return results
    failures: list[BaseException] = []
    watched = (*getattr(_local, "failures", ()), failures)

    def work() -> None:
        try:
            with _local_threads(threads // workers), _watching(watched):
                take_items()
        except BaseException as error:
            failures.append(error)

    helpers: list[Future[None]] = []

    def join() -> None:
        for helper in helpers:
            if not helper.cancel():
                helper.result()

    try:
        while len(helpers) < workers - 1 and not (helpers and helpers[-1].done()):
            helpers.append(_shared.pool.submit(work))
        work()
        join()
    except BaseException as error:  # Ctrl-C while this thread waits for the others
        failures.append(error)
        join()
    if failures:
        raise next((e for e in failures if isinstance(e, KeyboardInterrupt)), failures[0])
    return results


def split(length: int, most: int) -> list[slice]:
    """Cut range(length) into nearly equal slices of at most `most` items."""
    pieces = max(1, -(-length // max(1, most)))
    return [slice(length * i // pieces, length * (i + 1) // pieces) for i in range(pieces)]


def parallel_slices(
    function: Callable[[slice], Result], length: int, most: int | None = None, least: int = 1
) -> list[Result]:
    """Apply `function` to slices that cover range(length), the same number for each thread.

    A slice holds at most `most` items. No thread is woken for fewer than `least`.
    """
    threads = max(1, min(active_threads(), length // max(1, least)))
    rounds = 1 if most is None else max(1, -(-length // (max(1, most) * threads)))
    return parallel_map(function, split(length, -(-length // (threads * rounds))))
