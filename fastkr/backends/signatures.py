"""The arguments of every function that csrc/ exports. A test holds this table to the C source."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

PRECISIONS = ("float32", "float64")
# The first four follow the function's precision. C sees a complex number as two real ones.
Element = Literal["real", "complex", "real or complex", "sample", "float64", "int64", "uint8"]


def sample_dtype(precision: str) -> np.dtype:
    """A Fourier sample's place on the grid: the `sample` of csrc/spreading.h."""
    return np.dtype([("real", precision, 4), ("index", np.int32, 2)])


@dataclass(frozen=True)
class Array:
    """A C-contiguous array, passed as a pointer."""

    element: Element
    written: bool = False

    def dtypes(self, precision: str) -> tuple[np.dtype, ...]:
        """Those that the function's variant of that precision takes."""
        real, paired = np.dtype(precision), np.result_type(precision, np.complex64)
        varying = {
            "real": (real,),
            "complex": (paired,),
            "real or complex": (real, paired),
            "sample": (sample_dtype(precision),),
        }
        return varying.get(self.element) or (np.dtype(self.element),)


# `int` is int64_t, and `float` is double.
Argument = Array | type[int] | type[float]


@dataclass(frozen=True)
class Signature:
    arguments: dict[str, Argument]
    each_precision: bool = False  # exported as NAME_float32 and NAME_float64
    returns: type[float] | None = None


def _plain(returns: type[float] | None = None, /, **arguments: Argument) -> Signature:
    return Signature(arguments, returns=returns)


def _each_precision(**arguments: Argument) -> Signature:
    return Signature(arguments, each_precision=True)


_REALS, _REALS_OUT = Array("real"), Array("real", written=True)
_COMPLEX, _COMPLEX_OUT = Array("complex"), Array("complex", written=True)
_DOUBLES, _DOUBLES_OUT = Array("float64"), Array("float64", written=True)
_INDICES, _INDICES_OUT = Array("int64"), Array("int64", written=True)
_SCRATCH = Array("uint8", written=True)

# fmt: off
SIGNATURES = {
    # normal.c. A `rule` is a NormalRule, in a buffer of doubles.
    "bivariate_normal_cdf": _plain(
        start=int, stop=int, a=_DOUBLES, b=_DOUBLES, rho=_DOUBLES, s=_DOUBLES, method=int,
        out=_DOUBLES_OUT,
    ),
    "normal_rule": _plain(rule=_DOUBLES_OUT, rho=float, s=float, method=int),
    "normal_rectangle": _plain(
        float, rule=_DOUBLES, centre_a=float, half_a=float, centre_b=float, half_b=float,
    ),
    # gaussian_gram.c and gaussian_sum.c
    "shallow_crossing": _plain(
        float, along=float, across=float, half_a=float, half_b=float, r=float, s=float,
    ),
    "gaussian_gram": _plain(
        start=int, stop=int, views=_INDICES, angles=_DOUBLES, places_a=_DOUBLES, places_b=_DOUBLES,
        halves_a=_DOUBLES, halves_b=_DOUBLES, rows=int, columns=int, n=int, weight=float,
        method=int, symmetric=int, width=int, out=_DOUBLES_OUT,
    ),
    "gaussian_sum": _plain(
        start=int, stop=int, tiles=_DOUBLES, bounds=_DOUBLES, rotations=_DOUBLES, mesh=_DOUBLES,
        halves=_DOUBLES, coefficients=_DOUBLES, n=int, views=int, rays=int, slices=int,
        series=_DOUBLES, scratch=_DOUBLES_OUT, out=_DOUBLES_OUT,
    ),
    # series.c
    "signed_bessel": _plain(
        rho=_DOUBLES, scales=_DOUBLES, count=int, start=int, stop=int, degrees=int,
        table=_DOUBLES_OUT,
    ),
    "signed_cholesky": _plain(matrix=_DOUBLES_OUT, signs=_DOUBLES, size=int),
    # transpose.h
    "columns_to_rows": _each_precision(
        array=_REALS, starts=_INDICES, length=int, column=int, count=int,
        buffer=Array("real or complex", written=True), first=int, stride=int, scale=float,
    ),
    "rows_to_columns": _each_precision(
        array=_REALS_OUT, starts=_INDICES, length=int, column=int, count=int,
        buffer=Array("real or complex"), first=int, stride=int, scale=float,
    ),
    # view_spectra.h
    "view_samples": _each_precision(
        rays=_REALS, views=int, width=int, length=int, roots=_COMPLEX, factors=_COMPLEX,
        frequencies=int, values=_COMPLEX_OUT, scratch=_SCRATCH,
    ),
    "view_samples_adjoint": _each_precision(
        rays=_REALS_OUT, views=int, width=int, length=int, roots=_COMPLEX, factors=_COMPLEX,
        frequencies=int, values=_COMPLEX_OUT, scratch=_SCRATCH,
    ),
    # spreading.h and grid_passes.h
    "place": _each_precision(
        x=_DOUBLES, y=_DOUBLES, count=int, offset=float, cells=int,
        samples=Array("sample", written=True), row_starts=_INDICES_OUT, filled=_INDICES_OUT,
    ),
    "rows": _each_precision(
        samples=Array("sample"), row_starts=_INDICES, start=int, stop=int, window=_REALS,
        values=_COMPLEX, lines=_REALS_OUT, cells=int, size=int, roots=_COMPLEX, strip=_COMPLEX_OUT,
        scratch=_SCRATCH,
    ),
    "rows_adjoint": _each_precision(
        samples=Array("sample"), row_starts=_INDICES, start=int, stop=int, window=_REALS,
        values=_COMPLEX_OUT, lines=_REALS_OUT, cells=int, size=int, roots=_COMPLEX,
        strip=_COMPLEX_OUT, scratch=_SCRATCH,
    ),
    "columns": _each_precision(
        lines=_REALS_OUT, start=int, stop=int, cells=int, size=int, roots=_COMPLEX,
        correction=_REALS, image=_REALS_OUT, scratch=_SCRATCH,
    ),
    "columns_adjoint": _each_precision(
        lines=_REALS_OUT, start=int, stop=int, cells=int, size=int, roots=_COMPLEX,
        correction=_REALS, image=_REALS, scratch=_SCRATCH,
    ),
    # variation_loops.h
    "flatten": _each_precision(
        noisy=_REALS, empty=_INDICES, flow=_REALS_OUT, ahead=_REALS_OUT, image=_REALS_OUT,
        rows=int, columns=int, steps=int, threshold=float, lowest=float,
    ),
}
# fmt: on


def look_up(symbol: str) -> tuple[Signature, str]:
    """The signature of an exported symbol, and the precision of that variant."""
    stem, _, precision = symbol.rpartition("_")
    if precision in PRECISIONS and stem in SIGNATURES and SIGNATURES[stem].each_precision:
        return SIGNATURES[stem], precision
    if symbol in SIGNATURES and not SIGNATURES[symbol].each_precision:
        return SIGNATURES[symbol], "float64"
    raise ValueError(f"the C library has no function {symbol!r}")
