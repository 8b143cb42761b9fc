"""The C library in csrc/, which an install may lack."""

import ctypes
from functools import cache
from importlib.util import find_spec

# By the bytes in a vector: the suffix of the loops that were built for it.
INSTRUCTION_SETS = {16: "plain", 32: "avx2", 64: "avx512"}


@cache
def _path() -> str | None:
    spec = find_spec("fastkr.backends._native")
    return spec.origin if spec else None


def is_built() -> bool:
    return _path() is not None


@cache
def library() -> ctypes.CDLL:
    if not is_built():
        raise ImportError("fastkr's C module is not built: install it again with a C compiler")
    return ctypes.CDLL(_path())


@cache
def vector_bytes() -> int:
    """The widest vectors that this processor has."""
    return int(ctypes.CFUNCTYPE(ctypes.c_int64)(("widest_vector_bytes", library()))())
