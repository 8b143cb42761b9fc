"""Projection and backprojection of voxels, view by view. These loops have no twin in C.

A view's matrix takes a voxel's indices (x, y, z, 1) to depth × (column, row, 1), and neither the
column nor the depth depends on z. So a line of voxels along z falls on a line along the detector's
columns, and vectors run along both. `frames` are (views, columns, height), with 0 past the rows.

A voxel and a pixel are joined by a tent in each direction. With `footprints` it is as wide as the
voxel's shadow, which is Joseph's projector. Without, it interpolates between pixels, and falls with
the square of the depth, as FDK asks.
"""

import math

from fastkr.backends.loops.intrinsics import (
    Lanes,
    Reals,
    clear,
    if_less,
    lanes,
    larger,
    load,
    real,
    smaller,
    store,
    zeros,
)
from fastkr.backends.loops.lookup import (
    floors,
    lane_numbers,
    magnitudes,
    pick_in_one,
    pick_in_two,
    pick_pairs,
)
from fastkr.backends.loops.vectors import lanes_to_rows, load_some, rows_to_lanes, store_some
from fastkr.backends.runtime.jit import compiled, inlined, subroutine
from fastkr.backends.voxels import GUARD, TILE_HEIGHT, TILE_WIDTH, WARP_REACH

_FRACTION_BITS = 44  # of a place along a line, which leaves room for half a million items
_WIDEST = 2.0  # the step and the tent's half width up to which two vectors hold all that one reads
_NARROW = 0.9999  # the step under which one vector does, whatever the rounding
_LEAST_DEPTH = 1e-3  # a voxel nearer to the source than this is not seen


@inlined
def _pick(p: Reals, places: Lanes, is_wide: bool) -> Lanes:
    return pick_in_two(p, places) if is_wide else pick_in_one(p, places)


@inlined
def _add_vectors(
    source: Reals, place: float, step: float, half: float, taps: int, is_wide: bool, out: Reals,
    count: int,
) -> None:  # fmt: skip
    """`taps` and `is_wide` are constants, or else LLVM picks lane by lane. With no taps, the tent's
    half width is 1."""
    n, one = lanes(out), 1 << _FRACTION_BITS
    fixed, stride = int((place - half + 1) * one), int(n * step * one)
    ramp, none, slope = lane_numbers(out) * step, zeros(out), real(out, -1 / half)
    unit, lead = none + 1 / one, none + (half - 1)
    for i in range(0, count, n):
        near = source + (fixed >> _FRACTION_BITS)
        places = unit * (fixed & (one - 1)) + ramp
        share, total = places - floors(places), load(out + i)
        if taps:
            gaps = share + lead
            for tap in range(taps):
                total += larger(magnitudes(gaps) * slope + 1, none) * _pick(
                    near + tap, places, is_wide
                )
                gaps = gaps - 1
        else:
            low = _pick(near, places, is_wide)
            total = total + low + share * (_pick(near + 1, places, is_wide) - low)
        store(out + i, total)
        fixed += stride


@subroutine
def _add_resampled(
    source: Reals, length: int, place: float, step: float, half: float, out: Reals, count: int
) -> None:
    """out[i] += the sum of source[k] × tent((place + step × i − k) / half).

    The places lie within a vector's steps of the tents of the source, which has guards of zeros.
    `count` is rounded up to whole vectors.
    """
    if step > _WIDEST or half > _WIDEST:
        for i in range(count):
            own = place + step * i
            for k in range(max(math.ceil(own - half), 0), min(math.floor(own + half) + 1, length)):
                out[i] += source[k] * (1 - abs(own - k) / half)
    elif half > 1.5:
        _add_vectors(source, place, step, half, 4, True, out, count)
    elif half > 1 or (half < 1 and step >= _NARROW):
        _add_vectors(source, place, step, half, 3, True, out, count)
    elif half < 1:
        _add_vectors(source, place, step, half, 2, False, out, count)
    elif step < _NARROW:
        _add_vectors(source, place, step, 1.0, 0, False, out, count)
    else:
        _add_vectors(source, place, step, 1.0, 0, True, out, count)


@inlined
def _clipped(low: float, high: float, count: int) -> tuple[int, int]:
    """The first integer over `low` and the first over `high`, both from 0 to `count`."""
    return int(min(max(low + 1, 0.0), count)), int(min(max(high + 1, 0.0), count))


@inlined
def _join(
    matrix: Reals, x: int, y: int, voxels: Reals, slices: int, frame: Reals, columns: int,
    rows: int, height: int, line: Reals, footprints: int, projecting: bool,
) -> None:  # fmt: skip
    """One line of voxels and one view."""
    n, depth = lanes(frame), matrix[8] * x + matrix[9] * y + matrix[11]
    if depth < _LEAST_DEPTH:
        return
    scale = 1 / depth
    column = (matrix[0] * x + matrix[1] * y + matrix[3]) * scale
    row, step = (matrix[4] * x + matrix[5] * y + matrix[7]) * scale, matrix[6] * scale
    across, along, gain, back = 1.0, 1.0, scale * scale, depth / matrix[6]
    if footprints:
        by_x, by_y = matrix[0] - column * matrix[8], matrix[1] - column * matrix[9]
        longer = max(abs(by_x), abs(by_y))
        across, along, gain = longer * scale, step, math.sqrt(by_x * by_x + by_y * by_y) / longer
    left, right = _clipped(column - across, column + across, columns)
    # One more row at each end, which rounding may give a weight.
    top, bottom = _clipped(row - along - 1, row + step * (slices - 1) + along + 1, rows)
    if left >= right or top >= bottom:
        return
    top, slope = top & -n, gain / across
    if projecting:
        for r in range(top, bottom + n, n):
            store(line + r, zeros(line))
        _add_resampled(voxels, slices, (top - row) * back, back, 1.0, line + top, bottom - top)
        for j in range(left, right):
            own, share = frame + j * height, real(line, gain - slope * abs(j - column))
            for r in range(top, bottom, n):
                store(own + r, load(own + r) + load(line + r) * share)
        return
    own, other = frame + left * height, frame + min(left + 1, right - 1) * height
    share = real(line, gain - slope * abs(left - column))
    rest = real(line, gain - slope * abs(left + 1 - column) if left + 1 < right else 0.0)
    for r in range(top, bottom, n):
        store(line + r, load(own + r) * share + load(other + r) * rest)
    for j in range(left + 2, right):
        own, share = frame + j * height, real(line, gain - slope * abs(j - column))
        for r in range(top, bottom, n):
            store(line + r, load(line + r) + load(own + r) * share)
    first, stop = _clipped((-along - row) * back, (rows - 1 + along - row) * back, slices)
    if first < stop:
        first &= -n
        _add_resampled(line, rows, row + step * first, step, along, voxels + first, stop - first)


@inlined
def _sweep(
    start: int, stop: int, volume: Reals, slices: int, ny: int, nx: int, inside: Reals,
    matrices: Reals, frames: Reals, views: int, columns: int, rows: int, height: int,
    footprints: int, tile: Reals, stride: int, line: Reals, projecting: bool,
) -> None:  # fmt: skip
    """Tile by tile, each turned so that z runs along the vectors, and kept in the cache."""
    n, tiles_across = lanes(volume), -(-nx // TILE_WIDTH)
    tile, line = tile + GUARD, line + GUARD
    for index in range(start, stop):
        y0, x0 = index // tiles_across * TILE_HEIGHT, index % tiles_across * TILE_WIDTH
        high, wide = min(TILE_HEIGHT, ny - y0), min(TILE_WIDTH, nx - x0)
        for y in range(high):
            for z in range(0, slices, n):
                own, turned = volume + ((z * ny + y0 + y) * nx + x0), tile + y * wide * stride
                rows_to_lanes(own, ny * nx, slices - z, wide, turned + z, stride)
        for view in range(views):
            matrix, frame = matrices + 12 * view, frames + view * columns * height
            for y in range(high):
                for x in range(wide):
                    if inside[(y0 + y) * nx + x0 + x]:
                        _join(
                            matrix, x0 + x, y0 + y, tile + (y * wide + x) * stride, slices, frame,
                            columns, rows, height, line, footprints, projecting,
                        )  # fmt: skip
        for y in range(0 if projecting else high):
            for z in range(0, slices, n):
                own, turned = volume + ((z * ny + y0 + y) * nx + x0), tile + y * wide * stride
                lanes_to_rows(own, ny * nx, slices - z, wide, turned + z, stride)


@compiled()
def project_voxels(
    start: int, stop: int, volume: Reals, slices: int, ny: int, nx: int, inside: Reals,
    matrices: Reals, frames: Reals, views: int, columns: int, rows: int, height: int, tile: Reals,
    stride: int, line: Reals,
) -> None:  # fmt: skip
    """Add these tiles' shadows to the frames, whose items past the rows mean nothing then."""
    _sweep(
        start, stop, volume, slices, ny, nx, inside, matrices, frames, views, columns, rows, height,
        1, tile, stride, line, True,
    )  # fmt: skip


@compiled()
def backproject_voxels(
    start: int, stop: int, volume: Reals, slices: int, ny: int, nx: int, inside: Reals,
    matrices: Reals, frames: Reals, views: int, columns: int, rows: int, height: int, tile: Reals,
    stride: int, line: Reals, footprints: int,
) -> None:  # fmt: skip
    _sweep(
        start, stop, volume, slices, ny, nx, inside, matrices, frames, views, columns, rows, height,
        footprints, tile, stride, line, False,
    )  # fmt: skip


@compiled()
def backproject_slices(
    start: int, stop: int, volume: Reals, slices: int, ny: int, nx: int, inside: Reals,
    matrices: Reals, frames: Reals, views: int, columns: int, rows: int, height: int, sums: Reals,
) -> None:  # fmt: skip
    """As `backproject_voxels` without footprints, for too few slices to fill a vector.

    Vectors run along x, in the lines from `start` to `stop` of y. The frames have a rim of zeros,
    and another column and row of them at the far ends.
    """
    n, none = lanes(volume), zeros(volume)
    padded = -(-nx // n) * n
    for z in range(slices):
        clear(sums, (stop - start) * padded)
        for view in range(views):
            m, frame = matrices + 12 * view, frames + view * columns * height
            by_column, by_row, by_depth = none + m[0], none + m[4], none + m[8]
            for y in range(start, stop):
                across, along = none + (m[1] * y + m[3]), none + (m[5] * y + m[6] * z + m[7])
                away, own = none + (m[9] * y + m[11]), sums + (y - start) * padded
                x = lane_numbers(volume)
                for i in range(0, nx, n):
                    depth = by_depth * x + away
                    scale = if_less(depth, none + _LEAST_DEPTH, none, (none + 1) / depth)
                    column = smaller(larger((by_column * x + across) * scale, 0), columns - 2)
                    row = smaller(larger((by_row * x + along) * scale, 0), rows - 2)
                    a, b = pick_pairs(frame, column, height, row)
                    c, d = pick_pairs(frame + height, column, height, row)
                    down, right = row - floors(row), column - floors(column)
                    a, c = a + (b - a) * down, c + (d - c) * down
                    store(own + i, load(own + i) + (a + (c - a) * right) * (scale * scale))
                    x += n
        for y in range(start, stop):
            for i in range(0, nx, n):
                own, left = volume + ((z * ny + y) * nx + i), nx - i
                added = load(sums + ((y - start) * padded + i))
                added = if_less(none, load_some(inside + (y * nx + i), left, 1), added, none)
                store_some(own, left, 1, load_some(own, left, 1) + added)


@compiled()
def warp_frame(
    source: Reals, source_rows: int, source_columns: int, matrix: Reals, taps: Reals, phases: int,
    target: Reals, rows: int, columns: int, adjoint: int,
) -> None:  # fmt: skip
    """Read each pixel of the target where the 3 × 3 matrix takes its (column, row, 1), or add it
    there. The source's edges go on for ever. `taps` has a line for each phase from 0 to 1."""
    count = 2 * WARP_REACH
    for r in range(rows):
        for c in range(columns):
            scale = 1 / (matrix[6] * c + matrix[7] * r + matrix[8])
            x = min(max(-1.0, (matrix[0] * c + matrix[1] * r + matrix[2]) * scale), source_columns)
            y = min(max(-1.0, (matrix[3] * c + matrix[4] * r + matrix[5]) * scale), source_rows)
            left, top = math.floor(x), math.floor(y)
            across = taps + count * int((x - left) * phases + 0.5)
            along = taps + count * int((y - top) * phases + 0.5)
            left, top = left + 1 - WARP_REACH, top + 1 - WARP_REACH
            total = target[r * columns + c] if adjoint else real(target, 0)
            for i in range(count):
                line = source + min(max(top + i, 0), source_rows - 1) * source_columns
                part = total * along[i] if adjoint else real(target, 0)
                for j in range(count):
                    place = min(max(left + j, 0), source_columns - 1)
                    if adjoint:
                        line[place] += part * across[j]
                    else:
                        part += line[place] * across[j]
                if not adjoint:
                    total += part * along[i]
            if not adjoint:
                target[r * columns + c] = total
