"""From a draft, new or as an earlier run left it, to a finished one."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

from fastkr.io.names import listing
from fastkr.io.output.draft import Draft, Runner
from fastkr.io.output.target import Output
from fastkr.io.output.writers.base import DATA_CHECKSUM
from fastkr.prep.pipeline.stored import Stored
from fastkr.volume.origins import changed_rows, data_checksum, stamp_of
from fastkr.volume.task import Task, slab_size
from fastkr.volume.workers import Progress, Work, Workers

_log = logging.getLogger("fastkr")


@dataclass(frozen=True)
class Filling:
    stored: Stored
    stamp: str  # of the scan's files, from before anything was read
    task: Task
    target: Output
    draft: Draft
    workers: Workers
    report: Progress

    def complete(self) -> None:
        draft = self.draft
        if draft.done:
            self._check_what_is_done()
        if draft.done < len(self.task.slices):
            self._make_what_is_missing()
        self._require_same_data(stamp_of(self.stored.scan.inputs))  # it may change during a run too
        checksums = dict(pair for origin in draft.origins() for pair in origin.rows)
        draft.record[DATA_CHECKSUM] = data_checksum(checksums)
        draft.finish(self._finishing())

    def _require_same_data(self, stamp: str) -> None:
        if rows := changed_rows(self.stored.scan.frames, self.draft.origins(), stamp):
            raise self.target.refusal([f"its data, which have changed in row {listing(rows, 3)}"])

    def _check_what_is_done(self) -> None:
        _log.info("resuming: checking the draft")
        self._require_same_data(self.stamp)
        if damaged := self.draft.drop_damaged(partial(self.workers.run, self.draft)):
            _log.info("resuming: %d slices are damaged or absent, and are made again", damaged)
        _log.info("resuming: %d of %d slices are done", self.draft.done, len(self.task.slices))

    def _make_what_is_missing(self) -> None:
        stored, task, size = self.stored, self.task, self.task.recipe.size
        step = slab_size(stored, task.shape, size, self.workers.threads, task.recipe)[0]
        work = Work(
            stored, self.stamp, task, self.draft, self.draft.missing(step), None, self.report
        )
        if need := stored.unpacked_bytes(work.rows, len(task.stored_rows(slice(step)))):
            self.target.require_space(need + self.target.bytes_for((work.slices, size, size)))
            work = replace(work, scratch=self.target.scratch)
        if missing := self.workers.make(work):
            rays = work.slices * task.shape[0] * task.shape[2]
            _log.info("missing: %d of %d rays, from bad pixels or NaN", missing, rays)

    def _finishing(self) -> Runner:
        total, counter = sum(map(len, self.draft.pen.writer.finishing_rounds())), count(1)

        def run(jobs: Sequence[Callable[[], Any]]) -> Iterator[Any]:
            for result in self.workers.run(self.draft, jobs):
                self.report("pyramid", next(counter) / total)
                yield result

        return run
