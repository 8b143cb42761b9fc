"""Views that face each other, and so are mirror images about the axis."""

import numpy as np
from scipy import fft, ndimage

LEAST_OVERLAP = 8  # columns that a view shares with its mirror image
WIDEST_GAP = np.radians(25)  # by which two views may fail to face each other
_VARIANCE_FLOOR = 1e-4  # of the largest, so that an overlap of blank air is no match


def shortest_arc(angles: np.ndarray) -> tuple[int, int, float]:
    """The first and last view of the shortest arc that holds all views, and its length."""
    order = np.argsort(angles % (2 * np.pi))
    turned = angles[order] % (2 * np.pi)
    gaps = np.diff(turned, append=turned[0] + 2 * np.pi)
    widest = int(np.argmax(gaps))
    return order[(widest + 1) % len(order)], order[widest], 2 * np.pi - gaps[widest]


def has_opposites(angles: np.ndarray) -> bool:
    """Whether the views come near enough to a half turn to show a truncated object's axis."""
    return bool(shortest_arc(angles)[2] >= np.pi - WIDEST_GAP)


def rough_center(stack: np.ndarray, angles: np.ndarray) -> float:
    """Quickly, from finite data: where opposite views match best, or else the detector's middle."""
    width = stack.shape[2]
    if not has_opposites(angles) or width < 4 * LEAST_OVERLAP:
        return (width - 1) / 2
    facing = np.cos(angles - angles[:, None])
    views = np.flatnonzero(facing.min(axis=1) <= facing.min() + 1e-3)
    views, rows = views[:: -(-len(views) // 32)], stack[:, :: -(-stack.shape[1] // 8)]
    mismatch = mismatch_of(rows[views], rows[facing[views].argmin(axis=1)], 1.0)
    overlap = LEAST_OVERLAP if shortest_arc(angles)[2] > 1.5 * np.pi else width // 2
    return float(overlap - 1 + vertex(mismatch[overlap - 1 : 2 * width - overlap])) / 2


def mismatch_of(views: np.ndarray, opposites: np.ndarray, blur: float) -> np.ndarray:
    """For each doubled centre, the mirrored difference's share of the variance in the overlap.

    It is the mean over the rows, and 0 for equal views and 1 for unrelated ones.
    """
    pair = ndimage.gaussian_filter1d(np.array([views, opposites], float), blur, mode="nearest")
    width = views.shape[-1]
    length = fft.next_fast_len(2 * width, real=True)

    def overlap_sums(values: np.ndarray) -> np.ndarray:
        sums = np.cumsum(values, axis=-1)
        return np.concatenate([sums, sums[..., -1:] - sums[..., :-1]], axis=-1)

    shared = overlap_sums(np.ones(width))
    means = overlap_sums(pair.mean(axis=1)) / shared
    variance = np.sum(overlap_sums(np.mean(pair**2, axis=1)) / shared - means**2, axis=0).clip(0)
    products = fft.irfft(np.prod(fft.rfft(pair, length), axis=0).mean(axis=0), length)
    covariance = products[:, : 2 * width - 1] / shared - means[0] * means[1]
    variance += _VARIANCE_FLOOR * variance.max(axis=1, keepdims=True) + 1e-300
    return np.asarray(np.mean(1 - 2 * covariance / variance, axis=0))


def vertex(costs: np.ndarray) -> np.ndarray:
    """The fractional index of the least cost, along the last axis."""
    index = np.clip(costs.argmin(axis=-1, keepdims=True), 1, costs.shape[-1] - 2)
    before, at, after = (np.take_along_axis(costs, index + step, -1) for step in (-1, 0, 1))
    bend = np.maximum(before - 2 * at + after, 1e-30)
    return np.asarray(index + np.clip((before - after) / (2 * bend), -1, 1))[..., 0]
