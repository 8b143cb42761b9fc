"""All that is learnt from a raw scan before tuning: its corrections and its geometry."""

from typing import NamedTuple

import numpy as np

from fastkr._checks import warn
from fastkr.geometry.base import Geometry
from fastkr.geometry.table import geometry_kind
from fastkr.io.frames import BadFileError
from fastkr.options import Values
from fastkr.prep.consistency import examine
from fastkr.prep.pipeline.preparation import Preparation
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.table import calibrated, checked_shape
from fastkr.prep.scanner import geometry_of_source, with_scanner
from fastkr.tuning.survey import Survey


class Findings(NamedTuple):
    values: Values  # with what the file states of its scanner
    preparation: Preparation
    survey: Survey  # of the prepared scan
    geometry: Geometry


def findings_of(source: Source, values: Values) -> Findings:
    if (stated := with_scanner(values, source.scan)) is not values:
        checked_shape(source.shape, values := stated)  # some steps are for parallel beams
    center, columns = values["center"], source.shape[1 if values["axis_along"] == "x" else 2]
    if isinstance(center, float) and not -0.5 <= center <= columns - 0.5:
        raise ValueError(f"center must be in the columns 0 to {columns - 1}, not {center:g}")
    source = calibrated(source, values)
    survey = Survey(source)
    if np.isnan(survey.sample.stack).all():
        raise BadFileError(
            f"{source.scan.frames.name} has no usable ray: taken as "
            f"{source.preparation.summary()['values']}, every value is NaN, zero or under the dark"
        )
    if geometry_kind(values).has_parallel_views:
        center = source.given_center(values)
        if problem := examine(
            source, survey.sample, source.angles, center, values["align"]
        ).problem:
            warn(problem)
    return Findings(values, source.preparation, survey, geometry_of_source(source, survey, values))
