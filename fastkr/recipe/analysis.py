"""The first part of a run: from a sample of line integrals and the options to a recipe."""

import numpy as np

from fastkr._checks import free_memory
from fastkr.core.planning import Job, estimate
from fastkr.geometry.base import Geometry, RowGeometry
from fastkr.geometry.table import geometry_of, geometry_options
from fastkr.kernels.gaussian import Gaussian
from fastkr.options import Values
from fastkr.priors.bounds import Bounds
from fastkr.priors.table import prior_kind
from fastkr.recipe.recipe import Recipe
from fastkr.tuning.survey import Survey

_WIDE_KERNEL_PIXELS = 2.8  # what a kernel this wide cannot do in memory, no tuned one can
_SMALL_PLAN_BYTES = 1e8


def geometry_for(survey: Survey, angles: np.ndarray | Geometry, values: Values) -> Geometry:
    """That of an array."""
    if isinstance(angles, Geometry):
        if given := [option.name for option in geometry_options() if option.is_given(values)]:
            raise ValueError(f"{given[0]} is part of the geometry that was given: set it there")
        return angles
    if (center := values["center"]) == "auto":
        from fastkr.prep.scanner import axis_of

        center = axis_of(survey, angles, values, 1).warned()
    return geometry_of(angles, survey.shape[1:], values, center, 1)


def analyse(survey: Survey, geometry: Geometry, values: Values) -> Recipe:
    geometry = geometry.surveyed(lambda: survey.sample)
    planes, size = geometry.planes, values["size"] or geometry.field_size
    Bounds.of(values).check_size(size)
    _refuse_before_tuning(planes, values)
    prior = prior_kind(values).tune(survey.of_planes(geometry), planes, values)
    (geometry, prior), rows = prior.serving(geometry), survey.shape[1]
    return Recipe(values, geometry, prior, rows, geometry.grid(rows, size))


def _refuse_before_tuning(planes: RowGeometry, values: Values) -> None:
    """A solver that is named may not serve, and a large scan may have none that fits."""
    views, columns = planes.shape
    most = 8.0 * views * columns**2  # a circulant solver's blocks, uncompressed
    fits = values["solver"] == "auto" and (most < _SMALL_PLAN_BYTES or most < free_memory())
    if planes.has_parallel_views and not fits:  # other rays are costly until tuning rebins them
        kernel = Gaussian(values["gamma"] or (columns / _WIDE_KERNEL_PIXELS) ** 2 / 8)
        nu = 1.0 if values["nu"] is None else values["nu"]
        estimate(planes, kernel, nu, Job(columns, values["solver"]))
