"""One slice and its sinogram, before and after each correction."""

import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from fastkr.api.filtered import fbp
from fastkr.cli import page
from fastkr.cli.reporting.data import sinogram_of
from fastkr.cli.viewer import Pane, Scale, viewer
from fastkr.geometry.beam import checked_beam
from fastkr.prep.detector.logarithm import Logarithm
from fastkr.prep.pipeline.passes import Pass
from fastkr.prep.pipeline.source import Source, Transposing
from fastkr.recipe.raw import RawRecipe

_CROP = 400  # pixels: about as many as a pane shows one for one
_SHEET = 0.5  # the height of a sinogram's picture over its width


def is_correction(step: Pass) -> bool:
    """The other steps only say how to read the scan, and no slice can be made without them."""
    return not isinstance(step, Logarithm | Transposing) and step.pixel_scale == 1


def stages(source: Source) -> Iterator[Source]:
    """The scan with no correction, and then with one more at a time."""
    steps, stored = source.preparation.steps, copy.copy(source.stored)
    stored.references = stored.scan.flat, stored.scan.dark
    for done in [-1, *(place for place, step in enumerate(steps) if is_correction(step))]:
        if done >= 0 and (references := steps[done].references(stored.scan)) is not None:
            stored = copy.copy(stored)
            stored.references = references
        kept = tuple(s for place, s in enumerate(steps) if place <= done or not is_correction(s))
        yield Source(stored, replace(source.preparation, steps=kept), source.angles)


def _most_changed(change: np.ndarray) -> tuple[slice, slice]:
    sides = [min(side, _CROP) for side in change.shape]
    # A smaller window than the crop, so that a local change comes to lie in the middle.
    energy = ndimage.uniform_filter(change**2, _CROP // 2, mode="constant")
    peak = np.unravel_index(np.argmax(energy), energy.shape)
    down, right = np.clip(np.subtract(peak, _CROP // 2), 0, np.subtract(change.shape, sides))
    return slice(down, down + sides[0]), slice(right, right + sides[1])


def compared(
    before: np.ndarray, after: np.ndarray, what: str, axes: tuple[str, str], shape: float | None
) -> list[Pane]:
    change = after - before
    lost = np.isnan(after) != np.isnan(before)
    part = _most_changed(np.where(lost, 1, np.nan_to_num(change)))
    sizes = np.abs(change[part])
    reach = page.grey_range(sizes[sizes > 0])[1] or 1.0
    where = "" if sizes.shape == change.shape else ", where it changes most"
    placing = Pane(before, "", axes, shape, first=(part[0].start, part[1].start))
    return [
        placing._replace(image=before[part], caption=f"The {what} before{where}."),
        placing._replace(image=after[part], caption="After."),
        placing._replace(image=change[part], caption="The change.", limits=(-reach, reach)),
    ]


def corrections_section(
    source: Source, recipe: RawRecipe, index: int, scale: Scale, say: Callable[[str], None]
) -> str:
    steps = list(filter(is_correction, source.preparation.steps))
    if not steps:
        return page.note("None was made.")
    beam, sinograms = checked_beam(recipe.prior.geometry, "a report"), []
    for stage, name in zip(
        stages(source), ["no correction", *(s.name for s in steps)], strict=True
    ):
        say(f"the sinogram with {name}")
        sinograms.append(sinogram_of(stage, recipe, index))
    say("the slices before and after each correction")
    with warnings.catch_warnings(action="ignore"):  # the run has told of missing rays
        images = fbp(np.stack(sinograms, axis=1), beam, "hann", size=beam.field_size)
    ordered = [sinogram[np.argsort(beam.angles, kind="stable")] for sinogram in sinograms]
    html = page.note(
        f"Each is shown on slice {index}, with the corrections above it already made. The slices "
        "here are by filtered backprojection with a Hann filter, so the volume looks different. "
        "The change should hold the fault, and none of the object's detail."
    )
    for step, rays, slices in zip(steps, pairwise(ordered), pairwise(images), strict=True):
        html += page.heading("; ".join((step.describe() or step.name).splitlines()))
        if np.array_equal(*rays, equal_nan=True):
            html += page.note("It changes nothing in this slice.")
        else:
            html += viewer(compared(*slices, "slice", ("row", "column"), None), scale)
            html += viewer(compared(*rays, "sinogram", ("view", "column"), _SHEET))
    return html
