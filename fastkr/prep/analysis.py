"""All that is learnt from a raw scan before tuning: its corrections and its geometry."""

import logging
import warnings
from typing import NamedTuple

import numpy as np

from fastkr._checks import warn
from fastkr.geometry.base import Geometry
from fastkr.geometry.beam import with_views
from fastkr.io.frames import BadFileError
from fastkr.options import Values
from fastkr.prep.air.levelling import Air
from fastkr.prep.alignment.step import Alignment
from fastkr.prep.detector.zingers import Zingers
from fastkr.prep.judging.consistency import examine
from fastkr.prep.judging.examination import center_of_moving_parts, tell
from fastkr.prep.judging.phase_maps import misread_phase
from fastkr.prep.judging.sampling import beam_of_rows
from fastkr.prep.pipeline import table
from fastkr.prep.pipeline.preparation import Preparation
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.step import Step
from fastkr.prep.pipeline.table import calibrated, checked_shape
from fastkr.prep.scanner import geometry_of_source, with_scanner
from fastkr.tuning.survey import Survey

# The steps that act unasked only on data that are understood, each with the option that stops it.
_GUESSES: dict[type[Step], tuple[str, int]] = {
    Zingers: ("remove_zingers", False),
    Air: ("air", False),
    Alignment: ("axis_tilt", 0),
}
_log = logging.getLogger("fastkr")


class Findings(NamedTuple):
    values: Values  # with what the file states of its scanner
    preparation: Preparation
    survey: Survey  # of the prepared scan
    geometry: Geometry


def without_guesses(values: Values) -> Values:
    return {**values, **{own: off for own, off in _GUESSES.values() if values[own] is None}}


def findings_of(source: Source, values: Values) -> Findings:
    if (stated := with_scanner(values, source.scan)) is not values:
        checked_shape(source.shape, values := stated)  # some steps are for parallel beams
    center, columns = values["center"], source.shape[1 if values["axis_along"] == "x" else 2]
    if isinstance(center, float) and not -0.5 <= center <= columns - 0.5:
        raise ValueError(f"center must be in the columns 0 to {columns - 1}, not {center:g}")
    first_guess = min(map(table.STEPS.index, _GUESSES))
    early, late = table.STEPS[:first_guess], table.STEPS[first_guess:]
    measured = calibrated(source, values, early)
    problem = ""
    if (kind := measured.preparation.summary()["values"]) == "attenuation":
        problem = misread_phase(measured.sample(), source.angles)
    unguessed = without_guesses(values)
    source = calibrated(measured, unguessed if problem else values, late)
    survey = Survey(source)
    if np.isnan(survey.sample.stack).all():
        raise BadFileError(
            f"{source.scan.frames.name} has no usable ray: taken as "
            f"{source.preparation.summary()['values']}, every value is NaN, zero or under the dark"
        )
    geometry = geometry_of_source(source, survey, values)
    if problem:
        warn(problem)
    elif (beam := beam_of_rows(geometry)) is not None:
        found = examine(source, survey.sample, beam.angles, beam, values["align"])
        if values["center"] == "auto" and source.preparation.center is None:
            no_flat = source.scan.flat is None and kind == "counts"
            center = center_of_moving_parts(found, survey.sample, beam, no_flat)
            geometry = beam = with_views(beam, source.angles, center=center) if center else beam
        tell(found, survey.sample, beam, values, source.preparation.pixel_scale)
        kinds = [type(step) for step in source.preparation.steps]
        guessed = [k.name for k, (own, _) in _GUESSES.items() if k in kinds and values[own] is None]
        if guessed and not found.understood:
            _log.info("not corrected, since the data are not understood: %s", ", ".join(guessed))
            with warnings.catch_warnings(action="ignore"):  # which have all been given
                source = calibrated(measured, unguessed, late)
                geometry = geometry_of_source(source, survey := Survey(source), values)
    return Findings(values, source.preparation, survey, geometry)
