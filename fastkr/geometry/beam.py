"""Scans of a plane by one turning row of detectors.

Column j of the view at β measures the line with the angle β − `fan_angles`(j − center) and the
offset `offsets_at`(j − center). A parallel beam has its source at infinity.
"""

from typing import Any

from fastkr.geometry.fan import FanBeam
from fastkr.geometry.parallel import ParallelBeam

Beam = ParallelBeam | FanBeam


def checked_beam(geometry: Any, purpose: str) -> Beam:
    if not isinstance(geometry, Beam):
        raise ValueError(f"{purpose} needs a ParallelBeam or a FanBeam, not {geometry!r}")
    return geometry


def with_views(beam: Beam, angles: Any, **changes: float) -> Beam:
    """The same scanner at other angles, with nothing tuned."""
    return beam.from_options(angles, (1, beam.n_detectors), {**beam.record(), **changes})
