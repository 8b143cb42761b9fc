"""Which back end runs the compiled loops."""

import os
import sys
from importlib import import_module
from pathlib import Path

from fastkr._checks import one_of
from fastkr.backends.runtime import native

AUTO_ORDER = ["numba", "c"]
_FORKED_WITHOUT_EXEC = 0x40  # a bit of Linux's process flags
# About a minute's work, which is the longest that Numba takes to compile.
_LEAST_RAYS_FOR_NUMBA = 2e9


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
    if "fastkr.backends.runtime.jit" in sys.modules and sys.modules.get("numba") is not None:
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


def resolve_backend(name: str) -> str:
    """Turn a user's "auto", "numba" or "c" into "numba" or "c"."""
    for backend in (
        AUTO_ORDER if one_of(name, "backend", ("auto", "numba", "c")) == "auto" else [name]
    ):
        if native.is_built() if backend == "c" else _why_no_numba() is None:
            return backend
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
    if (failure := _why_no_numba()) is not None:
        raise ValueError(
            f"{feature} needs Numba, which cannot be imported ({failure}): install it"
        ) from failure
    return "numba"


def backend_for(rays: float) -> str:
    """What "auto" means for a job of known size: C, if it would not repay starting Numba."""
    started = "fastkr.backends.runtime.jit" in sys.modules
    return "c" if rays < _LEAST_RAYS_FOR_NUMBA and not started and native.is_built() else "auto"
