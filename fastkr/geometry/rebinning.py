"""A fan scan's rays, carried onto an even parallel scan over a half turn.

Each view is first resampled at the offsets of the parallel mesh. A column is then a parallel ray
at the views' angles less its fan angle, and its mirror image is the same ray from the other side.
Each direction is predicted from the nearest of both, so a line that is seen twice has less noise
where the two coincide, and finer sampling where they do not.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_map, parallel_slices, split
from fastkr.geometry.arcs import Arcs
from fastkr.geometry.interpolation import kriging_shares
from fastkr.geometry.regridding import FAINTEST_WEIGHT

_NEIGHBOURS, _MOST_NEIGHBOURS = 8, 24
_NEIGHBOURS_PER_RAY = 3.2  # for each ray that a direction has on average, if that is more
_FADE = np.radians(4)  # from the end of an arc, over which its rays come to count in full
_PLACES_AT_ONCE = 8000
# A ray's weight counts as full within this share, so that one missing ray touches few others.
_NEGLIGIBLE_LOSS = 0.02


class Table(NamedTuple):
    """Ray (direction, column) is Σ shares · resampled ray number `sources`, counted view-major."""

    sources: np.ndarray  # (directions, columns, neighbours) int32
    shares: np.ndarray  # float32


@dataclass(frozen=True, eq=False)
class Rebinning:
    """Resampled column j of a view is Σ taps[j, t] · detector column firsts[j] + t."""

    given: np.ndarray  # the source's angles
    seen: np.ndarray  # the views in use
    firsts: np.ndarray  # (columns,) int64
    taps: np.ndarray  # (columns, count)
    skews: np.ndarray  # each column's fan angle; reversed, they are their own negatives
    taper: np.ndarray  # for each column, 1, falling to 0 where a short side of the detector ends
    step: float
    angles: np.ndarray  # of the parallel views

    def reached(self) -> "Rebinning":
        """Without the directions that no ray has."""
        return self if self.known is None else replace(self, angles=self.angles[self.known.any(1)])

    def with_table(self, table: Table, width: int) -> "Rebinning":
        """As a saved plan has it, for a detector of that width. The loops trust its indices."""
        columns, count = self.taps.shape
        if not (
            table.sources.shape == table.shares.shape
            and table.sources.shape[:-1] == (len(self.angles), columns)
            and self.firsts.shape == self.skews.shape == self.taper.shape == (columns,)
            and self.given.shape == self.seen.shape
            and 0 <= self.firsts.min() <= self.firsts.max() <= width - count
            and 0 <= table.sources.min() <= table.sources.max() < len(self.given) * columns
        ):
            raise ValueError("the rebinning does not fit the geometry")
        vars(self)["table"] = table
        return self

    @cached_property
    def _arcs(self) -> Arcs:
        return Arcs.of(self.given[self.seen])

    def _depths(self, columns: slice) -> np.ndarray:
        """How far within the scan's arcs the source is for each ray, from this side and from the
        other: (2, directions, columns)."""
        skews, angles = self.skews[columns], self.angles[:, None]
        depths = self._arcs.depth(np.stack([angles + skews, angles - skews + np.pi]))
        usable = np.stack([self.taper[columns], self.taper[::-1][columns]])[:, None] > 0
        return np.where(usable, depths, -np.pi)

    @cached_property
    def known(self) -> np.ndarray | None:
        """Which parallel rays the scan has, if it lacks some."""
        if self._arcs.is_full_turn:
            return None
        depths, step = self._depths(slice(None)), self._arcs.step
        known = (depths.max(axis=0) >= -0.501 * step) | (depths.sum(axis=0) >= -2 * step)
        return None if known.all() else known

    @property
    def multiplicity(self) -> float:
        """The weight of a parallel ray, if each of the scan's has 1."""
        rays = len(self.given) * np.sum(np.any(self.taps, axis=1) & (self.taper > 0))
        share = 1.0 if self.known is None else self.known.mean()
        return float(rays / (share * len(self.angles) * len(self.skews)))

    def _neighbours(self, column: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each direction, the rays on both sides, their angles from it, and which are the
        mirror column's."""
        views, mirror = np.flatnonzero(self.seen), len(self.skews) - 1 - column
        sides = [(side, c) for side, c in enumerate((column, mirror)) if self.taper[c] > 0]
        angles = np.concatenate([self.given[views] - self.skews[c] + np.pi * s for s, c in sides])
        rays = np.concatenate([views * len(self.skews) + c for _, c in sides])
        far = np.repeat([side for side, _ in sides], len(views)).astype(bool)
        angles, wanted = angles % (2 * np.pi), self.angles % (2 * np.pi)
        order = np.argsort(angles, kind="stable")
        after = np.searchsorted(angles[order], wanted)
        laps, index = np.divmod(after[:, None] + np.arange(count) - count // 2, len(order))
        index = order[index]
        return rays[index], angles[index] + 2 * np.pi * laps - wanted[:, None], far[index]

    def _shares(self, columns: slice, offsets: np.ndarray, far: np.ndarray) -> np.ndarray:
        """Where one side's rays end they fade out, since real data differ from side to side."""
        steps, spacing = offsets / self.step, self._arcs.step / self.step
        shares = kriging_shares(steps, spacing, np.zeros(far.shape, bool))
        taper = np.stack([self.taper[columns], self.taper[::-1][columns]])[:, None]
        taper = taper * np.clip((self._depths(columns) + self._arcs.step) / _FADE, 0, 1)
        kept = (taper.min(axis=0) + 1e-9) / (taper.max(axis=0) + 1e-9)
        fading = far == (taper[1] < taper[0])[..., None]
        if (own := (kept < 1) & fading.any(axis=2) & ~fading.all(axis=2)).any():
            alone = kriging_shares(steps[own], spacing, fading[own])
            shares[own] = alone + kept[own][:, None] * (shares[own] - alone)
        return shares if self.known is None else shares * self.known[:, columns, None]

    @cached_property
    def table(self) -> Table:
        each = 2 * self.step * self.seen.sum() / self._arcs.length
        count = 2 * round(np.clip(_NEIGHBOURS_PER_RAY * each, _NEIGHBOURS, _MOST_NEIGHBOURS) / 2)
        shape = len(self.angles), len(self.skews), count
        table = Table(np.empty(shape, np.int32), np.empty(shape, np.float32))

        def fill(columns: slice) -> None:
            found = [self._neighbours(c, count) for c in range(columns.start, columns.stop)]
            rays, offsets, far = (np.stack(part, axis=1) for part in zip(*found, strict=True))
            table.sources[:, columns] = rays
            table.shares[:, columns] = self._shares(columns, offsets, far)

        parallel_map(fill, split(shape[1], max(1, _PLACES_AT_ONCE // shape[0])))
        return table

    @cached_property
    def _closeness(self) -> tuple[np.ndarray, np.ndarray]:
        """Taps and shares that only average, for weights."""
        taps, shares = np.square(self.taps), np.square(self.table.shares)
        for part in (taps, shares):
            part /= np.maximum(part.sum(axis=-1, keepdims=True), 1e-30)
        return taps, shares

    def _mixed(
        self, loops: Loops, data: np.ndarray, taps: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        data, taps, shares = (np.ascontiguousarray(a, loops.dtype) for a in (data, taps, shares))
        _, views, width = data.shape
        directions, columns, _ = shares.shape
        result = loops.empty(len(data), directions, columns)
        between = loops.empty(views, columns, loops.lanes)

        def run(name: str, count: int, *arguments: object) -> None:
            def work(some: slice) -> None:
                scratch = loops.empty(max(width, columns), loops.lanes)
                loops.run(name, some.start, some.stop, *arguments, scratch)

            parallel_slices(work, count, least=1 + 20_000 // columns)

        for first in range(0, len(data), loops.lanes):
            own, out = data[first : first + loops.lanes], result[first : first + loops.lanes]
            run("resample_columns", views, own, *own.shape, self.firsts, taps, *taps.shape, between)
            gathered = self.table.sources, shares, *shares.shape
            run("gather_rays", directions, between, *gathered, out, len(out))
        return result

    def of_views(self, seen: np.ndarray) -> "Rebinning":
        """From only these of the scan's views. The last one asked for is kept."""
        if seen.all():
            return self
        part: Rebinning | None = vars(self).get("_part")
        if part is None or not np.array_equal(part.seen, seen):
            part = vars(self)["_part"] = replace(self, seen=seen)
        return part

    def apply(
        self, loops: Loops, data: np.ndarray, weights: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Finite (slices, views, detector) data and their weights, on the parallel rays."""
        shape = len(data), len(self.angles), len(self.skews)
        if weights is None:
            known = None if self.known is None else self.known.astype(loops.dtype)
            result = self._mixed(loops, data, self.taps, self.table.shares)
            return result, None if known is None else np.broadcast_to(known, shape).copy()
        result, carried = np.zeros((2, *shape), loops.dtype)
        seen = weights.max(axis=2) > 0
        for pattern in np.unique(seen[seen.any(axis=1)], axis=0):
            own = (seen == pattern).all(axis=1)
            result[own], carried[own] = self.of_views(pattern)._weighted(
                loops, data[own], weights[own]
            )
        return result, carried

    def _weighted(
        self, loops: Loops, data: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Near a ray of little weight the others are averaged, since interpolation would carry
        its value to them. A missing ray holds a fair guess, so it may have a small share."""

        def averaged(values: np.ndarray) -> np.ndarray:
            return self._mixed(loops, values, *self._closeness)

        result = self._mixed(loops, data, self.taps, self.table.shares)
        top = weights.max(axis=(1, 2), keepdims=True)
        loss = averaged(top - weights)
        carried = np.where(loss > _NEGLIGIBLE_LOSS * top, np.maximum(top - loss, 0), top)
        if (weak := (weights < FAINTEST_WEIGHT * top) & self.seen[:, None]).any():
            near = averaged(weak) > _NEGLIGIBLE_LOSS
            if (faint := weak & (weights > 0)).any():
                near |= averaged(faint) > 0
            total = averaged(weights)
            np.divide(averaged(data * weights), total, out=result, where=near & (total > 0))
            carried = np.where(near, np.minimum(total, top), carried)
        return result, carried if self.known is None else carried * self.known
