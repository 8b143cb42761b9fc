"""Notice an object that is much smaller than the field, and fit the ball to it.

Few views leave most of the ball's contents open, and the estimate spreads what it cannot place over
all of it. A ball that only just holds the object gives a much sharper image. Everything outside
becomes 0, so every row has to show that nothing is there.
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from fastkr.backends.runtime.threads import parallel_slices, split
from fastkr.geometry.base import RowGeometry
from fastkr.geometry.beam import checked_beam
from fastkr.geometry.circle import circular_gaps
from fastkr.geometry.domain import Domain
from fastkr.geometry.line_integrals import Rows
from fastkr.geometry.missing import fill_missing
from fastkr.geometry.parallel import ParallelBeam
from fastkr.tuning.sample import sampled_slices
from fastkr.tuning.survey import Survey

# With more views for each column, or a larger share of the field, there is little to gain.
_MOST_VIEWS_PER_COLUMN, _LARGEST_SHARE = 2 / 3, 0.85
_LEAST_VIEWS, _LEAST_AIR_COLUMNS, _LEAST_KNOWN, _LEAST_RADIUS = 8, 4, 0.9, 8.0
_DEVIATIONS = 6.0  # of the noise: chance passes it once in 1e9 means
# Rows outside the sample are judged by this many views, 2.8° apart, so a file is not read twice.
_MOST_PROJECTIONS = 64
_MEDIAN_DEVIATION = 0.6745  # of a standard normal variable
# Of steps between views over steps between columns: noise blurred by 1.5 pixels reaches it.
_MOST_NOISE_ANISOTROPY = 2.2
_RUNS, _BROAD_BANDS = 8, 48  # means are over an eighth of the views, or a 48th of the columns
# Shares of the peak: the most that may be put down to a poor flat field, and what is nothing even
# in clean data.
_FLAT_SHARE, _NEGLIGIBLE_SHARE = 0.02, 1e-4
_MARGIN, _MARGIN_PIXELS = 1.02, 2.0
_RAYS_AT_ONCE = 300_000  # that stay in the cache


def _deviations(values: np.ndarray) -> np.ndarray:
    """Of each row's finite values. NumPy's median looks for NaN too, and is much slower."""
    values = values.reshape(len(values), -1).copy()
    middle = values.shape[1] // 2
    values.partition(middle)
    np.abs(values - values[:, [middle]], out=values).partition(middle)
    return values[:, middle].astype(float) / _MEDIAN_DEVIATION


def _running_means(lines: np.ndarray, width: int, columns: np.ndarray) -> np.ndarray:
    """At some columns only, each of an odd `width` of them, with zeros beyond the detector."""
    near = maximum_filter1d(columns, width, mode="constant")
    means = uniform_filter1d(lines.compress(near, -1), width, mode="constant")
    return np.asarray(means.compress(columns[near], -1))


def _shadowed(rows: np.ndarray, air: np.ndarray, peak: float) -> np.ndarray:
    """How far each column of any row's views, in order of angle, stands out from the noise of its
    `air`. Over 1 it is in the object's shadow.

    A speck lingers at the column of its own radius, so means over runs of views show it there.
    """
    (_, views, width), clear = rows.shape, rows.compress(air, -1)
    by_view, by_column = (_deviations(np.diff(clear, axis=axis)) for axis in (1, 2))
    # What changes from view to view far more than from column to column is not noise.
    isotropy = _MOST_NOISE_ANISOTROPY * by_column / np.where(by_view > 0, by_view, 1)
    noise_share = np.minimum(1.0, isotropy) / math.sqrt(2)
    ray_noise = noise_share * by_view
    unevenness = np.mean(clear.mean(axis=1).astype(float) ** 2, axis=1) - ray_noise**2 / views
    flat = np.minimum(_DEVIATIONS * np.sqrt(unevenness.clip(0, ray_noise**2)), _FLAT_SHARE * peak)
    short, broad = views // _RUNS or 1, max(5, width // _BROAD_BANDS) | 1
    noises = {
        columns: noise_share * _deviations(np.diff(_running_means(rows, columns, air), axis=1))
        for columns in (3, broad)
    }
    runs = split(views, short)
    of_runs = np.stack([rows[:, some].mean(axis=1) for some in runs], axis=1)
    of_all = rows.mean(axis=1, keepdims=True)
    shadowed = np.zeros(width)
    # Stripes are narrow, so they get twice the allowance.
    for means, columns, allowance in ((of_runs, 3, 2), (of_runs, broad, 1), (of_all, broad, 1)):
        chance = _DEVIATIONS * noises[columns] / math.sqrt(views // means.shape[1])
        tolerance = np.maximum(np.maximum(chance, allowance * flat), _NEGLIGIBLE_SHARE * peak)
        smooth = uniform_filter1d(means, columns, mode="constant")
        heights = np.abs(smooth).max(axis=1) / (tolerance[:, None] + 1e-100)
        shadowed = np.maximum(shadowed, heights.max(axis=0))
    return shadowed


def _spread_views(angles: np.ndarray, turn: float) -> np.ndarray:
    order = np.argsort(angles % turn, kind="stable")
    places = np.linspace(0, len(order) - 1, min(len(order), _MOST_PROJECTIONS))
    return np.sort(order[np.rint(places).astype(int)])


def _radius_of(rows: Rows, angles: np.ndarray, beam: ParallelBeam, peak: float) -> float:
    """Pixels from the axis within which all these rows lie, or infinity if that gains little."""
    reach, turn = max(beam.sides), 2 * np.pi if beam.two_sided else np.pi
    largest = reach if beam.two_sided else min(beam.sides)
    distance = np.abs(np.arange(beam.n_detectors) - beam.center)
    air = distance > _LARGEST_SHARE * reach
    if air.sum() < _LEAST_AIR_COLUMNS:
        return math.inf
    # Midway between two views, a point's shadow falls short of its radius.
    nearness = math.cos(min(circular_gaps(angles, turn).max(), np.pi) / 2)
    order = np.argsort(angles % (2 * np.pi))

    def radius_of(some: slice) -> float:
        data = rows.stack[some].take(order, 1)
        data = data.astype(np.result_type(data, np.float32), copy=False)
        known = np.isfinite(data)
        if rows.weights is not None:
            known &= rows.weights[some].take(order, 1) > 0
        if not known.all():
            data, known = (each[known.any(axis=(1, 2))] for each in (data, known))
            if not len(data):
                return 0.0
            if known[..., air].mean(axis=(1, 2)).min() < _LEAST_KNOWN:
                return math.inf
            data = fill_missing(data, known)
        if not (shadowed := (heights := _shadowed(data, air, peak)) > 1).any():
            return 0.0
        # The last column counts by degrees, and the ball grows to the field's size as the object
        # nears the columns that must be air. Otherwise the image would jump with the data.
        edge = np.max(distance[shadowed] + 0.5 - 1 / heights[shadowed])
        last = _LARGEST_SHARE * reach - 0.5
        needed, most = (_MARGIN * own / nearness + _MARGIN_PIXELS for own in (edge, last))
        needed += np.interp(needed, (last, most), (0, max(reach - most, 0)))
        needed = max(needed, _LEAST_RADIUS)
        return float(needed) if needed < largest else math.inf

    radii = [0.0]

    def widen(some: slice) -> None:
        if math.inf not in radii:  # most objects fill the field, as the first rows show
            radii.append(radius_of(some))

    parallel_slices(widen, len(rows.stack), most=_RAYS_AT_ONCE // rows.stack[0].size)
    return max(radii)


def fitted_to_object(survey: Survey, geometry: RowGeometry) -> RowGeometry:
    """The geometry with a smaller ball, if views are few and every row lies well inside it."""
    if geometry.support is not None:
        return geometry
    rays = checked_beam(geometry, "a fitted ball")
    beam = rays.parallel_proxy
    turn = 2 * np.pi if beam.two_sided else np.pi
    most_views = _MOST_VIEWS_PER_COLUMN * 2 * max(beam.sides) * turn / np.pi
    if not _LEAST_VIEWS <= len(beam.angles) <= most_views:
        return geometry
    peak = float(np.abs(np.nan_to_num(sampled_slices(survey.sample)[0])).max())
    radius = _radius_of(survey.sample, beam.angles, beam, peak)
    if radius < math.inf and len(survey.sample.stack) < survey.shape[1]:
        views = _spread_views(beam.angles, turn)
        for rows in survey.projections(views):
            if (
                radius := max(radius, _radius_of(rows, beam.angles[views], beam, peak))
            ) == math.inf:
                break
    if not 0 < radius < math.inf:
        return geometry
    return geometry.with_domain(Domain(air_beyond=float(rays.offsets_at(radius))))
