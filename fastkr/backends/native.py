"""The binding to the C library in csrc/."""

import ctypes
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np


@cache
def library() -> ctypes.CDLL:
    spec = find_spec("fastkr.backends._native")
    if spec is None or spec.origin is None:
        raise ImportError("fastkr's C module is not built: install the package with pip")
    return ctypes.CDLL(spec.origin)


def _to_c(argument: np.ndarray | int | float) -> Any:
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous:
            raise ValueError("the C loops take contiguous arrays")
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, int | np.integer):
        return ctypes.c_int64(int(argument))
    return ctypes.c_double(argument)


def call(name: str, *arguments: np.ndarray | int | float) -> None:
    """Run a C function without the GIL: arrays go as pointers, ints as int64, floats as double."""
    # A list, because tuples grown from an iterator pile up in the interpreter's free lists.
    getattr(library(), name)(*[_to_c(argument) for argument in arguments])
