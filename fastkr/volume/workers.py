"""Where slabs are reconstructed: in this process, or on a Dask cluster.

Either way this process reads and writes, so workers need no access to the files.
"""

import logging
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkr._checks import free_memory, instance_of
from fastkr._inputs import MissingRaysWarning
from fastkr.backends.threads import active_threads, thread_scope
from fastkr.io.optional import require
from fastkr.prep.step import Slab
from fastkr.priors.base import Reconstructor
from fastkr.volume.task import Task

Results = Generator[tuple[np.ndarray, int], None, None]
_CONNECT_SECONDS = 10
_log = logging.getLogger("fastkr")


class ThisProcess:
    def __init__(self) -> None:
        self.threads = active_threads()  # that share a slab

    def results(
        self, task: Task, slabs: Iterable[tuple[Slab, slice]], planning: Callable[[float], object]
    ) -> Results:
        reconstructor = task.build(planning)
        for slab, part in slabs:
            yield task.apply(reconstructor, slab, part)


@dataclass(frozen=True)
class _Parcel:
    """Opaque to Dask, which would otherwise search and hash the arguments."""

    run: str
    task: Task
    slab: Slab
    part: slice
    threads: int


_built: dict[str, Reconstructor] = {}  # in a worker, by run
_building = threading.Lock()


def _on_worker(parcel: _Parcel) -> tuple[np.ndarray, int]:
    from distributed import get_worker

    with _building:
        if parcel.run not in _built:
            warnings.filterwarnings("ignore", category=MissingRaysWarning)
            while len(_built) > 1:  # left by runs that were killed
                del _built[next(iter(_built))]
            # The worker's other threads wait for this, so it may use their cores.
            with thread_scope(max(parcel.threads, get_worker().state.nthreads)):
                _built[parcel.run] = parcel.task.build()
        reconstructor = _built[parcel.run]
    with thread_scope(parcel.threads):
        return parcel.task.apply(reconstructor, parcel.slab, parcel.part)


def _forget(run: str) -> None:
    _built.pop(run, None)


class Cluster:
    def __init__(self, client: Any, threads: int | None) -> None:
        self.client, self.threads = client, threads or 1

    def results(
        self, task: Task, slabs: Iterable[tuple[Slab, slice]], planning: Callable[[float], object]
    ) -> Results:
        """In the slabs' order. The scheduler holds each task, and reruns those of a lost worker."""
        import dask
        from distributed import KilledWorker

        run = uuid.uuid4().hex
        waiting: deque[Any] = deque()
        if not self.client.nthreads():
            _log.info("cluster: waiting for workers")
        try:
            for slab, part in slabs:
                parcel = _Parcel(run, task, slab, part, self.threads)
                with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
                    waiting.append(self.client.submit(_on_worker, parcel, pure=False))
                while len(waiting) >= self._most_waiting(slab):
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        except KilledWorker as error:
            raise OSError("a slab killed several workers: do they have enough memory?") from error
        finally:
            with suppress(Exception):  # the cluster itself may be what failed
                self.client.cancel(list(waiting))
                self.client.run(_forget, run, wait=True, on_error="ignore")

    def _most_waiting(self, slab: Slab) -> int:
        """Two for each of the cluster's threads, as far as memory here allows."""
        slots = 2 * sum(self.client.nthreads().values())
        return int(max(2, min(slots, free_memory() / (4 * slab.data.nbytes))))


@contextmanager
def workers_at(scheduler: Any, threads: int | None) -> Iterator[ThisProcess | Cluster]:
    """For None, an address or a ``distributed.Client``, which is left open."""
    if scheduler is None:
        yield ThisProcess()
        return
    client_type = require("distributed", "a scheduler").Client
    instance_of(scheduler, "scheduler", (str, client_type), "an address or a distributed.Client")
    if not isinstance(scheduler, str):
        yield Cluster(scheduler, threads)
        return
    try:
        client = client_type(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler}: {error}") from error
    with client:
        yield Cluster(client, threads)
