"""What makes the slabs of a run, and the plainest such thing: this process."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fastkr.backends.threads import active_threads
from fastkr.io.draft import Draft
from fastkr.io.journal import Origin
from fastkr.prep.step import Slab
from fastkr.prep.stored import Stored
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
        self.draft.add(self.draft.pen.store(part.start, slices, origin))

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
    """One slab is read and another written while a third is reconstructed."""

    def __init__(self) -> None:
        self.threads = active_threads()

    def make(self, work: Work) -> int:
        def planning(done: float) -> None:
            work.report("planning", done)
            if done == 1:
                work.report_slices(0)

        work.unpack()
        logging.getLogger("fastkr").info("back end: %s", work.task.backend)
        reconstructor, made, missing = work.task.build(planning), 0, 0
        with ThreadPoolExecutor(2, thread_name_prefix="fastkr-files") as files:
            written: Future[None] | None = None
            for part, (slab, origin) in zip(work.parts, _read_ahead(files, work), strict=True):
                slices, count = work.task.apply(reconstructor, slab, part)
                if written:
                    written.result()
                written = files.submit(work.write, part, slices, origin)
                made, missing = made + len(slices), missing + count
                work.report_slices(made)
            if written:
                written.result()
        return missing

    def run(self, draft: Draft, jobs: Sequence[Callable[[], Any]]) -> Iterator[Any]:
        return (job() for job in jobs)


def _read_ahead(files: ThreadPoolExecutor, work: Work) -> Iterator[tuple[Slab, Origin]]:
    coming = files.submit(work.read, work.parts[0])
    for _, following in pairwise(work.parts):
        read, coming = coming.result(), files.submit(work.read, following)
        yield read
    yield coming.result()
