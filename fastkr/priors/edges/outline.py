"""Notice a round object in a scan that lacks a wide wedge of directions.

No ray touches the sides that face the wedge, so an estimate spreads out through them. A cylinder is
the commonest sample, and the part of its outline that the rays do touch gives the rest away.
"""

from typing import NamedTuple

import numpy as np

from fastkr.geometry.beam import Beam
from fastkr.geometry.circle import circular_gaps
from fastkr.tuning.sample import Sample

_NARROWEST_WEDGE = np.radians(45)
_LEAST_VIEWS = 8
_EDGE_SHARE, _EDGE_SIGMAS = 0.08, 6  # a shadow begins at this share of the peak, above the noise
_MOST_OVALNESS = 0.06  # an ellipse with axes this unequal misfits by more than is allowed
_MOST_MISFIT = 0.005  # of the radius, however wide the arc
_MARGIN, _MARGIN_PIXELS = 1.004, 1.0  # a disc's shadow reaches that share 0.3 % inside its edge
# What a pixel's value costs outside the outline, over an edge of that height. That is enough to
# place what no ray sees, and far too little to hide what they do see.
_TOLL = 2.0


class Outline(NamedTuple):
    """A circle, in pixels right of and above the axis."""

    x: float
    y: float
    radius: float

    def tolls(self, side: int) -> np.ndarray:
        line = np.arange(side) - (side - 1) / 2
        return _TOLL * (np.hypot(line - self.x, line[:, None] + self.y) > self.radius)


def has_wedge(angles: np.ndarray) -> bool:
    return bool(circular_gaps(angles, np.pi).max() >= _NARROWEST_WEDGE)


def _shadow_ends(sinogram: np.ndarray, noise: float) -> np.ndarray | None:
    """The fractional columns (2, views) at which each shadow begins and ends, if they all do."""
    level = _EDGE_SHARE * sinogram.max()
    above = sinogram > level
    if level <= _EDGE_SIGMAS * noise or above[:, [0, -1]].any() or not above.any(axis=1).all():
        return None
    ends, views = [], np.arange(len(sinogram))
    for own in (sinogram, sinogram[:, ::-1]):
        first = np.argmax(own > level, axis=1)
        ends.append(
            first - (own[views, first] - level) / (own[views, first] - own[views, first - 1])
        )
    return np.array([ends[0], sinogram.shape[1] - 1 - ends[1]])


def _circle(angles: np.ndarray, offsets: np.ndarray) -> Outline | None:
    """The circle that the (2, views) lines touch on its two sides, if there is one."""
    sides = np.broadcast_to([[-1.0], [1.0]], offsets.shape)
    design = np.stack([np.cos(angles), np.sin(angles), sides], axis=-1).reshape(-1, 3)
    found = np.linalg.lstsq(design, offsets.ravel())[0]
    middle = np.angle(np.exp(2j * angles[0]).mean()) / 2
    oval = _MOST_OVALNESS * np.std(np.sin(angles[0] - middle) ** 2)
    misfit = np.std(design @ found - offsets.ravel())
    return Outline(*map(float, found)) if misfit < min(oval, _MOST_MISFIT) * found[2] else None


def round_outline(sample: Sample, geometry: Beam, noise: float) -> Outline | None:
    """A circle that holds every sampled slice, if each is round. `noise` is in its unit."""
    seen, circles = sample.geometry, []
    if len(seen.angles) < _LEAST_VIEWS or not has_wedge(seen.angles):
        return None
    for sinogram in sample.data:
        if (ends := _shadow_ends(sinogram, noise)) is None:
            return None
        columns = ends - seen.center
        angles, offsets = seen.angles - geometry.fan_angles(columns), geometry.offsets_at(columns)
        if (circle := _circle(angles, offsets)) is None:
            return None
        circles.append(circle)
    x, y, _ = np.mean(circles, axis=0)
    radius = max(np.hypot(own.x - x, own.y - y) + own.radius for own in circles)
    return Outline(float(x), float(y), float(_MARGIN * radius + _MARGIN_PIXELS))
