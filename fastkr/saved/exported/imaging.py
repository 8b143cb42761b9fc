"""The stage that does what `FourierImager.render` does."""

import numpy as np

from fastkr.imaging.fourier import FourierImager
from fastkr.imaging.polar import PolarSpectra
from fastkr.imaging.spectra import ViewSpectra
from fastkr.saved.exported.records import Records
from fastkr.transforms.gridding import GRADES, Gridder, Lines

_MOST_LANES = 16  # as in csrc/library/plan.h


def _add_lines(records: Records, lines: Lines) -> None:
    records.add("x", lines.x, np.float64)
    records.add("y", lines.y, np.float64)
    records.add("factors", lines.factors, np.float64)
    records.add("radii", lines.radii / (2 * np.pi), np.float64)
    records.add("sources", lines.sources, np.int64)


def _add_polar(records: Records, polar: PolarSpectra) -> None:
    records.integers("polar", polar.folds)
    for modes, waves in zip(polar.modes, polar.waves, strict=True):
        records.add("modes", modes, modes.dtype)
        padding = (0, 0), (0, -waves.shape[1] % _MOST_LANES)
        records.add("waves", np.pad(waves, padding), modes.dtype)
    for radii, directions, tables, _ in polar.circles:
        records.integers("circles", directions)
        for table in tables:
            records.add("table", table, table.dtype)
        angles, sources = np.pi * np.arange(directions) / directions, 2 * np.arange(len(radii))
        factors = np.ones(len(radii), complex)
        _add_lines(records, Lines(np.cos(angles), np.sin(angles), radii, factors, sources))


def add_imaging(records: Records, imager: FourierImager) -> None:
    views = [spectra for spectra in imager.spectra if isinstance(spectra, ViewSpectra)]
    polars = [spectra for spectra in imager.spectra if isinstance(spectra, PolarSpectra)]
    first = imager.gridder
    grades = GRADES[GRADES.index(first.grade) :]
    records.integers("image", first.size, sum(len(polar.circles) for polar in polars), len(grades))
    records.add("empty", first.empty, np.int64)
    for spectra in views:
        records.integers("views", spectra.length, spectra.lines.bins)
        _add_lines(records, spectra.lines)
    for polar in polars:
        _add_polar(records, polar)
    for grade in grades:
        bare = Gridder([], imager.inside, grade, first.loops.backend)
        records.integers("grid", bare.side)
        records.add("window", bare.window, grade.dtype)
        records.add("taper", bare.taper, grade.dtype)
        records.add("cancellation", [imager.tolerance / grade.error], np.float64)
