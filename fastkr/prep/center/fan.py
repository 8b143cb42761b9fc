"""Where the axis of a fan scan is, from the parallel views that its columns make."""

from collections.abc import Callable

import numpy as np

from fastkr.geometry.arcs import Arcs
from fastkr.geometry.beam import Beam, with_views

# From parallel views and their angles, the centre if there is one, and any warning about it.
Locate = Callable[[np.ndarray, np.ndarray], tuple[float | None, str]]

_ROUNDS = 4
_SHORTEST_ARC = np.radians(150)  # on real scans of 90°, the search was up to 56 columns off
_SETTLED_COLUMNS = 1.0  # a guess this far off all but only turns the views


def parallel_views(stack: np.ndarray, fan: Beam) -> tuple[np.ndarray, np.ndarray]:
    """The directions that every column has from one side. The columns keep their places."""
    columns, arcs = np.arange(fan.n_detectors) - fan.center, Arcs.of(fan.angles)
    sources = fan.angles[:, None] + fan.fan_angles(columns)
    whole = arcs.depth(sources[:, [0, -1]]).min(axis=1) >= -arcs.step / 2
    order = np.argsort(fan.angles % (2 * np.pi))
    order, turned = np.r_[order[-1], order, order[0]], fan.angles[order] % (2 * np.pi)
    circle = np.r_[turned[-1] - 2 * np.pi, turned, turned[0] + 2 * np.pi]
    places = np.interp(sources[whole] % (2 * np.pi), circle, np.arange(len(circle)))
    before = np.minimum(places.astype(int), len(order) - 2)[:, None]
    low, high = (np.take_along_axis(stack, order[before + k], 0) for k in (0, 1))
    return low + (places[:, None] - before) * (high - low), fan.angles[whole]


def fan_center(stack: np.ndarray, fan: Beam, locate: Locate) -> tuple[float | None, str]:
    """For finite (views, rows, detector) data. The fan's own centre is the first guess."""
    arcs = Arcs.of(fan.angles)
    for _ in range(_ROUNDS):
        views, angles = parallel_views(stack, fan)
        if arcs.length < _SHORTEST_ARC or len(angles) < 3:
            return None, "a fan that covers so short an arc does not show its axis"
        center, warning = locate(views, angles)
        if center is None or abs(center - fan.center) < _SETTLED_COLUMNS:
            break
        fan = with_views(fan, fan.angles, center=float(np.clip(center, 0, fan.n_detectors - 1)))
    return center, warning
