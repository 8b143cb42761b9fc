"""The mean of flats or darks."""

from collections.abc import Iterable

import numpy as np

_MOST_ZINGERS = 0.05  # of the pixels: more than that is a change in the beam


def mean_frame(batches: Iterable[np.ndarray]) -> np.ndarray:
    """The float32 mean over the first axis of all batches, less any pixel's one zinger."""
    total, highest, count = np.zeros(()), np.array(-np.inf), 0
    with np.errstate(invalid="ignore"):
        for batch in batches:
            total = total + batch.sum(axis=0, dtype=np.float64)
            highest, count = np.maximum(highest, batch.max(axis=0)), count + len(batch)
        mean = total / count
        if count >= 3:
            others = (total - highest) / (count - 1)
            zinger = highest - others > 0.5 * np.abs(others) + 8 * np.sqrt(np.abs(others) + 1)
            if zinger.mean() <= _MOST_ZINGERS:
                mean = np.where(zinger, others, mean)
    return mean.astype(np.float32)
