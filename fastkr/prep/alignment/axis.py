"""Find the tilt of the axis, and how far each view has moved."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import real_number, require_memory
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.line_integrals import LineIntegrals
from fastkr.prep.alignment.motion import (
    LEAST_ROWS,
    THOROUGH,
    Fit,
    Motion,
    drift_rate,
    sinusoids,
)
from fastkr.prep.alignment.opposites import has_opposites
from fastkr.prep.alignment.thumbnails import Thumbnails, checked_stack, spread_views
from fastkr.prep.limits import CERTAIN_SIGMAS, LEAST_COLUMNS, LEAST_VIEWS
from fastkr.prep.pipeline.passes import Shape

# A constant with no derivation is empirical: benchmarks/prep/geometry_faults.py judges them.
STEEPEST = 45  # degrees: beyond it the axis is nearer to X
_HARMLESS_TILT = 0.4  # pixels by which a tilt moves the detector's furthest edge
# Details that change along the axis mimic ends that rise and fall: by any amount in a strip this
# thin, and by up to so many times the harmless amount in an object that is cut off.
_THIN_ROWS, _THIN_SHARE, _CUT_OFF_MIMICRY = 32, 1 / 4, 3
_SUSPECT_SIGMAS = 2
_GLANCE = ((6, 1), (24, 1))  # the stages of a first look for a tilt
_GLANCE_VIEWS, _GLANCE_SIZE = 6, (64, 128)
_TILT_VIEWS, _TILT_SIZE = 20, (128, 256)
_ALIGNED_RAYS, _ALIGNED_SIDE = 12_000_000, 256  # the most in all thumbnails, and in a side of one


class Shifts(NamedTuple):
    """What `find_shifts` found, in pixels."""

    across: np.ndarray
    along: np.ndarray
    tilt: float
    center: float


def _with_opposites(angles: np.ndarray, count: int) -> np.ndarray:
    """Views over the whole range, and as many that most nearly face others."""
    spread = spread_views(angles, count)
    facing = np.cos(angles - angles[spread, None])
    if np.median(facing.min(axis=1)) < -math.cos(2 * np.pi / len(angles)) + 1e-9:  # a full turn
        return np.union1d(spread, facing.argmin(axis=1))
    order, ends = np.argsort(angles), count // 2
    opposite = np.argsort(np.cos(angles - angles[order[0]]))
    return np.unique(np.concatenate([spread, order[:ends], opposite[:ends]]))


def _is_harmful(tilt: float, shape: Shape) -> bool:
    return abs(tilt) * max(shape[1:]) / 2 > _HARMLESS_TILT


def _is_certain(motion: Motion, shape: Shape, sigmas: float = CERTAIN_SIGMAS) -> bool:
    return _is_harmful(motion.tilt, shape) and abs(motion.tilt) > sigmas * motion.tilt_error


def found_tilt(scan: LineIntegrals, angles: np.ndarray) -> tuple[float, float] | None:
    """The tilt and the axis's column, if the tilt is beyond doubt. A clean scan costs a glance."""
    views, rows, columns = scan.shape
    if views < LEAST_VIEWS or rows < LEAST_ROWS or columns < LEAST_COLUMNS:
        return None
    small = Thumbnails.read(scan, angles, _with_opposites(angles, _GLANCE_VIEWS), *_GLANCE_SIZE)
    if len(small.views) < 3 or (small.centroids is None and not has_opposites(angles)):
        return None  # the details of a plate move as they would about a tilted axis
    glance = Fit(small, None, shaky=False).run(_GLANCE)
    # One step falls short of the whole tilt.
    if not _is_certain(replace(glance, tilt=1.5 * glance.tilt), scan.shape, _SUSPECT_SIGMAS):
        return None
    small = Thumbnails.read(scan, angles, _with_opposites(angles, _TILT_VIEWS), *_TILT_SIZE)
    motion = Fit(small, None, shaky=False).run(THOROUGH)
    thin = rows < min(_THIN_ROWS, _THIN_SHARE * columns)
    telling = 0 if thin else columns if motion.window.whole else columns // _CUT_OFF_MIMICRY
    if not _is_certain(motion, (views, rows, telling)):
        return None
    axis = _about_one_axis(small.column_in_scan(motion.columns), small, None)[1]
    return motion.tilt, float(np.clip(axis, 0, columns - 1))


def _about_one_axis(
    columns: np.ndarray, small: Thumbnails, center: float | None
) -> tuple[np.ndarray, float]:
    """The least shifts that explain the axis's column in each view, and the column left.

    Part of a steady drift looks like an object that sits elsewhere. Where the rest of one shows,
    all of it is taken out.
    """
    paths = sinusoids(small.angles)[:, 0 if center is None else 1 :]
    columns, time = columns - (center or 0), small.views - small.views.mean()
    rate, explained, rest = drift_rate(columns, paths, time)
    if explained <= max(rest, CERTAIN_SIGMAS**2 * rest / len(time)):
        rate = 0
    place = np.linalg.lstsq(paths, columns - rate * time)[0]
    return columns - paths @ place, float(place[0]) if center is None else center


def found_shifts(
    scan: LineIntegrals, angles: np.ndarray, tilt: float | None, center: float | None
) -> Shifts:
    count, _rows, columns = scan.shape
    check_size(scan.shape)
    require_memory(72.0 * count**2, f"aligning {count} views", "leave out --align")
    height = int(np.clip(_ALIGNED_RAYS // (count * min(columns, _ALIGNED_SIDE)), 32, _ALIGNED_SIDE))
    small = Thumbnails.read(scan, angles, np.arange(count), height, _ALIGNED_SIDE)
    if len(small.views) < LEAST_VIEWS:
        raise ValueError(f"align needs {LEAST_VIEWS} usable views, not {len(small.views)}")
    motion = Fit(small, tilt).run(THOROUGH)
    if tilt is None and motion.tilt and not _is_certain(motion, scan.shape, _SUSPECT_SIGMAS + 1):
        motion = Fit(small, 0.0).run(THOROUGH)
    shifts, center = _about_one_axis(small.column_in_scan(motion.columns), small, center)
    across, along = np.zeros(count), np.zeros(count)
    across[small.views], along[small.views] = shifts, motion.rows * small.height
    return Shifts(across, along, motion.tilt, center)


def check_size(shape: Shape) -> None:
    if shape[0] < LEAST_VIEWS or shape[2] < LEAST_COLUMNS:
        raise ValueError(
            f"align needs at least {LEAST_VIEWS} views of {LEAST_COLUMNS} columns, "
            f"not {shape[0]} of {shape[2]}"
        )


def find_tilt(stack: ArrayLike, angles: ArrayLike) -> float:
    """Find how far the rotation axis leans from the detector's columns.

    Parameters
    ----------
    stack : array_like, shape (views, rows, detector)
        Line integrals. NaN marks a missing ray.
    angles : array_like, shape (views,)
        Radians.

    Returns
    -------
    float
        Radians, positive if the axis's column grows with the row. It is exactly 0 unless the data
        show a tilt beyond doubt.
    """
    data, radians = checked_stack(stack, angles)
    with thread_scope():
        return (found_tilt(data, radians) or (0.0,))[0]


def find_shifts(
    stack: ArrayLike, angles: ArrayLike, *, tilt: float | None = None, center: float | None = None
) -> Shifts:
    """Find how far each view has moved. ``align_views(stack, *found)`` undoes it.

    Parameters
    ----------
    stack : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals. NaN marks a missing ray.
    angles : array_like, shape (views,)
        Radians.
    tilt : float, optional
        The axis's lean in radians, if it is known.
    center : float, optional
        The column that the axis is to have. By default the one that needs the least shifts.

    Returns
    -------
    named tuple
        `across` and `along`, the columns and rows by which each view lies too far on; `tilt`; and
        `center`, the axis's column once the views are aligned.
    """
    data, radians = checked_stack(stack, angles)
    tilt = None if tilt is None else checked_radians(tilt)
    with thread_scope():
        return found_shifts(data, radians, tilt, checked_center(center, data.shape[2]))


def checked_radians(tilt: float) -> float:
    if abs(real_number(tilt, "tilt")) > math.radians(STEEPEST):
        raise ValueError(f"tilt is in radians, and must be within ±π/4, not {tilt:g}")
    return float(tilt)


def checked_center(center: float | None, columns: int) -> float | None:
    if center is not None and not -0.5 <= real_number(center, "center") <= columns - 0.5:
        raise ValueError(f"center must be in the columns 0 to {columns - 1}, not {center:g}")
    return None if center is None else float(center)
