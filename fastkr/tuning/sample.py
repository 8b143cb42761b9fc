"""The few slices of a stack that a choice is made from."""

from typing import NamedTuple

import numpy as np

from fastkr.geometry.parallel import ParallelBeam
from fastkr.geometry.planar import fill_missing
from fastkr.tuning.survey import Rows, full_rows, probed_views

_MOST_SLICES = 4
_MOST_RAYS = 4_000_000


class Sample(NamedTuple):
    data: np.ndarray  # (slices, views, detector), finite, over `scale`
    geometry: ParallelBeam  # of the views and columns that are there
    scale: float
    weight: float  # the even weight that gives the same mean variance
    known: float  # the share of the rays that are not filled in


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
    return Sample(
        data / scale, geometry.part(views, columns), scale, weight, float(known.mean()) or 1.0
    )
