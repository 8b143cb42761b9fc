"""The centre by row, and the shifts that were undone."""

from dataclasses import replace

import numpy as np

from fastkr.backends.runtime.threads import parallel_map
from fastkr.cli import page
from fastkr.geometry.base import unbinned
from fastkr.prep.alignment.step import Alignment
from fastkr.prep.center.finder import locate_axis
from fastkr.prep.pipeline.source import Source
from fastkr.tuning.survey import spread_rows


def _centers(source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Those of the sampled rows that show their centre, and the centres, in detector pixels."""
    rows = spread_rows(source.shape[1])
    sinograms = source.sample(rows).swapaxes(0, 1)
    axes = parallel_map(lambda sinogram: locate_axis(sinogram, source.angles), sinograms)
    found = [(row, axis.center) for row, axis in zip(rows, axes, strict=True) if not axis.doubt]
    places = unbinned(np.reshape(found, (-1, 2)), source.preparation.pixel_scale)
    return places[:, 0], places[:, 1]


def axis_plots(source: Source, center: float | None) -> list[str]:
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
