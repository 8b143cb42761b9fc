"""Which back end runs the compiled loops.

By the time it reaches a loop, "auto" means Numba's if it is compiled and otherwise C's, so it never
waits for the compiler while there is C. A job that repays the wait turns it into "numba".
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path

from fastkr._checks import one_of
from fastkr.backends.runtime import native

BACKENDS = ("auto", "numba", "c")
_FORKED_WITHOUT_EXEC = 0x40  # a bit of Linux's process flags
# A minute's work repays compiling, and a second's repays starting Numba and loading its code.
_LEAST_RAYS_TO_COMPILE, _LEAST_RAYS_TO_LOAD = 2e9, 1e7
_JIT = "fastkr.backends.runtime.jit"
_ENGINE_LOOPS = ("gridding", "grid_columns")  # nearly every image needs it

# What the user asked of the job that is running, and what "auto" means within it.
_job: ContextVar[tuple[str, str]] = ContextVar("backend")
outside_jobs = "auto"  # the tests name one, to reach the loops of each


def _born_by_fork() -> bool:
    """Whether this process is a fork, even one made before fastkr was imported."""
    try:
        flags = Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]
    except (OSError, IndexError):
        return False
    return bool(int(flags) & _FORKED_WITHOUT_EXEC)


_safe_process = None if _born_by_fork() else os.getpid()
_numba_failure: Exception | None = None


def forked() -> bool:
    """Whether a parent's Numba threads and locks may have been copied into this process."""
    return os.getpid() != _safe_process


def _why_no_numba() -> Exception | None:
    global _numba_failure
    if _JIT in sys.modules and sys.modules.get("numba") is not None:
        return None
    # A broken install can fail slowly, and differently the second time: try it once.
    if _numba_failure is None or sys.modules.get("numba") is not None:
        try:
            import_module("numba").njit  # noqa: B018  (a stray folder imports as an empty package)
        except Exception as error:
            _numba_failure = error
        else:
            _numba_failure = None
    return _numba_failure


def meaning(name: str) -> str:
    """What a back end's name stands for here, which may still be "auto"."""
    if one_of(name, "backend", BACKENDS) != "auto":
        return name
    return _job.get((name, outside_jobs))[1]


def resolve_backend(name: str, needed: tuple[str, ...] = _ENGINE_LOOPS) -> str:
    """Turn a name into "numba" or "c", for work that needs these loops of that module."""
    usable = (name := meaning(name)) != "c" and _why_no_numba() is None
    if usable and (
        name == "numba" or not native.is_built() or import_module(_JIT).is_compiled(*needed)
    ):
        return "numba"
    if name != "numba" and native.is_built():
        return "c"
    no_numba = f"Numba, which cannot be imported ({_numba_failure})"
    no_c = "the C module, which was not built when fastkr was installed"
    raise ValueError(
        {
            "numba": f"backend='numba' needs {no_numba}: install it, or use backend='c'",
            "c": f"backend='c' needs {no_c}: install it again with GCC or clang at hand",
            "auto": f"fastkr needs {no_numba}, or {no_c}",
        }[name]
    ) from _numba_failure


def require_numba(feature: str) -> str:
    """The back end of a feature whose loops have no twin in C."""
    if asked_backend() == "c":
        raise ValueError(f"{feature} needs Numba, so backend cannot be 'c'")
    if (failure := _why_no_numba()) is not None:
        raise ValueError(
            f"{feature} needs Numba, which cannot be imported ({failure}): install it"
        ) from failure
    return "numba"


def asked_backend() -> str:
    """What the user gave for the job that is running."""
    return _job.get(("auto", "auto"))[0]


def backend_for(rays: float) -> str:
    """What "auto" means for work of known size, unless the job around it has settled that."""
    if _job.get(None) or outside_jobs != "auto" or not native.is_built():
        return meaning("auto")
    if rays >= _LEAST_RAYS_TO_COMPILE and _why_no_numba() is None:
        return "numba"
    return "auto" if rays >= _LEAST_RAYS_TO_LOAD or _JIT in sys.modules else "c"


@contextmanager
def backend_scope(name: str, rays: float) -> Iterator[None]:
    """Settle the back end for all of a job: its analysis, its preparation and its engine."""
    if one_of(name, "backend", BACKENDS) == "auto":
        before = _job.set((asked_backend(), backend_for(rays)))
    else:
        before = _job.set((name, resolve_backend(name)))
    try:
        yield
    finally:
        _job.reset(before)
