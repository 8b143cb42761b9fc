"""Choose the rows that show the axis best, and rid them of what would pull it."""

import numpy as np

from fastkr.geometry.planar import fill_missing

# The counts bound the cost.
MOST_ROWS, _RANKED_ROWS, RANKING_VIEWS = 8, 64, 32
_NOISE_LINES = 256  # a line is one row of one view
_LEAST_ROW_CONTRAST = 0.2  # of the best row's: fainter rows add mostly noise
_LEAST_MEASURED = 0.5  # the share of its rays that a row or view needs
_SPIKE_CONTRAST, _SPIKE_SIGMAS = 0.15, 5  # a spike exceeds this share of the range, and the noise
_LEAST_DESPIKED = 0.5  # of the deviation: if less is left, the spikes were an object of thin wires
_MEDIAN_SECOND_DIFFERENCE = 1.652  # in size, of unit white noise: 0.6745 √6


def cleaned_rows(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that show the most, scaled and with gaps filled, and which views are left."""
    step = -(-stack.shape[1] // _RANKED_ROWS)
    shown = {}
    for row in range(step // 2, stack.shape[1], step):
        if np.isfinite(stack[:, row]).mean() > _LEAST_MEASURED:
            sinogram = _filled(stack[:: -(-len(stack) // RANKING_VIEWS), [row]])[:, 0]
            shown[row] = _median_of_three(sinogram).std(axis=1).mean()
    best = sorted(shown, key=lambda row: -shown[row])[:MOST_ROWS]
    stack = stack[:, [row for row in best if shown[row] > _LEAST_ROW_CONTRAST * shown[best[0]]]]
    if stack.size == 0:
        return stack[:0], np.array([], dtype=int)
    kept = np.flatnonzero(np.isfinite(stack).mean(axis=(1, 2)) > _LEAST_MEASURED)
    stack = _filled(stack[kept])
    return _without_spikes(stack / (np.abs(stack).max() or 1)), kept


def _filled(stack: np.ndarray) -> np.ndarray:
    sinograms = stack.swapaxes(0, 1).astype(np.float64)
    known = np.isfinite(sinograms)
    return (sinograms if known.all() else fill_missing(sinograms, known)).swapaxes(0, 1)


def _median_of_three(lines: np.ndarray) -> np.ndarray:
    """Along the detector, whose ends are mirrored. SciPy's filter takes five times as long."""
    padded = np.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(1, 1)], "reflect")
    before, after = padded[..., :-2], padded[..., 2:]
    return np.minimum(np.maximum(lines, np.minimum(before, after)), np.maximum(before, after))


def view_step(stack: np.ndarray, lines: int) -> int:
    """The step through the views that leaves at least so many lines, if there are."""
    return max(1, stack.shape[0] * stack.shape[1] // lines)


def _without_spikes(stack: np.ndarray) -> np.ndarray:
    """Zingers and hot columns stay put while the object turns, and would pull the centre."""
    smooth = _median_of_three(stack)
    limit = max(_SPIKE_CONTRAST * np.ptp(smooth), _SPIKE_SIGMAS * noise_of(stack))
    if not (spikes := np.abs(stack - smooth) > limit).any():
        return stack
    cleaned = np.where(spikes, smooth, stack)
    return cleaned if cleaned.std() > _LEAST_DESPIKED * stack.std() else stack


def noise_of(stack: np.ndarray) -> float:
    """The deviation of white noise, from second differences along the detector."""
    if stack.shape[2] < 3:
        return 0.0
    some = stack[:: view_step(stack, _NOISE_LINES)]
    return float(np.median(np.abs(np.diff(some, 2))) / _MEDIAN_SECOND_DIFFERENCE)
