"""The newest frame of each planned view, as line integrals."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastkr.backends.runtime.threads import parallel_map
from fastkr.geometry.line_integrals import Rows
from fastkr.live.counts import References, mend, zingers_in


class Arrival(NamedTuple):
    frame: np.ndarray
    angle: float
    references: References  # those in force when it came


class Kept:
    """As `LineIntegrals`, it has only the views that are present."""

    def __init__(self, planned: np.ndarray, shape: tuple[int, int]) -> None:
        self.rays = np.empty((len(planned), *shape), np.float32)
        self.angles = planned.copy()  # each frame's own
        self.present = np.zeros(len(planned), bool)
        self.changed = np.zeros(len(planned), bool)  # until whoever uses the frames clears it
        self._mended = np.zeros(len(planned), bool)

    def take(self, arrivals: dict[int, Arrival]) -> None:
        """After an interrupt, the same arrivals may be given again."""

        def convert(slot: int) -> None:
            frame, angle, references = arrivals[slot]
            self.changed[slot], self._mended[slot], self.angles[slot] = True, False, angle
            references.write(frame, self.rays[slot])
            self.present[slot] = True

        parallel_map(convert, arrivals)
        views = np.flatnonzero(self.present)
        if len(views) < 2:
            return  # a zinger is told by the view beside it

        def find(place: int) -> np.ndarray:
            own, others = views[place], views[[place - 1, (place + 1) % len(views)]]
            nearest = others[np.cos(self.angles[others] - self.angles[own]).argmax()]
            return zingers_in(self.rays[own], self.rays[nearest])

        places = np.flatnonzero(~self._mended[views]).tolist()
        for slot, spots in zip(views[places], parallel_map(find, places), strict=True):
            mend(self.rays[slot], spots)
            self.changed[slot] = self._mended[slot] = True

    @property
    def shape(self) -> tuple[int, int, int]:
        return int(self.present.sum()), self.rays.shape[1], self.rays.shape[2]

    def rows(self, rows: Sequence[int]) -> Rows:
        return Rows(self.rays[np.flatnonzero(self.present), np.array(rows)[:, None]], None)

    def projections(self, views: np.ndarray, bands: Sequence[range]) -> Iterator[Rows]:
        slots = np.flatnonzero(self.present)[views]
        return (Rows(self.rays[slots, b.start : b.stop].swapaxes(0, 1), None) for b in bands)
