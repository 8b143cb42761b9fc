"""Share a stack's slices among the threads, in batches that fill the lanes and fit in memory."""

from collections.abc import Callable
from typing import TypeVar

from fastkr._checks import free_memory
from fastkr.backends.runtime.threads import active_threads, check_interrupt, parallel_map
from fastkr.backends.runtime.workspace import recycling

Result = TypeVar("Result")

_BYTES_PER_THREAD = 5e8  # in hand at once: two threads share a batch at 2048 columns
_SURELY_FREE_BYTES = 1.5e8  # asking the system takes 2 ms
_HUGE_BATCH_BYTES = 2.2e9  # a batch that takes more is worth it only if it fills the lanes


def in_batches(
    work: Callable[[slice], Result], slices: int, batch: int, slice_bytes: float
) -> list[Result]:
    """A batch to each thread scales best. Large ones, and those left over, are shared instead."""
    if slices == 1:
        with recycling():
            return [work(slice(0, 1))]
    need = min(batch, slices) * slice_bytes
    threads = active_threads()
    room = _BYTES_PER_THREAD * threads if need * threads < _SURELY_FREE_BYTES else free_memory() / 2
    huge = batch * slice_bytes > _HUGE_BATCH_BYTES
    if need > room or slices <= (batch - 1 if huge else batch // 3):
        batch, need = 1, slice_bytes
    at_once = int(max(1, min(min(room, _BYTES_PER_THREAD * threads) // need, threads)))
    batches = [slice(first, first + batch) for first in range(0, slices, batch)]
    shared = len(batches) - len(batches) % at_once
    results, queue = {}, iter(range(shared))

    def take_batches(_: int) -> None:  # so that none waits for the slowest of a round
        for index in queue:
            check_interrupt()
            results[index] = work(batches[index])

    with recycling():
        parallel_map(take_batches, range(min(at_once, shared)))
        return [results[index] for index in range(shared)] + parallel_map(work, batches[shared:])
