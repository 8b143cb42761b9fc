"""A circle's inverse between a few of its columns, for dead pixels, gaps and stray missing rays.

Restricted to some columns the inverse is still circulant, with tiny blocks. So the data of those
rays are corrected without a full solve, and any number of them costs two solves in all.

Columns here are those of the blocks. On a mirrored circle each is two of the mesh, about the axis.
"""

import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from fastkr.backends.runtime.threads import split
from fastkr.geometry.circle import Circle
from fastkr.solvers.groups import update_ranges
from fastkr.solvers.inverses import Inverses
from fastkr.transforms.fft import irfft, rfft

# Of a block's columns, in one slice and in a batch. With more, full solves are as quick.
_MOST_COLUMNS, _MOST_IN_A_BATCH = 64, 256
# A column with under this weight in this share of the circle's views is preconditioned as dead.
_DEAD_WEIGHT, _DEAD_SHARE = 0.1, 0.2
_MOST_ENTRIES = 1 << 22  # in the blocks of slices that are corrected together
_WHOLE, _TOUCHED, _DEAD = range(3)


def are_few(marked: np.ndarray) -> bool:
    """Whether one slice's marked rays lie in few enough columns."""
    return int(np.count_nonzero(marked.any(axis=0))) <= _MOST_COLUMNS


class _Table:
    """The groups' anchors and updates at some columns."""

    def __init__(self, inverses: Inverses, columns: np.ndarray) -> None:
        groups = inverses.groups
        self._columns, self._anchors = columns, inverses.anchors(columns).transpose(1, 2, 0)
        order = np.argsort(np.hstack([g["first"] + 2 * np.arange(len(g["used"])) for g in groups]))
        self._owner = np.repeat(np.arange(len(groups)), [len(g["used"]) for g in groups])[order]
        starts = np.cumsum([0, *(len(g["signs"]) for g in groups)])[self._owner]
        self._first, self._last = starts + np.hstack([update_ranges(g) for g in groups])[:, order]
        self._updates = np.hstack([g["updates"].T[columns] for g in groups], dtype=np.float64)
        self._signs = np.concatenate([g["signs"] for g in groups])

    def blocks(self, columns: np.ndarray) -> np.ndarray:
        """Each mode's inverse within each set of columns: (sets, columns, columns, modes)."""
        own, (sets, count) = np.searchsorted(self._columns, columns), columns.shape
        updates, sums = self._updates[own], np.zeros((sets, count, len(self._signs) + 1))
        blocks = self._anchors[own[:, :, None], own[:, None]].take(self._owner, axis=3)
        for row in range(count):
            signed, upper = updates[:, row, None] * self._signs, sums[:, row:]
            np.cumsum(updates[:, row:] * signed, axis=2, out=upper[..., 1:])
            blocks[:, row, row:] += upper.take(self._last, axis=2) - upper.take(self._first, axis=2)
            blocks[:, row:, row] = blocks[:, row, row:]
        return blocks


def _circulant(blocks: np.ndarray, rays: np.ndarray, fft: str) -> np.ndarray:
    """Multiply (slices, columns, period) rays by their own circulants, or by one that all share."""
    modes = rfft(rays, 2, fft)
    if len(blocks) > 1:
        parts = [
            np.einsum("sijk,sjk->sik", blocks, np.copy(p, "C")) for p in (modes.real, modes.imag)
        ]
        modes.real, modes.imag = parts
    else:
        modes = (blocks[0].T @ np.ascontiguousarray(modes.T).view(np.float64)).view(complex).T
    return irfft(np.ascontiguousarray(modes), rays.shape[2], 2, fft)


class _Restriction:
    """To sets of as many columns, of which the first `dead` are dead."""

    def __init__(self, blocks: np.ndarray, dead: int) -> None:
        self.blocks = np.asfortranarray(blocks) if len(blocks) == 1 else blocks
        self.diagonal = np.einsum("siik->si", blocks)[..., None] / blocks.shape[3]
        self.dead, among_dead = dead, np.moveaxis(blocks[:, :dead, :dead], 3, 0)
        self.dead_inverses = np.moveaxis(np.linalg.inv(among_dead), 0, 3)


class FewColumns(NamedTuple):
    """Slices whose rays of weight under 1 lie in a few columns, as (slices, columns, period)."""

    slices: np.ndarray
    places: np.ndarray  # of those rays in a flat slice
    scales: np.ndarray  # under 1 for rays that stand on the circle twice
    restriction: _Restriction
    fft: str

    def solve(self, rays: np.ndarray) -> np.ndarray:
        return _circulant(self.restriction.blocks, rays, self.fft)

    def precondition(self, residual: np.ndarray, weights: np.ndarray, nu: float) -> np.ndarray:
        slack, own = 1 - weights, self.restriction
        result = residual * (slack / (weights / nu + slack * own.diagonal))
        if own.dead:
            gone = weights[:, : own.dead] < _DEAD_WEIGHT
            solved = _circulant(own.dead_inverses, residual[:, : own.dead] * gone, self.fft)
            np.copyto(result[:, : own.dead], solved, where=gone)
        return result


class Parts(NamedTuple):
    slices: np.ndarray  # those of all parts
    make: Callable[[], Iterator[FewColumns]]  # one at a time, since their blocks can be large


class ColumnInverses:
    """For a circle with one view in each direction, in order. The last shared pattern is kept."""

    def __init__(self, inverses: Inverses, circle: Circle, width: int, fft: str) -> None:
        self._inverses, self._circle, self._width, self._fft = inverses, circle, width, fft
        self._lock = threading.Lock()
        self._kept: tuple[bytes, _Restriction] | None = None

    def _on_mesh(self, columns: np.ndarray) -> np.ndarray:
        """The mesh points of those columns, along a new last axis."""
        if not self._circle.mirrored:
            return columns[..., None]
        return np.stack([self._width // 2 + columns, (self._width - 1) // 2 - columns], axis=-1)

    def _kinds(self, weights: np.ndarray) -> np.ndarray | None:
        """Of each slice's columns, unless too many have weights under 1."""
        size = (self._width + 1) // 2 if self._circle.mirrored else self._width
        points = self._on_mesh(np.arange(size))
        touched = (weights.min(axis=1) < 1)[:, points].any(axis=2)
        if touched.sum(axis=1).max() > _MOST_COLUMNS or touched.any(0).sum() > _MOST_IN_A_BATCH:
            return None
        slices, columns = np.nonzero(touched)
        shares = np.mean(weights[slices[:, None], :, points[columns]] < _DEAD_WEIGHT, axis=(1, 2))
        kinds = np.full(touched.shape, _WHOLE, np.int8)
        kinds[touched] = np.where(shares >= _DEAD_SHARE, _DEAD, _TOUCHED)
        return kinds

    def _part(self, slices: np.ndarray, columns: np.ndarray, own: _Restriction) -> FewColumns:
        points = self._on_mesh(columns)
        places = points[..., None] + self._width * np.arange(self._circle.directions)
        twice = self._circle.mirrored & (points[..., :1] == points[..., -1:])
        return FewColumns(
            slices, places.reshape(*columns.shape, -1), np.where(twice, 0.5**0.5, 1), own, self._fft
        )

    def _parts(self, kinds: np.ndarray) -> Iterator[FewColumns]:
        counts = np.column_stack([np.sum(kinds > _WHOLE, axis=1), np.sum(kinds == _DEAD, axis=1)])
        if not len(marked := np.flatnonzero(counts[:, 0])):
            return
        order = np.argsort(-kinds, axis=1, kind="stable")
        if (kinds[marked] == (kind := kinds[marked[0]])).all():
            columns, dead = order[marked[:1], : counts[marked[0], 0]], counts[marked[0], 1]
            with self._lock:  # threads with the same pattern would each work it out
                if self._kept is None or self._kept[0] != kind.tobytes():
                    blocks = _Table(self._inverses, np.flatnonzero(kind)).blocks(columns)
                    self._kept = kind.tobytes(), _Restriction(blocks, dead)
                shared = self._kept[1]
            yield self._part(marked, columns, shared)
            return
        table = _Table(self._inverses, np.flatnonzero(kinds.any(axis=0)))
        for count, dead in np.unique(counts[marked], axis=0):
            alike = np.flatnonzero((counts == (count, dead)).all(axis=1))
            for some in split(len(alike), 2 * _MOST_ENTRIES // (count**2 * self._circle.period)):
                columns = order[alike[some], :count]
                yield self._part(alike[some], columns, _Restriction(table.blocks(columns), dead))

    def parts(self, weights: np.ndarray) -> Parts | None:
        """The slices that have weights under 1, or None if too many of their columns have."""
        kinds = self._kinds(weights)
        return (
            None
            if kinds is None
            else Parts(np.flatnonzero(kinds.any(axis=1)), partial(self._parts, kinds))
        )
