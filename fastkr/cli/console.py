"""What the command prints. Findings go to standard output, and trouble to standard error.

This loads nothing heavy, so that it can tell of Ctrl-C during the other imports.
"""

import logging
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

_BAR_WIDTH = 24
_SILENT_SECONDS = 1.5  # after which the work in hand is named again
_REDRAW_SECONDS = 0.1
_EXPECTED = (ValueError, TypeError, OSError, MemoryError, ImportError)


def _print(text: str, stream: TextIO | None, end: str = "\n") -> None:
    """A stream that is closed, full or no longer read must not stop the work."""
    if stream is None or stream.closed:
        return
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), end=end, file=stream, flush=True)
    except OSError as error:
        # Or Python would try what is left again when it exits, and fail.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if stream is not sys.stderr and not isinstance(error, BrokenPipeError):
            _print(f"fastkr: warning: standard output is lost: {error.strerror}", sys.stderr)


def _is_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}".removeprefix("0:")


def explained(error: BaseException, cause: str | None = None) -> str:
    if cause is None:
        cause = str(error) or type(error).__name__
        if isinstance(error, OSError) and error.strerror:
            cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        elif isinstance(error, MemoryError) and " is free" not in cause:  # not foreseen
            from fastkr._checks import free_memory, size_in_words

            left = size_in_words(free_memory())
            cause = f"out of memory ({cause}), with {left} left: allow more, or give --bin"
        elif not isinstance(error, _EXPECTED):
            cause = f"{type(error).__name__}: {error} (set FASTKR_TRACEBACK=1 to see where)"
    return "; ".join([cause, *getattr(error, "__notes__", ())])


class Console(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._quiet = False
        self._warned: set[str] = set()
        self._starts: dict[str, tuple[float, float]] = {}  # each stage's first time and fraction
        self._began = self._shown_at = time.monotonic()
        self._work: tuple[str, float | None] | None = "working", None  # and its fraction done
        self._printing = threading.RLock()
        self._drawn = 0  # the length of the bar that is on the terminal

    @contextmanager
    def listening(self, quiet: bool, verbose: bool = False) -> Iterator[None]:
        """Print the library's log and its warnings."""
        self._quiet = quiet
        logger = logging.getLogger("fastkr")
        level = logger.level
        logger.setLevel(logging.DEBUG if verbose else logging.INFO)
        logger.addHandler(self)
        try:
            with warnings.catch_warnings(), self._never_silent():
                for category in (UserWarning, RuntimeWarning):
                    warnings.simplefilter("always", category)
                warnings.showwarning = self._warn
                yield
        finally:
            self._erase()
            logger.removeHandler(self)
            logger.setLevel(level)

    def emit(self, record: logging.LogRecord) -> None:
        self.say(record.getMessage())

    def say(self, line: str) -> None:
        if not self._quiet:
            self._line(line, sys.stdout)

    def _line(self, text: str, stream: TextIO | None) -> None:
        with self._printing:
            self._erase()
            _print(text, stream)
            self._shown_at = time.monotonic()

    def _warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in self._warned:
            self._warned.add(str(message))
            self.complain(f"warning: {message}")

    def fail(self, error: BaseException, cause: str | None = None) -> None:
        self.complain(f"error: {explained(error, cause)}")

    def complain(self, text: str) -> None:
        self._line(" ".join(f"fastkr: {text}".split()), sys.stderr)

    def doing(self, work: str | None) -> None:
        """Name another job, or with None say that the command only waits."""
        self._starts.clear()
        self._work = None if work is None else (work, None)

    def progress(self, stage: str, fraction: float) -> None:
        self._starts.setdefault(stage, (now := time.monotonic(), fraction))
        self._work = stage, fraction
        if fraction == 1 and stage == "reconstructing":
            self.say(self._state(stage, fraction))
            self._work = "finishing", None
        elif _is_terminal() and now > self._shown_at + _REDRAW_SECONDS:
            self._show()

    def _state(self, work: str, fraction: float | None) -> str:
        now = time.monotonic()
        if fraction is None:
            return f"{work}, {_clock(now - self._began)} gone"
        line = (
            f"{work} [{'#' * int(_BAR_WIDTH * fraction):.<{_BAR_WIDTH}}] {int(100 * fraction):3}%"
        )
        started, initial = self._starts.get(work, (now, fraction))
        if fraction > initial:
            left = (now - started) * (1 - fraction) / (fraction - initial)
            line += f", {_clock(now - started)} gone, {_clock(left)} left"
        return line

    def _show(self) -> None:
        with self._printing:
            if self._quiet or (work := self._work) is None:
                return
            if not _is_terminal():
                return self.say(self._state(*work))
            _print(f"\r{(line := self._state(*work)):{self._drawn}}", sys.stderr, end="")
            self._drawn, self._shown_at = len(line), time.monotonic()

    @contextmanager
    def _never_silent(self) -> Iterator[None]:
        ended = threading.Event()

        def watch() -> None:
            while not ended.wait(_REDRAW_SECONDS):
                if time.monotonic() > self._shown_at + _SILENT_SECONDS:
                    self._show()

        watcher = threading.Thread(target=watch, name="fastkr-progress", daemon=True)
        with suppress(RuntimeError):  # the process may be allowed no more threads
            watcher.start()
        try:
            yield
        finally:
            ended.set()
            with self._printing:
                self._work = None

    def _erase(self) -> None:
        if self._drawn:
            _print(f"\r{'':{self._drawn}}\r", sys.stderr, end="")
            self._drawn = 0
