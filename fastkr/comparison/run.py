"""A whole comparison, for the command and for Python alike."""

import logging
import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkr import _checks as checks
from fastkr._inputs import MissingRaysWarning, as_sinogram, missing_rays, warn_of_missing
from fastkr.api.arguments import array_options, checked_scan, on_one_center
from fastkr.backends.runtime.threads import thread_scope
from fastkr.comparison.held_out import HeldOut, check_split, kept_geometry, split_views
from fastkr.comparison.table import TABLE_HEADING, Comparison, comparison_of, row_of
from fastkr.comparison.trials import methods, prior_settings
from fastkr.geometry.base import Geometry
from fastkr.geometry.beam import Beam, checked_beam, with_views
from fastkr.io.scan import Scan
from fastkr.options import Values
from fastkr.prep.pipeline.table import checked_shape
from fastkr.priors.base import LEAST_COUPLED_ROWS
from fastkr.priors.smooth import Smooth
from fastkr.priors.table import METHOD_OPTIONS, prior_options
from fastkr.recipe.analysis import analyse, geometry_for
from fastkr.recipe.raw import analyse_raw, couples_rows, file_options
from fastkr.tuning.survey import Survey
from fastkr.volume.run import angles_of
from fastkr.volume.run_steps import describe
from fastkr.volume.series import Series
from fastkr.volume.slabs import chosen_rows

_JUDGED_SLICES = 4  # amid the band, whose other rows serve tuning and coupling
_log = logging.getLogger("fastkr")


class _Band(NamedTuple):
    """The rows to compare on."""

    stack: np.ndarray  # (views, rows, detector) line integrals
    slices: range
    geometry: Beam  # tuned on all the views, which tells the object's extent
    coupled: bool  # whether a reconstruction would couple the rows


def compare(
    data: ArrayLike | Scan | str | os.PathLike[str],
    angles: ArrayLike | Geometry | None = None,
    *,
    every: int = 2,
    rows: slice | None = None,
    couple_rows: bool | None = None,
    threads: int | None = None,
    progress: Callable[[str, float], object] | None = None,
    **options: Any,
) -> Comparison:
    """Judge FBP under each filter, and each prior, by views that they do not see.

    This is ``fastkr compare``. Each line also goes to the logger ``"fastkr"``, at level INFO.

    Parameters
    ----------
    data : array_like, fastkr.io.Scan or path
        An array holds line integrals, as for `reconstruct`. A scan is first prepared, as for
        `fastkr.volume.reconstruct_volume`, and of a series the first time is taken.
    angles : array_like of shape (views,), ParallelBeam or FanBeam
        Radians, for an array. A scan brings its own.
    every : int
        Reconstruct from every so many views, or even directions, and hold the others out.
    rows : slice, optional
        By default 16 neighbouring slices amid the object, of which the middle 4 are judged.
    couple_rows : bool, optional
        Whether each prior is also tried with coupled rows. By default only the smooth one is, and
        only where a reconstruction would couple them.
    threads : int, optional
    progress : callable, optional
        Called in this thread with the stage or the method that begins, and the fraction done.
        Raise from it to stop.
    **options
        Those of the reconstruction, such as `center`, but for `method`, `prior`, `size` and
        `weights`. An option of a prior goes to the priors that have it.

    Returns
    -------
    Comparison
        It prints as a table. Its `rows` are named tuples of `method`, `setup`, `seconds`, `rms`,
        `weighted` and `within_chance`, its `verdict` is a sentence, and its `images` are by method.

    Examples
    --------
    >>> import fastkr
    >>> angles, head = fastkr.phantoms.even_angles(60), fastkr.phantoms.shepp_logan()
    >>> sinogram = fastkr.phantoms.gaussian_noise(head.sinogram(angles, 64), 0.3, seed=0)
    >>> table = fastkr.compare(sinogram, angles)
    >>> min(table, key=lambda row: row.weighted).method
    'KR, edges'
    """
    if fixed := sorted(options.keys() & {"prior", "size", *(own.name for own in METHOD_OPTIONS)}):
        raise TypeError(
            f"a comparison tries each method on the whole field: it takes no {fixed[0]}"
        )
    if isinstance(rows, slice) and rows.step not in (None, 1):
        raise ValueError("rows must be neighbours for a comparison, with no step")
    given, report = {**options, "couple_rows": couple_rows}, checks.progress_callback(progress)
    asked_for_all = couple_rows is not None and checks.flag(couple_rows, "couple_rows")
    prior_settings(given, asked_for_all)  # refuse bad options before any work
    foreign = {option.name for option in prior_options() if option not in Smooth.options}
    plain = {name: value for name, value in given.items() if name not in foreign}
    with thread_scope(threads):
        report("analysing", 0.0)
        if isinstance(data, Scan | str | os.PathLike):
            if angles is not None:
                raise ValueError("a scan brings its own angles: give others to fastkr.io.Scan")
            with nullcontext(data) if isinstance(data, Scan) else Scan(data) as scan:
                band = _of_scan(scan, every, rows, file_options(plain))
        elif angles is None:
            raise TypeError("an array needs its angles")
        else:
            data, plain["center"], _ = on_one_center(data, plain.get("center"), None)
            band = _of_array(data, angles, every, rows, array_options({"pixel_size": 1, **plain}))
        # The edge prior takes longer for one block of coupled rows than all the others together.
        priors = [
            values
            for values in prior_settings(given, band.coupled)
            if asked_for_all or not values["couple_rows"] or values["prior"] == Smooth.name
        ]
        with warnings.catch_warnings(action="ignore", category=MissingRaysWarning):
            count = len(band.slices) if rows else min(_JUDGED_SLICES, len(band.slices))
            return _judged(band, count, every, priors, report)


def _amid_the_object(survey: Survey, slices: range) -> range:
    if len(slices) <= LEAST_COUPLED_ROWS:
        return slices
    full = survey.full_rows
    middle = int(full[len(full) // 2]) if len(full) else len(slices) // 2
    first = np.clip(middle - LEAST_COUPLED_ROWS // 2, 0, len(slices) - LEAST_COUPLED_ROWS)
    return slices[first : first + LEAST_COUPLED_ROWS]


def _of_scan(scan: Scan, every: int, rows: slice | None, asked: Values) -> _Band:
    """The line integrals that a run would see."""
    chosen, source = chosen_rows(rows, scan.shape[1]), Series(scan, angles_of(scan), None).first
    check_split(source.shape[0], every)
    checked_shape((source.shape[0], len(chosen), scan.shape[2]), asked)
    for line in describe(scan):
        _log.info("%s", line)
    recipe = analyse_raw(source, {**asked, "couple_rows": False}).for_rows(chosen)
    beam = checked_beam(recipe.geometry, "a comparison")
    for line in filter(None, (step.describe() for step in recipe.preparation.steps)):
        _log.info("%s", line)
    _log.info("centre: %.2f", recipe.center)
    source = replace(source, preparation=recipe.preparation)
    slices = _amid_the_object(Survey(source), recipe.slices) if rows is None else recipe.slices
    return _Band(source.bands([slices])[0], slices, beam, couples_rows(asked, len(slices)))


def _of_array(
    data: ArrayLike, angles: ArrayLike | Geometry, every: int, rows: slice | None, asked: Values
) -> _Band:
    views, stack, _ = checked_scan(as_sinogram(data), angles)
    check_split(stack.shape[1], every)
    survey, slices = Survey.of_stack(stack, None), chosen_rows(rows, len(stack))
    beam = checked_beam(geometry_for(survey, views, asked), "a comparison")
    tuned = analyse(survey, beam, {**asked, "couple_rows": None}).geometry
    slices = _amid_the_object(survey, slices) if rows is None else slices
    own = stack[slices.start : slices.stop]
    warn_of_missing(int(missing_rays(own).sum()), own.size)
    beam, coupled = checked_beam(tuned, "a comparison"), bool(asked["couple_rows"])
    return _Band(own.transpose(1, 0, 2), slices, beam, coupled)


def _judged(
    band: _Band,
    count: int,
    every: int,
    priors: list[Values],
    report: Callable[[str, float], object],
) -> Comparison:
    angles, slices = band.geometry.record()["angles"], band.slices
    middle = range(len(slices))[(len(slices) - count) // 2 :][:count]
    kept, held = split_views(band.geometry, every)
    _log.info(
        "slices %d:%d are made from %d views, and %d:%d are judged by the other %d",
        *(
            slices.start,
            slices.stop,
            len(kept),
            slices[middle[0]],
            slices[middle[-1]] + 1,
            len(held),
        ),
    )
    # Not only an object wider than the field does that: so may air that a poor flat field lifts.
    if truncated := band.geometry.domain.object_radius is not None:
        _log.info("the tuned model reaches beyond the field, so only detail is judged")
    judge = HeldOut(
        band.stack[held, middle.start : middle.stop],
        with_views(band.geometry, angles[held]),
        truncated,
    )
    seen = band.stack[kept], kept_geometry(band.geometry, kept, priors[0]["solver"] == "auto")
    results, each = [], methods(priors)
    _log.info("\n%s", TABLE_HEADING)
    for index, method in enumerate(each):
        report(method.name, index / len(each))
        trial = method.tried(*seen, middle)
        errors = judge.errors(trial.volume)
        _log.info("%s", row_of(trial, errors, errors).line())
        results.append((trial._replace(volume=trial.volume[[count // 2]]), errors))
    return comparison_of(results)
