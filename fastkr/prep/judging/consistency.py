"""What is said of a scan that fits no object."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import warn
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.beam import Beam
from fastkr.geometry.line_integrals import LineIntegrals, Rows
from fastkr.prep.alignment.thumbnails import checked_stack
from fastkr.prep.judging.explanations import Case
from fastkr.prep.judging.judge import CURE, Judge, Verdict, judged
from fastkr.prep.judging.phase_maps import misread_phase
from fastkr.prep.judging.sample import Sample
from fastkr.prep.limits import SIGMAS
from fastkr.tuning.survey import Survey


class Consistency(NamedTuple):
    """What `check_consistency` found."""

    misfit: float
    problem: str


class Examination(NamedTuple):
    sample: Sample
    verdict: Verdict
    problem: str = ""
    understood: bool = True  # whether the data fit an object, or would after a known cure


def examine(
    scan: LineIntegrals, rows: Rows, angles: np.ndarray, beam: Beam | None, aligned: bool
) -> Examination:
    """From sampled rows, and from whole projections only if those look wrong."""
    # Views that were shifted along the axis have not all seen the outermost rows, and only a cone's
    # middle rows are flat fans.
    count = len(rows.stack)
    cut = max(count - 2, 0) // 2 * (count > 4) if beam and beam.half_fan else count // 6 * aligned
    sample = Sample.of(rows.stack[cut : -cut or None].transpose(1, 0, 2), angles, beam)
    listed = judged(sample)
    if np.isinf(listed.error):
        return Examination(sample, listed)
    size = max(listed.misfit, listed.excess**0.5 if listed.excess > 0 else 0)
    opening = "the data fit no object, so the volume will be blurred"
    if found := Case(scan, sample, listed, aligned).explained():
        return Examination(sample, listed, f"{opening}; {found.words}")
    if listed.is_suspect and listed.whole and listed.excess < CURE * listed.expected**2:
        # So much noise can hide a faint shadow that leaves the field.
        wider = Judge(sample, cut_off=True).verdict
        if wider.expected and not wider.is_suspect and wider.error < listed.error:
            return Examination(sample, wider)
    if shuffled := _is_shuffled(sample):
        cause = (
            "views are less like their neighbours in angle than like others, as if the stack's "
            "order were not the list's"
        )
    else:
        cause = "no other order or range of the angles, and no shift of the views, explains that"
    if not (listed.fails or (shuffled and not listed.expected)):
        return Examination(sample, listed)
    amount = f"they miss by {size or listed.error:.0%} of how much the views vary"
    return Examination(sample, listed, f"{opening}; {amount}, and {cause}", False)


def _is_shuffled(sample: Sample) -> bool:
    """Whether views are far more like several others than like their neighbours."""
    if (found := sample.parallel_views()) is None:
        return False
    # The sizes of their frequencies, which no shift changes.
    views = np.abs(np.fft.rfft(np.diff(found.data[np.argsort(found.angles, kind="stable")])))
    views = (views / (1 + np.arange(views.shape[2])))[..., 1:].reshape(len(views), -1)
    products = views.astype(np.float64) @ views.T
    distances = products.diagonal() + products.diagonal()[:, None] - 2 * products
    # A plate looks the same from behind, and from the two mirrored directions.
    return bool(np.median(distances.diagonal(1)) > SIGMAS * np.median(np.sort(distances)[:, 4]))


def check_consistency(sinogram_or_stack: ArrayLike, angles: ArrayLike) -> Consistency:
    """Check that some object has these projections, and warn if none has.

    The warning names a cause only if the data were seen to fit once it was undone.

    Parameters
    ----------
    sinogram_or_stack : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals. NaN marks a missing ray.
    angles : array_like, shape (views,)
        Radians.

    Returns
    -------
    named tuple
        `misfit` is the variance that views held out keep unexplained beyond their noise, as a share
        of the views' own: near 0 for a sound scan, and about 1 for unrelated views. `problem` is
        the warning, or empty.
    """
    scan, radians = checked_stack(sinogram_or_stack, angles)
    with thread_scope():
        rows = Survey(scan).sample
        found = examine(scan, rows, radians, None, False)
        problem = misread_phase(rows.stack.transpose(1, 0, 2), radians) or found.problem
    if problem:
        warn(problem)
    return Consistency(found.verdict.misfit**2, problem)
