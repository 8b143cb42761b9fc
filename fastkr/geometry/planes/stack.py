"""A cone-beam scan's planes, made when they are first read and kept while they are needed."""

import threading
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastkr.backends.runtime.threads import active_threads, thread_scope
from fastkr.geometry.planes.bands import Band
from fastkr.geometry.planes.levelling import (
    READ_BYTES,
    Read,
    Store,
    hull,
    in_memory,
    levelled,
    sizes,
    within,
)
from fastkr.geometry.planes.route import ConePlanes, overlap
from fastkr.geometry.planes.scratch import ScratchArray

# Neighbouring bands share rows, so they are made together, up to this much work and result.
_MOST_JOINED_BYTES = 3 << 29


class Needs(NamedTuple):
    """In bytes."""

    memory: int
    scratch: int


class _Run(NamedTuple):
    bands: list[Band]
    planes: range


class PlaneStack:
    """Any thread may read it. Reading in the order of the planes makes each band once."""

    def __init__(
        self,
        route: ConePlanes,
        read: Read,
        planes: range,
        memory: float,
        folder: Path | None = None,
    ) -> None:
        """Only `planes` can be read. If their largest band needs more bytes than `memory`, the work
        goes through scratch files in the `folder`."""
        self._turn, self._read, self._folder = route.turn, read, folder
        self._threads, self._lock = active_threads(), threading.Lock()
        self._made: dict[int, Store] = {}
        bands = route.bands_for(planes)
        self._runs = self._joined(bands, min(memory / 2, _MOST_JOINED_BYTES))
        work, results, each = zip(
            *(sizes(self._turn, run.bands) for run in self._runs), strict=True
        )
        # A run is made while the one before it is kept.
        stored = max(map(sum, zip(work, results, (0, *results), strict=False)))
        rows = self._turn.row_bytes * len(route.rows_needed(planes))
        passing = self._threads * max(each) + min(rows, READ_BYTES)
        self.needs = (
            Needs(stored + passing, 0) if stored + passing <= memory else Needs(passing, stored)
        )

    def _joined(self, bands: list[Band], most: float) -> list[_Run]:
        runs = [bands[:1]]
        for band in bands[1:]:
            if sum(sizes(self._turn, [*runs[-1], band])[:2]) <= most:
                runs[-1].append(band)
            else:
                runs.append([band])
        return [_Run(own, hull([band.planes for band in own])) for own in runs]

    def _stored(self, index: int) -> Store:
        if index not in self._made:
            self._made = {i: kept for i, kept in self._made.items() if i == index - 1}
            allocate = (
                partial(ScratchArray, folder=self._folder) if self.needs.scratch else in_memory
            )
            with thread_scope(self._threads):  # the other readers wait for this
                self._made[index] = levelled(
                    self._turn, self._runs[index].bands, self._read, allocate
                )
        return self._made[index]

    def read(self, planes: range) -> np.ndarray:
        """The (directions, planes, offsets) line integrals, with NaN for lines that no view has."""
        out = np.zeros((len(self._turn.angles), len(planes), len(self._turn.offsets)), np.float32)
        for index, run in enumerate(self._runs):
            if own := overlap(run.planes, planes):
                with self._lock:
                    stored = self._stored(index)
                out[:, within(own, planes)] += stored[:, within(own, run.planes)]
                del stored
        return out
