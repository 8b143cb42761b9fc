"""The few slices of a stack that a choice is made from."""

from typing import NamedTuple

import numpy as np

from fastkr.geometry.line_integrals import Rows
from fastkr.geometry.missing import fill_missing
from fastkr.geometry.parallel import ParallelBeam
from fastkr.tuning.survey import full_rows, probed_views

_MOST_SLICES = 4
_MOST_RAYS = 4_000_000
_LEAST_FILLED, _LEAST_PROBES = 0.02, 100  # with fewer rays filled in, their error does not show
_NORMAL_MEDIAN_SQUARE = 0.455
_RUN_COHERENCE = 0.8  # of the errors within a run of filled rays: 1 if they were all equal


class Sample(NamedTuple):
    data: np.ndarray  # (slices, views, detector), finite, over `scale`
    geometry: ParallelBeam  # of the views and columns that are there
    scale: float
    weight: float  # the even weight that gives the same mean variance
    known: float  # the share of the rays that are not filled in
    genuine: float = 1.0  # the share of what looks like noise that is not the filling's error


def sampled_slices(rows: Rows) -> tuple[np.ndarray, float]:
    """Slices spread over those with the most in them, with NaN for rays that are of no use, and
    the even weight that gives the others their mean variance."""
    stack, weights = rows
    some = np.s_[:, probed_views(stack.shape[1])]
    full = full_rows(Rows(stack[some], None if weights is None else weights[some]).content())
    count = min(_MOST_SLICES, len(full), max(1, _MOST_RAYS // stack[0].size))
    chosen = full[((np.arange(count) + 0.5) * len(full) / count).astype(int)]
    data = Rows(stack[chosen], None if weights is None else weights[chosen]).usable()
    if weights is None or np.isnan(data).all():
        return data, 1.0
    return data, 1 / float(np.mean(1 / weights[chosen][~np.isnan(data)].astype(np.float64)))


def _genuine_share(data: np.ndarray, known: np.ndarray) -> float:
    """Known rays are interpolated from their known neighbours, as the others were. Noise shows in
    all of the errors, and so in their median, and the object's edges only in the largest."""
    # A dead column's error changes as slowly with the angle as the object does, so it is no noise.
    share = known.sum() / (known.any(axis=1).sum() * known.shape[1] or 1)
    width, places = data.shape[2], np.flatnonzero(known)
    if share > 1 - _LEAST_FILLED:
        return 1.0
    values, inner = data.ravel()[places], places[:-2] // width == places[2:] // width
    if np.count_nonzero(inner) < _LEAST_PROBES:
        return 1.0
    part = (places[1:-1] - places[:-2]) / (places[2:] - places[:-2])
    squares = ((values[1:-1] - (1 - part) * values[:-2] - part * values[2:]) ** 2)[inner]
    gains = (1 + part**2 + (1 - part) ** 2)[inner]
    noise = np.median(squares / gains) / _NORMAL_MEDIAN_SQUARE
    error = max(squares.mean() - noise * gains.mean(), 0)
    # Their powers at low frequency, where runs of a geometric length add up, times that share.
    noise *= 1 + (1 - share) / 2
    error *= _RUN_COHERENCE * (1 - share) * (2 - share)
    return float(noise / (noise + error)) if error else 1.0


def sample_of(rows: Rows, geometry: ParallelBeam) -> Sample:
    data, weight = sampled_slices(rows)
    data, geometry = data[..., geometry.shadow], geometry.part(slice(None), geometry.shadow)
    views, columns, known = np.arange(data.shape[1]), slice(0, data.shape[2]), ~np.isnan(data)
    if not known.all():
        # Lost views and lost ends of the detector are left out, since filling would mislead.
        by_view, by_column = known.mean(axis=2).min(axis=0), known.mean(axis=(0, 1))
        views = (
            views[by_view >= 0.5 * np.quantile(by_view, 0.9, method="higher")]
            if by_view.any()
            else views
        )
        views = views[by_view[views] > 0] if by_view.any() else views
        first, last = np.flatnonzero(by_column >= 0.3 * by_column.max())[[0, -1]]
        if first <= geometry.center <= last:
            columns = slice(int(first), int(last) + 1)
        known = known[:, views, columns]
        data = fill_missing(data[:, views, columns], known)
    scale = float(np.abs(data).max()) or 1.0
    data, seen = data / scale, geometry.part(views, columns)
    return Sample(
        data, seen, scale, weight, float(known.mean()) or 1.0, _genuine_share(data, known)
    )
