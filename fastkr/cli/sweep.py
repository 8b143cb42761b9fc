"""``fastkr sweep``."""

import argparse
import uuid
from dataclasses import replace
from typing import Any

import numpy as np

from fastkr._inputs import require_images_fit
from fastkr.backends.runtime.threads import thread_scope
from fastkr.cli import page
from fastkr.cli.arguments import SWEPT
from fastkr.cli.console import Console
from fastkr.cli.inputs import model_of, open_scan, output_of
from fastkr.cli.panels import contact_sheet
from fastkr.cli.side_files import SideFile, files_read
from fastkr.io.optional import require
from fastkr.io.output.journal import Origin
from fastkr.io.output.target import Output
from fastkr.options import Values
from fastkr.prep.pipeline.source import Source
from fastkr.recipe.raw import RawRecipe, analyse_raw, file_options
from fastkr.tuning.survey import Survey
from fastkr.volume.options import output_options
from fastkr.volume.record import run_record
from fastkr.volume.run import angles_of
from fastkr.volume.run_steps import describe
from fastkr.volume.series import Series
from fastkr.volume.slabs import chosen_rows
from fastkr.volume.sweeping import SWEEPS

_FOUND = {"center": "auto", "sharpness": 0.0, "axis_tilt": "auto"}  # leaves each to the data


def run(options: argparse.Namespace, console: Console) -> None:
    given, output = model_of(options), output_options(output_of(options))
    if len(swept := [name for name in SWEPT if isinstance(given[name], list)]) != 1:
        options.parser.error("give FROM:TO:STEP for one of --center, --sharpness and --axis-tilt")
    name, values = swept[0], given[swept[0]]
    for value in values[0], values[-1]:
        file_options({**given, name: value})
    require("matplotlib.figure", "the sweep's picture")
    with thread_scope(options.threads), open_scan(options) as scan:
        if name == "center" and not -0.5 <= min(values) <= max(values) <= max(scan.shape[1:]) - 0.5:
            raise ValueError(f"center must be in the columns 0 to {scan.shape[2] - 1}")
        rows = None if options.rows is None else chosen_rows(options.rows, scan.shape[1])
        inputs = files_read(scan, options)
        target = Output(options.output, inputs, False, options.overwrite)
        picture, series = SideFile("preview", options, inputs), Series(scan, angles_of(scan), None)
        for line in describe(scan):
            console.say(line)
        whole = analyse_raw(series.first, file_options({**given, name: _FOUND[name]}))
        row = _telling_row(series.first, whole, name) if rows is None else rows[len(rows) // 2]
        row = min(row, whole.preparation.stored_shape[1] - whole.preparation.pixel_scale)
        rows = range(max(row, 0), row + whole.preparation.pixel_scale)
        recipe = whole.for_rows(rows, output["region"])
        recipe = replace(recipe, slices=recipe.slices[:1])
        for line in (*whole.describe(), f"sweep: {len(values)} values, in row {rows.start}"):
            console.say(line)
        require_images_fit(shape := (len(values), *recipe.grid.shape[1:]), np.dtype(np.float32))
        images = np.empty(shape, np.float32)
        for index, image in enumerate(SWEEPS[name](series.first, recipe, values)):
            images[index] = image
            console.progress("reconstructing", (index + 1) / len(values))
        record = run_record(whole, series, rows, output, uuid.uuid4().hex[:16], "")
    favoured, marked = _favoured(name, values, record)
    del record["recipe"]
    record |= {"first_row": 0, "slices": len(values)}
    record["sweep"] = {"option": name, "values": values, "row": rows.start, "favoured": favoured}
    with target.drafting(shape, record) as draft:
        draft.add(draft.pen.store(0, images, Origin([], "")))
        draft.finish()
    label = name.replace("center", "centre").replace("_", " ")
    titles = [
        f"{i}: {label} {value:g}" + " (favoured)" * (i == marked) for i, value in enumerate(values)
    ]
    limits = page.grey_range(images[len(values) // 2 if marked is None else marked])
    picture.write(contact_sheet(images, titles, limits, marked, picture.mark))
    place = "outside the sweep" if marked is None else f"nearest to image {marked}"
    console.say(f"the data favour {label} {favoured:.6g}, which is {place}")
    console.say(f"wrote: {options.output}, {' × '.join(map(str, shape))}, and {picture.path}")


def _telling_row(source: Source, recipe: RawRecipe, name: str) -> int:
    """One that holds much of the object. A tilt shows most far from the middle row."""
    full = Survey(replace(source, preparation=recipe.preparation)).full_rows
    ends = full[[len(full) // 8, -1 - len(full) // 8]]
    far = ends[np.argmax(np.abs(ends - (recipe.rows - 1) / 2))]
    return (
        int(far if name == "axis_tilt" else full[len(full) // 2]) * recipe.preparation.pixel_scale
    )


def _favoured(name: str, values: list[float], record: Values) -> tuple[float, int | None]:
    """What the analysis found, and the nearest value if that is within a step of it."""
    found: Any = record.get(name)
    favoured = found if isinstance(found, float) else 0.0
    apart = np.abs(np.subtract(values, favoured))
    step = abs(values[1] - values[0]) if len(values) > 1 else 0.0
    return favoured, int(apart.argmin()) if apart.min() <= step else None
