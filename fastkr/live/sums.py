"""Three cuts, as sums over the filtered frames.

Neighbouring views form a group, which keeps its own part of each cut. A new frame costs only its
group's parts, and nothing is ever subtracted, so no error builds up from turn to turn.
"""

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_map, split
from fastkr.backends.voxels import Frames
from fastkr.geometry.beam import with_views
from fastkr.live.filtering import Filter
from fastkr.live.kept import Kept
from fastkr.live.scanner import Scanner

# More groups make a refresh cheaper, but each costs about as much as four views.
_MOST_GROUPS, _LEAST_VIEWS_IN_GROUP = 16, 16
_SAME_SHARE = 1e-5  # of the greatest

Cut = tuple[int, int]  # the axis of the volume that it lies across, and its index on that


class Sums:
    """Every step leaves it sound, so an interrupt loses nothing."""

    def __init__(self, loops: Loops, scanner: Scanner, planned: np.ndarray, own: Filter) -> None:
        self._loops, self._scanner, self._planned, self._filter = loops, scanner, planned, own
        self._size = max(-(-len(planned) // _MOST_GROUPS), _LEAST_VIEWS_IN_GROUP)
        self._groups = split(len(planned), self._size)
        self._owners = np.repeat(range(len(self._groups)), [g.stop - g.start for g in self._groups])
        self._frames: dict[int, Frames] = {}
        self._shares = np.zeros((len(planned), scanner.shape[1]), np.float32)
        self._weighed = np.zeros(len(planned), bool)  # the views that the shares are for
        self._parts: dict[Cut, dict[int, np.ndarray]] = {}
        self._totals: dict[Cut, np.ndarray] = {}

    def _weigh(self, kept: Kept) -> None:
        """A new view takes from the shares of its neighbours and its opposites."""
        if np.array_equal(kept.present, self._weighed):
            return
        beam = with_views(
            self._scanner.plane, self._planned[kept.present], center=self._filter.center
        )
        shares = np.zeros_like(self._shares)
        shares[kept.present] = self._scanner.shares(beam)
        moved = np.abs(shares - self._shares).max(axis=1) > _SAME_SHARE * shares.max()
        kept.changed |= moved
        self._shares[moved], self._weighed = shares[moved], kept.present.copy()

    def _filter_changed(self, kept: Kept) -> None:
        slots = np.flatnonzero(kept.changed).tolist()
        for group in set(self._owners[slots].tolist()):
            self._totals.clear()
            for parts in self._parts.values():
                parts.pop(group, None)
            if group not in self._frames:
                shape = len(self._filter.rows), len(self._filter.columns)
                self._frames[group] = Frames(self._loops, self._size, *shape)

        def store(slot: int) -> None:
            group = self._owners[slot]
            out = self._frames[group].pixels[slot - self._groups[group].start]
            self._filter.write(kept.rays[slot], self._shares[slot], out)
            kept.changed[slot] = False

        parallel_map(store, slots)

    def cuts(self, kept: Kept, wanted: list[Cut]) -> list[np.ndarray]:
        self._weigh(kept)
        self._filter_changed(kept)
        self._parts = {cut: self._parts.get(cut, {}) for cut in wanted}
        self._totals = {cut: self._totals[cut] for cut in wanted if cut in self._totals}
        for cut in wanted:
            if cut not in self._totals:
                self._totals[cut] = self._summed(kept, cut)
        return [self._totals[cut].copy() for cut in wanted]

    def _summed(self, kept: Kept, cut: Cut) -> np.ndarray:
        (axis, index), parts = cut, self._parts[cut]
        grid = self._scanner.grid.part(*[slice(None)] * axis, slice(index, index + 1))
        inside, total = grid.within(self._filter.field), np.zeros(grid.shape, np.float32)

        def make(group: int) -> None:
            matrices = self._filter.vectors(kept.angles[self._groups[group]]).matrices_for(grid)
            part = np.zeros(grid.shape, np.float32)
            self._frames[group].backproject(matrices, part, inside, footprints=False)
            parts[group] = part

        parallel_map(make, [group for group in self._frames if group not in parts])
        for group in sorted(parts):
            total += parts[group]
        return total.squeeze(axis)
