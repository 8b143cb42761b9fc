"""Slabs on a Dask cluster.

Workers read the scan and write the draft themselves. Where they cannot reach the one or the other,
those data pass through this process.
"""

import copy
import logging
import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fastkr._checks import free_memory
from fastkr._version import __version__
from fastkr.backends.runtime.select import asked_backend
from fastkr.io.frames import Frames, Raw
from fastkr.io.output.journal import Entry
from fastkr.io.output.writers.base import remove
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.stored import Stored
from fastkr.volume import remote
from fastkr.volume.connection import Connection
from fastkr.volume.drafting import Drafting
from fastkr.volume.remote import Order, Shared, Unseen
from fastkr.volume.slabs import Missing, reading, sharing

_TASKS_PER_THREAD = 2  # one running, and one ready to start
_COPIES_IN_TRANSIT = 4  # of a slab that is sent: as read, pickled, and in the buffers of the way
_UNPACKING_TASKS = 32  # enough to share out, and few enough files for each slab to open
_log = logging.getLogger("fastkr")


class _NoViews(Frames):
    def _read(self, frames: range, rows: range, columns: range) -> np.ndarray:
        return np.empty((0, len(rows), len(columns)), self.dtype)


def _without_data(stored: Stored, rows: range) -> Slab:
    """The slab of these rows, with its flats and darks but no views. Nothing is read."""
    bare = copy.copy(stored)
    bare.scan = scan = copy.copy(stored.scan)
    scan.frames = _NoViews(scan.path, scan.shape, scan.dtype)
    bare.forget()
    return bare.sampled([rows])[0]


@dataclass
class OnCluster(Drafting):
    connection: Connection
    threads: int  # for each task

    def __post_init__(self) -> None:
        scan, self._name = self.stored.scan, uuid.uuid4().hex
        files = scan.reopening(), [path.absolute() for path in scan.inputs], self.stamp
        run = self._name, __version__, self.recipe, self.threads, asked_backend(), self.draft.pen
        self._shared = Shared(*run, *files)
        self._sent: Any = None
        self._unseen = ""  # why a worker cannot read the scan
        self._missing: Missing = {}
        self._workers_wrote = self._fetched = False

    def make_slabs(self) -> Missing:
        teams, height, *_ = sharing(self.stored, self.recipe, self.threads)
        try:
            self._with_workers_reading(self.draft.missing(teams * height))
            if left := self.draft.missing(teams * height):
                self._with_data_sent(left)
        finally:
            self.connection.tell_workers(remote.forget, self._name)
        # What another machine wrote is trusted once it has been read back.
        if self._workers_wrote and (lost := self.draft.drop_damaged(self.results)):
            raise OSError(
                f"{lost} slices that workers wrote are not in the draft as they wrote them"
            )
        return self._missing

    def results(self, jobs: Sequence[Callable[[], Any]]) -> Iterator[Any]:
        start = partial(self.connection.submit, remote.on_draft, self.draft.pen)
        with closing(self.connection.results(start, jobs, self._at_once)) as results:
            for job, result in results:
                yield job() if isinstance(result, Unseen) else result

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._sent is None:
            self._sent = self.connection.submit(remote.keep, self._shared)
        return self.connection.submit(function, *arguments, self._sent)

    def _at_once(self) -> int:
        return _TASKS_PER_THREAD * self.connection.slots

    def _with_workers_reading(self, parts: list[slice]) -> None:
        """Go on until a worker cannot read the scan."""
        own = reading(self.recipe, self.threads)
        rows = self.rows_to_unpack(parts, own.reader.rows_at_once if own else None)
        copies, first = (self._unpacked(rows), rows.start) if rows else ((), 0)

        def start(part: slice) -> Any:
            slab = _without_data(self.stored, self.recipe.stored_rows(part))
            return self._submit(remote.make_slab, Order(part, slab, copies, first))

        self._make(start, (part for part in parts if not self._unseen), self._at_once)

    def _unpacked(self, rows: range) -> tuple[Raw, ...]:
        """Each task copies whole chunks of some views to a plain file."""
        frames, folder = self.stored.scan.frames, self.target.scratch
        step = frames.grain[0] * math.ceil(len(frames) / frames.grain[0] / _UNPACKING_TASKS)
        groups = [range(len(frames))[first : first + step] for first in range(0, len(frames), step)]
        copies = []

        def start(views: range) -> Any:
            return self._submit(remote.unpack_views, views, rows, folder / str(views.start))

        wanted = (views for views in groups if not self._unseen)
        with closing(
            self.connection.results(start, wanted, self._at_once, self._still_waiting)
        ) as results:
            for views, result in results:
                if isinstance(result, Unseen):
                    self._unseen = result.cause
                else:
                    copies.append(result)
                    self.report("unpacking", views.stop / len(frames))
        return tuple(copies)

    def _with_data_sent(self, parts: list[slice]) -> None:
        _log.info("cluster: sending the scan, which a worker cannot read: %s", self._unseen)
        remove(self.target.scratch)
        self.unpack(parts)
        size = self.stored.row_bytes * len(self.recipe.stored_rows(parts[0]))

        def start(part: slice) -> Any:
            slab = self.stored.read(self.recipe.stored_rows(part))
            return self._submit(remote.make_slab, Order(part, slab))

        def at_once() -> int:
            return int(min(self._at_once(), free_memory() / (_COPIES_IN_TRANSIT * size)))

        self._make(start, parts, at_once)

    def _still_waiting(self) -> None:
        """The caller's chance to give up, or to add workers."""
        self.report("reconstructing", self.draft.done / len(self.recipe.slices))

    def _make(
        self, start: Callable[[slice], Any], parts: Iterable[slice], at_once: Callable[[], int]
    ) -> None:
        with closing(
            self.connection.results(start, parts, at_once, self._still_waiting)
        ) as results:
            for part, made in results:
                if isinstance(made, Unseen):
                    self._unseen = made.cause
                    continue
                if isinstance(entry := made.result, Entry):
                    self._workers_wrote = True
                else:
                    if not self._fetched:
                        _log.info("cluster: fetching the slices, since a worker cannot write them")
                    entry, self._fetched = self.draft.pen.store(part.start, *entry), True
                self.draft.add(entry)
                self._missing |= made.missing
                self.report_slices()
