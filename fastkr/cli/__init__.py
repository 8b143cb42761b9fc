"""The ``fastkr`` command."""

import gc
import importlib
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from fastkr.cli.console import Console

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after ``fastkr``. By default the process's.

    Returns
    -------
    int
        The exit status: 0, 1 for a failure, 2 for bad usage, or 130 if interrupted.
    """
    console = Console()
    bad_usage: tuple[type[Exception], ...] = ()
    try:
        with _importing(), _uncollected() if argv is None else nullcontext():
            arguments = importlib.import_module("fastkr.cli.arguments")
            bad_usage = (importlib.import_module("fastkr.cli.flags").UsageError,)
            options = arguments.parse(argv)
            command = importlib.import_module(f"fastkr.cli.{options.command}")
        # A batch system's SIGTERM saves the progress, as Ctrl-C does.
        with (
            console.listening(getattr(options, "quiet", False), getattr(options, "verbose", False)),
            _handling(signal.SIGTERM, signal.default_int_handler),
        ):
            if options.unused:
                console.say(
                    f"settings: {options.command} has no use for {', '.join(options.unused)}"
                )
            command.run(options, console)
    except bad_usage as error:
        console.fail(error)
        return 2
    except KeyboardInterrupt as error:
        console.fail(error, "interrupted")
        return 130
    except Exception as error:
        if os.environ.get("FASTKR_TRACEBACK"):
            raise
        console.fail(error)
        return 1
    if argv is None:
        gc.freeze()  # the process is ending, and a last collection would take a tenth of a second
    return 0


@contextmanager
def _handling(number: int, handler: Callable[[int, Any], Any]) -> Iterator[None]:
    """Unless the process was told to ignore that signal, or this thread cannot hear it."""
    before = signal.getsignal(number)
    if threading.current_thread() is not threading.main_thread() or before is signal.SIG_IGN:
        yield
        return
    signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


@contextmanager
def _importing() -> Iterator[None]:
    """Ctrl-C waits for the end, since an interrupted import may hide it or raise anything."""
    heard: list[int] = []
    with _handling(signal.SIGINT, lambda number, _: heard.append(number)):
        yield
    if heard:
        raise KeyboardInterrupt


@contextmanager
def _uncollected() -> Iterator[None]:
    """Imports make many objects and free none, so the collector need never look at them."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
