"""The one place where a projector is chosen."""

import math
from functools import singledispatch
from typing import Protocol

import numpy as np

from fastkr.geometry.base import Geometry
from fastkr.geometry.beam import Beam, with_views
from fastkr.geometry.layout import LineLayout
from fastkr.geometry.planar import PlanarLayout
from fastkr.geometry.skewed import SkewedLayout
from fastkr.geometry.views import Views
from fastkr.operators.direct import DirectProjector
from fastkr.operators.fan import FanProjector
from fastkr.operators.parallel import ParallelProjector
from fastkr.operators.sections import SectionProjector


class Projector(Protocol):
    """Line integrals, in pixels, of images whose pixels `inside` are round blobs of unit mass."""

    inside: np.ndarray
    batch: int  # how many slices are best taken together

    def project(self, images: np.ndarray) -> np.ndarray:
        """(slices, side, side) to (slices, views, mesh)."""

    def backproject(self, rays: np.ndarray) -> np.ndarray:
        """The adjoint of `project`."""


_KINDS: dict[type[LineLayout], type[ParallelProjector | FanProjector]] = {
    PlanarLayout: ParallelProjector,
    SkewedLayout: FanProjector,
}


def projector_for(
    layout: LineLayout,
    inside: np.ndarray,
    blob: float,
    dtype: np.dtype,
    backend: str,
    rough: bool = True,
) -> Projector:
    """For blobs of that deviation, in pixels. A `rough` one is good enough for an iteration."""
    return _KINDS[type(layout)](layout, inside, blob, dtype, backend, rough)


def projector_memory(layout: LineLayout) -> float:
    return _KINDS[type(layout)].memory(layout)


class ScanProjector(Protocol):
    def project(self, volume: np.ndarray, /) -> np.ndarray:
        """The slices of `geometry.grid` to (views, rows, columns), in the data's unit."""

    def backproject(self, stack: np.ndarray, /) -> np.ndarray:
        """The adjoint of `project`."""


class _RowByRow:
    def __init__(self, beam: Beam, side: int, dtype: np.dtype, backend: str) -> None:
        # A given ball keeps the rays exactly as they are measured. This one holds the corners.
        ball = math.sqrt(2) * side / beam.n_detectors
        layout = with_views(beam, beam.record()["angles"], support=ball).layout(())
        whole = np.ones((side, side), bool)
        self._lines = projector_for(layout, whole, 0.0, dtype, backend, rough=False)
        self._pixel_size, self._dtype = beam.image_pixel_size, dtype

    def project(self, volume: np.ndarray) -> np.ndarray:
        rays = self._lines.project(np.require(volume, self._dtype, ["C", "A"]))
        return np.multiply(rays.transpose(1, 0, 2), self._pixel_size, order="C")

    def backproject(self, stack: np.ndarray) -> np.ndarray:
        rays = np.multiply(stack.transpose(1, 0, 2), self._pixel_size, dtype=self._dtype, order="C")
        return self._lines.backproject(rays)


@singledispatch
def scan_projector(geometry: Geometry, side: int, dtype: np.dtype, backend: str) -> ScanProjector:
    """Between a whole volume, in slices of that side, and the scan's own rays."""
    vectors = geometry.vectors
    return DirectProjector(vectors, geometry.grid(vectors.detector_shape[0], side), dtype=dtype)


scan_projector.register(Beam, _RowByRow)


@scan_projector.register
def _for_views(geometry: Views, side: int, dtype: np.dtype, backend: str) -> ScanProjector:
    return SectionProjector(geometry.layout(()).rays, side)


def projections(volume: np.ndarray, geometry: Geometry, backend: str) -> np.ndarray:
    """The (rows, views, detector) line integrals that the scanner would measure of its volume."""
    projector = scan_projector(geometry, volume.shape[-1], np.dtype(np.float32), backend)
    return projector.project(volume).swapaxes(0, 1)
