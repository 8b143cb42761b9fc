"""What makes the slabs of a run, and the plainest such thing: this process."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fastkr.backends.runtime.threads import (
    active_threads,
    check_interrupt,
    parallel_map,
    thread_scope,
)
from fastkr.backends.runtime.workspace import recycling
from fastkr.io.output.draft import Draft
from fastkr.io.output.journal import Origin
from fastkr.prep.pipeline.step import Slab
from fastkr.prep.pipeline.stored import Stored
from fastkr.priors.base import Reconstructor
from fastkr.volume.origins import origin_of
from fastkr.volume.task import Task

Progress = Callable[[str, float], object]


@dataclass(frozen=True)
class Work:
    """The slabs that a draft lacks."""

    stored: Stored
    stamp: str  # of the scan's files, from before any slab was read
    task: Task
    draft: Draft
    parts: list[slice]
    scratch: Path | None  # where to unpack the scan first, if that pays
    report: Progress

    @property
    def rows(self) -> range:
        """The stored rows that the parts need."""
        return self.task.stored_rows(slice(self.parts[0].start, self.parts[-1].stop))

    @property
    def slices(self) -> int:
        return sum(part.stop - part.start for part in self.parts)

    def unpack(self) -> None:
        if self.scratch:
            self.scratch.mkdir(exist_ok=True)
            self.stored.unpack(self.rows, self.scratch / "all", partial(self.report, "unpacking"))

    def read(self, part: slice) -> tuple[Slab, Origin]:
        slab = self.stored.read(self.task.stored_rows(part))
        return slab, origin_of(slab, self.stamp)

    def write(self, part: slice, slices: np.ndarray, origin: Origin) -> None:
        rows = self.task.stored_rows(part)
        own = origin._replace(rows=[pair for pair in origin.rows if pair[0] in rows])
        self.draft.add(self.draft.pen.store(part.start, slices, own))

    def report_slices(self, made: int) -> None:
        """Tell the progress, when `made` of the parts' slices are made."""
        total = len(self.task.slices)
        self.report("reconstructing", (total - self.slices + made) / total)


class Workers(Protocol):
    threads: int  # that share a slab

    def make(self, work: Work) -> int:
        """Put the slabs in the draft, and return how many of their rays were missing."""

    def run(self, draft: Draft, jobs: Sequence[Callable[[], Any]]) -> Iterator[Any]:
        """The results, in order, of picklable jobs on the draft's files."""


class ThisProcess:
    """The next slab is read, and finished slices are written, while the threads make others."""

    def __init__(self) -> None:
        self.threads = active_threads()

    def make(self, work: Work) -> int:
        def planning(done: float) -> None:
            work.report("planning", done)
            if done == 1:
                work.report_slices(0)

        work.unpack()
        logging.getLogger("fastkr").info("back end: %s", work.task.backend)
        with recycling(), ThreadPoolExecutor(1, "fastkr-reading") as reader:
            slabs = _ReadAhead(reader, work)
            return _Line(work, work.task.build(planning), self.threads, slabs).run()

    def run(self, draft: Draft, jobs: Sequence[Callable[[], Any]]) -> Iterator[Any]:
        return (job() for job in jobs)


class _Line:
    """A thread takes the next piece of a slab as it comes free, so none waits at a slab's end."""

    def __init__(
        self,
        work: Work,
        reconstructor: Reconstructor,
        threads: int,
        slabs: Iterator[tuple[Slab, Origin]],
    ) -> None:
        self._work, self._reconstructor, self._threads = work, reconstructor, threads
        tallest = max(part.stop - part.start for part in work.parts)
        self._at_once, self._height = work.task.sharing(threads, tallest)
        self._pieces = self._prepared(slabs)
        self._left = sum(len(self._cut(part)) for part in work.parts)
        self._taking, self._caller = threading.Lock(), threading.current_thread()
        self._made: list[int] = []
        self._reported = 0

    def run(self) -> int:
        """How many rays were missing."""
        with ThreadPoolExecutor(self._at_once, "fastkr-writing") as writers:
            missing = sum(parallel_map(self._take_pieces, [writers] * self._at_once))
        self._report()
        return missing

    def _cut(self, part: slice) -> list[slice]:
        starts = range(part.start, part.stop, self._height)
        return [slice(start, min(start + self._height, part.stop)) for start in starts]

    def _prepared(
        self, slabs: Iterator[tuple[Slab, Origin]]
    ) -> Iterator[tuple[slice, Slab, Origin]]:
        task = self._work.task
        for part in self._work.parts:
            slab, origin = next(slabs)
            with thread_scope(self._threads):  # the others will soon be waiting for it
                slab = task.recipe.prepared(slab, task.slices[part])
            for piece in self._cut(part):
                yield piece, slab, origin

    def _take_pieces(self, writers: ThreadPoolExecutor) -> int:
        task, missing = self._work.task, 0
        written: Future[None] | None = None
        while True:
            check_interrupt()
            with self._taking:
                if (taken := next(self._pieces, None)) is None:
                    break
                threads = -(-self._threads // min(self._at_once, self._left))
                self._left -= 1
            piece, slab, origin = taken
            with thread_scope(threads):
                slices, count = task.recipe.images(self._reconstructor, slab, task.slices[piece])
            if written:
                written.result()
            written = writers.submit(self._work.write, piece, slices, origin)
            missing += count
            self._made.append(len(slices))
            del taken, slab, slices
            self._report()
        if written:
            written.result()
        return missing

    def _report(self) -> None:
        if (
            threading.current_thread() is self._caller
            and (made := sum(self._made)) > self._reported
        ):
            self._reported = made
            self._work.report_slices(made)


class _ReadAhead(Iterator[tuple[Slab, Origin]]):
    """The work's slabs. Reading starts at once, and stays one slab ahead."""

    def __init__(self, reader: ThreadPoolExecutor, work: Work) -> None:
        self._reads = (reader.submit(work.read, part) for part in work.parts)
        self._coming = next(self._reads, None)

    def __next__(self) -> tuple[Slab, Origin]:
        if self._coming is None:
            raise StopIteration
        read, self._coming = self._coming.result(), next(self._reads, None)
        return read
