"""The weights that interpolate a fan scan along its detector and between its views."""

import math

import numpy as np

# A windowed sinc of these proportions errs by under 1 % up to 0.75 of the Nyquist frequency.
_REACH, _KAISER_SHAPE = 6, 4.0
_WIDEST_STRETCH = 2.0  # the filter is widened no further where the detector is finer than the mesh
# In steps of the circle. Together these pass what the circle can hold, and little that would fold.
# They were fitted to two phantoms at 192 columns, with 60 to 360 views and 0.2 to 3 % noise.
_CORRELATION_STEPS, _NUGGET = 2.5, 6e-3
# On a circle finer than the views, close pairs of rays would pass their noise off as a slope.
_NUGGET_POWER = 2
_FURTHEST = 5.0  # steps between views: rays further off say nothing
_IGNORED = 1e7  # the nugget of such a ray
_SAME_PATTERN = 1e-4  # steps


def windowed_sinc(distances: np.ndarray, reach: int, shape: float) -> np.ndarray:
    """Weights for samples at these distances, by Kaiser's window. The last axis sums to 1."""
    window = np.i0(shape * np.sqrt(np.maximum(1 - (distances / reach) ** 2, 0)))
    weights = np.sinc(distances) * window * (np.abs(distances) < reach)
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def sinc_taps(places: np.ndarray, stretch: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The first column, and the taps from there on, that sample a detector at fractional columns.

    `stretch` is the new samples' spacing in columns. The filter widens with it, so that every
    column counts. The detector's end columns stand for those beyond them.
    """
    stretch = np.clip(stretch, 1, _WIDEST_STRETCH)[:, None]
    reach = math.ceil(_REACH * stretch.max() - 1e-3)
    places = np.clip(places, 0, width - 1)
    columns = np.floor(places).astype(np.int64)[:, None] + np.arange(1 - reach, reach + 1)
    weights = windowed_sinc((columns - places[:, None]) / stretch, _REACH, _KAISER_SHAPE)
    count = min(2 * reach, width)
    firsts, taps = np.clip(columns[:, 0], 0, width - count), np.zeros((len(places), count))
    own = np.clip(columns, 0, width - 1) - firsts[:, None]
    np.add.at(taps, (np.arange(len(places))[:, None], own), weights)
    return firsts, taps


def _matern(scaled: np.ndarray) -> np.ndarray:
    return (1 + scaled * (1 + scaled / 3)) * np.exp(-scaled)


def _solved(steps: np.ndarray, nuggets: np.ndarray) -> np.ndarray:
    """Ordinary kriging for (neighbours, places) offsets. The systems are tiny, so they are
    eliminated side by side, which is several times quicker than LAPACK on each."""
    scaled, count = steps * (math.sqrt(5) / _CORRELATION_STEPS), len(steps)
    # Row k holds the system's entries from the diagonal on, and then both right-hand sides.
    rows = [
        np.vstack([_matern(np.abs(scaled[k:] - own)), _matern(np.abs(own)), np.ones_like(own)])
        for k, own in enumerate(scaled)
    ]
    for k, row in enumerate(rows):
        row[0] += nuggets[k]
        for later in range(1, count - k):
            rows[k + later] -= row[later] / row[0] * row[later:]
    found = np.empty((count, 2, steps.shape[1]))
    for k in reversed(range(count)):
        row = rows[k]
        found[k] = (row[-2:] - np.einsum("np,nsp->sp", row[1:-2], found[k + 1 :])) / row[0]
    shares, level = found[:, 0], found[:, 1]
    return np.asarray(shares + level * (1 - shares.sum(axis=0)) / level.sum(axis=0))


def kriging_shares(steps: np.ndarray, spacing: float, ignored: np.ndarray) -> np.ndarray:
    """The shares of rays at (..., neighbours) offsets, in steps of the circle, of which `spacing`
    lie between two views. They sum to 1. Even views repeat a few patterns, each solved once."""
    count = steps.shape[-1]
    flat = steps.reshape(-1, count)
    unused = ignored.reshape(flat.shape) | (np.abs(flat) > _FURTHEST * max(spacing, 1))
    flat = np.where(unused, 1e3 * np.arange(1, count + 1), flat)
    keys = np.rint(flat / _SAME_PATTERN) @ np.sqrt(np.arange(count) + np.pi)
    _, first, owner = np.unique(keys, return_index=True, return_inverse=True)
    nuggets = np.where(unused[first], _IGNORED, _NUGGET * max(spacing, 1) ** _NUGGET_POWER)
    shares = _solved(np.ascontiguousarray(flat[first].T), nuggets.T).T * ~unused[first]
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-30)
    return np.asarray(shares[owner].reshape(steps.shape))
