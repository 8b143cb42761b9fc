"""Multiply a circle's modes by the inverses that its groups hold.

The groups of one precision lie end to end, so that one call of a loop serves them all. A call for
each would cost a tenth of the time, and threads would wait on each other for the GIL.
"""

import mmap
from functools import partial
from typing import Final

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import active_threads, parallel_map, split
from fastkr.solvers.groups import Group

_TILE_VECTORS = 3  # as in csrc/lanes/blocks.h
_ARRAYS: Final = "products", "entries", "updates", "signs", "used"
_LEAST_VALUES_PER_THREAD = 20_000
_MOST_VALUES_PER_CALL = 1 << 22  # a tenth of a second, between looks for an interrupt
_CALLS_PER_THREAD = 3  # groups differ in cost, so the threads take them as they come


def _joined(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One flat array that holds them all, and where each begins in it."""
    file, size = parts[0].base, parts[0].itemsize
    if isinstance(file, mmap.mmap) and all(p.base is file and p.flags.c_contiguous for p in parts):
        whole = np.frombuffer(file, parts[0].dtype, len(file) // size)  # which processes share
        return whole, np.array([(part.ctypes.data - whole.ctypes.data) // size for part in parts])
    starts = np.cumsum([0, *(part.size for part in parts[:-1])])
    return np.concatenate([part.ravel() for part in parts]), starts


class _Pack:
    """Groups of one precision. Their arrays become views of the pack's, to be held only once."""

    def __init__(self, groups: list[Group], backend: str) -> None:
        self._backend, self.dtype = backend, groups[0]["entries"].dtype
        self.size = groups[0]["updates"].shape[1]
        self._room = max(group["places"] + len(group["signs"]) for group in groups)
        self._arrays, starts = [], []
        for name in _ARRAYS:
            whole, own = _joined([group[name] for group in groups])
            for group, start in zip(groups, own, strict=True):
                group[name] = whole[start : start + group[name].size].reshape(group[name].shape)
            self._arrays.append(whole)
            starts.append(own)
        counts = [
            (g["first"], len(g["used"]), start, len(g["products"]), g["places"], len(g["signs"]))
            for g, start in zip(groups, starts[0], strict=True)
        ]
        # As `apply_groups` takes it, but with each group's first mode in place of where that lies.
        self._table = np.column_stack([np.array(counts), *starts[1:]]).astype(np.int64)

    def _calls(
        self, rows: np.ndarray, table: np.ndarray, updated: bool = True
    ) -> list[partial[None]]:
        """For `rows` of shape (modes, rows of a mode, stride), which are overwritten."""
        loops = Loops(self._backend, self.dtype)
        tile, (_, each, stride) = _TILE_VECTORS * loops.lanes, rows.shape
        tiles = int(np.sum(-(-table[:, 1] * each // tile)))
        values, threads = tiles * tile * self.size, active_threads()
        shares = min(_CALLS_PER_THREAD * threads, values // _LEAST_VALUES_PER_THREAD)
        calls = max(shares if threads > 1 else 1, 1 + values // _MOST_VALUES_PER_CALL)

        used = self._arrays[-1] if updated else np.zeros(1, np.int64)
        fixed = rows, stride, each, self.size, table, *self._arrays[:-1], used

        def work(some: slice) -> None:
            loops.run("apply_groups", some.start, some.stop, *fixed, loops.empty(self._room, tile))

        return [partial(work, some) for some in split(tiles, -(-tiles // calls))]

    def _converting(self, rows: np.ndarray, group: np.ndarray) -> None:
        own, table = rows[group[0] : group[0] + group[1]], np.append(0, group[1:])[None]
        converted = Loops(self._backend, self.dtype).empty(*own.shape)
        converted[:] = own
        parallel_map(lambda call: call(), self._calls(converted, table))
        own[:] = converted

    def multiplications(self, modes: np.ndarray) -> list[partial[None]]:
        rows, table = modes.reshape(2 * modes.shape[1], -1, modes.shape[-1]), self._table.copy()
        table[:, 0] = table[:, 0] % 2 * modes.shape[1] + table[:, 0] // 2
        if modes.dtype == self.dtype:
            return self._calls(rows, table)
        return [partial(self._converting, rows, group) for group in table]

    def anchor_rows(self, columns: np.ndarray) -> np.ndarray:
        table = self._table.copy()
        table[:, 0], table[:, 1], table[:, -1] = range(len(table)), 1, 0
        rows = np.zeros((len(table), len(columns), self.size), self.dtype)
        rows[:, np.arange(len(columns)), columns] = 1
        parallel_map(lambda call: call(), self._calls(rows, table, updated=False))
        return rows


class Inverses:
    def __init__(self, groups: list[Group], backend: str) -> None:
        self.groups = groups
        widths = np.array([group["entries"].itemsize for group in groups])
        # float64 first: its few long tasks should not come last.
        members = [np.flatnonzero(widths == width) for width in np.unique(widths)[::-1]]
        self._packs = [(own, _Pack([groups[i] for i in own], backend)) for own in members]

    def multiply(self, modes: np.ndarray) -> None:
        """Overwrite modes that are laid out as by `CircleTransform`."""
        calls = [call for _, pack in self._packs for call in pack.multiplications(modes)]
        parallel_map(lambda call: call(), calls)

    def anchors(self, columns: np.ndarray) -> np.ndarray:
        """The groups' anchors between those columns: (groups, columns, columns)."""
        anchors = np.empty((len(self.groups), len(columns), len(columns)))
        for members, pack in self._packs:
            anchors[members] = pack.anchor_rows(columns)[..., columns]
        return anchors
