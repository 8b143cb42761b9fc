"""Whether what was tuned for one scan suits another of a series."""

import math

import numpy as np

from fastkr.geometry.beam import Beam

_SPARE_PIXELS = 2.0  # that a fitted ball leaves around its object
_SAME_EXTENT = 1.25  # the ratio of two truncated objects' radii, each of which is a rough guess
_SAME_NOISE = 3.0  # beyond this ratio the smoothing is far off, or the data are in other units


class UnsuitedError(Exception):
    """Its message says how the scans differ."""


def check_noise(tuned: float, own: float) -> None:
    """Either is NaN if nothing was tuned."""
    if max(tuned, own) > _SAME_NOISE * min(tuned, own):
        raise UnsuitedError(f"its noise is {own:.3g} and not {tuned:.3g}")


def carried_geometry(tuned: Beam, own: Beam) -> Beam:
    """The tuned ball, for the other scan's own views and axis."""
    if tuned.name != own.name or tuned.n_detectors != own.n_detectors:
        raise UnsuitedError("its rays are others")
    before, now = tuned.parallel_proxy, own.parallel_proxy
    wide = [geometry.domain.object_radius or 0 for geometry in (tuned, own)]
    ball, need = (geometry.domain.air_beyond or math.inf for geometry in (tuned, own))
    if max(wide) > _SAME_EXTENT * min(wide) or need > ball + _SPARE_PIXELS:
        raise UnsuitedError("its object is of another size")
    if (before.two_sided, before.is_half_acquisition) != (now.two_sided, now.is_half_acquisition):
        raise UnsuitedError("its axis is elsewhere")
    same_views = np.array_equal(tuned.angles, own.angles)
    return own.with_model(tuned.domain, (tuned if same_views else own).circle_size)
