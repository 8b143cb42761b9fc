"""Recognise views that sit on an even grid of angles."""

from dataclasses import dataclass

import numpy as np

# Three decimals of a degree are off by up to 8.7e-6 rad; float32 adds a little.
ROUNDING = 1.2e-5
MOST_EMPTY = 0.1
_MOST_OF_A_STEP = 0.2


@dataclass(frozen=True, eq=False)
class Circle:
    """View i is at start + places[i] · 2π/period.

    On a mirrored circle each view also stands for its opposite, so a half turn fills it.
    """

    start: float
    period: int
    places: np.ndarray
    mirrored: bool

    @property
    def angles(self) -> np.ndarray:
        return self.start + self.places * (2 * np.pi / self.period)

    @property
    def directions(self) -> int:
        return self.period // 2 if self.mirrored else self.period

    @property
    def counts(self) -> np.ndarray:
        """How many views each direction has."""
        return np.bincount(self.places % self.directions, minlength=self.directions)


def circular_gaps(angles: np.ndarray, turn: float) -> np.ndarray:
    ordered = np.sort(angles % turn)
    return np.diff(ordered, append=ordered[0] + turn)


def find_circle(
    angles: np.ndarray, mirrored: bool, slack: float = ROUNDING, most_empty: float = MOST_EMPTY
) -> Circle | None:
    """The even grid that every angle is within `slack` of, if it is there and full enough."""
    turn = np.pi if mirrored else 2 * np.pi
    gaps = circular_gaps(angles, turn)
    steps = gaps[gaps > 2 * min(slack, max(ROUNDING, _MOST_OF_A_STEP * gaps.max()))]
    if len(steps) == 0:
        return None
    # A wedge may be too many steps wide to count by one step, so the usual ones are averaged.
    usual = steps[np.rint(steps / np.median(steps)) == 1]
    directions = int(np.rint(steps / (usual.mean() if len(usual) else np.median(steps))).sum())
    step = turn / directions
    places = np.rint((angles - angles[0]) / step)
    misfit = angles - angles[0] - places * step
    if np.ptp(misfit) / 2 > min(slack, max(ROUNDING, _MOST_OF_A_STEP * step)):
        return None
    period = 2 * directions if mirrored else directions
    start = float(angles[0] + (misfit.max() + misfit.min()) / 2)
    circle = Circle(start, period, places.astype(np.int64) % period, mirrored)
    return circle if np.mean(circle.counts == 0) <= most_empty else None
