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
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastkr._checks import free_memory
from fastkr._version import __version__
from fastkr.io.frames import Frames, Raw
from fastkr.io.output.draft import Draft
from fastkr.io.output.journal import Entry
from fastkr.io.output.writers.base import remove
from fastkr.prep.pipeline.step import Slab
from fastkr.prep.pipeline.stored import Stored
from fastkr.volume import remote
from fastkr.volume.connection import Connection
from fastkr.volume.remote import Order, Shared, Unseen
from fastkr.volume.workers import Work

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


class Cluster:
    def __init__(self, connection: Connection, threads: int | None) -> None:
        self._connection, self.threads = connection, threads or 1

    def make(self, work: Work) -> int:
        scan, name = work.stored.scan, uuid.uuid4().hex
        files = scan.reopening(), [path.absolute() for path in scan.inputs], work.stamp
        shared = Shared(name, __version__, work.task, self.threads, work.draft.pen, *files)
        making = _Making(self._connection, work, shared)
        try:
            if left := making.with_workers_reading():
                making.with_data_sent(left)
        finally:
            self._connection.tell_workers(remote.forget, name)
        # What another machine wrote is trusted once it has been read back.
        if making.written and (lost := work.draft.drop_damaged(partial(self.run, work.draft))):
            raise OSError(
                f"{lost} slices that workers wrote are not in the draft as they wrote them"
            )
        return making.missing

    def run(self, draft: Draft, jobs: Sequence[Callable[[], Any]]) -> Iterator[Any]:
        connection = self._connection
        start = partial(connection.submit, remote.on_draft, draft.pen)
        results = connection.results(start, jobs, lambda: _TASKS_PER_THREAD * connection.slots)
        with closing(results):
            for job, result in results:
                yield job() if isinstance(result, Unseen) else result


class _Making:
    def __init__(self, connection: Connection, work: Work, shared: Shared) -> None:
        self._connection, self._work, self._shared = connection, work, shared
        self._sent: Any = None
        self._unseen = ""  # why a worker cannot read the scan
        self.written = self.returned = self.missing = 0  # slices, slices and rays

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._sent is None:
            self._sent = self._connection.submit(remote.keep, self._shared)
        return self._connection.submit(function, *arguments, self._sent)

    def _report(self) -> None:
        self._work.report_slices(self.written + self.returned)

    def _at_once(self) -> int:
        return _TASKS_PER_THREAD * self._connection.slots

    def with_workers_reading(self) -> list[slice]:
        """Go on until a worker cannot read the scan, and return the parts that are left."""
        work = self._work
        copies, first = (self._unpacked(work.scratch), work.rows.start) if work.scratch else ((), 0)

        def start(part: slice) -> Any:
            slab = _without_data(work.stored, work.task.stored_rows(part))
            return self._submit(remote.make_slab, Order(part, slab, copies, first))

        self._make(start, (part for part in work.parts if not self._unseen), self._at_once)
        return work.draft.missing(max(part.stop - part.start for part in work.parts))

    def _unpacked(self, folder: Path) -> tuple[Raw, ...]:
        """Each task copies whole chunks of some views to a plain file."""
        work, frames = self._work, self._work.stored.scan.frames
        folder.mkdir(exist_ok=True)
        step = frames.grain[0] * math.ceil(len(frames) / frames.grain[0] / _UNPACKING_TASKS)
        groups = [range(len(frames))[first : first + step] for first in range(0, len(frames), step)]
        copies = []

        def start(views: range) -> Any:
            return self._submit(remote.unpack_views, views, work.rows, folder / str(views.start))

        wanted = (views for views in groups if not self._unseen)
        with closing(
            self._connection.results(start, wanted, self._at_once, self._report)
        ) as results:
            for views, result in results:
                if isinstance(result, Unseen):
                    self._unseen = result.cause
                else:
                    copies.append(result)
                    work.report("unpacking", views.stop / len(frames))
        return tuple(copies)

    def with_data_sent(self, parts: list[slice]) -> None:
        _log.info("cluster: sending the scan, which a worker cannot read: %s", self._unseen)
        work = replace(self._work, parts=parts)
        if work.scratch:
            remove(work.scratch)
        work.unpack()
        size = work.stored.row_bytes * len(work.task.stored_rows(parts[0]))

        def start(part: slice) -> Any:
            slab = work.stored.read(work.task.stored_rows(part))
            return self._submit(remote.make_slab, Order(part, slab))

        def at_once() -> int:
            return int(min(self._at_once(), free_memory() / (_COPIES_IN_TRANSIT * size)))

        self._make(start, parts, at_once)

    def _make(
        self, start: Callable[[slice], Any], parts: Iterable[slice], at_once: Callable[[], int]
    ) -> None:
        with closing(self._connection.results(start, parts, at_once, self._report)) as results:
            for part, made in results:
                if isinstance(made, Unseen):
                    self._unseen = made.cause
                    continue
                if isinstance(made.result, Entry):
                    self._work.draft.add(made.result)
                    self.written += part.stop - part.start
                else:
                    if not self.returned:
                        _log.info("cluster: fetching the slices, since a worker cannot write them")
                    self._work.write(part, *made.result)
                    self.returned += part.stop - part.start
                self.missing += made.missing
                self._report()
