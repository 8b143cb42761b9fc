"""One scan of a batch, and what is kept of it so that a later batch need not do it again."""

import argparse
import base64
import copy
import hashlib
import json
import logging
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from fastkr._version import __version__
from fastkr.cli import page
from fastkr.cli.console import explained
from fastkr.cli.inputs import open_scan, run_of
from fastkr.cli.settings import PATH_OPTIONS
from fastkr.io.output.target import middle_slice, read_record
from fastkr.prep.pipeline.stacks import block_means
from fastkr.volume.drafting import Progress
from fastkr.volume.origins import stamp_of
from fastkr.volume.run import reconstruct_volume

_PICTURE_SIDE = 320
_NO_BEARING = {"input", "output", "parser", "given", "unused", "settings", "overwrite", "watch"}
_NO_BEARING |= {"threads", "scheduler", "quiet", "verbose", "backend"}
_one_at_a_time = threading.Lock()  # the log and the warnings are the whole process's


@dataclass
class Outcome:
    scan: str
    output: str  # its name in the batch's folder
    state: str  # of the scan and of the options, when it was made
    done: bool = False
    error: str = ""
    center: float = np.nan
    noise: float = np.nan
    level: float = np.nan  # the middle slice's mean
    shape: list[int] = field(default_factory=list)  # of the scan
    corrections: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    picture: str = ""  # a PNG in base 64

    @property
    def name(self) -> str:
        return os.path.basename(self.scan)


class Ledger:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _file(self, stem: str) -> Path:
        return self.folder / ".fastkr-batch" / f"{stem}.json"

    def read(self, stem: str) -> Outcome | None:
        with suppress(OSError, ValueError, TypeError):
            return Outcome(**json.loads(self._file(stem).read_bytes()))
        return None

    def is_for(self, stem: str, scan: Path) -> bool:
        return (outcome := self.read(stem)) is not None and outcome.scan == str(scan)

    def write(self, stem: str, outcome: Outcome) -> None:
        (file := self._file(stem)).parent.mkdir(exist_ok=True)
        (draft := file.with_suffix(".new")).write_text(json.dumps(asdict(outcome)))
        draft.replace(file)


def fingerprint(path: Path) -> str:
    """It changes when anything in the file or the folder is written."""
    return stamp_of([path, *sorted(path.rglob("*"))])


@dataclass(frozen=True)
class Task:
    """Small enough to send to a worker, and with no path that depends on the working folder."""

    scan: Path
    stem: str
    options: argparse.Namespace
    ledger: Ledger
    state: str

    @classmethod
    def of(cls, scan: Path, stem: str, options: argparse.Namespace, ledger: Ledger) -> Self:
        own = copy.copy(options)
        del own.parser
        files = {
            name: Path(path)
            for name in PATH_OPTIONS
            if (path := getattr(own, name)) and os.path.exists(path)
        }
        vars(own).update({name: str(path.absolute()) for name, path in files.items()})
        asked = repr(sorted(item for item in vars(own).items() if item[0] not in _NO_BEARING))
        asked += __version__ + "".join(map(fingerprint, files.values()))
        return cls(
            scan,
            stem,
            own,
            ledger,
            f"{fingerprint(scan)} {hashlib.sha256(asked.encode(errors='replace')).hexdigest()}",
        )

    @property
    def output(self) -> str:
        ending = os.sep if self.options.format == "folder" else f".{self.options.format}"
        return f"{self.ledger.folder / self.stem}{ending}"

    def finished(self) -> Outcome | None:
        """If an earlier batch made this very volume, and it is still there."""
        outcome = self.ledger.read(self.stem)
        is_done = outcome and outcome.done and outcome.state == self.state
        return (
            outcome
            if is_done and os.path.exists(self.output) and not self.options.overwrite
            else None
        )


@contextmanager
def _kept_in(outcome: Outcome) -> Iterator[None]:
    """What the library says goes there, and is printed only when verbose."""

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            outcome.lines += record.getMessage().splitlines()

    def keep(message: Warning | str, *_: Any, **__: Any) -> None:
        outcome.warnings = list(dict.fromkeys([*outcome.warnings, str(message)]))

    logger = logging.getLogger("fastkr")
    with _one_at_a_time, warnings.catch_warnings(action="always", category=UserWarning):
        level, handlers, warnings.showwarning = logger.level, logger.handlers, keep
        logger.handlers = [Keeper(logging.INFO), *handlers * (level == logging.DEBUG)]
        logger.setLevel(min(level or logging.INFO, logging.INFO))
        try:
            yield
        finally:
            logger.handlers = handlers
            logger.setLevel(level)


def reconstructed(task: Task, progress: Progress, threads: int | None = None) -> Outcome:
    """A failure is an outcome too."""
    options, earlier = task.options, task.ledger.read(task.stem)
    outcome = Outcome(str(task.scan), Path(task.output).name, task.state)
    if earlier and earlier.state == task.state:  # a run that resumes does not look again
        outcome.warnings = earlier.warnings
    # A watched scan may have gone on growing after its volume was begun.
    regrown = options.watch and earlier and earlier.state.split()[0] != task.state.split()[0]
    overwrite = bool(options.overwrite or (regrown and task.ledger.is_for(task.stem, task.scan)))

    def report(stage: str, done: float) -> None:
        if stage == "planning" and not done:
            task.ledger.write(task.stem, outcome)
        progress(stage, min(done, 0.999))  # the batch has a line of its own for a scan's end

    try:
        with _kept_in(outcome), open_scan(options, task.scan) as scan:
            if options.watch and scan.growing:
                raise ValueError("it is still being written, and is taken again when it changes")
            outcome.shape = list(scan.shape)
            run: dict[str, Any] = {
                "threads": options.threads or threads,
                "overwrite": overwrite,
                "backend": options.backend,
                "progress": report,
            }
            reconstruct_volume(scan, task.output, resume=not overwrite, **run, **run_of(options))
        _sum_up(Path(task.output), outcome)
    except Exception as error:
        outcome.error = explained(error)
    with suppress(OSError):  # a worker may not reach the folder, which its error then tells
        task.ledger.write(task.stem, outcome)
    return outcome


def on_worker(task: Task) -> Outcome:
    from distributed import get_worker

    return reconstructed(task, lambda *_: None, get_worker().state.nthreads)


def _sum_up(output: Path, outcome: Outcome) -> None:
    record, image = read_record(output), middle_slice(output)
    recipe, factor = record["recipe"], -(-max(image.shape) // _PICTURE_SIDE)
    outcome.center, outcome.level = record["center"], float(image.mean())
    outcome.noise = recipe["prior"].get("noise") or np.nan
    outcome.corrections = [own["step"] for own in recipe["steps"] if own["step"] != "logarithm"]
    for _ in range(2):
        image = block_means(image, min(factor, image.shape[1])).T
    outcome.picture = base64.b64encode(page.png(image, *page.grey_range(image))).decode()
    outcome.done = True
