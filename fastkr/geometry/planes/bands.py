"""The bands of heights in which a cone's rays are levelled. They follow from the geometry alone.

With the source at the distance D, a ray that passes the axis at the height w is at the height z at
depth t, where log z = log w + ½ log(1 − r²/D²) + atanh(t / √(D² − s²)). The last term is nearly
proportional to t. So in the logarithm of height all rays climb at one slope, and by no more than
about ±R/D across a field of radius R. An octave of heights can therefore be levelled by itself.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkr.backends.taps import SINC_TAPS, WINDOW_TAPS
from fastkr.geometry.planes.turn import Turn
from fastkr.transforms.lanes import smooth_length
from fastkr.transforms.untilting import HEIGHT_OVERSAMPLING, Heights

_RATIO = 2.0  # of a band's highest to its lowest height: this needs the fewest samples
_LOWEST_TOP = 12.0  # rows: the band that ends below this reaches to the middle plane
_LEVEL_HEIGHT = 0.5  # rows: rays nearer than this to the middle plane are taken for level
_SLOPE_GROWTH = (
    0.28  # times (R/D)²: the best straight line through the inverse tanh, over the field
)
_OBJECT_SHARE = 0.9  # of the field's radius, for which that line is drawn
_MOST_SPREAD = 0.99  # the field's radius over the source's distance, which rounding may take to 1
_BLEND = 0.03  # of the height at which two bands meet, over which each reaches into the other
# The margin on each side of a band and the fade between its ends, each as a share of the rays'
# climb and a number of samples. Larger ones do not lessen the seams in balls at 18°.
_MARGIN, _FADE = (1.0, 4), (1.0, 6)


@dataclass(frozen=True, eq=False)
class Band:
    planes: range
    rows: range  # of the detector
    heights: Heights  # whose rows count from the first of those


def _slope(turn: Turn) -> float:
    distance = turn.cone.fan.focal_length
    return (1 + _SLOPE_GROWTH * (_OBJECT_SHARE * turn.radius / distance) ** 2) / distance


def misplacement(turn: Turn) -> float:
    """The largest share of its height by which the one slope misses a point in the field."""
    distance, depths = turn.cone.fan.focal_length, np.linspace(0, turn.radius, 64)
    # For each depth, the extremes are on the ray through the axis and at the field's rim.
    lengths = np.sqrt(distance**2 - np.outer([0, 1], turn.radius**2 - depths**2))
    climbs = np.arctanh(np.minimum(depths / lengths, _MOST_SPREAD))
    return float(np.abs(climbs - _slope(turn) * depths).max())


def _band(turn: Turn, planes: np.ndarray, levels: np.ndarray, **others: Any) -> Band:
    scales = math.cos(turn.cone.roll) / np.cos(turn.skews)
    shifts = turn.cone.center_row - turn.across * math.sin(turn.cone.roll)
    ends, last = np.outer(levels[[0, -1]], scales) + shifts, turn.cone.rows - 1
    low, high = math.floor(ends.min()) + 1 - SINC_TAPS // 2, math.floor(ends.max()) + SINC_TAPS // 2
    rows = range(min(max(low, 0), last), min(max(high, 0), last) + 1)
    heights = Heights(levels=levels, scales=scales, shifts=shifts - rows.start, **others)
    return Band(range(planes[0], planes[-1] + 1), rows, heights)


def _octave(turn: Turn, shares: np.ndarray) -> Band:
    """For the planes that have a share in it, which are on one side of the middle."""
    planes = np.flatnonzero(shares)
    heights = planes - turn.cone.center_row
    logarithms, top = np.log(np.abs(heights)), max(np.abs(heights).max(), 1)
    spread = turn.radius / turn.cone.fan.focal_length
    step = 1 / (HEIGHT_OVERSAMPLING * top)
    climb = math.atanh(min(spread, _MOST_SPREAD)) / step
    margin, fade = (math.ceil(share * climb + samples) for share, samples in (_MARGIN, _FADE))
    span = np.ptp(logarithms) / step
    length = smooth_length(math.ceil(span) + 2 * margin + fade)
    start = logarithms.min() - step * (length + fade - span) / 2
    return _band(
        turn, planes, np.sign(heights[0]) * np.exp(start + step * np.arange(length + fade)),
        length=length, slope=_slope(turn) / step, highest=int(length / (2 * HEIGHT_OVERSAMPLING)),
        places=(logarithms - start) / step, shares=shares[planes],
    )  # fmt: skip


def _unlevelled(turn: Turn, plane: int) -> Band:
    """The rays that pass the axis at a plane's height, as they are."""
    return _band(
        turn, np.array([plane]), np.full(WINDOW_TAPS, plane - turn.cone.center_row),
        length=WINDOW_TAPS, slope=0.0, highest=0, places=np.full(1, WINDOW_TAPS // 2 - 1),
        shares=np.ones(1),
    )  # fmt: skip


def bands_of(turn: Turn) -> list[Band]:
    """In the order of their planes. Each plane's shares in them sum to 1."""
    heights, bands = np.arange(turn.cone.rows) - turn.cone.center_row, []
    for side in (-1, 1):
        own = side * heights
        left, top = (own >= _LEVEL_HEIGHT).astype(float), own.max()
        while left.any():
            bottom, shares = top / _RATIO, left
            if top > _LOWEST_TOP and bottom * (1 - 4 * _BLEND) > own[left > 0].min():
                rise = np.clip((own / bottom - 1) / (2 * _BLEND) + 0.5, 0, 1)
                shares = left * rise**2 * (3 - 2 * rise)
            bands.append(_octave(turn, shares))
            left, top = left - shares, bottom
    bands += [_unlevelled(turn, p) for p, w in enumerate(heights) if abs(w) < _LEVEL_HEIGHT]
    return sorted(bands, key=lambda band: (band.planes.start, band.planes.stop))
