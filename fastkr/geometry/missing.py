"""Rays that a scan lacks, interpolated from those that it has."""

import numpy as np

from fastkr.backends.runtime.threads import split
from fastkr.backends.runtime.workspace import aligned_empty

_RAYS_FILLED_AT_ONCE = 1 << 20  # each unknown one takes about a hundred bytes meanwhile


def views_seen(weights: np.ndarray) -> np.ndarray:
    """Which views of (slices, views, columns) weights have a ray. Most show it at a glance."""
    seen = weights[..., weights.shape[2] // 2] > 0
    seen[~seen] = weights[~seen].any(axis=1)
    return seen


def _fill_rows(sinogram: np.ndarray, holes: np.ndarray) -> None:
    """Interpolate each run of `holes`, which are flat indices, between its neighbours in a view."""
    width = sinogram.shape[1]
    views, columns = np.divmod(holes, width)
    opens = columns == 0
    opens[:1], opens[1:] = True, opens[1:] | (np.diff(holes) > 1)
    run = np.cumsum(opens) - 1
    before, after = columns[opens][run] - 1, columns[np.roll(opens, -1)][run] + 1
    left = np.where(before >= 0, before, after)  # at an end, the one neighbour serves
    right = np.where(after < width, after, before)
    part = (columns - before) / (after - before)
    sinogram[views, columns] = sinogram[views, left] * (1 - part) + sinogram[views, right] * part


def _fill_views(sinogram: np.ndarray, seen: np.ndarray) -> None:
    views = np.arange(len(seen))
    if not seen.any():
        sinogram[:] = 0
        return
    place = np.interp(views[~seen], views[seen], np.arange(seen.sum()))
    part = (place % 1)[:, None]
    before, after = views[seen][place.astype(int)], views[seen][np.ceil(place).astype(int)]
    sinogram[~seen] = (1 - part) * sinogram[before] + part * sinogram[after]


def fill_in_place(data: np.ndarray, weights: np.ndarray, columns: slice = slice(None)) -> None:
    """Overwrite the rays of no weight in those columns of a contiguous stack."""
    for some in split(len(data), _RAYS_FILLED_AT_ONCE // max(1, data[:1].size)):
        rows = data[some].reshape(-1, data.shape[2])[:, columns]
        holes = np.flatnonzero(weights[some, :, columns] == 0)
        views = holes // rows.shape[1]
        seen = np.bincount(views, minlength=len(rows)) < rows.shape[1]
        _fill_rows(rows, holes[seen[views]])
        for sinogram, own in zip(data[some], seen.reshape(-1, data.shape[1]), strict=True):
            if not own.all():
                _fill_views(sinogram, own)


def fill_missing(data: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A copy with unknown rays interpolated along the detector, and empty views between views."""
    filled = aligned_empty(data.shape, data.dtype)
    filled[:] = data
    fill_in_place(filled, np.broadcast_to(known, data.shape))
    return filled
