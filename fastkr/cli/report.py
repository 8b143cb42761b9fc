"""``--report``: what went into a run and what came out, on one page."""

import json
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.backends.runtime.select import backend_for
from fastkr.cli import page
from fastkr.geometry.beam import Beam, checked_beam
from fastkr.io.output.writers.zarr_array import ZarrArray
from fastkr.io.readers.archive import Archive
from fastkr.io.readers.table import open_file
from fastkr.io.scan import Scan
from fastkr.operators.projector import projections
from fastkr.prep.alignment.step import Alignment
from fastkr.prep.alignment.thumbnails import binned_views, pixel_means
from fastkr.prep.center import find_center
from fastkr.prep.judging.consistency import examine
from fastkr.prep.pipeline.source import Source
from fastkr.recipe.raw import RawRecipe
from fastkr.tuning.survey import Survey, spread_rows
from fastkr.volume.replay import Replay

_SIDE = 640  # the most pixels along a side of a picture
_SHEET = 0.75  # the height of a sinogram's picture over its width
_OBJECT_LEVEL = 0.2  # of a slice's peak: the vertical cuts cross the middle of what is brighter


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


def _slice_reader(path: Path, resources: ExitStack) -> Callable[[int], np.ndarray]:
    if (path / "0").is_dir():
        return ZarrArray.stored_at(path / "0").read
    opened = open_file(path, resources)
    volume = opened.frames("/volume") if isinstance(opened, Archive) else opened.data
    return lambda index: volume.read(slice(index, index + 1))[0]


def _shrunk(image: np.ndarray) -> np.ndarray:
    height, width = (-(-side // _SIDE) for side in image.shape)
    return pixel_means(image[None], height, width)[0]


def _cuts(read: Callable[[int], np.ndarray], count: int) -> tuple[int, np.ndarray, list[str]]:
    """The index of a slice with much in it, that slice, and three orthogonal cuts through it."""
    content = {index: float(np.abs(read(index)).sum()) for index in spread_rows(count)}
    full = [index for index, amount in content.items() if amount >= max(content.values()) / 2]
    chosen = min(full, key=lambda index: abs(index - count // 2), default=count // 2)
    image = read(chosen)
    bright = np.argwhere(image > _OBJECT_LEVEL * image.max())
    y, x = np.rint(bright.mean(axis=0)).astype(int) if len(bright) else (len(image) // 2,) * 2
    planes = map(read, range(0, count, -(-count // _SIDE)))
    lines = np.array([np.stack([plane[y], plane[:, x]]) for plane in planes])
    cuts = [_shrunk(cut) for cut in (image, lines[:, 0], lines[:, 1])]
    limits, shape = page.grey_range(*cuts), count / len(image)
    pictures = [
        page.picture(cuts[0], f"Slice {chosen}.", limits),
        page.picture(cuts[1], f"Along the axis, through each slice's row {y}.", limits, shape),
        page.picture(cuts[2], f"Along the axis, through each slice's column {x}.", limits, shape),
    ]
    return chosen, image, pictures


def residual(sinogram: np.ndarray, image: np.ndarray, beam: Beam) -> tuple[np.ndarray, np.ndarray]:
    """The views in order of angle, binned, and what the image's projections leave of them."""
    left = sinogram - projections(image[None], beam, backend_for(sinogram.size))[0]
    order = np.argsort(beam.angles, kind="stable")
    return _shrunk(sinogram[order]), _shrunk(left[order])


def _data_pictures(source: Source, recipe: RawRecipe, index: int, image: np.ndarray) -> list[str]:
    view = int(np.argmin(np.abs(source.angles - np.median(source.angles))))
    planes, beam = (
        recipe.planes_needed(recipe.slices[index:][:1])[0],
        checked_beam(recipe.prior.geometry, "a report"),
    )
    projection = binned_views(source, np.array([view]), _SIDE, _SIDE)[0][0]
    sinogram = recipe.geometry.as_planes(source).rows([planes[len(planes) // 2]]).stack[0]
    shown = _shrunk(sinogram[np.argsort(beam.angles, kind="stable")])
    pictures = [
        page.picture(
            projection,
            f"The projection at {np.degrees(source.angles[view]):.4g}°, after every correction.",
            page.grey_range(projection),
            source.shape[1] / source.shape[2],
        ),
        page.picture(
            shown,
            f"The sinogram of slice {index}, with the angle rising downwards. Red is missing.",
            page.grey_range(shown),
            _SHEET,
        ),
    ]
    measured, left = residual(sinogram, image, beam)
    share = np.sqrt(np.nansum(left**2) / (np.nansum(measured**2) or 1))
    caption = (
        f"The residual, {share:.1%} of that sinogram: what the slice's own projections leave. "
        "It should show only noise, sharp edges, and what lies outside the slice."
    )
    reach = page.grey_range(np.abs(left))[1]
    return [*pictures, page.picture(left, caption, (-reach, reach), _SHEET)]


def _centers(source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Those of the sampled rows that show their centre, and the centres, in detector pixels."""
    rows, found = spread_rows(source.shape[1]), []
    for row, sinogram in zip(rows, source.sample(rows).swapaxes(0, 1), strict=True):
        with warnings.catch_warnings(record=True, action="always") as doubts:
            center = find_center(sinogram, source.angles)
        found += [] if doubts else [(row, center)]
    places = (np.reshape(found, (-1, 2)) + 0.5) * source.preparation.pixel_scale - 0.5
    return places[:, 0], places[:, 1]


def _axis_plots(source: Source, center: float | None) -> list[str]:
    *earlier, last = source.preparation.steps
    series, plots = {"as reconstructed": _centers(source)}, []
    if isinstance(last, Alignment):
        before = replace(source, preparation=replace(source.preparation, steps=tuple(earlier)))
        series["as measured"] = _centers(before)
        if last.across:
            views, scale = np.arange(len(last.across)), source.preparation.pixel_scale
            shifts = {
                "across the axis": (views, scale * np.array(last.across)),
                "along it": (views, scale * np.array(last.along)),
            }
            plots.append(page.plot(shifts, "view", "The shifts that were undone, in pixels.", 1))
    series = {name: points for name, points in series.items() if len(points[0])}
    if not series:
        return [page.note("No row shows the centre beyond doubt by itself."), *plots]
    caption = f"The centre by row, where a row shows it beyond doubt. The run used {center:.2f}."
    return [page.plot(series, "row", caption, 2), *plots]


def report(scan: Scan, output: Path, record: dict[str, Any], transcript: Transcript) -> bytes:
    """The page for a finished run."""
    replay = Replay(record)
    source = Source.of(scan, replay.angles(scan))
    recipe = replay.recipe(source).for_rows(range(scan.shape[1])[replay.rows])
    source = replace(source, preparation=recipe.preparation)
    with ExitStack() as resources:
        index, image, cuts = _cuts(_slice_reader(output, resources), len(recipe.slices))
    said, axis = list(transcript.warnings), page.note("It is examined only for parallel beams.")
    if recipe.geometry.has_parallel_views:
        # A run that was resumed or replayed has not looked.
        found = examine(source, Survey(source).sample, source.angles, None, recipe.options["align"])
        misfit, problem = found.verdict.misfit**2, found.problem
        said += [problem] * bool(problem)
        axis = page.figures(_axis_plots(source, recipe.center)) + page.note(
            f"Views that are held out keep a misfit of {misfit:.3f} beyond their noise. "
            "A sound scan gives about 0, and unrelated views 1 or more."
        )
    summary = {name: value for name, value in record.items() if name != "recipe"}
    sections = {
        "Warnings": page.listed(list(dict.fromkeys(said)), alarming=True),
        "The volume": page.figures(cuts),
        "The data": page.figures(_data_pictures(source, recipe, index, image)),
        "The axis": axis,
        "Choices and corrections": page.listed(transcript.lines),
        "The record": page.table({k: v for k, v in summary.items() if v is not None})
        + page.folded("The recipe", json.dumps(record["recipe"], ensure_ascii=False)),
    }
    return page.page(f"fastkr: {scan.path.name} to {output.name}", sections)
