"""The few slices of a stack that a choice is made from."""

from typing import NamedTuple

import numpy as np

from fastkr.geometry.planar import fill_missing

_MOST_SLICES = 4
_MOST_RAYS = 4_000_000
# Rays with less than this share of the usual weight would only spoil the statistics.
_FAINTEST_WEIGHT = 0.01


class Sample(NamedTuple):
    data: np.ndarray  # (slices, views, detector), finite, over `scale`
    views: np.ndarray  # which of the scan's views these are
    scale: float
    weight: float  # the even weight that gives the same mean variance


def sampled_slices(stack: np.ndarray) -> np.ndarray:
    """Slices spread over those with the most in them."""
    if len(stack) == 1:
        return np.arange(1)
    probe = np.array(stack[:, :: max(1, stack.shape[1] // 6)], np.float64)
    probe[~np.isfinite(probe)] = 0
    # Sums over eighths of the detector keep the object and average the noise away.
    eighths = np.add.reduceat(
        probe, np.arange(0, stack.shape[2], max(1, stack.shape[2] // 8)), axis=2
    )
    content = np.abs(eighths).sum(axis=(1, 2))
    full = np.flatnonzero(content >= 0.4 * content.max())
    count = min(_MOST_SLICES, len(full), max(1, _MOST_RAYS // stack[0].size))
    return full[((np.arange(count) + 0.5) * len(full) / count).astype(int)]


def sample_of(stack: np.ndarray, weights: np.ndarray | None) -> Sample:
    chosen = sampled_slices(stack)
    data, weight = stack[chosen].astype(np.float64), 1.0
    known = np.isfinite(data)
    if weights is not None and (own := weights[chosen].astype(np.float64)).any():
        trusted = own > _FAINTEST_WEIGHT * np.median(own[own > 0])
        known &= trusted
        weight = 1 / float(np.mean(1 / own[trusted]))
    views = np.arange(data.shape[1])
    if not known.all():
        seen = known.mean(axis=2).min(axis=0) > 0.5
        views = views[seen] if seen.any() else views
        data = fill_missing(data[:, views], known[:, views])
    scale = float(np.abs(data).max()) or 1.0
    return Sample(data / scale, views, scale, weight)
