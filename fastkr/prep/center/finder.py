"""Choose the way to find the axis that suits a scan."""

import logging
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import finite_array, warn
from fastkr._inputs import as_sinogram, as_stack, check_views
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.base import Geometry
from fastkr.geometry.beam import Beam, checked_beam, with_views
from fastkr.prep.center.background import is_contained, without_background
from fastkr.prep.center.cleaning import cleaned_rows
from fastkr.prep.center.fan import fan_center
from fastkr.prep.center.focus import sharpest_center
from fastkr.prep.center.mirrors import (
    AT_EDGE,
    LEAST_OVERLAP,
    OPEN,
    UNSEEN,
    has_opposites,
    match_mirrors,
    opposite_pairs,
    shortest_arc,
)
from fastkr.prep.center.seam import SEAM_VIEWS, join_halves, join_truncated

_LEAST_PAIRED = 0.25  # the share of the views that need an opposite
_log = logging.getLogger("fastkr")


class Axis(NamedTuple):
    center: float
    doubt: str = ""
    fits: bool = False  # the doubt is only that other centres would fit the views too

    def warned(self) -> float:
        if self.doubt:
            warn(
                f"the centre {self.center:.2f} is doubtful: {self.doubt}. "
                "Give the centre if you know it"
            )
        return self.center

    def noted(self) -> float:
        """A run that tells its choices needs no warning of a centre that is merely left open."""
        if not self.fits:
            return self.warned()
        _log.info("axis: column %.2f is not certain: %s (see --center)", self.center, self.doubt)
        return self.center


def find_center(sinogram_or_stack: ArrayLike, angles: ArrayLike | Geometry) -> float:
    """Find the detector column of the rotation axis.

    It takes half turns, full turns, half-acquisition scans and uneven angles, and warns if the
    result is doubtful.

    Parameters
    ----------
    sinogram_or_stack : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals, not counts. NaN marks a missing ray. Of a stack, the rows that show the
        most are used.
    angles : array_like, shape (views,), (views, 1) or (1, views), or a ParallelBeam or FanBeam
        Radians. A geometry's own centre is at most a first guess.

    Returns
    -------
    float
        The column, counted from 0.

    Examples
    --------
    >>> import fastkr
    >>> angles, head = fastkr.phantoms.even_angles(60), fastkr.phantoms.shepp_logan()
    >>> round(fastkr.prep.find_center(head.sinogram(angles, 64, center=33), angles))
    33
    """
    return locate_axis(sinogram_or_stack, angles).warned()


def locate_axis(sinogram_or_stack: ArrayLike, angles: ArrayLike | Geometry) -> Axis:
    data, beam = as_sinogram(sinogram_or_stack), None
    if isinstance(angles, Geometry):
        beam = checked_beam(angles, "finding the axis")
        as_stack(data, beam.shape)
        angles = beam.angles
    angles = finite_array(angles, "angles")
    if angles.ndim == 2 and 1 in angles.shape:
        angles = angles.ravel()
    if angles.ndim != 1:
        raise ValueError(f"angles must be one row or column, not shape {angles.shape}")
    check_views(data, len(angles))
    with thread_scope():
        center, warning = _locate(data.reshape(len(data), -1, data.shape[-1]), angles, beam)
    fits, middle = warning in (OPEN, UNSEEN), (data.shape[-1] - 1) / 2
    if center is None or (warning and center == middle):
        center, warning = middle, f"{warning}, so this is the detector's middle"
    return Axis(float(center), warning, fits)


def _locate(stack: np.ndarray, angles: np.ndarray, beam: Beam | None) -> tuple[float | None, str]:
    """The centre, if there is one to find, and any warning about it."""
    stack, kept = cleaned_rows(stack)
    if len(stack) < 3 or stack.shape[2] < 2 * LEAST_OVERLAP:
        return None, "the data are blank or too few"
    if beam and beam.half_fan:
        return fan_center(stack, with_views(beam, angles[kept]), _locate_in_clean)
    return _locate_in_clean(stack, angles[kept])


def _locate_in_clean(stack: np.ndarray, angles: np.ndarray) -> tuple[float | None, str]:
    if contained := is_contained(stack):
        stack = without_background(stack)
    paired, views, opposites = opposite_pairs(stack, angles)
    if paired >= _LEAST_PAIRED * len(stack) and (len(stack) > SEAM_VIEWS or not contained):
        return match_mirrors(views, opposites)
    first, last, span = shortest_arc(angles)
    # A whole object cannot turn about the detector's edge. A flat shadow has passed for air.
    center, doubt = (
        join_halves(stack, angles, angles[first], None) if contained else (None, AT_EDGE)
    )
    if has_opposites(angles):
        return (
            join_truncated(stack, angles, first, last, span)
            if doubt == AT_EDGE
            else (center, doubt)
        )
    if doubt == AT_EDGE:
        return sharpest_center(stack, angles), UNSEEN
    if doubt and (sharpest := sharpest_center(stack, angles)) is not None:
        return sharpest, OPEN
    return center, doubt
