"""The arguments of every compiled loop. Tests hold this table to the C source and to its twins."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

PRECISIONS = ("float32", "float64")
# The first two follow the loop's precision. A loop sees a complex number as two real ones.
Element = Literal["real", "complex", "float64", "complex128", "uint16", "int32", "int64"]


@dataclass(frozen=True)
class Array:
    """A C-contiguous array, passed as a pointer."""

    element: Element
    written: bool = False

    def dtype(self, precision: str) -> np.dtype:
        """In the loop's variant of that precision."""
        if self.element == "complex":
            return np.result_type(precision, np.complex64)
        return np.dtype(precision if self.element == "real" else self.element)


# `int` is int64_t, and `float` is double.
Argument = Array | type[int] | type[float]


@dataclass(frozen=True)
class Signature:
    arguments: dict[str, Argument]
    twin: str | None  # the module of backends/loops/ that has it, if Numba has a twin
    in_lanes: bool = False  # C has it for each precision and instruction set
    returns: type[float] | None = None
    in_c: bool = True  # newer loops are written for Numba alone

    @property
    def precisions(self) -> tuple[str, ...]:
        """Those that are worth compiling ahead. Raw rays are never float64, and cones seldom."""
        if not self.in_lanes:
            return PRECISIONS[1:]
        return PRECISIONS if self.in_c and self.twin != "rays" else PRECISIONS[:1]


def _plain(
    twin: str | None, returns: type[float] | None = None, /, **arguments: Argument
) -> Signature:
    return Signature(arguments, twin, returns=returns)


def _in_lanes(twin: str, /, **arguments: Argument) -> Signature:
    return Signature(arguments, twin, in_lanes=True)


def _numba_only(module: str, /, **arguments: Argument) -> Signature:
    return Signature(arguments, module, in_lanes=True, in_c=False)


_REALS, _REALS_OUT = Array("real"), Array("real", written=True)
_COMPLEX = Array("complex")
_DOUBLES, _DOUBLES_OUT = Array("float64"), Array("float64", written=True)
_INDICES, _INDICES_OUT = Array("int64"), Array("int64", written=True)


def _circle(views: Array, modes: Array) -> Signature:
    return _in_lanes(
        "circle", start=int, stop=int,
 views=views, slices=int, directions=int, width=int, period=int,
        plan=_INDICES, roots=_COMPLEX, chirps=_COMPLEX, modes=modes, stride=int, scratch=_REALS_OUT,
    )  # fmt: skip


def _view_spectra(rays: Array, values: Array) -> Signature:
    return _in_lanes(
        "view_spectra", start=int, stop=int, rays=rays, slices=int, views=int, width=int,
        plan=_INDICES, roots=_COMPLEX, bins=int, stacked=int, values=values, scratch=_REALS_OUT,
    )  # fmt: skip


def _voxels(volume: Array, frames: Array, **more: Argument) -> Signature:
    return _numba_only(
        "voxels", start=int, stop=int, volume=volume, slices=int, ny=int, nx=int, inside=_REALS,
        matrices=_DOUBLES, frames=frames, views=int, columns=int, rows=int, height=int, **more,
    )  # fmt: skip


def _rows(values: Array, lines: Array) -> Signature:
    return _in_lanes(
        "gridding", start=int, stop=int, starts=_INDICES, places=_REALS, cells=Array("int32"),
        window=_REALS, values=values, plan=_INDICES, roots=_COMPLEX, size=int, lines=lines,
        strip=_REALS_OUT, stride=int, scratch=_REALS_OUT,
    )  # fmt: skip


def _columns(lines: Array, images: Array) -> Signature:
    return _in_lanes(
        "gridding", start=int, stop=int, lines=lines, plan=_INDICES, roots=_COMPLEX, taper=_REALS,
        empty=_INDICES, stacked=int, images=images, slices=int, size=int, scratch=_REALS_OUT,
    )  # fmt: skip


# fmt: off
SIGNATURES = {
    # normal.c. A `rule` is a NormalRule, in a buffer of doubles.
    "bivariate_normal_cdf": _plain(
        "normal", start=int, stop=int, a=_DOUBLES, b=_DOUBLES, rho=_DOUBLES, s=_DOUBLES,
        method=int, out=_DOUBLES_OUT,
    ),
    "normal_rule": _plain("normal", rule=_DOUBLES_OUT, rho=float, s=float, method=int),
    "normal_rectangle": _plain(
        "normal", float, rule=_DOUBLES, centre_a=float, half_a=float, centre_b=float,
        half_b=float,
    ),
    # gaussian_gram.c and gaussian_sum.c
    "shallow_crossing": _plain(
        "normal", float, along=float, across=float, half_a=float, half_b=float, r=float, s=float,
    ),
    "gaussian_gram": _plain(
        None, start=int, stop=int, views=_INDICES, angles=_DOUBLES, places_a=_DOUBLES,
        places_b=_DOUBLES, halves_a=_DOUBLES, halves_b=_DOUBLES, rows=int, columns=int, n=int,
        weight=float, method=int, symmetric=int, width=int, out=_DOUBLES_OUT,
    ),
    "gaussian_sum": _plain(
        None, start=int, stop=int, tiles=_DOUBLES, bounds=_DOUBLES, rotations=_DOUBLES,
        mesh=_DOUBLES, halves=_DOUBLES, coefficients=_DOUBLES, n=int, views=int, rays=int,
        slices=int, series=_DOUBLES, scratch=_DOUBLES_OUT, out=_DOUBLES_OUT,
    ),
    # series.c
    "signed_bessel": _plain(
        "series", rho=_DOUBLES, scales=_DOUBLES, count=int, start=int, stop=int, degrees=int,
        table=_DOUBLES_OUT,
    ),
    "signed_cholesky": _plain("series", matrix=_DOUBLES_OUT, signs=_DOUBLES, size=int),
    "pivoted_basis": _plain(
        "series", float, block=_DOUBLES_OUT, rows=int, columns=int, least=float, most=int,
        left=_DOUBLES_OUT, right=_DOUBLES_OUT, lengths=_DOUBLES_OUT,
    ),
    # lanes/
    "circle_forward": _circle(_REALS, _REALS_OUT),
    "circle_backward": _circle(_REALS_OUT, _REALS),
    "apply_groups": _in_lanes(
        "blocks", start=int, stop=int, modes=_REALS_OUT, stride=int, rows_per_mode=int, size=int,
        groups=_INDICES, products=_INDICES, entries=_REALS, updates=_REALS, signs=_REALS,
        used=_INDICES, scratch=_REALS_OUT,
    ),
    "read_rays": _in_lanes(
        "reading", start=int, stop=int, stack=_REALS, slices=int, slice_step=int, views=int,
        view_step=int, width=int, factor=float, out=_REALS_OUT, lead=int, stride=int,
        squares=_REALS_OUT,
    ),
    "relax": _in_lanes(
        "relaxation", data=_REALS, weights=_REALS, alpha=_REALS, last_alpha=_REALS, current=_REALS,
        last=_REALS_OUT, views=int, width=int, unit=float, nu=float, pace=float, sums=_DOUBLES_OUT,
    ),
    "filter_views": _in_lanes(
        "resampling", rays=_REALS, views=int, width=int, taps=_REALS, count=int, out=_REALS_OUT,
        first=int, columns=int, stride=int,
    ),
    "mix_views": _in_lanes(
        "resampling", rays=_REALS, width=int, sources=_INDICES, shares=_REALS, places=int,
        count=int, out=_REALS_OUT,
    ),
    "resample_columns": _in_lanes(
        "resampling", start=int, stop=int, rays=_REALS, slices=int, views=int, width=int,
        firsts=_INDICES, taps=_REALS, columns=int, count=int, out=_REALS_OUT, scratch=_REALS_OUT,
    ),
    "gather_rays": _in_lanes(
        "resampling", start=int, stop=int, vectors=_REALS, sources=Array("int32"), shares=_REALS,
        places=int, columns=int, count=int, out=_REALS_OUT, slices=int, scratch=_REALS_OUT,
    ),
    "couple_rows": _in_lanes(
        "coupling", start=int, stop=int, stack=_REALS, views=int, rows=int, width=int, first=int,
        slices=int, along=_REALS, halo=int, across=_REALS, reach=int, out=_REALS_OUT,
        offsets=_INDICES_OUT, lines=_REALS_OUT,
    ),
    "attenuate": _in_lanes(
        "rays", counts=Array("uint16"), floats=_REALS, integers=int, views=int, view_stride=int,
        rows=int, row_stride=int, width=int, padded=int, ceiling=float, dark=_REALS, beam=_REALS,
        beam_stride=int, levels=_REALS, logged=int, first=_REALS, changed=_REALS_OUT,
        dead=_REALS_OUT, light=_REALS_OUT, out=_REALS_OUT, out_stride=int,
    ),
    "find_pits": _in_lanes(
        "rays", rays=_REALS, lines=int, width=int, levels=_DOUBLES, depths=_DOUBLES, count=int,
        least=float, found=_INDICES_OUT, tally=_INDICES_OUT,
    ),
    "deepest_pits": _numba_only(
        "spots", rays=_REALS, width=int, lines=_INDICES, columns=_INDICES, count=int, reach=int,
        medians=_REALS_OUT, depths=_REALS_OUT,
    ),
    "between_neighbours": _numba_only(
        "spots", rays=_REALS, starts=_INDICES, places=_INDICES, count=int, stride=int,
        order=_INDICES, length=int, reach=int, out=_DOUBLES_OUT,
    ),
    "flatten_cubes": _in_lanes(
        "cubes", start=int, stop=int, volume=_REALS_OUT, rows=int, stride=int, limits=_REALS,
        step=float, flow=_REALS_OUT, scratch=_REALS_OUT,
    ),
    "project_voxels": _voxels(_REALS, _REALS_OUT, tile=_REALS_OUT, stride=int, line=_REALS_OUT),
    "backproject_voxels": _voxels(
        _REALS_OUT, _REALS, tile=_REALS_OUT, stride=int, line=_REALS_OUT, footprints=int
    ),
    "backproject_slices": _voxels(_REALS_OUT, _REALS, sums=_REALS_OUT),
    "warp_frame": _numba_only(
        "voxels", source=_REALS, source_rows=int, source_columns=int, matrix=_DOUBLES,
        taps=_REALS, phases=int, target=_REALS, rows=int, columns=int, adjoint=int,
    ),
    "view_spectra": _view_spectra(_REALS, _REALS_OUT),
    "view_spectra_adjoint": _view_spectra(_REALS_OUT, _REALS),
    "place_samples": _in_lanes(
        "spreading", x=_DOUBLES, y=_DOUBLES, lines=int, radii=_DOUBLES, factors=Array("complex128"),
        sources=_INDICES, count=int, first=int, bins=int, offset=float, side=int,
        tally=_INDICES_OUT, fill=int, places=_REALS_OUT, cells=Array("int32", written=True),
    ),
    "grid_rows": _rows(_REALS, _REALS_OUT),
    "grid_rows_adjoint": _rows(_REALS_OUT, _REALS),
    "stack_rows": _rows(_REALS, _REALS_OUT),
    "stack_rows_adjoint": _rows(_REALS_OUT, _REALS),
    "grid_columns": _columns(_REALS, _REALS_OUT),
    "grid_columns_adjoint": _columns(_REALS_OUT, _REALS),
    "extrapolate": _in_lanes(
        "variation", image=_REALS, last=_REALS, origin=_REALS_OUT, ahead=_REALS_OUT, side=int,
        margin=int, inertia=float, lead=float, sums=_DOUBLES_OUT,
    ),
    "flatten": _in_lanes(
        "variation", start=int, stop=int, origin=_REALS, push=_REALS, empty=_INDICES, flow=_REALS,
        improved=_REALS_OUT, image=_REALS_OUT, rows=int, columns=int, sweeps=int, limits=_REALS,
        depths=_REALS, lowest=float, highest=float, tolls=_REALS, tolled=int, scratch=_REALS_OUT,
        n=int,
    ),
    "modes_to_mesh": _numba_only(
        "untilting", spectrum=_COMPLEX, width=int, count=int, modes=_REALS, groups=int,
        places=_REALS, gains=_REALS, skews=_REALS, columns=int, table=_REALS, out=_REALS_OUT,
        line=_REALS_OUT,
    ),
    "mesh_to_modes": _numba_only(
        "untilting", mesh=_REALS, groups=int, columns=int, first=int,
        mirrored=_REALS, spectrum=Array("complex", written=True),
    ),
    "rows_to_waves": _numba_only(
        "untilting", mesh=_REALS, rows=int, columns=int, heights=_REALS, tapers=_REALS, count=int,
        scales=_REALS, shifts=_REALS, table=_REALS, plan=_INDICES, roots=_COMPLEX, highest=int,
        waves=_REALS_OUT, stride=int, trended=_REALS, reach=float, trends=_REALS_OUT,
        scratch=_REALS_OUT,
    ),
    "untilt_waves": _numba_only(
        "untilting", waves=_REALS_OUT, stride=int, highest=int, columns=int, modes=_REALS,
        gains=_REALS, margin=int, fine=_INDICES, fine_roots=_COMPLEX, plan=_INDICES, roots=_COMPLEX,
        table=_REALS, sources=_REALS, unseen=_INDICES, weights=_REALS, centring=_REALS,
        reaches=_REALS, scratch=_REALS_OUT,
    ),
    "waves_to_rows": _numba_only(
        "untilting", waves=_REALS, stride=int, highest=int, gains=_REALS, plan=_INDICES,
        roots=_COMPLEX, places=_REALS, shares=_REALS, table=_REALS, trends=_REALS,
        mesh=_REALS_OUT, rows=int, columns=int, scratch=_REALS_OUT,
    ),
    "bridge_gaps": _numba_only(
        "untilting", rays=_REALS_OUT, views=int, width=int, order=_INDICES, columns=_INDICES,
        gapped_views=_INDICES, view_count=int, gapped_columns=_INDICES, column_count=int,
        sums=_REALS_OUT, weights=_REALS_OUT,
    ),
    "restack_slices": _numba_only(
        "untilting", start=int, stop=int, images=_REALS, planes=int, pixels=int, stretches=_REALS,
        heights=_REALS, slices=int, origin=float, terms=_REALS, out=_REALS_OUT, scratch=_REALS_OUT,
    ),
}
# fmt: on
