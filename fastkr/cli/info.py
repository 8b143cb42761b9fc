"""``fastkr info``."""

import argparse
import logging
import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastkr._checks import size_in_words
from fastkr.backends.runtime.threads import active_threads, thread_scope
from fastkr.cli.arguments import parser_of
from fastkr.cli.console import Console
from fastkr.cli.inputs import model_of, open_scan, output_of
from fastkr.cli.settings import template
from fastkr.io.angles.lists import LIST_SUFFIXES, read_angles
from fastkr.io.scan import Scan
from fastkr.io.scanners.table import reader_of
from fastkr.options import Values
from fastkr.prep.analysis import without_guesses
from fastkr.prep.pipeline.table import checked_shape
from fastkr.recipe.raw import RawRecipe, analyse_raw, file_options
from fastkr.volume.options import output_options
from fastkr.volume.run_steps import describe
from fastkr.volume.series import Series
from fastkr.volume.slabs import chosen_rows, sharing


def run(options: argparse.Namespace, console: Console) -> None:
    path = Path(options.input)
    if path.suffix.lower() in LIST_SUFFIXES and path.is_file() and not reader_of(path):
        degrees = np.degrees(read_angles(path))
        console.say(f"a list of {len(degrees)} angles\n{_describe_angles(degrees)}")
        return
    asked, output = file_options(model_of(options)), output_options(output_of(options))
    if (settings := options.write_settings) and os.path.lexists(settings):
        raise FileExistsError(f"{settings} exists, and is never replaced: choose another name")
    found: dict[str, Any] = {}
    with thread_scope(options.threads), open_scan(options) as scan:
        rows = chosen_rows(options.rows, scan.shape[1])
        for line in list(_findings(scan, rows, asked, output, found)):  # all, or only the error
            console.say(line)
    if settings:
        with open(settings, "x", encoding="utf-8", errors="backslashreplace") as file:
            file.write(template(options, parser_of("reconstruct"), found))
        console.say(f"wrote: {settings}")


def _findings(
    scan: Scan, rows: range, asked: Values, output: Values, found: dict[str, Any]
) -> Iterator[str]:
    """`found` gains the options that the scan decides."""
    views, _, columns = scan.shape
    checked_shape((views, rows.stop - rows.start, columns), asked)
    yield from describe(scan)
    if scan.pixel_size:
        yield f"pixel size: {scan.pixel_size:g} {scan.pixel_unit}".strip()
    guessed = scan.angles is None
    if (angles := scan.angles) is None:
        yield (
            "angles: none; give --angles or --angle-range. What follows is for an even half turn, "
            "and the data are not checked"
        )
        angles = np.arange(views) * np.pi / views
        if asked["center"] == "auto":
            asked = {**asked, "center": (columns - 1) / 2}
        # What is judged by the angles cannot be found from made-up ones.
        asked = {**without_guesses(asked), "mask_shaded": False}
    else:
        yield _describe_angles(np.degrees(angles))
    series = Series(scan, angles, output["series"])
    source = series.first
    yield from series.describe()
    try:
        with warnings.catch_warnings(action="ignore" if guessed else None):
            recipe = analyse_raw(source, asked)
        yield from (line for line in recipe.describe() if not (guessed and "centre:" in line))
        decided = ("values",) if guessed else ("center", "values", "axis_tilt")
        found |= {name: recipe.summary().get(name) for name in decided}
        sample = replace(source, preparation=recipe.preparation).sample()
        if missing := np.isnan(sample).mean():
            yield f"missing: {missing:.2%} of the rays in {sample.shape[1]} sampled rows"
        yield from _needs(series, recipe.for_rows(rows, output["region"]), output["dtype"])
    except MemoryError as error:
        yield f"memory: {error}"


def _describe_angles(degrees: np.ndarray) -> str:
    line = f"range: {degrees.min():g}° to {degrees.max():g}°"
    if len(degrees) < 2:
        return line
    steps = np.diff(np.sort(degrees))
    if np.ptp(steps) <= 0.1 * steps.mean():
        return f"{line}, in steps of {steps.mean():.4g}°"
    return f"{line}, in steps from {steps.min():.3g}° to {steps.max():.3g}°"


def _needs(series: Series, recipe: RawRecipe, dtype: str) -> Iterator[str]:
    stored, count = series.first.stored, len(recipe.slices)
    shape = *series.shape, count, *recipe.grid.shape[1:]
    size = size_in_words(math.prod(shape) * np.dtype(dtype).itemsize)
    yield f"volume: {' × '.join(map(str, shape))}, {size}"
    plan = recipe.prior.estimate(recipe.job(count))
    _, slices, slabs, scratch = sharing(stored, recipe, active_threads())
    if logging.getLogger("fastkr").isEnabledFor(logging.DEBUG):
        yield f"solver: {plan.solver}"
    yield (
        f"memory: about {size_in_words(plan.memory + slabs)}, "
        f"of which {size_in_words(slabs)} is for the data, in slabs of {slices} slices"
    )
    if scratch:
        yield f"scratch: {size_in_words(scratch)} beside the output, since memory is short"
