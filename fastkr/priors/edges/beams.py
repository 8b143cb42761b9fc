"""What the choice of a penalty does differently for each kind of beam."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastkr.geometry.beam import Beam
from fastkr.geometry.fan import FanBeam
from fastkr.geometry.parallel import ParallelBeam
from fastkr.tuning.bands import Speeds
from fastkr.tuning.circles import regridded_if_harmless
from fastkr.tuning.fan import fan_speeds, truncation
from fastkr.tuning.power import Power
from fastkr.tuning.sample import Sample
from fastkr.tuning.truncation import Cut, cut_ends

# The proximal step's threshold that converges soonest, as a share of the height of the edges.
QUICKEST_THRESHOLD = 0.07
_QUICKEST_IN_A_FANS_WEDGE = 0.015
# A fan's views tell noise from fine detail less well, and so look softer than they are. Blobs that
# are too wide overshoot, which cost 30 % of RMSE on Shepp–Logan, and narrow ones cost little.
_FAN_SHARPNESS = 0.7
# A fan is rebinned if its views are this many to a half turn, for each pixel of the ball's radius.
_LEAST_REBINNED_VIEWS = 1.4


class Rules(NamedTuple):
    """Each function takes a sample and a beam of its own kind. Radii are in pixels."""

    truncation: Callable[[Sample, Any], tuple[Cut, float | None]]
    speeds: Callable[[Sample, Any, Cut, float], Speeds]
    evened: Callable[[Sample, Any, Power, float], Beam]  # on even directions, if that is harmless
    threshold_in_a_wedge: float = QUICKEST_THRESHOLD
    unseen_sharpness: float = 0.0


def _parallel_speeds(sample: Sample, beam: ParallelBeam, cut: Cut, radius: float) -> Speeds:
    return Speeds(sample.geometry, max(radius, *beam.sides), cut)


def _rebinned_if_harmless(fan: FanBeam) -> FanBeam:
    """This prior finds detail between the views, which interpolation loses unless they are many."""
    if fan.support is not None or fan.circle_size:
        return fan
    rebinned = fan.with_model(fan.domain, fan.plain_circle_size)
    many = np.pi / fan.arcs.step >= _LEAST_REBINNED_VIEWS * fan.field_radius / fan.pitch
    return rebinned if many and rebinned.is_rebinned_whole else fan


RULES = {
    ParallelBeam.name: Rules(
        lambda sample, _: cut_ends(sample.data, sample.geometry),
        _parallel_speeds,
        lambda sample, beam, *rest: regridded_if_harmless(beam, sample.geometry, *rest),
    ),
    FanBeam.name: Rules(
        truncation,
        fan_speeds,
        lambda _, fan, *rest: _rebinned_if_harmless(fan),
        _QUICKEST_IN_A_FANS_WEDGE,
        _FAN_SHARPNESS,
    ),
}
