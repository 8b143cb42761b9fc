"""The two passes from Fourier samples to real images, and their adjoints."""

from fastkr.backends.loops.fft import deposit, extract, transform
from fastkr.backends.loops.intrinsics import (
    Indices,
    Reals,
    clear,
    copy,
    lanes,
    load,
    local,
    prefetch,
    store,
    zeros,
)
from fastkr.backends.loops.spreading import (
    STRIP,
    gather,
    gather_stack,
    spread,
    spread_stack,
    window_width,
)
from fastkr.backends.loops.vectors import lanes_to_rows, load_some, rows_to_lanes
from fastkr.backends.runtime.jit import compiled, inlined, subroutine

_LINES_AHEAD = 12


@inlined
def _height(lines: Reals, side: int) -> int:
    return ((side >> 1) + window_width(lines) + STRIP - 1) & -STRIP


@inlined
def _line(lines: Reals, vector: int, row: int, side: int) -> Reals:
    return lines + (((vector >> 1) * _height(lines, side) + row) * 2 + (vector & 1)) * 2 * lanes(
        lines
    )


@inlined
def _reverse_pairs(work: Reals, length: int) -> None:
    n = lanes(work)
    for k in range(1, (length + 1) // 2):
        for part in range(2):
            up, down = work + (2 * k + part) * n, work + (2 * (length - k) + part) * n
            kept = load(up)
            store(up, load(down))
            store(down, kept)


@compiled()
def grid_rows(
    start: int, stop: int, starts: Indices, places: Reals, cells: Indices, window: Reals,
    values: Reals, plan: Indices, roots: Reals, size: int, lines: Reals, strip: Reals, stride: int,
    scratch: Reals,
) -> None:  # fmt: skip
    side, n, pair, width = plan[0], lanes(strip), 2 * lanes(strip), window_width(strip)
    work, out, overhang = scratch, scratch + side * pair, (width - 1) * stride
    middle = out + (side // 2 - size // 2) * pair
    clear(strip, STRIP * stride + overhang)
    for s in range(max(start - 1, 0), stop):
        spread(starts[s], starts[s + 1], places, cells, window, values, strip, stride)
        for r in range(0, STRIP if s >= start else 0, n):
            for lane in range(n):
                row = strip + (r + lane) * stride
                for i in range(0, 2 * width, n):
                    store(row + i, load(row + i) + load(row + (2 * side + i)))
            rows_to_lanes(strip + r * stride, stride, n, 2 * side, work, n)
            transform(plan, roots, work, out)
            for v in range((size + n - 1) // n):
                for part in range(2):
                    line = _line(lines, v, s * STRIP + r, side) + part * n
                    rows_to_lanes(
                        middle + (v * pair + part) * n, pair, size - v * n, n, line, 2 * pair
                    )
        copy(strip, strip + STRIP * stride, overhang)
        clear(strip + overhang, STRIP * stride)


@compiled()
def grid_rows_adjoint(
    start: int, stop: int, starts: Indices, places: Reals, cells: Indices, window: Reals,
    values: Reals, plan: Indices, roots: Reals, size: int, lines: Reals, strip: Reals, stride: int,
    scratch: Reals,
) -> None:  # fmt: skip
    side, n, pair, width = plan[0], lanes(strip), 2 * lanes(strip), window_width(strip)
    work, out = scratch, scratch + side * pair
    middle = work + (side // 2 - size // 2) * pair
    for s in range(start, stop + 1):
        for r in range(0, STRIP if s * STRIP < _height(lines, side) else 0, n):
            rows = strip + (STRIP + r) * stride
            clear(work, side * pair)
            for v in range((size + n - 1) // n):
                for part in range(2):
                    line = _line(lines, v, s * STRIP + r, side) + part * n
                    lanes_to_rows(
                        middle + (v * pair + part) * n, pair, size - v * n, n, line, 2 * pair
                    )
            _reverse_pairs(work, side)
            transform(plan, roots, work, out)
            lanes_to_rows(rows, stride, n, 2 * side, out, n)
            lanes_to_rows(rows + 2 * side, stride, n, 2 * width, out, n)
        if s > start:
            gather(starts[s - 1], starts[s], places, cells, window, values, strip, stride)
        copy(strip, strip + STRIP * stride, STRIP * stride)


@inlined
def _locate_rows(first: int, count: int, stride: int, rows: Indices) -> None:
    for r in range(count):
        rows[r] = (first + r) % count * stride


@inlined
def _prefetch_line(lines: Reals, y: int, row: int, side: int) -> None:
    line = _line(lines, y + _LINES_AHEAD, row, side)
    prefetch(line)
    prefetch(line + lanes(line))


@compiled()
def stack_rows(
    start: int, stop: int, starts: Indices, places: Reals, cells: Indices, window: Reals,
    values: Reals, plan: Indices, roots: Reals, size: int, lines: Reals, strip: Reals, stride: int,
    scratch: Reals,
) -> None:  # fmt: skip
    side, n, pair, width = plan[0], lanes(strip), 2 * lanes(strip), window_width(strip)
    middle, rows = scratch + (side // 2 - size // 2) * pair, local(starts)
    clear(strip, (STRIP + width) * stride)
    for s in range(max(start - 1, 0), stop):
        _locate_rows(s * STRIP, STRIP + width, stride, rows)
        spread_stack(starts[s], starts[s + 1], places, cells, window, values, strip, rows)
        for r in range(STRIP):
            row = strip + rows[r]
            if s >= start:
                for i in range(0, width * pair, n):
                    store(row + i, load(row + i) + load(row + (side * pair + i)))
                transform(plan, roots, row, scratch)
                for y in range(size):
                    line = _line(lines, y, s * STRIP + r, side)
                    _prefetch_line(lines, y, s * STRIP + r, side)
                    store(line, load(middle + y * pair))
                    store(line + n, load(middle + (y * pair + n)))
            clear(row, stride)


@compiled()
def stack_rows_adjoint(
    start: int, stop: int, starts: Indices, places: Reals, cells: Indices, window: Reals,
    values: Reals, plan: Indices, roots: Reals, size: int, lines: Reals, strip: Reals, stride: int,
    scratch: Reals,
) -> None:  # fmt: skip
    side, n, pair, width = plan[0], lanes(strip), 2 * lanes(strip), window_width(strip)
    top, rows = side // 2 - size // 2, local(starts)
    for s in range(start, stop):
        _locate_rows(s * STRIP, STRIP + width, stride, rows)
        for r in range(
            width if s > start else 0, min(STRIP + width, _height(lines, side) - s * STRIP)
        ):
            clear(scratch, side * pair)
            for y in range(size):
                line = _line(lines, y, s * STRIP + r, side)
                _prefetch_line(lines, y, s * STRIP + r, side)
                cell = scratch + (side - top - y if top + y else 0) * pair
                store(cell, load(line))
                store(cell + n, load(line + n))
            transform(plan, roots, scratch, strip + rows[r])
            copy(strip + (rows[r] + side * pair), strip + rows[r], width * pair)
        gather_stack(starts[s], starts[s + 1], places, cells, window, values, strip, rows)


@subroutine
def _correct(pixels: Reals, y: int, size: int, stacked: int, taper: Reals, empty: Indices) -> None:
    pair = 2 * lanes(pixels)
    rows = zeros(pixels) + taper[y] if stacked else load_some(taper + y, size - y, 1)
    for x in range(size):
        store(pixels + x * pair, load(pixels + x * pair) * rows * taper[x])
    for x in range(empty[y] if stacked else 0):
        store(pixels + x * pair, zeros(pixels))
        store(pixels + (size - 1 - x) * pair, zeros(pixels))
    for lane in range(0 if stacked else min(lanes(pixels), size - y)):
        for x in range(empty[y + lane]):
            pixels[x * pair + lane] = pixels[(size - 1 - x) * pair + lane] = 0


@compiled()
def grid_columns(
    start: int, stop: int, lines: Reals, plan: Indices, roots: Reals, taper: Reals, empty: Indices,
    stacked: int, images: Reals, slices: int, size: int, scratch: Reals,
) -> None:  # fmt: skip
    side, n, pair, width = plan[0], lanes(lines), 2 * lanes(lines), window_width(lines)
    together, row_stride = (1, size * size) if stacked else (n, size)
    work, out = scratch, scratch + side * pair
    middle = out + (side // 2 - size // 2) * pair
    for job in range(start, stop):
        halves = 2 if (2 * job + 1) * together < size else 1
        clear(work, side * pair)
        for row in range(side // 2 + width):
            line, k = _line(lines, 2 * job, row, side), row - width // 2
            deposit(work, side, k + side if k < 0 else k, line, line + (halves - 1) * pair)
        transform(plan, roots, work, out)
        for half in range(halves):
            y, pixels = (2 * job + half) * together, middle + half * n
            _correct(pixels, y, size, stacked, taper, empty)
            count = slices if stacked else size - y
            lanes_to_rows(images + y * size, row_stride, count, size, pixels, pair)


@compiled()
def grid_columns_adjoint(
    start: int, stop: int, lines: Reals, plan: Indices, roots: Reals, taper: Reals, empty: Indices,
    stacked: int, images: Reals, slices: int, size: int, scratch: Reals,
) -> None:  # fmt: skip
    side, n, pair, width = plan[0], lanes(lines), 2 * lanes(lines), window_width(lines)
    together, row_stride = (1, size * size) if stacked else (n, size)
    work, out = scratch, scratch + side * pair
    middle = work + (side // 2 - size // 2) * pair
    for job in range(start, stop):
        clear(work, side * pair)
        for half in range(2 if (2 * job + 1) * together < size else 1):
            y, pixels = (2 * job + half) * together, middle + half * n
            count = slices if stacked else size - y
            rows_to_lanes(images + y * size, row_stride, count, size, pixels, pair)
            _correct(pixels, y, size, stacked, taper, empty)
        transform(plan, roots, work, out)
        for row in range(_height(lines, side)):
            line, k = _line(lines, 2 * job, row, side), row - width // 2
            extract(out, side, k + side if k < 0 else k % side, line, line + pair)
