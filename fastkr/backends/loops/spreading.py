"""Spread Fourier samples onto a grid, and gather them from it."""

import math

import numpy as np

from fastkr.backends.loops.intrinsics import (
    VECTOR_BYTES,
    Indices,
    Lanes,
    Reals,
    clear,
    fetch,
    item_bytes,
    lanes,
    large_local,
    load,
    local,
    lowest_bit,
    prefetch,
    real,
    store,
    transpose_tile,
    zeros,
)
from fastkr.backends.runtime.jit import compiled, inlined, subroutine

STRIP = 16
_SAMPLES_AHEAD = 12
_CHUNK = 32
_HELD = 8 if VECTOR_BYTES == 64 else 4

Cells = tuple[Lanes, Lanes, Lanes, Lanes]


@inlined
def window_width(p: Reals) -> int:
    return 2 * item_bytes(p)


@inlined
def _weigh(window: Reals, place: float, weights: Reals) -> None:
    row, terms = 2 * window_width(window), 9 if item_bytes(window) == 4 else 14
    for v in range(row // lanes(window)):
        own = window + v * lanes(window)
        total = load(own)
        for t in range(1, terms):
            total = total * place + load(own + t * row)
        store(weights + v * lanes(window), total)


@subroutine
def spread(
    start: int, stop: int, places: Reals, cells: Indices, window: Reals, values: Reals,
    strip: Reals, stride: int,
) -> None:  # fmt: skip
    n, width, across, down = lanes(strip), window_width(strip), local(strip), local(strip)
    sums = large_local(strip)
    clear(sums, (STRIP + width) * 2 * width)
    for i in range(n):
        across[i], down[i] = 1 - (i & 1), i & 1
    even, odd = load(across), load(down)
    for p in range(start, stop):
        place, cell, source = places + 4 * p, cells[2 * p], cells[2 * p + 1]
        prefetch(values + cells[2 * min(p + _SAMPLES_AHEAD, stop - 1) + 1])
        re, im = values[source & ~1], values[source | 1] * real(strip, 1 - 2 * (source & 1))
        both = even * (re * place[2] - im * place[3]) + odd * (re * place[3] + im * place[2])
        _weigh(window, place[0], across)
        _weigh(window, place[1], down)
        for v in range(2 * width // n):
            row = load(across + v * n) * both
            for j in range(width):
                own = sums + (((cell & (STRIP - 1)) + j) * 2 * width + v * n)
                store(own, load(own) + row * down[2 * j])
        if p + 1 < stop and cells[2 * p + 2] >> 4 == cell >> 4:
            continue
        for j in range(STRIP + width - 1):
            for v in range(2 * width // n):
                own, total = strip + (j * stride + 2 * (cell >> 4)), sums + j * 2 * width
                store(own + v * n, load(own + v * n) + load(total + v * n))
                store(total + v * n, zeros(strip))


@subroutine
def gather(
    start: int, stop: int, places: Reals, cells: Indices, window: Reals, values: Reals,
    strip: Reals, stride: int,
) -> None:  # fmt: skip
    n, width, across, down = lanes(strip), window_width(strip), local(strip), local(strip)
    tile, sums = local(strip), local(strip)
    clear(tile, n * n)
    for first in range(start, stop, n):
        last = min(first + n, stop)
        for p in range(first, last):
            corner = strip + ((cells[2 * p] & (STRIP - 1)) * stride + 2 * (cells[2 * p] >> 4))
            total = zeros(strip)
            prefetch(values + cells[2 * p + 1])
            _weigh(window, places[4 * p], across)
            _weigh(window, places[4 * p + 1], down)
            for v in range(2 * width // n):
                column = zeros(strip)
                for j in range(width):
                    column += load(corner + (j * stride + v * n)) * down[2 * j]
                total += load(across + v * n) * column
            store(tile + (p - first) * n, total)
        transpose_tile(tile, n, tile, n)
        for part in range(2):
            total = zeros(strip)
            for i in range(n // 2):
                total += load(tile + (2 * i + part) * n)
            store(sums + part * n, total)
        for p in range(first, last):
            place, source = places + 4 * p, cells[2 * p + 1]
            re, im, sign = sums[p - first], sums[n + p - first], real(strip, 1 - 2 * (source & 1))
            values[source & ~1] = re * place[2] + im * place[3]
            values[source | 1] = (im * place[2] - re * place[3]) * sign


@inlined
def _load_cells(p: Reals) -> Cells:
    pair = 2 * lanes(p)
    return load(p), load(p + pair), load(p + 2 * pair), load(p + 3 * pair)


@inlined
def _store_cells(p: Reals, sums: Cells) -> None:
    pair = 2 * lanes(p)
    store(p, sums[0])
    store(p + pair, sums[1])
    store(p + 2 * pair, sums[2])
    store(p + 3 * pair, sums[3])


@inlined
def _added(sums: Cells, x: Lanes, by: Reals) -> Cells:
    return sums[0] + x * by[0], sums[1] + x * by[2], sums[2] + x * by[4], sums[3] + x * by[6]


@inlined
def _add_to_row(cell: Reals, row: int, reaching: int, kept: Reals, cells: Indices) -> None:
    n, width = lanes(cell), window_width(cell)
    for block in range(width // _HELD):
        near, left = cell + block * _HELD * 2 * n, reaching
        far = near + (_HELD - 4) * 2 * n  # the same cells, and never stored, if only four are held
        a, b = _load_cells(near), _load_cells(near + n)
        c, d = _load_cells(far), _load_cells(far + n)
        while left:
            k = lowest_bit(left)
            left &= left - 1
            own = kept + k * (2 * n + 4 * width)
            down = own[2 * (n + width + row - (cells[2 * k] & (STRIP - 1)))]
            re, im, across = load(own) * down, load(own + n) * down, own + 2 * (n + block * _HELD)
            a, b = _added(a, re, across), _added(b, im, across)
            c, d = _added(c, re, across + 8), _added(d, im, across + 8)
        _store_cells(near, a)
        _store_cells(near + n, b)
        if _HELD > 4:
            _store_cells(far, c)
            _store_cells(far + n, d)


@subroutine
def spread_stack(
    start: int, stop: int, places: Reals, cells: Indices, window: Reals, values: Reals,
    strip: Reals, rows: Indices,
) -> None:  # fmt: skip
    n, width, kept, changes = lanes(strip), window_width(strip), large_local(strip), local(rows)
    p = start
    while p < stop:
        first, column, reaching = p, cells[2 * p] >> 4, 0
        clear(changes, STRIP + width)
        while p < min(first + _CHUNK, stop) and cells[2 * p] >> 4 == column:
            place, row, source = places + 4 * p, cells[2 * p] & (STRIP - 1), cells[2 * p + 1]
            value, own = values + (source >> 1) * 2 * n, kept + (p - first) * (2 * n + 4 * width)
            coming = values + (cells[2 * min(p + _CHUNK, stop - 1) + 1] >> 1) * 2 * n
            fetch(coming)
            fetch(coming + n)
            a, b = load(value), load(value + n) * (1 - 2 * (source & 1))
            store(own, a * place[2] - b * place[3])
            store(own + n, a * place[3] + b * place[2])
            _weigh(window, place[0], own + 2 * n)
            _weigh(window, place[1], own + 2 * (n + width))
            changes[row] ^= 1 << (p - first)
            changes[row + width] ^= 1 << (p - first)
            p += 1
        for r in range(STRIP + width - 1):
            cell = strip + (rows[r] + column * 2 * n)
            prefetch(cell + (width + 2) * 2 * n)
            prefetch(cell + ((width + 2) * 2 * n + n))
            reaching ^= changes[r]
            if reaching:
                _add_to_row(cell, r, reaching, kept, cells + 2 * first)


@subroutine
def gather_stack(
    start: int, stop: int, places: Reals, cells: Indices, window: Reals, values: Reals,
    strip: Reals, rows: Indices,
) -> None:  # fmt: skip
    n, width, across, down = lanes(strip), window_width(strip), local(strip), local(strip)
    for p in range(start, stop):
        place, cell, source = places + 4 * p, cells[2 * p], cells[2 * p + 1]
        value = values + (source >> 1) * 2 * n
        re = im = zeros(strip)
        _weigh(window, place[0], across)
        _weigh(window, place[1], down)
        for j in range(width):
            row_re = row_im = zeros(strip)
            corner = strip + (rows[(cell & (STRIP - 1)) + j] + (cell >> 4) * 2 * n)
            for i in range(width):
                row_re += load(corner + i * 2 * n) * across[2 * i]
                row_im += load(corner + (i * 2 * n + n)) * across[2 * i]
            re, im = re + row_re * down[2 * j], im + row_im * down[2 * j]
        store(value, re * place[2] + im * place[3])
        store(value + n, (im * place[2] - re * place[3]) * (1 - 2 * (source & 1)))


@compiled()
def place_samples(
    x: Reals, y: Reals, lines: int, radii: Reals, factors: Reals, sources: Indices, count: int,
    first: int, bins: int, offset: float, side: int, tally: Indices, fill: int, places: Reals,
    cells: Indices,
) -> None:  # fmt: skip
    runs = side + 1
    for line in range(lines):
        for f in range(count):
            right = radii[f] * x[line]
            folded = right - np.rint(right)
            sign = -1.0 if folded < 0 else 1.0
            down = -sign * radii[f] * y[line]
            at_row, at_column = abs(folded) * side, (down - np.floor(down)) * side
            row, shifted = int(np.ceil(at_row)), int(np.ceil(at_column)) - window_width(places) // 2
            column = shifted + side if shifted < 0 else shifted
            key = row // STRIP * runs + column
            p = tally[key]
            tally[key] = p + 1
            if not fill:
                continue
            phase = offset * (down + sign * right) + ((row + column) & 1) / 2
            angle = real(places, 2 * math.pi * (phase - np.rint(phase)))
            c, s = math.cos(angle), math.sin(angle)
            re, im = factors[2 * f], sign * factors[2 * f + 1]
            places[4 * p] = 2 * (np.ceil(at_column) - at_column) - 1
            places[4 * p + 1] = 2 * (np.ceil(at_row) - at_row) - 1
            places[4 * p + 2], places[4 * p + 3] = re * c - im * s, re * s + im * c
            cells[2 * p] = column * STRIP + row % STRIP
            cells[2 * p + 1] = 2 * (first + line * bins) + (sources[f] ^ int(folded < 0))
