"""The parts of a turn that a scan's views cover."""

from dataclasses import dataclass

import numpy as np

from fastkr.geometry.circle import ROUNDING, circular_gaps

# Of the gap that a direction typically lies in. Few gaps between random angles are wider.
_WIDEST_BRIDGE = 5.0
_SAME_VIEW = 0.3  # of that gap: views this near each other count once
_LONE_STEP = np.radians(1)  # what a single view is taken to cover


@dataclass(frozen=True, eq=False)
class Arcs:
    step: float  # the mean angle between distinct neighbouring views
    gap_starts: np.ndarray  # of the gaps too wide to interpolate across
    gap_widths: np.ndarray

    @classmethod
    def of(cls, angles: np.ndarray) -> "Arcs":
        starts, gaps = np.sort(angles % (2 * np.pi)), circular_gaps(angles, 2 * np.pi)
        ordered = np.sort(gaps)[:-1]
        if not ordered.sum() > ROUNDING:
            return cls(_LONE_STEP, starts[[gaps.argmax()]], gaps[[gaps.argmax()]])
        typical = ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]
        wide = gaps > min(_WIDEST_BRIDGE * typical, max(np.pi / 2, 1.5 * typical))
        step = gaps[~wide].sum() / np.count_nonzero(gaps[~wide] > _SAME_VIEW * typical)
        return cls(float(step), starts[wide], gaps[wide])

    @property
    def is_full_turn(self) -> bool:
        return not len(self.gap_widths)

    @property
    def length(self) -> float:
        """Each arc reaches half a step beyond its last view."""
        return float(2 * np.pi - np.sum(self.gap_widths - self.step))

    def depth(self, angles: np.ndarray) -> np.ndarray:
        """The angle to the nearest end of an arc, which is negative in a gap."""
        depth = np.full(angles.shape, np.pi)
        for start, width in zip(self.gap_starts, self.gap_widths, strict=True):
            turns = (angles - start - width / 2) / (2 * np.pi)
            np.minimum(depth, 2 * np.pi * np.abs(turns - np.rint(turns)) - width / 2, out=depth)
        return depth
