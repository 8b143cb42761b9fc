"""Slabs in this process. Each team of threads prepares and reconstructs slabs of its own."""

import threading
from collections import deque
from concurrent.futures import Future
from itertools import islice

from fastkr.backends.runtime.threads import (
    Pool,
    active_threads,
    check_interrupt,
    parallel_map,
    thread_scope,
)
from fastkr.backends.runtime.workspace import recycling
from fastkr.io.output.journal import Origin
from fastkr.prep.pipeline.passes import Slab
from fastkr.volume.drafting import Drafting
from fastkr.volume.origins import origin_of
from fastkr.volume.slabs import Missing, made_from, sharing


class InTeams(Drafting):
    """Meanwhile, other threads read the slabs to come and write those that are finished."""

    def make_slabs(self) -> Missing:
        recipe, threads, caller = self.recipe, active_threads(), threading.current_thread()
        teams, height, *_ = sharing(self.stored, recipe, threads)
        self.unpack(parts := self.draft.missing(height))
        missing: Missing = {}
        made, taking = [self.draft.done], threading.Lock()

        def work(_: int) -> None:
            written: Future[None] | None = None
            while True:
                check_interrupt()
                with taking:
                    if not coming:
                        break
                    own = -(-threads // len(coming))  # the last slabs get the threads of idle teams
                    read = coming.popleft()
                    coming.extend(islice(reads, 1))
                part, slab, origin = read.result()
                with thread_scope(own):
                    slices, lacking = made_from(slab, part, recipe, reconstructor)
                if written:
                    written.result()
                written = writers.submit(self.write, part, slices, origin)
                missing.update(lacking)
                made.append(len(slices))
                del read, slab, slices
                if threading.current_thread() is caller:
                    self.report_slices(sum(made))
            if written:
                written.result()

        with (
            recycling(),
            Pool(teams, "fastkr-reading") as readers,
            Pool(teams, "fastkr-writing") as writers,
        ):
            reads = (readers.submit(self._read, part) for part in parts)
            coming = deque(islice(reads, teams))
            reconstructor = self.built()
            parallel_map(work, range(teams))
        self.report_slices()
        return missing

    def _read(self, part: slice) -> tuple[slice, Slab, Origin]:
        slab = self.stored.read(self.recipe.stored_rows(part))
        return part, slab, origin_of(slab, self.stamp)
