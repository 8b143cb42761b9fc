"""The C library in csrc/, which an install may lack."""

import ctypes
import os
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


def chosen_width(widest: int) -> int:
    """The bytes in a vector, for a back end that has at most `widest` on this processor."""
    widths = [str(width) for width in INSTRUCTION_SETS if width <= widest]
    if (asked := os.environ.get("FASTKR_VECTOR_BYTES") or widths[-1]) not in widths:
        raise ValueError(
            f"FASTKR_VECTOR_BYTES is {asked}, but this processor's vectors have "
            f"{' or '.join(widths)} bytes"
        )
    return int(asked)


def widest_vector_bytes() -> int:
    return int(ctypes.CFUNCTYPE(ctypes.c_int64)(("widest_vector_bytes", library()))())


@cache
def vector_bytes() -> int:
    return chosen_width(widest_vector_bytes())
