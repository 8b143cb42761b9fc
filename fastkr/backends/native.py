"""The binding to the C library in csrc/."""

import ctypes
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from fastkr.backends.signatures import Array, look_up

_SCALARS: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double}


@cache
def library() -> ctypes.CDLL:
    spec = find_spec("fastkr.backends._native")
    if spec is None or spec.origin is None:
        raise ImportError("fastkr's C module is not built: install the package with pip")
    return ctypes.CDLL(spec.origin)


class _Function:
    """A C function with its signature worked out once, since the loops call it often."""

    def __init__(self, symbol: str) -> None:
        signature, precision = look_up(symbol)
        kinds = signature.arguments.values()
        self._symbol, self._names = symbol, list(signature.arguments)
        self._arrays = [
            (index, kind.dtypes(precision), kind.written)
            for index, kind in enumerate(kinds)
            if isinstance(kind, Array)
        ]
        types = [ctypes.c_void_p if isinstance(k, Array) else _SCALARS[k] for k in kinds]
        returns = None if signature.returns is None else _SCALARS[signature.returns]
        self._function = ctypes.CFUNCTYPE(returns, *types)((symbol, library()))

    def _label(self, index: int) -> str:
        return f"{self._names[index]} of {self._symbol}"

    def run(self, arguments: tuple[Any, ...]) -> Any:
        if len(arguments) != len(self._names):
            raise TypeError(
                f"{self._symbol} takes {len(self._names)} arguments, not {len(arguments)}: "
                + ", ".join(self._names)
            )
        values = list(arguments)
        for index, dtypes, written in self._arrays:
            array = values[index]
            if not isinstance(array, np.ndarray) or array.dtype not in dtypes:
                wanted = " or ".join(map(str, dtypes))
                given = array.dtype if isinstance(array, np.ndarray) else type(array).__name__
                raise TypeError(f"{self._label(index)} must be an array of {wanted}, not {given}")
            flags = array.flags
            if not flags.c_contiguous:
                raise ValueError(f"{self._label(index)} must be C-contiguous")
            if written and not flags.writeable:
                raise ValueError(f"{self._label(index)} is written, but is read-only")
            values[index] = array.ctypes.data
        try:
            return self._function(*values)
        except ctypes.ArgumentError as error:  # a scalar that cannot be converted: C has not run
            raise TypeError(f"{self._symbol}({', '.join(self._names)}): {error}") from None


_bound = cache(_Function)


def call(name: str, *arguments: np.ndarray | int | float) -> Any:
    """Run a C function without the GIL, once the arguments fit its entry in signatures.py.

    Types and layouts are checked. The arrays' lengths are the caller's to get right.
    """
    return _bound(name).run(arguments)
