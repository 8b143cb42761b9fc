"""What is told of a prepared scan, once its geometry is known."""

import logging

from fastkr._checks import warn
from fastkr.geometry.base import unbinned
from fastkr.geometry.beam import Beam
from fastkr.geometry.line_integrals import Rows
from fastkr.options import Values
from fastkr.prep.center.fan import parallel_views
from fastkr.prep.center.finder import locate_axis
from fastkr.prep.judging.consistency import Examination
from fastkr.prep.judging.explanations import half_turns
from fastkr.prep.judging.judge import judged
from fastkr.prep.pipeline.stacks import mean_of_known
from fastkr.prep.stripes.strength import stripe_strength

_WRONG_CENTER = 0.6  # columns: this far off, the centre doubles every edge of a full turn
_log = logging.getLogger("fastkr")


def tell(found: Examination, rows: Rows, beam: Beam, values: Values, scale: int) -> None:
    """Warn of what is wrong. `scale` of the detector's pixels make one of the data's."""
    if (count := half_turns(beam.angles)) > 2:
        _log.info("views: %d half turns are averaged", count)
    center = beam.center
    if found.problem:
        warn(found.problem)
    elif isinstance(values["center"], float):
        center = _checked_center(found, rows, beam, scale)
    if values["stripes"] is None and not found.problem:
        _tell_of_stripes(rows, beam, center)


def center_of_moving_parts(
    found: Examination, rows: Rows, beam: Beam, no_flat: bool
) -> float | None:
    """A better centre for a full turn that has no flat or fits no object, if there is one.

    An uneven beam, or a signal that is dimmer from one side, moves the shadow of what is centred
    more than the paths of the parts that go round.
    """
    if not (no_flat or found.verdict.misfit) or half_turns(beam.angles) < 2:
        return None
    stack = rows.stack.transpose(1, 0, 2)
    best, doubt, _ = locate_axis(stack - mean_of_known(stack, 0), beam)
    if doubt or abs(best - beam.center) < _WRONG_CENTER:
        return None
    before, after = (judged(found.sample, center, static=True) for center in (beam.center, best))
    return best if after.beats(before) else None


def _checked_center(found: Examination, rows: Rows, beam: Beam, scale: int) -> float:
    """The given centre, or else a better one. The search is spared where the judge agrees."""
    if not abs(found.verdict.center - beam.center) > _WRONG_CENTER / 2:
        return beam.center
    best, doubt, _ = locate_axis(rows.stack.transpose(1, 0, 2), beam)
    if doubt or abs(best - beam.center) < _WRONG_CENTER:
        return beam.center
    if judged(found.sample, best).error >= judged(found.sample, beam.center).error:
        return beam.center
    warn(
        "the data contradict the centre that was given, so the volume will be blurred: they fit "
        f"best with the axis at {unbinned(best, scale):.1f}, "
        f"{abs(best - beam.center) * scale:.2g} columns from where --center puts it"
    )
    return best


def _tell_of_stripes(rows: Rows, beam: Beam, center: float) -> None:
    stack, angles = rows.stack.transpose(1, 0, 2), beam.angles
    if beam.half_fan:
        stack, angles = parallel_views(stack[:, :: -(-stack.shape[1] // 4)], beam)
    strength, least = stripe_strength(stack, angles, center)
    if strength > 2 * least:
        warn(
            f"the sinograms have stripes of about {strength:.2g}, which become rings: "
            "--remove-stripes suppresses them"
        )
    elif strength > least:
        _log.info("stripes: faint, about %.2g, and left in (see --remove-stripes)", strength)
