"""The third part of a run: from a draft, new or as an earlier run left it, to a finished one."""

import logging
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from fastkr.backends.runtime.select import resolve_backend
from fastkr.io.names import listing
from fastkr.io.output.draft import Draft
from fastkr.io.output.journal import Origin
from fastkr.io.output.target import Output
from fastkr.prep.pipeline.stored import Stored
from fastkr.recipe.raw import RawRecipe
from fastkr.recipe.recipe import ThroughPlanes
from fastkr.volume.origins import changed_rows, stamp_of
from fastkr.volume.slabs import Missing

Progress = Callable[[str, float], object]
_log = logging.getLogger("fastkr")


class Builder:
    """Keeps the last reconstructors of this process, for the window and for later times."""

    def __init__(self, report: Progress) -> None:
        self._report, self._kept = report, deque[ThroughPlanes](maxlen=2)

    def built(self, recipe: RawRecipe) -> ThroughPlanes:
        for kept in self._kept:
            if kept.recipe.prior is recipe.prior and kept.recipe.grid.side == recipe.grid.side:
                return replace(kept, recipe=recipe)
        planning = partial(self._report, "planning")
        job = recipe.job(len(recipe.slices), progress=planning, kept=False)
        _log.debug("back end: %s", resolve_backend(job.backend))
        self._kept.append(recipe.build(job))
        return self._kept[-1]


@dataclass
class Drafting(ABC):
    """A subclass has the slabs made: by teams of threads, or on a cluster."""

    recipe: RawRecipe
    stored: Stored
    stamp: str  # of the scan's files, from before anything was read
    target: Output
    draft: Draft
    report: Progress
    builder: Builder
    _told = -1

    @abstractmethod
    def make_slabs(self) -> Missing:
        """Put in the draft all that it lacks."""

    def results(self, jobs: Sequence[Callable[[], Any]]) -> Iterator[Any]:
        """Those of picklable jobs on the draft's files, in order."""
        return (job() for job in jobs)

    def fill(self) -> dict[int, int]:
        """Check what the draft has, make the rest, and give each row's checksum."""
        draft, (views, _, width) = self.draft, self.recipe.preparation.shape
        if draft.done:
            _log.info("resuming: checking the draft")
            self._require_same_data(self.stamp)
            if damaged := draft.drop_damaged(self.results):
                _log.info("resuming: %d slices are damaged or absent, and are made again", damaged)
            _log.info("resuming: %d of %d slices are done", draft.done, len(self.recipe.slices))
        if draft.done < len(self.recipe.slices) and any((missing := self.make_slabs()).values()):
            rays = sum(missing.values()), len(missing) * views * width
            _log.info("missing: %d of %d rays, which are bad or were left out", *rays)
        self._require_same_data(stamp_of(self.stored.scan.inputs))  # it may change during a run too
        checksums = dict(pair for origin in draft.origins() for pair in origin.rows)
        return {row: checksums[row] for row in self.recipe.rows_read()}

    def finish(self, draft: Draft) -> None:
        """Of the whole output, which may hold other times too."""
        total, counter = sum(map(len, draft.pen.writer.finishing_rounds())), count(1)

        def finishing(jobs: Sequence[Callable[[], Any]]) -> Iterator[Any]:
            for result in self.results(jobs):
                self.report("pyramid", next(counter) / total)
                yield result

        draft.finish(finishing)

    def _require_same_data(self, stamp: str) -> None:
        if rows := changed_rows(self.stored.scan.frames, self.draft.origins(), stamp):
            raise self.target.refusal([f"its data, which have changed in row {listing(rows, 3)}"])

    def rows_to_unpack(self, parts: list[slice], at_once: int | None = None) -> range | None:
        """All that these parts need, if a plain copy pays. The scratch folder is then ready.

        They are read `at_once`, or else as many as a part needs.
        """
        recipe = self.recipe
        rows = recipe.stored_rows(slice(parts[0].start, parts[-1].stop))
        tallest = max(part.stop - part.start for part in parts)
        at_once = at_once or len(recipe.stored_rows(slice(tallest)))
        if not (need := self.stored.unpacked_bytes(rows, at_once)):
            return None
        lacking = len(recipe.slices) - self.draft.done
        self.target.require_space(need + self.target.bytes_for((lacking, *recipe.grid.shape[1:])))
        self.target.scratch.mkdir(exist_ok=True)
        return rows

    def unpack(self, parts: list[slice], at_once: int | None = None) -> None:
        if rows := self.rows_to_unpack(parts, at_once):
            self.stored.unpack(rows, self.target.scratch / "all", partial(self.report, "unpacking"))

    def built(self) -> ThroughPlanes:
        """The reconstructor, in this process."""
        reconstructor = self.builder.built(self.recipe)
        self.report_slices()
        return reconstructor

    def write(self, part: slice, slices: np.ndarray, origin: Origin) -> None:
        self.draft.add(self.draft.pen.store(part.start, slices, origin))

    def report_slices(self, made: int = 0) -> None:
        """Each count is told once. Those that are made may not all be in the draft yet."""
        if (done := max(made, self.draft.done)) != self._told:
            self._told = done
            self.report("reconstructing", done / len(self.recipe.slices))
