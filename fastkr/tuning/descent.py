"""BFGS for a few parameters. Importing SciPy's takes longer than all the searches of a tuning."""

from collections.abc import Callable

import numpy as np

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]  # gives its gradient too

_DECREASE, _FLATTENING = 1e-4, 0.9  # Wolfe's conditions, as usual for quasi-Newton steps
_MOST_TRIALS = 20


def _line_search(
    cost: Cost, place: np.ndarray, value: float, slope: float, way: np.ndarray, step: float
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """A lower place along `way` with its cost and gradient, where the slope has flattened."""
    low, high, best = (0.0, value, slope), np.inf, None
    for _ in range(_MOST_TRIALS):
        there, gradient = cost(place + step * way)
        if there <= value + _DECREASE * step * slope and there < low[1]:
            best, own = (place + step * way, there, gradient), float(gradient @ way)
            if own >= _FLATTENING * slope:
                break
            low = step, there, own
            step = min(3 * step, (step + high) / 2)
        else:
            high, span = step, step - low[0]
            bend = there - low[1] - low[2] * span
            vertex = -low[2] * span / (2 * bend) if bend > 0 else 0.0
            step = low[0] + span * min(max(vertex, 0.1), 0.5)
    return best


def descend(
    cost: Cost, start: np.ndarray, tolerance: float, most_steps: int
) -> tuple[float, np.ndarray]:
    """The least cost near `start`, and its place. No slope there is over `tolerance`."""
    place, (value, gradient) = start, cost(start)
    inverse, fall = np.eye(len(start)), float(np.linalg.norm(gradient)) / 2
    for _ in range(most_steps):
        way = -inverse @ gradient
        if np.abs(gradient).max() <= tolerance or not (slope := float(gradient @ way)) < 0:
            break
        # The first trial would fall as far as the last step did, but is at most Newton's step.
        found = _line_search(cost, place, value, slope, way, min(1.0, 2.02 * fall / -slope))
        if found is None:
            break
        moved, fall, change = found[0] - place, value - found[1], found[2] - gradient
        place, value, gradient = found
        if (curvature := moved @ change) > 0:
            keep = np.eye(len(start)) - np.outer(moved, change) / curvature
            inverse = keep @ inverse @ keep.T + np.outer(moved, moved) / curvature
    return value, place
