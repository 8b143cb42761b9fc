"""Spread Fourier samples onto a grid, and gather them from it."""

import math

import numpy as np

from fastkr.backends.jit import compiled, inlined, subroutine
from fastkr.backends.loops.intrinsics import (
    Indices,
    Reals,
    item_bytes,
    lanes,
    load,
    local,
    prefetch,
    real,
    store,
    zeros,
)

STRIP = 16
_SORTED_COLUMNS = 4
_SAMPLES_AHEAD = 6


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
    for i in range(n):
        across[i], down[i] = 1 - (i & 1), i & 1
    even, odd = load(across), load(down)
    for p in range(start, stop):
        place, cell, source = places + 4 * p, cells[2 * p], cells[2 * p + 1]
        re, im = values[source & ~1], values[source | 1] * real(strip, 1 - 2 * (source & 1))
        both = even * (re * place[2] - im * place[3]) + odd * (re * place[3] + im * place[2])
        corner = strip + ((cell & (STRIP - 1)) * stride + 2 * (cell >> 4))
        _weigh(window, place[0], across)
        _weigh(window, place[1], down)
        for v in range(2 * width // n):
            row = load(across + v * n) * both
            for j in range(width):
                own = corner + (j * stride + v * n)
                store(own, load(own) + row * down[2 * j])


@subroutine
def gather(
    start: int, stop: int, places: Reals, cells: Indices, window: Reals, values: Reals,
    strip: Reals, stride: int,
) -> None:  # fmt: skip
    n, width, across, down = lanes(strip), window_width(strip), local(strip), local(strip)
    for p in range(start, stop):
        place, cell, source = places + 4 * p, cells[2 * p], cells[2 * p + 1]
        corner = strip + ((cell & (STRIP - 1)) * stride + 2 * (cell >> 4))
        _weigh(window, place[0], across)
        _weigh(window, place[1], down)
        for v in range(2 * width // n):
            total = zeros(strip)
            for j in range(width):
                total += load(corner + (j * stride + v * n)) * down[2 * j]
            store(across + v * n, load(across + v * n) * total)
        re, im = across[0], across[1]
        for i in range(1, width):
            re, im = re + across[2 * i], im + across[2 * i + 1]
        values[source & ~1] = re * place[2] + im * place[3]
        values[source | 1] = (im * place[2] - re * place[3]) * real(strip, 1 - 2 * (source & 1))


@subroutine
def spread_stack(
    start: int, stop: int, places: Reals, cells: Indices, window: Reals, values: Reals,
    strip: Reals, rows: Indices,
) -> None:  # fmt: skip
    n, width, across, down = lanes(strip), window_width(strip), local(strip), local(strip)
    for p in range(start, stop):
        place, cell, source = places + 4 * p, cells[2 * p], cells[2 * p + 1]
        value = values + (source >> 1) * 2 * n
        coming = values + (cells[2 * min(p + _SAMPLES_AHEAD, stop - 1) + 1] >> 1) * 2 * n
        prefetch(coming)
        prefetch(coming + n)
        a, b = load(value), load(value + n) * (1 - 2 * (source & 1))
        re, im = a * place[2] - b * place[3], a * place[3] + b * place[2]
        _weigh(window, place[0], across)
        _weigh(window, place[1], down)
        for j in range(width):
            row_re, row_im = re * down[2 * j], im * down[2 * j]
            corner = strip + (rows[(cell & (STRIP - 1)) + j] + (cell >> 4) * 2 * n)
            for i in range(width):
                own, weight = corner + i * 2 * n, across[2 * i]
                store(own, load(own) + row_re * weight)
                store(own + n, load(own + n) + row_im * weight)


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
    runs = side // _SORTED_COLUMNS + 1
    for line in range(lines):
        for f in range(count):
            right = radii[f] * x[line]
            folded = right - np.rint(right)
            sign = -1.0 if folded < 0 else 1.0
            down = -sign * radii[f] * y[line]
            at_row, at_column = abs(folded) * side, (down - np.floor(down)) * side
            row, shifted = int(np.ceil(at_row)), int(np.ceil(at_column)) - window_width(places) // 2
            column = shifted + side if shifted < 0 else shifted
            key = row // STRIP * runs + column // _SORTED_COLUMNS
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
