"""Correct the noise that the spectra show, where rays are missing."""

import math
from dataclasses import replace

import numpy as np

from fastkr.tuning.bands import Speeds, measure
from fastkr.tuning.power import Power
from fastkr.tuning.sample import Sample

_LEAST_COUNT = 8  # numbers in a band, for its variance to count
_LEAST_OVERLAP = 12  # columns on each side of the axis
# The filling's error inflates the signal too. To balance that, this much of it, times the share of
# missing rays, is kept as noise. Fitted to phantoms and a photograph that lack 20 to 60 % of them.
_MISLEADING = 0.3
_LEAST_SHARE = 0.02  # of the noise shown that is kept: no estimate of its excess is surer


def _overlap_variance(sample: Sample, radius: float) -> float:
    """The noise in the columns that opposite views share. Views that are whole about the axis hold
    half as many harmonics, so the noise shows up to twice the frequency. Blurred noise is strongest
    at the frequencies that show, so this errs high."""
    beam, side = sample.geometry, min(sample.geometry.sides)
    columns = slice(math.ceil(beam.center - side), math.floor(beam.center + side) + 1)
    speeds = Speeds(beam.part(slice(None), columns), radius, (1.0, 1.0))
    bands = measure(sample.data[..., columns], speeds)
    if not (shown := bands.fast_count > _LEAST_COUNT).any():
        return math.inf
    return float(
        np.average(bands.fast[shown], weights=bands.slow_count[shown] + bands.fast_count[shown])
    )


def corrected(power: Power, sample: Sample, radius: float | None) -> Power:
    """`radius` is the object's, if it is a parallel scan that an end of the detector cuts."""
    beam = sample.geometry
    share = sample.genuine + (1 - sample.genuine) * _MISLEADING * (1 - sample.known)
    if radius and power.deviation and beam.two_sided and min(beam.sides) >= _LEAST_OVERLAP:
        share *= min(_overlap_variance(sample, radius) / power.deviation**2, 1)
    share = max(share, _LEAST_SHARE)
    return replace(power, noise=share * power.noise, deviation=math.sqrt(share) * power.deviation)
