"""A volume that is being made: which slices it has, and how it gets the rest."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.backends.runtime.threads import split
from fastkr.io.output.journal import Entry, Journal, Origin
from fastkr.io.output.writers.base import DTYPE, Record, Statistics, Writer

# Runs picklable jobs, here or elsewhere, and gives their results in order.
Runner = Callable[[Sequence[Callable[[], Any]]], Iterable[Any]]
_ABSENT = -1  # in place of a checksum
_BYTES_A_CHECK = 1 << 26  # read in a fraction of a second, so that Ctrl-C and progress are prompt


def run_here(jobs: Sequence[Callable[[], Any]]) -> Iterator[Any]:
    return (job() for job in jobs)


@dataclass(frozen=True)
class Pen:
    """Writes slices into a draft, from any process that sees it."""

    writer: Writer
    permit: Path  # a file of a name never used before, which is there only while the run lasts

    def can_write(self) -> bool:
        """False where the draft is not to be seen, and once the run has ended."""
        try:
            self.permit.open("r+b").close()
        except OSError:
            return False
        return True

    def store(self, first: int, slices: np.ndarray, origin: Origin) -> Entry:
        data = np.ascontiguousarray(slices, DTYPE)
        statistics = list(map(Statistics.of, data)) if self.writer.needs_statistics else []
        if not self.can_write():
            raise OSError(f"{self.permit.parent} was removed or taken over during the run")
        return Entry(first, self.writer.write(first, data), statistics, origin)

    def checksums(self, indices: list[int]) -> list[int]:
        found = [_ABSENT] * len(indices)
        for place, index in enumerate(indices):
            with suppress(OSError):
                found[place] = self.writer.checksum(index)
        return found


class Draft:
    """Takes slices in any order. It starts with those that the journal tells of."""

    def __init__(self, pen: Pen, journal: Journal, record: Record) -> None:
        self.pen, self.record, self._journal = pen, record, journal
        self._checksums = np.full(pen.writer.slices, _ABSENT)
        self._statistics = np.zeros((pen.writer.slices, len(Statistics._fields)))
        self.finished, self._adding = False, threading.Lock()
        for entry in journal.entries(record["run"]):
            self._take(entry)

    @property
    def done(self) -> int:
        return int(np.count_nonzero(self._checksums != _ABSENT))

    def origins(self) -> Iterator[Origin]:
        return (entry.origin for entry in self._journal.entries(self.record["run"]))

    def _take(self, entry: Entry) -> None:
        part = slice(entry.first, entry.first + len(entry.checksums))
        self._statistics[part] = entry.statistics or 0
        self._checksums[part] = entry.checksums

    def add(self, entry: Entry) -> None:
        with self._adding:
            self._journal.add(entry, self.record["run"])
            self._take(entry)

    def drop_damaged(self, run: Runner = run_here) -> int:
        """Read the slices back, and count those that are not as they were written as missing."""
        held = np.flatnonzero(self._checksums != _ABSENT)
        if not len(held):
            return 0
        parts = split(len(held), _BYTES_A_CHECK // self.pen.writer.slice_bytes)
        jobs = [partial(self.pen.checksums, held[part].tolist()) for part in parts]
        damaged = held[np.concatenate(list(run(jobs))) != self._checksums[held]]
        self._checksums[damaged] = _ABSENT
        return len(damaged)

    def missing(self, most: int) -> list[slice]:
        """Runs of at most `most` slices that are still to be made."""
        edges = np.flatnonzero(np.diff(self._checksums == _ABSENT, prepend=False, append=False))
        return [
            slice(start, min(start + most, stop))
            for first, stop in edges.reshape(-1, 2).tolist()
            for start in range(first, stop, most)
        ]

    def finish(self, run: Runner = run_here) -> None:
        """Complete the format, with `record` as it is now."""
        writer = self.pen.writer
        if self.done != writer.slices:
            raise RuntimeError(f"the draft has only {self.done} of its {writer.slices} slices")
        for jobs in writer.finishing_rounds():
            list(run(jobs))
        writer.finish(self.record, Statistics.pooled(self._statistics))
        self.finished = True
