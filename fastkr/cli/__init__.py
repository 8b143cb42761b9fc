"""The ``fastkr`` command."""

import gc
import importlib
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from fastkr.cli.console import Console
from fastkr.cli.start import importing_quickly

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
    with importing_quickly() if argv is None else nullcontext():
        from fastkr.cli.arguments import UsageError, parse

    console = Console()
    try:
        options = parse(argv)
        with console.listening(getattr(options, "quiet", False)), _stopping_cleanly():
            importlib.import_module(f"fastkr.cli.{options.command}").run(options, console)
    except UsageError as error:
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
def _stopping_cleanly() -> Iterator[None]:
    """A batch system's SIGTERM saves the progress, as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
