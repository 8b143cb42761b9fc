"""Choose the way to find the axis that suits a scan."""

import logging
from collections.abc import Collection
from functools import singledispatch
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import finite_array, warn
from fastkr._inputs import as_sinogram, as_stack, check_views
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.base import Geometry
from fastkr.geometry.beam import Beam, checked_beam, with_views
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.line_integrals import LineIntegrals
from fastkr.prep.alignment.opposites import LEAST_OVERLAP, has_opposites, shortest_arc
from fastkr.prep.center.background import is_contained, without_background
from fastkr.prep.center.cleaning import MOST_ROWS, cleaned_rows
from fastkr.prep.center.cone import found_cone
from fastkr.prep.center.fan import fan_center
from fastkr.prep.center.focus import sharpest_center
from fastkr.prep.center.mirrors import (
    AT_EDGE,
    OPEN,
    UNSEEN,
    match_mirrors,
    opposite_pairs,
)
from fastkr.prep.center.seam import SEAM_VIEWS, join_halves, join_truncated
from fastkr.tuning.survey import InMemory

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
    angles : array_like, shape (views,), (views, 1) or (1, views), or a geometry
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
    return _center_for(angles, sinogram_or_stack)


@singledispatch
def _center_for(angles: ArrayLike | Geometry, sinogram_or_stack: ArrayLike) -> float:
    return locate_axis(sinogram_or_stack, angles).warned()


@_center_for.register
def _(cone: ConeBeam, sinogram_or_stack: ArrayLike) -> float:
    stack = as_stack(as_sinogram(sinogram_or_stack), cone.middle_plane.shape)[0]
    if len(stack) != (rows := cone.detector_shape[0]):
        raise ValueError(f"the stack has {len(stack)} rows but the geometry's detector has {rows}")
    with thread_scope():
        return locate_cone(InMemory(stack, None), cone, ["center"]).center


def middle_rows(cone: ConeBeam) -> list[int]:
    """Those nearest to the plane of the source."""
    heights = np.abs(np.arange(cone.detector_shape[0]) - cone.center_row)
    return sorted(np.argsort(heights)[:MOST_ROWS].tolist())


def locate_cone(
    scan: LineIntegrals, cone: ConeBeam, sought: Collection[str], scale: int = 1
) -> ConeBeam:
    """As `found_cone`. Where that has too few rays, the middle rows are taken as a fan."""
    if (found := found_cone(scan, cone, sought, scale)) is not None or "center" not in sought:
        return found or cone
    stack = scan.rows(middle_rows(cone)).usable().swapaxes(0, 1)
    return cone.changed(center=locate_axis(stack, cone.middle_plane).warned())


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
    if doubt != AT_EDGE:
        return center, doubt
    if not has_opposites(angles):
        return sharpest_center(stack, angles), UNSEEN
    return join_truncated(stack, angles, first, last, span)
