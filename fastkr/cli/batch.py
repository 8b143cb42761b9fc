"""``fastkr batch``."""

import argparse
import glob
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from fastkr.cli.batch_scans import Ledger, Outcome, Task, fingerprint, on_worker, reconstructed
from fastkr.cli.batch_summary import Summary
from fastkr.cli.console import Console
from fastkr.cli.inputs import output_of, run_of
from fastkr.io.options import SCAN_OPTIONS
from fastkr.io.readers.table import READERS
from fastkr.recipe.raw import file_options
from fastkr.volume.options import OUTPUT_OPTIONS, output_options

if TYPE_CHECKING:
    from fastkr.volume.connection import Connection

_LONGEST_PAUSE = 1.0  # seconds between looks at what is watched


def run(options: argparse.Namespace, console: Console) -> None:
    _check(options)
    folder = Path(options.output).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    ledger, summary = Ledger(folder), Summary(folder)
    outcomes: dict[Path, Outcome] = {}
    with ExitStack() as stack:
        results = partial(_here, console)
        if options.scheduler:
            from fastkr.volume.connection import connection_to

            results = partial(_on_cluster, stack.enter_context(connection_to(options.scheduler)))
        for scans in _watched(options, folder, console) if options.watch else [_listed(options)]:
            for scan, outcome in results(_tasks(scans, options, ledger, outcomes)):
                outcomes[scan] = outcome
                _tell(
                    outcome, console, f"{len(outcomes)}" + f" of {len(scans)}" * (not options.watch)
                )
                summary.write(list(outcomes.values()))
    console.say(f"wrote: {summary.table} and {summary.page}")
    if failed := [outcome.name for outcome in outcomes.values() if outcome.error]:
        raise ValueError(
            f"{len(failed)} of {len(outcomes)} scans failed, of which {failed[0]} is the first"
        )


def _check(options: argparse.Namespace) -> None:
    """What would fail for every scan is refused once."""
    keywords, outputs = run_of(options), {option.name for option in OUTPUT_OPTIONS}
    if not options.recipe:
        file_options({k: v for k, v in keywords.items() if k not in (*outputs, "rows")})
        output_options(output_of(options))
    if options.watch is not None and options.watch <= 0:
        raise ValueError(f"--watch needs more than 0 seconds, not {options.watch:g}")


def _listed(options: argparse.Namespace) -> list[Path]:
    """Windows leaves patterns to the program."""
    found = (own for name in options.input for own in _matches(name) or [name])
    return list(dict.fromkeys(Path(os.path.abspath(name)) for name in found))


def _matches(pattern: str) -> list[str]:
    return [pattern] if os.path.lexists(pattern) else sorted(glob.glob(pattern))


def _watched(options: argparse.Namespace, folder: Path, console: Console) -> Iterator[list[Path]]:
    """The scans that have stopped changing, and any that have changed since they were taken."""
    for name in options.input:
        if not (os.path.isdir(name) or glob.has_magic(name)):
            raise ValueError(f"--watch takes folders of scans, or patterns in quotes, not {name}")
    console.say(f"watching: {', '.join(options.input)} (Ctrl-C ends it)")
    given = {
        os.path.abspath(own)
        for o in SCAN_OPTIONS
        if isinstance(own := getattr(options, o.name), str)
    }
    suffixes = tuple(suffix for reader in READERS.values() for suffix in reader.suffixes)
    seen: dict[Path, tuple[str, float]] = {}
    taken: dict[Path, str] = {}
    while True:
        ready = []
        for name in options.input:
            found = (
                sorted(Path(name).iterdir()) if os.path.isdir(name) else map(Path, _matches(name))
            )
            for path in (Path(os.path.abspath(own)) for own in found if own.name[0] != "."):
                is_scan = path.is_dir() or path.name.lower().endswith(suffixes)
                if not is_scan or str(path) in given or folder in (path, *path.parents):
                    continue
                state, now = fingerprint(path), time.monotonic()
                if seen.get(path, ("", 0))[0] != state:
                    seen[path] = state, now
                elif now - seen[path][1] >= options.watch and taken.get(path) != state:
                    taken[path] = state
                    ready.append(path)
        yield ready
        console.doing(None)
        time.sleep(min(options.watch / 2, _LONGEST_PAUSE))


def _tasks(
    scans: list[Path], options: argparse.Namespace, ledger: Ledger, earlier: Iterable[Path]
) -> list[Task]:
    """Scans of one name, such as each visit's scan.h5, take their folders' names too."""
    everything = list(dict.fromkeys([*earlier, *scans]))
    stems = [path.name if path.is_dir() else path.stem for path in everything]
    tasks = []
    for path, stem in zip(everything, stems, strict=True):
        twins = [other for other, own in zip(everything, stems, strict=True) if own == stem]
        if len(twins) > 1 and not ledger.is_for(stem, path):
            stem = "_".join(path.relative_to(os.path.commonpath(twins)).parts).replace(".", "_")
        if path in scans:
            tasks.append(Task.of(path, stem, options, ledger))
    return tasks


def _here(console: Console, tasks: list[Task]) -> Iterator[tuple[Path, Outcome]]:
    for task in tasks:
        console.doing(f"analysing {task.scan.name}")
        yield task.scan, task.finished() or reconstructed(task, console.progress)


def _on_cluster(connection: "Connection", tasks: list[Task]) -> Iterator[tuple[Path, Outcome]]:
    left = []
    for task in tasks:
        if outcome := task.finished():
            yield task.scan, outcome
        else:
            left.append(task)
    start = partial(connection.submit, on_worker)
    with closing(connection.results(start, left, lambda: connection.slots + 1)) as results:
        yield from ((task.scan, outcome) for task, outcome in results)


def _tell(outcome: Outcome, console: Console, count: str) -> None:
    for warning in outcome.warnings:
        console.complain(f"warning: {outcome.name}: {warning}")
    if outcome.error:
        console.complain(f"error: {outcome.name}: {outcome.error}")
    else:
        corrected = f"; corrected for {', '.join(outcome.corrections)}" * bool(outcome.corrections)
        console.say(f"{count}: {outcome.name}: centre {outcome.center:.2f}{corrected}")
