"""The one place where a projector is chosen."""

from functools import singledispatch
from typing import Protocol

import numpy as np

from fastkr.geometry.base import Geometry
from fastkr.geometry.beam import Beam, with_views
from fastkr.geometry.layout import LineLayout
from fastkr.geometry.planar import PlanarLayout
from fastkr.geometry.skewed import SkewedLayout
from fastkr.operators.direct import DirectProjector
from fastkr.operators.fan import FanProjector
from fastkr.operators.parallel import ParallelProjector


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
    layout: LineLayout, inside: np.ndarray, blob: float, dtype: np.dtype, backend: str
) -> Projector:
    """For blobs of that deviation, in pixels."""
    return _KINDS[type(layout)](layout, inside, blob, dtype, backend)


def projector_memory(layout: LineLayout) -> float:
    return _KINDS[type(layout)].memory(layout)


def projections(volume: np.ndarray, geometry: Geometry, backend: str) -> np.ndarray:
    """The (rows, views, detector) line integrals that the scanner would measure of its volume."""
    return _projections(geometry, volume, backend)


@singledispatch
def _projections(geometry: Geometry, volume: np.ndarray, backend: str) -> np.ndarray:
    vectors = geometry.vectors
    grid = geometry.grid(vectors.detector_shape[0], volume.shape[-1])
    return DirectProjector(vectors, grid).project(volume).swapaxes(0, 1)


@_projections.register
def _(beam: Beam, volume: np.ndarray, backend: str) -> np.ndarray:
    # A ball that reaches past every column keeps the rays exactly as they are measured.
    layout = with_views(beam, beam.record()["angles"], support=2.0).layout(())
    rest = np.ones(volume.shape[1:], bool), 0.0, np.dtype(np.float32), backend
    rays = projector_for(layout, *rest).project(np.ascontiguousarray(volume, np.float32))
    return rays * beam.image_pixel_size
