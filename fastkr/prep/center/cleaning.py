"""Choose the rows that show the axis best, and rid them of what would pull it."""

import numpy as np

from fastkr.backends.runtime.threads import parallel_map
from fastkr.geometry.missing import fill_missing
from fastkr.prep.limits import CERTAIN_SIGMAS, LEAST_MEASURED

# The counts bound the cost.
MOST_ROWS, _RANKED_ROWS, RANKING_VIEWS = 8, 64, 32
_NOISE_LINES = 256  # a line is one row of one view
_LEAST_ROW_CONTRAST = 0.2  # of the best row's: fainter rows add mostly noise
_SPIKE_CONTRAST = 0.15  # a spike exceeds this share of the range, and the noise
_LEAST_DESPIKED = 0.5  # of the deviation: if less is left, the spikes were an object of thin wires
_MEDIAN_SECOND_DIFFERENCE = 1.652  # in size, of unit white noise: 0.6745 √6


def cleaned_rows(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that show the most, scaled and with gaps filled, and which views are left."""
    step, shown = -(-stack.shape[1] // _RANKED_ROWS), {}
    views = np.flatnonzero(np.isfinite(stack[:, step // 2 :: step]).any(axis=(1, 2)))
    if not len(views):
        return stack[:0], views
    stack = stack if len(views) == len(stack) else stack[views]  # but for those dropped
    for row in range(step // 2, stack.shape[1], step):
        if _measured(stack[:, row]).mean() > LEAST_MEASURED:
            sinogram = _filled(stack[:: -(-len(stack) // RANKING_VIEWS), row]).astype(float)
            shown[row] = _median_of_three(sinogram).std(axis=1).mean()
    best = sorted(shown, key=lambda row: -shown[row])[:MOST_ROWS]
    rows = [stack[:, row] for row in best if shown[row] > _LEAST_ROW_CONTRAST * shown[best[0]]]
    if not rows:
        return stack[:0], np.array([], dtype=int)
    kept = np.flatnonzero(np.mean([_measured(row) for row in rows], axis=0) > LEAST_MEASURED)
    # Row by row, which stays in the cache.
    sinograms = np.stack(parallel_map(lambda row: _filled(row[kept]), rows))
    sinograms /= max(sinograms.max(), -sinograms.min()) or 1
    _remove_spikes(sinograms)
    return sinograms.swapaxes(0, 1), views[kept]


def _measured(sinogram: np.ndarray) -> np.ndarray:
    """The share of each view's rays."""
    known = np.isfinite(sinogram)
    return np.ones(len(known)) if known.all() else known.mean(axis=1)


def _filled(sinogram: np.ndarray) -> np.ndarray:
    values = sinogram.astype(np.result_type(sinogram, np.float32), copy=False)
    known = np.isfinite(values)
    return values if known.all() else fill_missing(values[None], known[None])[0]


def _median_of_three(sinogram: np.ndarray) -> np.ndarray:
    """Along the detector, whose ends are mirrored. SciPy's filter takes five times as long."""
    padded = np.pad(sinogram, [(0, 0), (1, 1)], "reflect")
    before, after = padded[:, :-2], padded[:, 2:]
    middle = np.minimum(before, after)
    np.maximum(sinogram, middle, out=middle)
    return np.minimum(middle, np.maximum(before, after), out=middle)


def view_step(stack: np.ndarray, lines: int) -> int:
    """The step through the views that leaves at least so many lines, if there are."""
    return max(1, stack.shape[0] * stack.shape[1] // lines)


def _remove_spikes(sinograms: np.ndarray) -> None:
    """Zingers and hot columns stay put while the object turns, and would pull the centre."""
    smooth = parallel_map(_median_of_three, sinograms)
    span = max(row.max() for row in smooth) - min(row.min() for row in smooth)
    limit = max(_SPIKE_CONTRAST * span, CERTAIN_SIGMAS * noise_of(sinograms.swapaxes(0, 1)))
    spikes = [np.abs(own - even) > limit for own, even in zip(sinograms, smooth, strict=True)]
    if any(row.any() for row in spikes):
        cleaned = np.where(spikes, smooth, sinograms)
        if cleaned.std() > _LEAST_DESPIKED * sinograms.std():
            sinograms[:] = cleaned


def noise_of(stack: np.ndarray) -> float:
    """The deviation of white noise, from second differences along the detector."""
    if stack.shape[2] < 3:
        return 0.0
    some = stack[:: view_step(stack, _NOISE_LINES)]
    return float(np.median(np.abs(np.diff(some, 2))) / _MEDIAN_SECOND_DIFFERENCE)
