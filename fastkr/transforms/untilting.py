"""Turn rays that all climb at one slope, from views round a circle, into level rays.

Take the Fourier transform of the views over their angle (the mode k), their columns (ω) and the
height (μ), and let ε be μ times the slope. The level views have at Ω = ±√(ω² + ε²) what the
climbing ones have at ±ω, times exp(ik·atan(ε/ω)). No ray sees |Ω| < |ε|: `unseen.py` predicts that.

The data are a "mesh": (rows, columns, 2, lanes) real and imaginary parts, with a mode in each lane.
Its columns are one unit apart, and centred on the axis. Each mesh is a problem of its own.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastkr.backends import taps
from fastkr.backends.runtime.calls import Loops
from fastkr.transforms.lanes import smooth_length, transform
from fastkr.transforms.unseen import node_spacing, prediction_weights

# Both leave the window's error near 2e-4.
HEIGHT_OVERSAMPLING, _COLUMN_OVERSAMPLING = 1.25, 1.4
# Views are continued to 0 over this share of their width on each side, or at least these columns.
_MARGIN_SHARE, _LEAST_MARGIN = 0.08, 8
_FADING_WAVES = 0.25  # this share of the waves fades out, since a sudden end would ring
# The variance of a view's errors over that of its low frequencies: at any wave, and what aliasing
# between the rows adds at the highest. Both are judged by benchmarks/geometry/cone_quality.py.
_LEAST_ERROR, _ALIASING = 6e-3, 0.3
# And what the false ends of a truncated view add, for their share of its power. It matters once the
# unseen frequencies hold a whole wave across the view. Fitted to bodies and discs twice as wide.
_TRUNCATION = 2.0
_TURNED_SHARE = 0.4  # of the rows: a face further from their end is not mirrored beyond it
_PROFILE_MODES = 4  # the narrowest vectors hold as many
_REAL = np.dtype(np.float32)


def fade_in(count: int) -> np.ndarray:
    """From near 0 to near 1. It and its reverse sum to 1."""
    return np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count) ** 2


def _reals(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, _REAL)


@dataclass(frozen=True, eq=False)
class Heights:
    """Even samples of the coordinate in which the rays climb evenly, taken as one period.

    Sample i of column j is read at the row `levels[i] * scales[j] + shifts[j]`. Those after the
    period's `length` overlap its start, and fade into it.
    """

    length: int
    levels: np.ndarray
    scales: np.ndarray
    shifts: np.ndarray
    slope: float  # samples that a ray climbs for each unit of depth
    highest: int  # waves in the period that are kept: at most its length / 2 HEIGHT_OVERSAMPLING
    places: np.ndarray  # of the level rows that are wanted, in samples: 3 or more from the ends
    shares: np.ndarray  # by which those rows are multiplied


class _Columns(NamedTuple):
    """What `untilt_waves` needs to know of a mesh's width."""

    margin: int
    fine: int  # the period in which the climbing views are transformed
    period: int  # and the level ones
    tapers: np.ndarray  # of the columns with their margins

    @classmethod
    def of(cls, columns: int) -> "_Columns":
        margin = max(_LEAST_MARGIN, math.ceil(_MARGIN_SHARE * columns))
        width, fade = columns + 2 * margin, fade_in(margin)
        fine = smooth_length(math.ceil(_COLUMN_OVERSAMPLING * width))
        return cls(margin, fine, smooth_length(width), np.r_[fade, np.ones(columns), fade[::-1]])


def _profile(mesh: np.ndarray) -> np.ndarray:
    """The power of the lowest modes in each column, which shows where the object's shadow ends."""
    power = np.square(mesh[..., :_PROFILE_MODES], dtype=float).sum(axis=(0, 2, 3))
    return (power + power[::-1]) / power.max() if power.any() else np.ones(len(power))


class Untilting:
    def __init__(self, loops: Loops, heights: Heights, first_mesh: np.ndarray) -> None:
        """`first_mesh` is the one that begins with mode 0."""
        profile = _profile(first_mesh)
        self._loops, self._heights, self._columns = loops, heights, len(profile)
        margin, fine, period, tapers = self._sizes = _Columns.of(self._columns)
        overlap = fade_in(len(heights.levels) - heights.length)
        kept = np.ones(heights.length - len(overlap))
        self._reading = tuple(
            map(_reals, (heights.levels, np.r_[overlap, kept, overlap[::-1]], heights.scales))
        )
        waves = 2 * np.pi / heights.length * np.arange(heights.highest + 1)
        response = taps.window_response(HEIGHT_OVERSAMPLING, waves)
        fineness = np.arange(len(waves)) / len(waves)
        kept = np.sin(np.pi / 2 * np.minimum((1 - fineness) / _FADING_WAVES, 1)) ** 2
        self._wave_gains = _reals(kept / (heights.length * period * response))
        columns = np.arange(-margin, self._columns + margin) - self._columns // 2
        response = taps.window_response(_COLUMN_OVERSAMPLING, 2 * np.pi / fine * columns)
        self._column_gains = _reals(tapers / response)

        tilts = np.minimum(heights.slope * waves, np.pi)[:, None]
        wanted = 2 * np.pi / period * np.arange((period + 1) // 2)
        variances = np.pad(profile, margin, "edge") * tapers**2
        nodes = np.minimum(tilts + node_spacing(variances) * np.arange(taps.NODES), np.pi)
        level = np.hstack([np.broadcast_to(wanted, (len(tilts), len(wanted))), nodes])
        climbing = np.sqrt(np.maximum(level**2 - tilts**2, 0))
        # The axis is half a column from the transforms' origin if the columns are even.
        half = (1 - self._columns % 2) / 2
        centred = half * (climbing - np.r_[wanted, np.zeros(taps.NODES)])
        sources = np.stack([fine * climbing, np.arctan2(tilts, climbing), centred], axis=2)
        self._sources = _reals(sources / (2 * np.pi))
        self._unseen = np.searchsorted(wanted, tilts[:, 0]).astype(np.int64)
        filled = wanted[np.maximum(self._unseen[:, None] - 1 - np.arange(taps.FILLED), 0)]
        beyond = np.minimum(tilts[:, 0] * self._columns / (2 * np.pi), 1) ** 4 * profile[0]
        errors = _LEAST_ERROR + _ALIASING * fineness**4 + _TRUNCATION * beyond / profile.max()
        self._weights = _reals(prediction_weights(variances, nodes, filled, errors))
        self._centring = _reals(np.stack([np.cos(half * wanted), -np.sin(half * wanted)], axis=1))
        # An object within the columns has no modes beyond these, at each frequency.
        turning = wanted * (self._columns / 2 + margin)
        self._reaches = _reals(turning + np.cbrt(turning) + 2)

    def add(self, mesh: np.ndarray, first_mode: int, out: np.ndarray) -> None:
        """Add the level rows of a mesh to the mesh `out`."""
        loops, heights, columns = self._loops, self._heights, self._columns
        margin, fine, period, _ = self._sizes
        stride = columns | 1  # so that a column's waves do not compete for one line of the cache
        waves, (levels, tapers, scales) = (
            loops.pairs((2 * heights.highest + 1) * stride),
            self._reading,
        )
        scratch = loops.pairs(
            taps.BLOCK * (3 * heights.length + len(mesh) + taps.SINC_TAPS)
            + 3 * fine + 2 * (taps.WINDOW_TAPS + taps.NODES)
        )  # fmt: skip
        # A kink or a step that all views have at one height would draw a band. So mode 0 goes on
        # rising beyond the rows, and its even rise, which no slope changes, bypasses the transform.
        modes, trends = first_mode + np.arange(loops.lanes), loops.empty(columns, loops.lanes)
        vertical = transform(heights.length, _REAL)
        loops.run(
            "rows_to_waves", mesh, len(mesh), columns, levels, tapers, len(levels), scales,
            _reals(heights.shifts), taps.sinc_table(), *vertical, heights.highest, waves, stride,
            _reals(modes == 0), _TURNED_SHARE * len(mesh), trends, scratch,
        )  # fmt: skip
        loops.run(
            "untilt_waves", waves, stride, heights.highest, columns,
            _reals(modes), self._column_gains, margin,
            *transform(fine, _REAL), *transform(period, _REAL),
            taps.window_table(_COLUMN_OVERSAMPLING), self._sources, self._unseen, self._weights,
            self._centring, self._reaches, scratch,
        )  # fmt: skip
        loops.run(
            "waves_to_rows", waves, stride, heights.highest, self._wave_gains, *vertical,
            _reals(heights.places), _reals(heights.shares), taps.window_table(HEIGHT_OVERSAMPLING),
            trends, out, len(out), columns, scratch,
        )  # fmt: skip
