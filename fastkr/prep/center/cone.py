"""What a cone scan shows of its own geometry: the axis, the roll, the turn and the distance."""

import math
from collections.abc import Callable, Collection
from functools import cache

import numpy as np

from fastkr._checks import warn
from fastkr.geometry.arcs import Arcs
from fastkr.geometry.base import unbinned
from fastkr.geometry.cone import STEEPEST_ROLL, ConeBeam
from fastkr.geometry.line_integrals import LineIntegrals
from fastkr.prep.alignment.opposites import vertex
from fastkr.prep.alignment.thumbnails import Thumbnails
from fastkr.prep.center.mirrors import POOR_MATCH
from fastkr.prep.center.opposite_rays import Axis, OppositeViews, paired_directions

# A constant with no derivation is empirical: benchmarks/prep/cone_geometry.py judges them.
_MOST_VIEWS, _MOST_ROWS, _MOST_COLUMNS = 180, 64, 384  # of the thumbnails
_LEAST_VIEWS, _LEAST_ROWS, _LEAST_COLUMNS = 3, 8, 32
_COARSE_BLUR, _FINE_BLUR = 1 / 64, 1.2  # of the width, and in the thumbnails' pixels
_HARMLESS_ROLL = 0.4  # pixels by which a roll moves the detector's furthest edge
_SIGMAS = 4  # standard errors, beyond which a change is no chance
_BETTER = 0.9  # of the mismatch: another turn or distance must leave no more
_POOR_MISMATCH = 0.7
_DOUBTFUL_COLUMNS = 0.5  # a standard error
# Distances are tried at this ratio. Short scans can favour one that is a fifth too long.
_RUNG, _MOST_RUNGS = math.sqrt(2), 8


def found_cone(
    scan: LineIntegrals, cone: ConeBeam, sought: Collection[str], scale: int = 1
) -> ConeBeam | None:
    """The cone with those of "center", "roll" and "direction" that are sought taken from the data.

    It warns of whatever else the data contradict. `scale` detector pixels make one of the scan's.
    None means that too few rays were seen from both sides.
    """
    arcs, half_fan = Arcs.of(cone.angles), math.atan(scan.shape[2] / 2 / cone.focal_length)
    if (small := _thumbnails(scan, cone.angles, arcs, half_fan)) is None:
        return None
    given, coarse = Axis(cone.center, cone.center_row, cone.roll), _coarse_blur(small)
    free = np.array(["center" in sought, "roll" in sought and scan.shape[1] >= _LEAST_ROWS])

    def views(sign: int, center: float, blur: float, rung: float = 0) -> OppositeViews:
        focal_length = sign * cone.focal_length * _RUNG**rung
        return OppositeViews(small, arcs, half_fan, focal_length, center, blur)

    def roughly(sign: int) -> tuple[Axis, np.ndarray]:
        axis = given
        if free[0]:
            axis = axis._replace(center=views(sign, axis.center, _FINE_BLUR).rough_center())
        pairs = views(sign, axis.center, coarse)
        axis = pairs.refined(axis, free)[0]
        return axis, pairs.mismatches(axis)

    (axis, forwards), (other_axis, backwards) = roughly(1), roughly(-1)
    sign = -1 if _is_better(backwards, forwards) else 1
    axis, mismatch = (axis, forwards.sum()) if sign > 0 else (other_axis, backwards.sum())
    pairs = views(sign, axis.center, _FINE_BLUR)
    axis, errors = pairs.refined(axis, free)
    if free[1] and not _is_rolled(axis.roll - given.roll, errors[1], axis.roll, scan.shape):
        axis, errors = pairs.refined(axis._replace(roll=given.roll), free & [True, False])

    @cache
    def at_rung(rung: int) -> OppositeViews:
        return views(sign, axis.center, coarse, rung)

    if free[0] and not (errors[0] < _DOUBTFUL_COLUMNS and mismatch < _POOR_MISMATCH):
        if not math.isfinite(errors[0]) or not 0 <= axis.center <= scan.shape[2] - 1:
            axis = given
        warn(
            f"the centre {unbinned(axis.center, scale):.2f} is doubtful: {POOR_MATCH}. "
            "Give the centre if you know it"
        )
    elif ratio := _better_distance(at_rung, axis):
        warn(
            f"opposite rays agree better with a source about {ratio:.2g} times as far from the "
            "detector, in its pixels: check source_to_detector and pixel_size"
        )
    found = cone.changed(center=float(axis.center), roll=float(axis.roll))
    if sign < 0 and "direction" not in sought:
        warn(
            f"the object seems to turn the other way: opposite rays then differ "
            f"{forwards.sum() / mismatch:.1f} times less"
        )
    return found.turned_back() if sign < 0 and "direction" in sought else found


def _coarse_blur(small: Thumbnails) -> float:
    return float(max(_COARSE_BLUR * small.data.shape[2], _FINE_BLUR))


def _thumbnails(
    scan: LineIntegrals, angles: np.ndarray, arcs: Arcs, half_fan: float
) -> Thumbnails | None:
    """Of views that are spread evenly over those with an opposite ray, if there are enough."""
    views = np.argsort(angles % (2 * np.pi), kind="stable")
    views = views[arcs.depth(angles[views] + np.pi) > -2 * (half_fan + arcs.step)]
    is_paired = len(views) >= _LEAST_VIEWS and len(paired_directions(arcs, half_fan))
    if not is_paired or scan.shape[2] < _LEAST_COLUMNS:
        return None
    ends = views[arcs.depth(angles[views]) < arcs.step / 2]
    views = np.union1d(views[:: -(-len(views) // _MOST_VIEWS)], ends)
    small = Thumbnails.read(scan, angles, views, _MOST_ROWS, _MOST_COLUMNS)
    return small if len(small.views) >= _LEAST_VIEWS else None


def _is_better(mismatches: np.ndarray, than: np.ndarray) -> bool:
    gains = than - mismatches
    beyond_chance = gains.sum() > _SIGMAS * np.linalg.norm(gains)
    return bool(beyond_chance and mismatches.sum() < _BETTER * than.sum())


def _is_rolled(change: float, error: float, roll: float, shape: tuple[int, int, int]) -> bool:
    least = max(_SIGMAS * error, _HARMLESS_ROLL / (max(shape[1:]) / 2))
    return abs(change) > least and abs(roll) <= STEEPEST_ROLL


def _better_distance(at_rung: Callable[[int], OppositeViews], axis: Axis) -> float | None:
    """Over the given one, if the data leave no doubt."""

    @cache
    def misfit(rung: int) -> float:
        return float(at_rung(rung).mismatches(axis).sum())

    step, rung = min(-1, 1, key=misfit), 0
    while abs(rung) < _MOST_RUNGS and misfit(rung + step) < misfit(rung):
        rung += step
    given, best = at_rung(0), at_rung(rung)
    if not (rung and _is_better(best.mismatches(axis, given), given.mismatches(axis, best))):
        return None
    return float(_RUNG ** (rung - 1 + vertex(np.array([misfit(rung + k) for k in (-1, 0, 1)]))))
