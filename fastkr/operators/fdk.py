"""The filtered backprojection of Feldkamp, Davis and Kress, for cone beams."""

import math

import numpy as np
from numpy.typing import DTypeLike

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.select import require_numba
from fastkr.backends.runtime.threads import parallel_map
from fastkr.backends.voxels import warped
from fastkr.geometry.base import clipped
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.grid import Grid
from fastkr.geometry.missing import fill_missing
from fastkr.operators.direct import add_backprojection
from fastkr.operators.filters import fan_shares, filter_response
from fastkr.transforms.lanes import convolve_rows, smooth_length


def filled(stack: np.ndarray) -> np.ndarray:
    """(views, rows, columns) with missing rays interpolated, in a copy if there are any."""
    lost = np.sum(parallel_map(lambda frame: (~np.isfinite(frame)).sum(axis=1), stack), axis=0)
    if not lost.any():
        return stack
    stack = stack.astype(np.result_type(stack, np.float32))
    empty = lost == len(stack) * stack.shape[2]

    def fill_row(row: int) -> None:
        stack[:, row] = fill_missing(stack[None, :, row], np.isfinite(stack[None, :, row]))[0]

    parallel_map(fill_row, np.flatnonzero(lost).tolist())
    if not empty.all():
        known = np.flatnonzero(~empty)
        for row in np.flatnonzero(empty):
            below, share = divmod(np.interp(row, known, np.arange(len(known))), 1)
            low, high = known[int(below)], known[math.ceil(below + share)]
            stack[:, row] = (1 - share) * stack[:, low] + share * stack[:, high]
    return stack


def fdk(
    stack: np.ndarray,
    cone: ConeBeam,
    grid: Grid,
    filter: str = "ramp",
    dtype: DTypeLike = np.float32,
    first_row: int = 0,
) -> np.ndarray:
    """A part of the cone's grid, per unit of length, from finite (views, rows, columns).

    The stack begins at `first_row`, and has those of the part's `rows_seen` that the detector has.
    A voxel gets nothing from a view that does not see it, and is 0 outside the field.
    """
    loops, fan = Loops(require_numba("a cone beam"), dtype), cone.middle_plane
    (height, columns), volume = cone.detector_shape, np.zeros(grid.shape, loops.dtype)
    lowest = round(grid.origin[0] + cone.center_row)
    slices = range(lowest, lowest + grid.shape[0])
    rows, needed = (clipped(r, height) for r in (cone.upright_rows(slices), cone.rows_seen(slices)))
    if not (rows and needed):
        return volume
    if needed.start < first_row or needed.stop > first_row + stack.shape[1]:
        raise ValueError(f"these slices need the rows {needed.start} to {needed.stop - 1}")
    stack = stack[:, needed.start - first_row : needed.stop - first_row]
    upright = cone.changed(roll=0).vectors
    warps = upright.of_pixels(rows).onto(cone.vectors.of_pixels(needed))
    # Filtered views reach past the detector's short side, to the edge of the field.
    sides = cone.center, columns - 1 - cone.center
    lead, trail = (int(max(sides) - side + 0.5) + 1 for side in sides)
    length = smooth_length(2 * (columns + max(lead, trail)))
    response = filter_response(filter, length)
    u, v = np.arange(columns) - cone.center, np.array(rows)[:, None] - cone.center_row
    cosines = cone.focal_length / np.sqrt(cone.focal_length**2 + u**2 + v**2)
    cosines = (cosines / cone.image_pixel_size).astype(loops.dtype)
    shares = fan_shares(fan).astype(loops.dtype)

    def filtered(view: int) -> np.ndarray:
        frame = stack[view]
        if cone.roll:
            frame = warped(loops, frame, warps[view], (len(rows), columns))
        padded = np.zeros((len(rows), lead + columns + trail), loops.dtype)
        np.multiply(frame, cosines * shares[view], out=padded[:, lead:-trail])
        convolve_rows(loops, padded, response, length)
        return padded

    wide = upright.of_pixels(rows, range(-lead, columns + trail))
    inside = grid.within(fan.field_radius / fan.pitch)
    add_backprojection(loops, filtered, wide, grid, inside, volume, footprints=False)
    return volume
