"""A cone-beam scan's planes, made when they are first read and kept while they are needed."""

import threading
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastkr.backends.runtime.threads import active_threads
from fastkr.geometry.base import places
from fastkr.geometry.line_integrals import ReadRows, Rows
from fastkr.geometry.planes.bands import Band
from fastkr.geometry.planes.levelling import (
    Store,
    hull,
    in_memory,
    levelled,
    overlap,
    rows_at_once,
    sizes,
)
from fastkr.geometry.planes.scratch import ScratchArray
from fastkr.geometry.planes.turn import Turn

# Neighbouring bands share rows, so they are made together, up to this much work and result.
_MOST_JOINED_BYTES = 3 << 29
_COPIES_OF_ROWS = 2  # as they are stored, and prepared


class _Run(NamedTuple):
    bands: list[Band]
    planes: range


class PlaneStack:
    """A `PlaneReader`. Reading in the order of the planes makes each band once."""

    def __init__(
        self, turn: Turn, bands: Sequence[Band], memory: float, folder: Path | None, in_order: bool
    ) -> None:
        self._turn, self._folder, self._lock = turn, folder, threading.Lock()
        self._made: dict[int, Store] = {}
        self._runs = self._joined(bands, in_order * min(memory / 2, _MOST_JOINED_BYTES))
        work, results, each = zip(*(sizes(turn, run.bands) for run in self._runs), strict=True)
        # A run is made while the one before it is kept.
        stored = max(map(sum, zip(work, results, (0, *results), strict=False)))
        rows = self.rows_at_once = min(rows_at_once(turn), len(hull([b.rows for b in bands])))
        passing = active_threads() * max(each) + _COPIES_OF_ROWS * rows * turn.row_bytes
        self.scratch = 0 if stored + passing <= memory else stored
        self.memory = stored + passing - self.scratch

    def _joined(self, bands: Sequence[Band], most: float) -> list[_Run]:
        runs = [[bands[0]]]
        for band in bands[1:]:
            if sum(sizes(self._turn, [*runs[-1], band])[:2]) <= most:
                runs[-1].append(band)
            else:
                runs.append([band])
        return [_Run(own, hull([band.planes for band in own])) for own in runs]

    def _stored(self, index: int, read: ReadRows, planes: range) -> Store:
        """The runs that hold any of these planes are kept, since halos are read again."""
        with self._lock:
            if index not in self._made:
                self._made = {
                    i: kept
                    for i, kept in self._made.items()
                    if i == index - 1 or overlap(self._runs[i].planes, planes)
                }
                allocate = partial(ScratchArray, folder=self._folder) if self.scratch else in_memory
                self._made[index] = levelled(self._turn, self._runs[index].bands, read, allocate)
            return self._made[index]

    def read(self, planes: range, read: ReadRows) -> Rows:
        """Lines that no view has are NaN."""
        needed = [i for i, run in enumerate(self._runs) if overlap(run.planes, planes)]
        if len(needed) == 1:
            whole = self._runs[needed[0]].planes
            return Rows(self._stored(needed[0], read, planes)[places(planes, whole), :], None)
        out = np.zeros((len(planes), len(self._turn.angles), len(self._turn.offsets)), np.float32)
        for index in needed:
            own = overlap(whole := self._runs[index].planes, planes)
            out[places(own, planes)] += self._stored(index, read, planes)[places(own, whole), :]
        return Rows(out, None)
