"""A connection to a Dask cluster that checks its machines, and never waits in silence."""

import asyncio
import concurrent.futures
import importlib
import logging
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

from fastkr._checks import instance_of
from fastkr._version import __version__
from fastkr.io.optional import require

Item = TypeVar("Item")
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.5
_CLEARING_SECONDS = 0.2  # by then the request is on its way, and its answer does not matter
_log = logging.getLogger("fastkr")


class Connection:
    def __init__(self, client: Any) -> None:
        self.client, self.address = client, client.scheduler.address
        self.slots = 0  # the threads of all workers
        self._checked: set[str] = set()

    def check(self) -> None:
        """Of the scheduler, which unpickles every task, and of the workers that it has so far."""
        self._require_fastkr("scheduler", self.address, self.client.run_on_scheduler(_probe()))
        self._look()

    def _require_fastkr(self, role: str, address: str, found: str | ImportError) -> None:
        if found != __version__:
            has = f"has fastkr {found}" if isinstance(found, str) else f"lacks fastkr ({found})"
            raise ImportError(
                f"the Dask {role} at {address} {has}: install fastkr {__version__} for the "
                "scheduler and every worker"
            )

    def _look(self) -> None:
        """Count the workers, and check those that are new."""
        threads = self.client.nthreads()
        if new := sorted(set(threads) - self._checked):
            # One that has just been lost gives an error of the connection, and no more is asked.
            for address, found in self.client.run(_probe(), workers=new, on_error="return").items():
                if isinstance(found, str | ImportError):
                    self._require_fastkr("worker", address, found)
            self._checked.update(new)
        self.slots = sum(threads.values())

    def _wait_for_a_worker(self, waiting: Callable[[], object]) -> None:
        self._look()
        if not self.slots:
            _log.info("cluster: waiting for workers, since %s has none", self.address)
            while not self.slots:
                waiting()
                time.sleep(_POLL_SECONDS)
                self._look()
            _log.info("cluster: a worker has joined")

    def _soon(self, call: Callable[[], Any]) -> concurrent.futures.Future[Any]:
        """Start one of the client's calls in its own event loop, where it returns an awaitable."""

        async def awaited() -> Any:
            return await call()

        return asyncio.run_coroutine_threadsafe(awaited(), self.client.loop.asyncio_loop)

    def _result(self, future: Any, waiting: Callable[[], object]) -> Any:
        # A finished task's result can still be lost with its worker, so the fetch is watched too.
        fetch = self._soon(future.result)
        try:
            while not concurrent.futures.wait([fetch], _POLL_SECONDS).done:
                self._wait_for_a_worker(waiting)
            return fetch.result()
        finally:
            fetch.cancel()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        import dask

        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self.client.submit(function, *arguments, pure=False)

    def results(
        self,
        start: Callable[[Item], Any],
        items: Iterable[Item],
        most: Callable[[], int],
        waiting: Callable[[], object] = lambda: None,
    ) -> Generator[tuple[Item, Any], None, None]:
        """Each item and the result of the task that `start` submits for it, `most` at a time.

        The scheduler reruns the tasks of a lost worker. `waiting` is called while there is none.
        """
        running: deque[tuple[Item, Any]] = deque()

        def oldest() -> tuple[Item, Any]:
            result = self._result(running[0][1], waiting)
            return running.popleft()[0], result

        try:
            with self.explaining():
                for item in items:
                    self._wait_for_a_worker(waiting)
                    running.append((item, start(item)))
                    while len(running) >= max(2, most()):
                        yield oldest()
                while running:
                    yield oldest()
        finally:
            if futures := [future for _, future in running]:
                self._briefly(lambda: self.client.cancel(futures))

    def tell_workers(self, function: Callable[..., object], *arguments: Any) -> None:
        self._briefly(lambda: self.client.run(function, *arguments, on_error="ignore"))

    def _briefly(self, call: Callable[[], Any]) -> None:
        """Clearing up must not hold up Ctrl-C, and the cluster itself may be what failed."""
        with suppress(Exception):
            self._soon(call).result(_CLEARING_SECONDS)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker as error:
            raise OSError(
                "a slab killed several Dask workers: do they have enough memory, and fastkr?"
            ) from error
        except Exception as error:
            from distributed.comm import CommClosedError

            lost = isinstance(error, CommClosedError | concurrent.futures.CancelledError)
            if lost or self.client.status != "running":
                raise ConnectionError(f"the Dask scheduler at {self.address} was lost") from error
            raise


def _probe() -> Callable[[], str | ImportError]:
    def version() -> str | ImportError:
        """Local, so that it is sent whole and can run where there is no fastkr."""
        try:
            found = importlib.import_module("fastkr").__version__
            if found == wanted:
                importlib.import_module("fastkr.volume.remote")  # and with it all that it needs
        except Exception as error:
            return ImportError(str(error))
        return found

    wanted = __version__
    return version


def _close(client: Any) -> None:
    """A client that has lost its scheduler logs a traceback as it closes, and the loss is told."""
    logger, lost = logging.getLogger("distributed.client"), client.status != "running"

    def unless_lost(_: logging.LogRecord) -> bool:
        return not lost

    logger.addFilter(unless_lost)
    try:
        client.close()
    finally:
        logger.removeFilter(unless_lost)


@contextmanager
def connection_to(scheduler: Any) -> Iterator[Connection]:
    """For an address, or a ``distributed.Client``, which is left open."""
    client_type = require("distributed", "a scheduler").Client
    instance_of(scheduler, "scheduler", (str, client_type), "an address or a distributed.Client")
    with ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            try:
                client = client_type(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise ConnectionError(
                    f"no Dask scheduler answers at {scheduler}: {error}"
                ) from error
            stack.callback(_close, client)
        elif client.status != "running":
            raise ConnectionError(f"the Dask client is {client.status}")
        connection = Connection(client)
        with connection.explaining():
            connection.check()
        yield connection
