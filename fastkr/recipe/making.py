"""The one place where a scan and options become a recipe."""

import numpy as np

from fastkr._checks import warn
from fastkr.core.plan import estimate
from fastkr.geometry.base import Geometry
from fastkr.geometry.table import geometry_kind, geometry_options
from fastkr.io.frames import BadFileError
from fastkr.kernels.gaussian import Gaussian
from fastkr.options import Values
from fastkr.prep.alignment.step import Alignment
from fastkr.prep.consistency import examine
from fastkr.prep.pipeline.preparation import Preparation
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.table import calibrated, checked_shape
from fastkr.prep.scanner import geometry_of, with_scanner
from fastkr.priors.base import COUPLE_ROWS, LEAST_COUPLED_ROWS
from fastkr.priors.bounds import Bounds
from fastkr.priors.table import prior_kind
from fastkr.recipe.recipe import Recipe
from fastkr.tuning.survey import InMemory, Rows, Survey

_WIDE_KERNEL_PIXELS = 2.8  # what a kernel this wide cannot do in memory, no tuned one can


def make_recipe(scan: Source | InMemory, angles: np.ndarray | Geometry, values: Values) -> Recipe:
    """Calibrate the steps of a raw scan, find the centre if asked, and tune the prior."""
    if isinstance(scan, Source):
        if (stated := with_scanner(values, scan.scan)) is not values:
            checked_shape(scan.shape, values := stated)  # some steps are for parallel beams
        _check_center(values["center"], scan.shape[1 if values["axis_along"] == "x" else 2])
        scan = calibrated(scan, values)
        survey, preparation = Survey(scan), scan.preparation
        if np.isnan(survey.sample.stack).all():
            raise BadFileError(
                f"{scan.scan.frames.name} has no usable ray: taken as "
                f"{preparation.summary()['values']}, every value is NaN, zero or under the dark"
            )
        _check_consistency(scan, survey, values)
        located = _with_aligned_center(values, preparation)
    else:
        survey, preparation, located = Survey(scan), Preparation(scan.shape), values
    geometry = geometry_for(
        survey, angles, located, preparation.pixel_scale, isinstance(scan, Source)
    )
    usual = geometry.field_size if isinstance(scan, Source) else geometry.default_size
    Bounds.of(values).check_size(values["size"] or usual)
    if geometry.parallel:  # refuse before tuning
        gamma = values["gamma"] or (geometry.shape[1] / _WIDE_KERNEL_PIXELS) ** 2 / 8
        nu = 1.0 if values["nu"] is None else values["nu"]
        estimate(geometry, Gaussian(gamma), nu, values["solver"])
    coupled = _couples_rows(values, survey.shape[1] if isinstance(scan, Source) else 0)
    prior = prior_kind(values).tune(survey, geometry, {**values, "couple_rows": coupled})
    return Recipe(values, preparation, prior)


def _couples_rows(values: Values, detector_rows: int) -> bool:
    """Unasked only for a detector's rows. Those of an array may be times or energies."""
    if values["couple_rows"] is not None:
        return bool(values["couple_rows"])
    if COUPLE_ROWS not in prior_kind(values).options:
        return False
    untuned = values["gamma"] is None and values["nu"] is None
    return untuned and detector_rows >= LEAST_COUPLED_ROWS


def _check_consistency(source: Source, survey: Survey, values: Values) -> None:
    if geometry_kind(values).has_parallel_views:
        center = source.given_center(values)
        if problem := examine(
            source, survey.sample, source.angles, center, values["align"]
        ).problem:
            warn(problem)


def _with_aligned_center(values: Values, preparation: Preparation) -> Values:
    """Aligned views have their axis where it was put, however little they would show it."""
    for step in preparation.steps:
        if isinstance(step, Alignment) and step.center is not None and values["center"] == "auto":
            return {**values, "center": (step.center + 0.5) * preparation.pixel_scale - 0.5}
    return values


def _check_center(center: float | str | None, columns: int) -> None:
    if isinstance(center, float) and not -0.5 <= center <= columns - 0.5:
        raise ValueError(f"center must be in the columns 0 to {columns - 1}, not {center:g}")


def _usable(rows: Rows) -> np.ndarray:
    return rows.stack if rows.weights is None else rows.usable()


def geometry_for(
    survey: Survey,
    angles: np.ndarray | Geometry,
    values: Values,
    pixel_scale: int = 1,
    raw: bool = False,
) -> Geometry:
    """The geometry of prepared data. The options are in the detector's pixels, before binning."""
    if isinstance(angles, Geometry):
        if given := [option.name for option in geometry_options() if option.is_given(values)]:
            raise ValueError(f"{given[0]} is part of the geometry that was given: set it there")
        return angles
    return geometry_of(
        lambda: _usable(survey.sample).transpose(1, 0, 2),
        survey.shape[2],
        angles,
        values,
        pixel_scale,
        raw,
    )
