"""Filtered backprojection, which takes a prior's place in a run and needs no tuning."""

from dataclasses import dataclass
from functools import singledispatch
from typing import Any, Self

import numpy as np

from fastkr._checks import one_of
from fastkr._inputs import new_images
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.select import require_numba
from fastkr.core.batches import in_batches
from fastkr.core.cleaning import clean
from fastkr.core.planning import Estimate, Job
from fastkr.geometry.base import Geometry, RowGeometry, places
from fastkr.geometry.beam import checked_beam
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.cone_rows import ConeRows
from fastkr.geometry.grid import Grid
from fastkr.geometry.line_integrals import Rows
from fastkr.geometry.missing import fill_missing
from fastkr.imaging.fourier import FourierImager
from fastkr.imaging.spectra import ViewSpectra
from fastkr.operators.direct import FRAME_BYTES_AT_ONCE
from fastkr.operators.fdk import fdk, filled
from fastkr.operators.filters import FILTERS, filter_response, parallel_shares
from fastkr.options import Option, Values
from fastkr.priors.base import Prior, Reconstructor
from fastkr.transforms.lanes import convolve_rows, smooth_length
from fastkr.tuning.survey import Survey

_TOLERANCES = {"float32": 3e-4, "float64": 3e-7}  # of gridding: a third of the promised accuracy
_COPIES_IN_HAND = 3  # of a slice's rays and of its pixels
_GRID_BYTES_PER_PIXEL = 100  # a batch's share of the oversampled Fourier plane
_DEAD_ROWS = 3  # the thickest band of them that is filled alike wherever a slab ends
_CONE_SLAB = 128  # FDK sets up each line of voxels in the time of about 30 of them


class RowsFbp:
    """Of a parallel or a fan scan, row by row."""

    def __init__(self, scan: Geometry, filter: str, job: Job) -> None:
        geometry, rebinning = checked_beam(scan, "fbp").as_parallel(finest=True)
        self._rebinning = rebinning
        self._loops, field = Loops(job.backend, job.dtype), max(geometry.sides) + 0.5
        # Filtered views reach past the detector's short side, to the edge of the field.
        lead, trail = (int(field - side) + 2 for side in geometry.sides)
        self._width, self._measured = lead + geometry.n_detectors + trail, slice(lead, -trail)
        self._shares, self._unit = parallel_shares(geometry).astype(job.dtype), geometry.pixel_size
        length = smooth_length(2 * (geometry.n_detectors + max(lead, trail)))
        self._filter, self._size = (filter_response(filter, length), length), job.size
        # Linear interpolation between columns, up to the first zero of its spectrum.
        spectra = ViewSpectra(
            geometry.angles,
            self._width,
            lead + geometry.center,
            field + 8,
            2 * np.pi,
            lambda omega: np.sinc(omega / (2 * np.pi)) ** 2,
        )
        inside = Grid.centred((1, job.size, job.size), 1.0).within(field)
        self._imager = FourierImager([spectra], inside, _TOLERANCES[job.dtype], job.backend)

    def slab(self, data: Rows, rows: range, slices: range) -> np.ndarray:
        loops, stack = self._loops, data.stack[places(slices, rows)]
        out = new_images((len(stack), self._size, self._size), loops.dtype)

        def work(some: slice) -> None:
            data, weights, scales, _ = clean(stack[some], None, loops, self._unit)
            data = data if weights is None else fill_missing(data, weights > 0)
            if self._rebinning:
                data = self._rebinning.apply(loops, data, None)[0]
            padded = np.zeros((*data.shape[:2], self._width), loops.dtype)
            np.multiply(data, self._shares, out=padded[..., self._measured])
            for views in padded:
                convolve_rows(loops, views, *self._filter)
            self._imager.render(padded, out[some])
            for image, scale in zip(out[some], scales, strict=True):
                if scale != 1:
                    image *= scale

        each = loops.dtype.itemsize * _COPIES_IN_HAND * (stack[0].size + self._size**2)
        in_batches(work, len(stack), self._imager.batch, each)
        return out


@dataclass(frozen=True)
class _ConeFbp:
    cone: ConeBeam
    grid: Grid
    filter: str
    dtype: str

    def slab(self, data: Rows, rows: range, slices: range) -> np.ndarray:
        part, stack = (
            self.grid.part(slice(slices.start, slices.stop)),
            filled(data.stack.swapaxes(0, 1)),
        )
        return fdk(stack, self.cone, part, self.filter, self.dtype, rows.start)


@dataclass(frozen=True)
class Filtered(Prior):
    name = "fbp"
    options = (Option("filter", "FBP's (default: ramp)", choices=lambda: FILTERS),)

    planes: RowGeometry
    filter: str

    @classmethod
    def check(cls, values: Values) -> None:
        if values["solver"] != "auto" or values["support"] is not None:
            given = "solver" if values["support"] is None else "support"
            raise ValueError(f"{given} is for the method 'kr', not 'fbp'")

    @classmethod
    def tune(cls, survey: Survey, geometry: RowGeometry, values: Values) -> Self:
        return cls(geometry, values["filter"] or "ramp")

    @property
    def geometry(self) -> RowGeometry:
        return self.planes

    def serving(self, geometry: Geometry) -> tuple[Geometry, Prior]:
        return fbp_for(geometry, self.filter)

    def estimate(self, job: Job) -> Estimate:
        return Estimate(None, _GRID_BYTES_PER_PIXEL * job.size**2)

    def build(self, job: Job) -> Reconstructor:
        reconstructor = RowsFbp(self.planes, self.filter, job)
        job.progress(1.0)
        return reconstructor

    def carried_to(self, own: Self) -> Self:
        return own

    def describe(self) -> str:
        return f"method: filtered backprojection, with the filter {self.filter}"

    def summary(self) -> dict[str, Any]:
        return self.record()

    def record(self) -> dict[str, Any]:
        return {"filter": self.filter}

    @classmethod
    def from_record(cls, record: dict[str, Any], geometry: RowGeometry) -> Self:
        return cls(geometry, one_of(record["filter"], "filter", FILTERS))


@dataclass(frozen=True)
class _Feldkamp(Filtered):
    cone: ConeBeam
    least_slab = _CONE_SLAB

    def rows_needed(self, slices: range) -> range:
        seen = self.cone.rows_seen(slices)
        return range(
            min(seen.start - _DEAD_ROWS, slices[0]), max(seen.stop + _DEAD_ROWS, slices[-1] + 1)
        )

    def estimate(self, job: Job) -> Estimate:
        return Estimate(None, FRAME_BYTES_AT_ONCE)

    def build_on(self, grid: Grid, job: Job) -> Reconstructor:
        job.progress(1.0)
        return _ConeFbp(self.cone, grid, self.filter, job.dtype)

    def describe(self) -> str:
        return f"method: FDK, with the filter {self.filter}"


@singledispatch
def fbp_for(geometry: Geometry, filter: str) -> tuple[Geometry, Prior]:
    """The scan and the method, as a recipe holds them."""
    return geometry, Filtered(geometry.planes, filter)


@fbp_for.register
def _(cone: ConeBeam, filter: str) -> tuple[Geometry, Prior]:
    require_numba("a cone beam")
    return ConeRows(cone), _Feldkamp(cone.middle_plane, filter, cone)
