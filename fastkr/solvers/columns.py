"""A ring's inverse between a few of its columns, for dead pixels, gaps and stray missing rays.

Restricted to some columns the inverse is still circulant, with tiny blocks. So the data of those
rays are corrected without a full solve, and any number of them costs two solves in all.
"""

import threading
from functools import partial

import numpy as np
import scipy.fft

from fastkr.geometry.ring import Ring
from fastkr.solvers.groups import Group, anchor_rows
from fastkr.solvers.reweighting import Part

# Of a block's columns, in one slice and in a batch. With more, full solves are as quick.
_MOST_COLUMNS, _MOST_IN_A_BATCH = 64, 256
# A column with under this weight in this share of the ring's views is preconditioned as dead.
_DEAD_WEIGHT, _DEAD_SHARE = 0.1, 0.2


class _Table:
    """The groups' anchors and updates at some columns."""

    def __init__(self, groups: list[Group], columns: np.ndarray, backend: str) -> None:
        self._columns = columns
        self._anchors = np.array([anchor_rows(g, columns, backend)[:, columns] for g in groups])
        self._modes = np.concatenate([g["first"] + 2 * np.arange(len(g["used"])) for g in groups])
        self._owner = np.repeat(np.arange(len(groups)), [len(g["used"]) for g in groups])
        starts = np.cumsum([0, *(len(g["signs"]) for g in groups)])
        self._first = starts[self._owner]
        self._last = self._first + np.concatenate([g["used"] for g in groups])
        self._updates = np.concatenate([g["updates"][:, columns] for g in groups]).astype(float)
        self._signs = np.concatenate([g["signs"] for g in groups])

    def blocks(self, columns: np.ndarray) -> np.ndarray:
        """Each mode's inverse between those: (modes, columns, columns)."""
        own = np.searchsorted(self._columns, columns)
        updates = self._updates[:, own]
        blocks = np.empty((len(self._modes), len(own), len(own)))
        sums = np.zeros((len(updates) + 1, len(own)))
        for row, column in enumerate(own):
            np.cumsum(updates * (self._signs * updates[:, row])[:, None], axis=0, out=sums[1:])
            anchors = self._anchors[:, column, own][self._owner]
            blocks[self._modes, row] = anchors + sums[self._last] - sums[self._first]
        return blocks


def _circulant(blocks: np.ndarray, mirrored: bool, views: np.ndarray) -> np.ndarray:
    """Multiply (slices, directions, columns) by the circulant with these blocks."""
    width = views.shape[2]
    ring = (
        np.hstack([views[..., width // 2 :], views[..., (width - 1) // 2 :: -1]])
        if mirrored
        else views
    )
    modes = np.ascontiguousarray(scipy.fft.rfft(ring, axis=1, workers=1).transpose(1, 2, 0))
    modes = (blocks @ modes.view(np.float64)).view(complex).transpose(2, 0, 1)
    ring = scipy.fft.irfft(modes, ring.shape[1], axis=1, workers=1)
    if not mirrored:
        return ring
    result, directions = np.empty_like(views), views.shape[1]
    result[..., (width - 1) // 2 :: -1], result[..., width // 2 :] = (
        ring[:, directions:],
        ring[:, :directions],
    )
    return result


class _Restriction:
    """To the mesh's `columns`, which on a mirrored ring come in pairs about the axis."""

    def __init__(
        self, blocks: np.ndarray, dead: np.ndarray, mirrored: bool, centre: bool, nu: float
    ) -> None:
        if centre:  # it stands on the ring twice
            blocks[:, :, 0] *= 0.5**0.5
            blocks[:, 0] *= 2**0.5
        self.solve = partial(_circulant, blocks, mirrored)
        self._mirrored, self._nu = mirrored, nu
        self._diagonal = self._on_mesh(np.einsum("kii->i", blocks) / len(blocks), centre)
        self._dead = np.flatnonzero(self._on_mesh(dead, centre))
        self._inverses = np.linalg.inv(blocks[:, dead][:, :, dead])

    def _on_mesh(self, radial: np.ndarray, centre: bool) -> np.ndarray:
        return np.concatenate([radial[int(centre) :][::-1], radial]) if self._mirrored else radial

    def precondition(self, residual: np.ndarray, weights: np.ndarray) -> np.ndarray:
        slack = 1 - weights
        result = residual * slack / (weights / self._nu + slack * self._diagonal)
        if len(self._dead):
            gone = weights[:, self._dead] < _DEAD_WEIGHT
            own = _circulant(self._inverses, self._mirrored, (residual[:, self._dead] * gone)[None])
            result[:, self._dead] = np.where(gone, own[0], result[:, self._dead])
        return result


class ColumnInverses:
    """For a ring with one view in each direction, in order. The last pattern is kept."""

    def __init__(self, groups: list[Group], ring: Ring, backend: str) -> None:
        self._groups, self._mirrored, self._backend = groups, ring.mirrored, backend
        self._lock = threading.Lock()
        self._kept: dict[bytes, _Restriction] = {}

    def _radial(self, by_column: np.ndarray) -> np.ndarray:
        """The mean over the two columns at each distance from the axis, if the ring joins them."""
        if not self._mirrored:
            return by_column
        return (by_column + by_column[:, ::-1])[:, by_column.shape[1] // 2 :] / 2

    def are_few(self, weights: np.ndarray) -> bool:
        """Whether one slice's weights are under 1 in few enough columns."""
        return bool(np.sum(self._radial(weights.min(axis=0)[None]) < 1) <= _MOST_COLUMNS)

    def parts(self, weights: np.ndarray, nu: float) -> list[Part] | None:
        """The slices in groups of one pattern, or None if too many columns have weights under 1."""
        width = weights.shape[2]
        least = weights.min(axis=1)
        touched = self._radial(least.astype(float)) < 1
        if (
            touched.sum(axis=1).max() > _MOST_COLUMNS
            or touched.any(axis=0).sum() > _MOST_IN_A_BATCH
        ):
            return None
        shares = np.zeros((len(weights), width))
        for own, lows, share in zip(weights, least, shares, strict=True):
            low = np.flatnonzero(lows < _DEAD_WEIGHT)
            share[low] = np.mean(own[:, low] < _DEAD_WEIGHT, axis=0)
        kinds = touched.astype(np.int8) + (self._radial(shares) >= _DEAD_SHARE)
        patterns = {kind.tobytes(): kind for kind in kinds if kind.any()}
        with self._lock:  # threads with the same pattern would each work it out
            known = {key: self._kept[key] for key in patterns if key in self._kept}
            if len(patterns) == 1 and not known:
                known = self._kept = self._restrictions(patterns, width, nu)
        known |= self._restrictions(
            {k: p for k, p in patterns.items() if k not in known}, width, nu
        )
        parts = []
        for key, kind in patterns.items():
            columns = np.flatnonzero(kind)
            if self._mirrored:
                columns = np.union1d(width // 2 + columns, (width - 1) // 2 - columns)
            slices = np.flatnonzero((kinds == kind).all(axis=1))
            parts.append(Part(slices, columns, known[key].solve, known[key].precondition))
        return parts

    def _restrictions(
        self, patterns: dict[bytes, np.ndarray], width: int, nu: float
    ) -> dict[bytes, _Restriction]:
        """A pattern has 0 for a whole column, 2 for a dead one and 1 for any other."""
        if not patterns:
            return {}
        table = _Table(
            self._groups, np.flatnonzero(np.any(list(patterns.values()), 0)), self._backend
        )
        return {
            key: _Restriction(
                table.blocks(np.flatnonzero(kind)),
                kind[kind > 0] == 2,
                self._mirrored,
                bool(self._mirrored and width % 2 and kind[0]),
                nu,
            )
            for key, kind in patterns.items()
        }
