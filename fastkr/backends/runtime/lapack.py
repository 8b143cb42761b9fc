"""Cholesky factors by SciPy's LAPACK, called without the GIL so that our threads can share work.

Matrices are C-ordered float64 and a factor U, with A = UᵀU, lives in the upper triangle. LAPACK
sees the transpose, so every call below says "L".
"""

import ctypes
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from fastkr.backends.runtime.threads import parallel_map, split

_WITH_STATUS = "dpotrf", "dtrtri", "dlauum"
_LARGEST_INVERTED_WHOLE = 80
_TILE = 384


@cache
def _routine(name: str) -> Any:
    from scipy.linalg import cython_blas, cython_lapack

    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None)(get_pointer(capsule, get_name(capsule)))


def _call(name: str, *arguments: str | int | float | np.ndarray) -> int:
    """Pass each array with its leading dimension, and return LAPACK's status."""
    status = ctypes.c_int(0)
    passed: list[Any] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            leading = max(argument.strides[0] // 8, argument.shape[1]) if argument.ndim == 2 else 1
            passed += [ctypes.c_void_p(argument.ctypes.data), ctypes.byref(ctypes.c_int(leading))]
        elif isinstance(argument, str):
            passed.append(argument.encode())
        else:
            kind: Any = ctypes.c_int if isinstance(argument, int) else ctypes.c_double
            passed.append(ctypes.byref(kind(argument)))
    _routine(name)(*passed, *([ctypes.byref(status)] if name in _WITH_STATUS else []))
    return status.value


def _factor_tile(matrix: np.ndarray) -> None:
    if _call("dpotrf", "L", len(matrix), matrix):
        raise np.linalg.LinAlgError("the matrix is not positive definite")


def factor(matrix: np.ndarray, progress: Callable[[float], None] | None = None) -> None:
    """Overwrite the upper triangle with its Cholesky factor, a row of tiles at a time."""
    tiles = split(len(matrix), _TILE)
    for index, own in enumerate(tiles):
        size = own.stop - own.start

        def reduce(other: slice, own: slice = own, size: int = size) -> None:
            width, above = other.stop - other.start, matrix[: own.start]
            _call(
                "dgemm",
                "N",
                "T",
                width,
                size,
                own.start,
                -1.0,
                above[:, other],
                above[:, own],
                1.0,
                matrix[own, other],
            )

        def divide(other: slice, own: slice = own, size: int = size) -> None:
            width = other.stop - other.start
            _call(
                "dtrsm", "R", "L", "T", "N", width, size, 1.0, matrix[own, own], matrix[own, other]
            )

        if index:
            parallel_map(reduce, tiles[index:])
        _factor_tile(matrix[own, own])
        parallel_map(divide, tiles[index + 1 :])
        if progress is not None:
            done = own.stop / len(matrix)
            progress(done**2 * (3 - 2 * done))


def half_solve(factored: np.ndarray, rows: np.ndarray, second_half: bool = False) -> None:
    """Overwrite each row b with U⁻ᵀb, or with U⁻¹b for the second half of a solve."""
    transposed = "T" if second_half else "N"
    if len(rows) == 1:
        _call("dtrsv", "L", transposed, "N", len(factored), factored, rows[0])
    else:
        _call("dtrsm", "L", "L", transposed, "N", len(factored), len(rows), 1.0, factored, rows)


def half_solve_columns(factored: np.ndarray, columns: np.ndarray) -> None:
    """Overwrite each column b with U⁻ᵀb."""
    _call("dtrsm", "R", "L", "T", "N", columns.shape[1], len(factored), 1.0, factored, columns)


def solve(factored: np.ndarray, rows: np.ndarray) -> None:
    """Overwrite each row b with A⁻¹b."""
    half_solve(factored, rows)
    half_solve(factored, rows, second_half=True)


def invert_factor(factored: np.ndarray) -> None:
    """Overwrite U with U⁻¹. By halves it is three times quicker than OpenBLAS's own routine."""
    size, half = len(factored), len(factored) // 2
    if size <= _LARGEST_INVERTED_WHOLE:
        _call("dtrtri", "L", "N", size, factored)
        return
    for side, sign, own in (("R", 1.0, slice(half)), ("L", -1.0, slice(half, None))):
        invert_factor(square := factored[own, own])
        _call("dtrmm", side, "L", "N", "N", size - half, half, sign, square, factored[:half, half:])


def half_multiply(inverted: np.ndarray, rows: np.ndarray, second_half: bool = False) -> None:
    """`half_solve` from the factor's inverse, which is quicker."""
    transposed = "T" if second_half else "N"
    _call("dtrmm", "L", "L", transposed, "N", len(inverted), len(rows), 1.0, inverted, rows)


def square_inverted_factor(inverted: np.ndarray) -> None:
    """Overwrite U⁻¹ with the upper triangle of A⁻¹."""
    _call("dlauum", "L", len(inverted), inverted)


@lru_cache(8)
def _lower_triangle(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool)


def symmetric(upper: np.ndarray) -> np.ndarray:
    """The whole of a matrix, from its upper triangle."""
    lower = _lower_triangle(len(upper)) if len(upper) <= _TILE else np.tri(len(upper), dtype=bool)
    return np.where(lower, upper.T, upper)


def symmetric_product(upper: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The rows times the symmetric matrix with that upper triangle."""
    product = np.empty(rows.shape)
    _call("dsymm", "L", "L", len(upper), len(rows), 1.0, upper, rows, 0.0, product)
    return product


def add_squares(upper: np.ndarray, rows: np.ndarray, factor: float) -> None:
    """Add factor · Σ row rowᵀ to an upper triangle."""
    if len(rows):
        _call("dsyrk", "L", "N", len(upper), len(rows), factor, rows, 1.0, upper)


def invert(factored: np.ndarray) -> np.ndarray:
    """A⁻¹ from its factor, which is overwritten."""
    invert_factor(factored)
    square_inverted_factor(factored)
    return symmetric(factored)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix, which is overwritten."""
    _factor_tile(matrix)
    return invert(matrix)
