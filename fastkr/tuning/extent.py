"""Notice an object that is much smaller than the field, and fit the ball to it.

Few views leave most of the ball's contents open, and the estimate spreads what it cannot place over
all of it. A ball that only just holds the object gives a much sharper image. Everything outside
becomes 0, so every ray of every slice has to show that nothing is there.
"""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from fastkr.backends.threads import split
from fastkr.geometry.parallel import ParallelBeam
from fastkr.geometry.planar import fill_missing
from fastkr.geometry.ring import circular_gaps
from fastkr.tuning.sample import sampled_slices

# With more views for each column, or a larger share of the field, there is little to gain.
_MOST_VIEWS_PER_COLUMN, _LARGEST_SHARE = 2 / 3, 0.85
_LEAST_VIEWS, _LEAST_AIR_COLUMNS, _LEAST_KNOWN, _LEAST_RADIUS = 8, 4, 0.9, 8.0
_DEVIATIONS = 6.0
# Shares of the peak: the most that may be put down to a poor flat field, and what is nothing even
# in clean data.
_FLAT_SHARE, _NEGLIGIBLE_SHARE = 0.02, 1e-4
_MARGIN, _MARGIN_PIXELS = 1.02, 2.0


def _deviation(values: np.ndarray) -> float:
    return float(np.median(np.abs(values - np.median(values)))) / 0.6745


def _shadowed(views: np.ndarray, air: np.ndarray, peak: float) -> np.ndarray:
    """The columns where views, in order of angle, stand out from the noise of the columns `air`.

    A speck lingers at the column of its own radius, so means over runs of views show it there.
    """
    by_view, by_column = (_deviation(np.diff(views[:, air], axis=axis)) for axis in (0, 1))
    # What changes from view to view far more than from column to column is not noise.
    credit = min(1.0, 2.2 * by_column / (by_view or 1.0)) / math.sqrt(2)
    ray_noise = credit * by_view
    unevenness = np.mean(views[:, air].mean(axis=0) ** 2) - ray_noise**2 / len(views)
    flat = min(_DEVIATIONS * math.sqrt(np.clip(unevenness, 0, ray_noise**2)), _FLAT_SHARE * peak)
    short, broad = len(views) // 8 or 1, max(5, views.shape[1] // 48) | 1
    shadowed = np.zeros(views.shape[1], bool)
    # Stripes are narrow, so they get twice the allowance.
    for run, columns, leeway in ((short, 3, 2), (short, broad, 1), (len(views), broad, 1)):
        smooth = uniform_filter1d(views, columns, axis=1, mode="constant")
        runs = split(len(views), run)
        means = np.array([smooth[some].mean(axis=0) for some in runs])
        noise = credit * _deviation(np.diff(smooth[:, air], axis=0))
        tolerance = max(
            _DEVIATIONS * noise / math.sqrt(len(views) // len(runs)),
            leeway * flat,
            _NEGLIGIBLE_SHARE * peak,
        )
        shadowed |= (np.abs(means) > tolerance).any(axis=0)
    return shadowed


def fitted_to_object(
    stack: np.ndarray, weights: np.ndarray | None, geometry: ParallelBeam
) -> ParallelBeam:
    """The geometry with a smaller ball, if views are few and all of a stack lies well inside it."""
    views, turn = len(geometry.angles), 2 * np.pi if geometry.two_sided else np.pi
    reach = max(geometry.sides)
    largest = min(_LARGEST_SHARE * reach, reach if geometry.two_sided else min(geometry.sides))
    distance = np.abs(np.arange(geometry.n_detectors) - geometry.center)
    air = distance > _LARGEST_SHARE * reach
    few = _LEAST_VIEWS <= views <= _MOST_VIEWS_PER_COLUMN * 2 * reach * turn / np.pi
    if geometry.support is not None or not few or air.sum() < _LEAST_AIR_COLUMNS:
        return geometry
    # Midway between two views, a point's shadow falls short of its radius.
    nearness = math.cos(min(circular_gaps(geometry.angles, turn).max(), np.pi) / 2)
    peak = float(np.abs(np.nan_to_num(sampled_slices(stack, weights)[0])).max())
    order, radius = np.argsort(geometry.angles % (2 * np.pi)), 0.0
    for index, sinogram in enumerate(stack):
        known = np.isfinite(sinogram) & (True if weights is None else weights[index] > 0)
        if not known.any():
            continue
        if known[:, air].mean() < _LEAST_KNOWN:
            return geometry
        data = fill_missing(sinogram[order][None].astype(np.float64), known[order])[0]
        if (shadowed := _shadowed(data, air, peak)).any():
            needed = _MARGIN * distance[shadowed].max() / nearness + _MARGIN_PIXELS
            radius = max(radius, needed, _LEAST_RADIUS)
        if radius > largest:
            return geometry
    return geometry._within(radius) if radius else geometry
