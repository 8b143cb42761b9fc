"""The passes over every ray of a raw scan, in float32."""

import math
from typing import Any

from fastkr.backends.loops.intrinsics import (
    Indices,
    Lanes,
    Reals,
    binary_exponent,
    if_equal,
    if_less,
    lanes,
    load,
    local,
    mantissa,
    prefetch,
    real,
    store,
    zeros,
)
from fastkr.backends.loops.vectors import load_some, store_some
from fastkr.backends.runtime.jit import compiled, inlined

_LOG_2 = math.log(2)


@inlined
def _logarithm(x: Lanes) -> Lanes:
    m = mantissa(x)
    s = (m - 1) / (m + 1)
    q = s * s
    series = (((q * (2 / 9) + 2 / 7) * q + 2 / 5) * q + 2 / 3) * q + 2
    return s * series + (binary_exponent(x) * _LOG_2 + (x - x))


@compiled()
def attenuate(
    counts: Any, floats: Reals, integers: int, views: int, view_stride: int, rows: int,
    row_stride: int, width: int, padded: int, ceiling: float, dark: Reals, beam: Reals,
    beam_stride: int, levels: Reals, logged: int, first: Reals, changed: Reals, dead: Reals,
    light: Reals, out: Reals, out_stride: int,
) -> None:  # fmt: skip
    none, parts = zeros(out), local(out)
    top, ones, lost = none + ceiling, none + 1, none + math.nan
    for view in range(views):
        for row in range(rows):
            start = view * view_stride + row * row_stride
            result = out + (view * out_stride + row * width)
            if integers:
                for j in range(width):
                    result[j] = counts[start + j]
            line = result if integers else floats + start
            sums = none
            for j in range(0, width, lanes(out)):
                pixel = row * padded + j
                if integers:
                    prefetch(counts + (start + row_stride + j))
                prefetch(result + (width + j))
                ray = load_some(line + j, width - j, 1)
                ray = if_less(ray, top, ray, lost)
                store(
                    changed + pixel, if_equal(ray, load(first + pixel), load(changed + pixel), ones)
                )
                ray = ray - load(dark + pixel)
                store(dead + pixel, load(dead + pixel) + if_less(none, ray, none, ones))
                sums += if_less(none, ray, ray, none)
                ray = if_less(none, ray, ray, lost)
                if logged:
                    ray = _logarithm(load(beam + (view * beam_stride + pixel)) / ray) - levels[view]
                store_some(result + j, width - j, 1, ray)
            store(parts, sums)
            total = real(out, 0)
            for lane in range(lanes(out)):
                total += parts[lane]
            light[view * rows + row] = total


@compiled()
def find_pits(
    rays: Reals, lines: int, width: int, levels: Reals, depths: Reals, count: int, least: float,
    found: Indices, tally: Indices,
) -> None:  # fmt: skip
    pits = 0
    for start in range(0, lines * width, width):
        line = rays + start
        for j in range(width):
            own = line[j]
            around = line[j + 2 if j < 2 else j - 2] + line[j + 2 if j < width - 2 else j - 2]
            depth = around * real(rays, 0.5) - own
            if depth <= real(rays, least) or math.isnan(own):
                continue
            above = 0
            while above < count and levels[above] <= own:
                above += 1
            low, high = max(above - 1, 0), min(above, count - 1)
            share = (own - levels[low]) / (levels[high] - levels[low]) if low < high else 0.0
            if not depth <= depths[low] + share * (depths[high] - depths[low]):
                found[pits] = start + j
                pits += 1
    tally[0] = pits
