"""``fastkr compare``."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from fastkr._inputs import MissingRaysWarning
from fastkr.backends.runtime.threads import thread_scope
from fastkr.cli import page
from fastkr.cli.console import Console
from fastkr.cli.held_out import Errors, HeldOut, split_views
from fastkr.cli.inputs import model_of, open_scan
from fastkr.cli.panels import side_by_side
from fastkr.cli.trials import HEADING, Trial, methods, prior_settings
from fastkr.geometry.beam import checked_beam, with_views
from fastkr.io.optional import require
from fastkr.io.output.protection import protect_inputs
from fastkr.io.scan import Scan
from fastkr.options import Values
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.table import checked_shape
from fastkr.priors.base import LEAST_COUPLED_ROWS
from fastkr.priors.smooth import Smooth
from fastkr.priors.table import prior_options
from fastkr.recipe.raw import RawRecipe, analyse_raw, couples_rows, file_options
from fastkr.tuning.survey import Survey
from fastkr.volume.run import angles_of, describe
from fastkr.volume.slabs import chosen_rows

_PANEL_DOTS, _ENLARGEMENT = 400, 4


def run(options: argparse.Namespace, console: Console) -> None:
    given, path = model_of(options), Path(options.output)
    prior_settings(given, bool(given["couple_rows"]))  # refuse bad options before any work
    foreign = {option.name for option in prior_options() if option not in Smooth.options}
    asked = file_options({name: value for name, value in given.items() if name not in foreign})
    require("matplotlib.figure", "the comparison's picture")
    with thread_scope(options.threads), open_scan(options) as scan:
        _check_picture(path, scan, options.overwrite)
        angles = angles_of(scan)
        kept, held = split_views(angles, options.every)
        recipe, slices, stack = _prepared(scan, options.rows, asked)
        steps = filter(None, (step.describe() for step in recipe.preparation.steps))
        for line in (*describe(scan), *steps, f"centre: {recipe.center:.2f}"):
            console.say(line)
        console.say(
            f"slices {slices.start}:{slices.stop} are made from {len(kept)} views, "
            f"and judged by the other {len(held)}"
        )
        tuned = checked_beam(recipe.geometry, "a comparison")
        geometry = with_views(tuned, angles[kept])
        if truncated := tuned.domain.object_radius is not None:
            console.say("the object is wider than the field, so only its detail is judged")
        judge = HeldOut(stack[held], with_views(tuned, angles[held]), truncated)
        priors = prior_settings(given, couples_rows(asked, len(slices)))
        console.say(f"\n{HEADING}{'RMS error':>12}{'weighted':>12}")
        results = []
        with warnings.catch_warnings(action="ignore", category=MissingRaysWarning):
            for method in methods(priors):
                trial = method(stack[kept], geometry)
                errors = judge.errors(trial.volume)
                # Some of the views may be uneven where all are even, and need a slower solver.
                timed = method(stack, with_views(geometry, angles))
                console.say(f"{timed.line()}{errors.rms:#12.4g}{errors.weighted:#12.4g}")
                middle = trial.volume[[len(slices) // 2]]
                results.append((trial._replace(volume=middle), errors))
    console.say("\nTimes are for all the views. Both errors include the held-out views' noise.")
    picture = _picture(results)
    with path.open("wb" if options.overwrite else "xb") as file:
        file.write(picture)
    console.say(f"wrote: {path}")


def _check_picture(path: Path, scan: Scan, overwrite: bool) -> None:
    if path.suffix.lower() != ".png":
        raise ValueError(f"--output must end in .png, not {path}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the picture's folder {path.parent} does not exist")
    protect_inputs(scan.inputs, path)
    if path.is_dir():
        raise FileExistsError(f"{path} is a folder, so it cannot be the picture")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists: give --overwrite to replace it")


def _prepared(scan: Scan, rows: slice | None, asked: Values) -> tuple[RawRecipe, range, np.ndarray]:
    """The line integrals that a run would see: of these rows, or of some amid the object."""
    chosen = chosen_rows(rows, scan.shape[1])
    checked_shape((scan.shape[0], len(chosen), scan.shape[2]), asked)
    source = Source.of(scan, angles_of(scan))
    recipe = analyse_raw(source, {**asked, "couple_rows": False}).for_rows(chosen)
    source, slices = replace(source, preparation=recipe.preparation), recipe.slices
    if rows is None and len(slices) > LEAST_COUPLED_ROWS:
        full = Survey(source).full_rows
        middle = int(full[len(full) // 2]) if len(full) else len(slices) // 2
        first = np.clip(middle - LEAST_COUPLED_ROWS // 2, 0, len(slices) - LEAST_COUPLED_ROWS)
        slices = slices[first : first + LEAST_COUPLED_ROWS]
    return recipe, slices, source.bands([slices])[0]


def _picture(results: list[tuple[Trial, Errors]]) -> bytes:
    """Ramp FBP, the best of the other filters and every prior, whole and enlarged."""
    ramp, *others = (result for result in results if result[0].is_fbp)
    ours = [result for result in results if not result[0].is_fbp]
    best = min(others, key=lambda result: result[1].weighted)
    plainest = ours[-1][0].volume[0]
    detail = _busiest_square(plainest)
    columns = {
        f"{trial.name}\nweighted error {errors.weighted:#.4g}": (
            trial.volume[0],
            trial.volume[0][detail],
        )
        for trial, errors in (ramp, best, *ours)
    }
    return side_by_side(columns, page.grey_range(ours[0][0].volume[0]), _PANEL_DOTS)


def _busiest_square(image: np.ndarray) -> tuple[slice, slice]:
    side = max(len(image) // _ENLARGEMENT, 1)
    edges = np.hypot(*np.gradient(image))
    starts = range(0, len(image) - side + 1, max(side // 4, 1))
    squares = (np.s_[y : y + side, x : x + side] for y in starts for x in starts)
    return max(squares, key=lambda square: edges[square].sum())
