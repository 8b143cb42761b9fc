"""Which back end runs the compiled loops."""

import os
import sys
from importlib import import_module
from pathlib import Path

from fastkr._checks import one_of

_FORKED_WITHOUT_EXEC = 0x40  # a bit of Linux's process flags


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
    if one_of(name, "backend", ("auto", "numba", "c")) == "c":
        return "c"
    failure = _why_no_numba()
    if failure is None:
        return "numba"
    if name == "numba":
        raise ValueError(
            f"backend='numba' needs Numba, which cannot be imported ({failure}): "
            "install it, or use backend='c'"
        ) from failure
    return "c"
