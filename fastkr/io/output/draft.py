"""A volume that is being made: which slices it has, and how it gets the rest."""

import copy
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from fastkr.backends.runtime.threads import split
from fastkr.io.output.journal import Entry, Journal, Origin
from fastkr.io.output.writers.base import CLIPPED, Record, Statistics, Writer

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
    start: int = 0  # the slice of the output that its indices count from

    def can_write(self) -> bool:
        """False where the draft is not to be seen, and once the run has ended."""
        try:
            self.permit.open("r+b").close()
        except OSError:
            return False
        return True

    def store(self, first: int, slices: np.ndarray, origin: Origin) -> Entry:
        (data, clipped), first = self.writer.encoding.encoded(slices), self.start + first
        statistics = list(map(Statistics.of, data)) if self.writer.needs_statistics else []
        if not self.can_write():
            raise OSError(f"{self.permit.parent} was removed or taken over during the run")
        return Entry(first, self.writer.write(first, data), statistics, origin, clipped)

    def checksums(self, indices: list[int]) -> list[int]:
        found = [_ABSENT] * len(indices)
        for place, index in enumerate(indices):
            with suppress(OSError):
                found[place] = self.writer.checksum(self.start + index)
        return found


class Draft:
    """Takes slices in any order. It starts with those that the journal tells of."""

    def __init__(self, pen: Pen, journal: Journal, record: Record) -> None:
        self.pen, self.record, self._journal = pen, record, journal
        self._checksums = np.full(pen.writer.slices, _ABSENT)
        self._statistics = np.zeros((pen.writer.slices, len(Statistics._fields)))
        self._clipped = np.zeros(pen.writer.slices, int)
        self.finished, self._adding = False, threading.Lock()
        for entry in journal.entries(record["run"]):
            self._take(entry)

    def part(self, first: int, count: int) -> Self:
        """A draft of these slices alone, such as one time's. What it takes, this one has too."""
        part, own = copy.copy(self), slice(first, first + count)
        part.pen, part._checksums = replace(self.pen, start=first), self._checksums[own]
        part._statistics, part._clipped = self._statistics[own], self._clipped[own]
        return part

    @property
    def done(self) -> int:
        return int(np.count_nonzero(self._checksums != _ABSENT))

    def origins(self) -> Iterator[Origin]:
        own = range(self.pen.start, self.pen.start + len(self._checksums))
        return (one.origin for one in self._journal.entries(self.record["run"]) if one.first in own)

    def _take(self, entry: Entry) -> None:
        first = entry.first - self.pen.start
        part = slice(first, first + len(entry.checksums))
        self._statistics[part], self._clipped[part] = entry.statistics or 0, entry.clipped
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
        if CLIPPED in self.record:  # as text, since the record must keep its length
            self.record[CLIPPED] = str(self._clipped.sum()).rjust(len(self.record[CLIPPED]))
        writer.finish(self.record, Statistics.pooled(self._statistics))
        self.finished = True
