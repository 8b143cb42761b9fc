"""What a step is judged on, while it is calibrated."""

import numpy as np

from fastkr.geometry.base import Geometry
from fastkr.geometry.beam import Beam, checked_beam
from fastkr.geometry.table import geometry_kind, geometry_of
from fastkr.options import Values
from fastkr.prep.judging.sample import Sample
from fastkr.prep.pipeline.source import Source


def beam_of_rows(geometry: Geometry) -> Beam | None:
    """The rays of each of the detector's rows, if a row is a sinogram by itself."""
    return checked_beam(geometry, "judging a scan") if geometry.planes is geometry else None


def sample_of(source: Source, values: Values, stack: np.ndarray | None = None) -> Sample:
    """Of the source's sampled rows, or of a stack like them. A fan's centre is not yet found."""
    stack, beam = source.sample() if stack is None else stack, None
    if not geometry_kind(values).has_parallel_views:
        center, scale = source.given_center(values), source.preparation.pixel_scale
        beam = beam_of_rows(geometry_of(source.angles, source.shape[1:], values, center, scale))
    return Sample.of(stack, source.angles if beam is None else beam.angles, beam)
