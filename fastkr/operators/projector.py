"""The one place where a projector is chosen."""

from typing import Protocol

import numpy as np

from fastkr.geometry.beam import Beam, with_views
from fastkr.geometry.layout import LineLayout
from fastkr.geometry.planar import PlanarLayout
from fastkr.geometry.skewed import SkewedLayout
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


def projections(volume: np.ndarray, beam: Beam, backend: str) -> np.ndarray:
    """The (slices, views, detector) line integrals that the scanner would measure."""
    # A ball that reaches past every column keeps the rays exactly as they are measured.
    layout = with_views(beam, beam.record()["angles"], support=2.0).layout(())
    rest = np.ones(volume.shape[1:], bool), 0.0, np.dtype(np.float32), backend
    rays = projector_for(layout, *rest).project(np.ascontiguousarray(volume, np.float32))
    return rays * beam.image_pixel_size
