"""``--report``: what went into a run and what came out, on one page."""

import json
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from fastkr.cli import page, viewer
from fastkr.cli.reporting.axis import axis_plots
from fastkr.cli.reporting.corrections import corrections_section
from fastkr.cli.reporting.cuts import cuts_of, scale_of, volume_section
from fastkr.cli.reporting.data import data_section
from fastkr.io.output.target import opened_volume
from fastkr.io.scan import Scan
from fastkr.prep.judging.consistency import examine
from fastkr.prep.pipeline.source import Source
from fastkr.recipe.raw import RawRecipe
from fastkr.tuning.survey import Survey
from fastkr.volume.replay import Replay
from fastkr.volume.series import Series

_log = logging.getLogger("fastkr")


class Transcript(logging.Handler):
    """What a run says, kept as it is printed."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines += record.getMessage().splitlines()

    @contextmanager
    def listening(self) -> Iterator[None]:
        show, logger = warnings.showwarning, logging.getLogger("fastkr")

        def keep(message: Warning | str, *rest: Any, **named: Any) -> None:
            self.warnings.append(str(message))
            show(message, *rest, **named)

        logger.addHandler(self)
        try:
            with warnings.catch_warnings():
                warnings.showwarning = keep
                yield
        finally:
            logger.removeHandler(self)


def _axis_section(source: Source, recipe: RawRecipe) -> tuple[str, str | None]:
    """And what to warn of, since a run that was resumed or replayed has not looked."""
    if not recipe.geometry.has_parallel_views:
        return page.note("It is examined only for parallel beams."), None
    found = examine(source, Survey(source).sample, source.angles, None, recipe.options["align"])
    misfit = page.note(
        f"Views that are held out keep a misfit of {found.verdict.misfit**2:.3f} beyond their "
        "noise. A sound scan gives about 0, and unrelated views 1 or more."
    )
    return page.figures(axis_plots(source, recipe.center)) + misfit, found.problem


def report(
    scan: Scan,
    output: Path,
    record: dict[str, Any],
    transcript: Transcript,
    say: Callable[[str], None],
) -> bytes:
    """The page for a finished run. `say` is told of the work in hand."""
    said, lines = list(transcript.warnings), list(transcript.lines)
    replay = Replay(record)
    source = Series(scan, replay.angles(scan), record.get("series")).first
    rows = range(scan.shape[1])[replay.rows]
    recipe = replay.recipe(source).for_rows(rows, record.get("region"))
    source = replace(source, preparation=recipe.preparation)
    with opened_volume(output) as slices:
        cuts = cuts_of(slices.read, len(recipe.slices), say)
    say("drawing the cuts")
    volume, index = volume_section(cuts, recipe, record), cuts.place[0]
    say("the residual")
    data = data_section(source, recipe, index, cuts.images[0])
    corrections = corrections_section(source, recipe, index, scale_of(record), say)
    say("examining the axis")
    axis, problem = _axis_section(source, recipe)
    summary = {name: value for name, value in record.items() if name != "recipe"}
    sections = {
        "Warnings": page.listed(list(dict.fromkeys(filter(None, [*said, problem]))), alarming=True),
        "The volume": volume,
        "The data": data,
        "The axis": axis,
        "The corrections": corrections,
        "What the run printed": page.listed(lines),
        "The record": page.table({k: v for k, v in summary.items() if v is not None})
        + page.folded("The recipe", json.dumps(record["recipe"], ensure_ascii=False)),
    }
    return page.page(f"fastkr: {scan.path.name} to {output.name}", sections, viewer.script())
