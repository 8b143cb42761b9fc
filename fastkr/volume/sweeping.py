"""One slice for each value of an option, from one analysis and with the smoothing held fixed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.geometry.line_integrals import Rows
from fastkr.geometry.missing import fill_missing
from fastkr.geometry.shifts import quickly_shifted
from fastkr.prep.alignment.step import Alignment
from fastkr.prep.pipeline.preparation import Preparation
from fastkr.prep.pipeline.source import Source
from fastkr.recipe.raw import RawRecipe

Sweep = Callable[[Source, RawRecipe, Sequence[float]], Iterator[np.ndarray]]


def _line_integrals(source: Source, recipe: RawRecipe) -> tuple[Rows, range]:
    return recipe.prepared(source.stored.read(recipe.stored_rows()), slice(None))


def centers(source: Source, recipe: RawRecipe, values: Sequence[float]) -> Iterator[np.ndarray]:
    """The data are moved to the plan's axis, so one plan serves. A sinc blurs no shift more than
    another."""
    job, (data, rows) = recipe.job(len(values)), _line_integrals(source, recipe)
    reconstructor, loops = recipe.build(job), Loops(job.backend, np.float32)
    known, width = np.isfinite(data.stack), data.stack.shape[2]
    filled = fill_missing(data.stack, known)
    for center in values:
        shift = ((recipe.center or 0) - center) / recipe.preparation.pixel_scale
        columns = np.clip(np.arange(width) - round(shift), 0, width - 1)
        moved = quickly_shifted(loops, filled.take(columns, 2), shift - round(shift))
        moved[~known.take(columns, 2)] = np.nan
        yield reconstructor.slab(Rows(moved, None), rows, recipe.slices)[0]


def sharpnesses(source: Source, recipe: RawRecipe, values: Sequence[float]) -> Iterator[np.ndarray]:
    data, rows = _line_integrals(source, recipe)
    for sharpness in values:
        own = replace(recipe, prior=recipe.prior.with_sharpness(sharpness))
        if not set(own.rows_needed(own.slices)) <= set(rows):
            data, rows = _line_integrals(source, own)
        yield own.build(own.job(1)).slab(data, rows, own.slices)[0]


def tilts(source: Source, recipe: RawRecipe, values: Sequence[float]) -> Iterator[np.ndarray]:
    """The steps before the turn are taken once."""
    whole, steps = recipe.preparation, recipe.preparation.steps
    place = next((i for i, step in enumerate(steps) if type(step) is Alignment), len(steps))
    before, (_, height, width) = replace(whole, steps=steps[:place]), whole.shape
    upright = Alignment(0, [(height - 1) / 2, recipe.geometry.center or 0], [], [], [height, width])
    turn = next((step for step in steps if type(step) is Alignment), upright)
    rests = [
        Preparation(before.shape, (replace(turn, degrees=tilt), *steps[place + 1 :]))
        for tilt in values
    ]
    rows, reconstructor = recipe.rows_needed(recipe.slices), recipe.build(recipe.job(len(values)))
    widest = max((rest.stored_rows(rows) for rest in rests), key=len)
    stored = source.stored.read(before.stored_rows(widest))
    slab = replace(stored, data=before.apply(stored, widest), rows=widest, flat=None, dark=None)
    for rest in rests:
        data = Rows(rest.apply(slab, rows).transpose(1, 0, 2), None)
        yield reconstructor.slab(data, rows, recipe.slices)[0]


SWEEPS: dict[str, Sweep] = {"center": centers, "sharpness": sharpnesses, "axis_tilt": tilts}
