"""Numba's cache on disk, made unable to stop a run or to give stale code.

This is the one place that sets a private attribute of Numba's, and it warns if that has no effect.
"""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

from fastkr._checks import warn

failed_saves: list[str] = []  # why


@cache
def _edition() -> str:
    """Of all the loops and their options: Numba misses edits to callees in other files."""
    here = Path(__file__).parent
    files = [*sorted((here.parent / "loops").glob("*.py")), here / "jit.py"]
    return f"{zlib.crc32(b''.join(file.read_bytes() for file in files)):08x}"


def _files_of(function: Callable[..., Any]) -> str:
    return f"*.{function.__qualname__}-*"


def is_kept(loop: Any) -> bool:
    """Whether the cache holds code for it, which need not be for this processor or precision."""
    folder = loop.stats.cache_path
    return bool(folder) and any(Path(folder).glob(_files_of(loop.py_func) + ".nbc"))


class _ForgivingCache(FunctionCache):
    """What cannot be read is compiled again, and what cannot be written is only not kept."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._own_files = _files_of(function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file raises anything
            result = super().load_overload(sig, target_context)
            # Two processes that save at once may give one file's name to different code.
            if result is None or result.signature.args == tuple(sig):
                return result
        self._remove(self._own_files)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        self._remove("*_edition*", but=_edition())
        try:
            super().save_overload(sig, data)
        except Exception as error:
            failed_saves.append(str(error))
            self._remove(self._own_files)  # the index is written first, and may name older code

    def _remove(self, pattern: str, but: str = "/") -> None:
        for file in Path(self.cache_path).glob(pattern):
            if but not in file.name:
                with suppress(OSError):
                    file.unlink()


def cached(function: Callable[..., Any], jit: Callable[..., Any], vector_bytes: int) -> Any:
    """`jit(function)`, with files of its own for each edition of the loops and width of vectors."""
    function.__qualname__ += f"_edition{_edition()}_{vector_bytes}"  # Numba names the files by it
    loop = jit(function)
    with suppress(RuntimeError):  # no folder is writable
        loop._cache = _ForgivingCache(function)
        if loop.stats.cache_path is None:
            warn(f"fastkr cannot use the cache of Numba {numba.__version__}, so it starts slowly")
    return loop
