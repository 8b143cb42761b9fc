"""The close look at the few rays that may be zingers, in float32."""

import math
from typing import Any

from fastkr.backends.loops.intrinsics import Indices, Reals, real
from fastkr.backends.runtime.jit import compiled, inlined, subroutine


@inlined
def _mirrored(index: int, count: int) -> int:
    return min(max(count - 1 - abs(count - 1 - abs(index)), 0), count - 1)


@inlined
def _sorted(a: Any, b: Any, c: Any) -> tuple[Any, Any, Any]:
    low, high = min(a, b), max(a, b)
    return min(low, c), max(low, min(high, c)), max(high, c)


@subroutine
def _ranked(seven: Reals, rank: int) -> Any:
    """The greatest known value that has at most `rank` under it."""
    found = real(seven, math.nan)
    for i in range(7):
        under = 0
        for j in range(7):
            under += seven[j] < seven[i]
        if under <= rank and not (seven[i] <= found or math.isnan(seven[i])):
            found = seven[i]
    return found


@inlined
def _median(seven: Reals) -> Any:
    known = 0
    for i in range(7):
        known += not math.isnan(seven[i])
    if known < 7:
        return (_ranked(seven, (known - 1) // 2) + _ranked(seven, known // 2)) / real(seven, 2)
    a, b, c = _sorted(seven[0], seven[1], seven[2])
    d, e, f = _sorted(seven[3], seven[4], seven[5])
    # Paired in opposite orders, two sorted runs part into their lower and upper halves.
    third, fourth = max(min(a, f), min(b, e), min(c, d)), min(max(a, f), max(b, e), max(c, d))
    return min(max(seven[6], third), fourth)


@compiled()
def deepest_pits(
    rays: Reals, width: int, lines: Indices, columns: Indices, count: int, reach: int,
    medians: Reals, depths: Reals,
) -> None:  # fmt: skip
    for spot in range(count):
        line, deepest = rays + lines[spot] * width, real(rays, math.nan)
        for move in range(-reach, reach + 1):
            column = _mirrored(columns[spot] + move, width)
            median = _median(line + (min(max(column, 3), width - 4) - 3))
            if move == 0:
                medians[spot] = median
            if median - line[column] > deepest or math.isnan(deepest):
                deepest = median - line[column]
        depths[spot] = deepest


@inlined
def _nearest(
    line: Reals, stride: int, order: Indices, length: int, place: int, side: int, reach: int
) -> tuple[Any, int]:
    for away in range(1, reach + 1):
        ray = line[order[_mirrored(place + side * away, length)] * stride]
        if not math.isnan(ray):
            return ray, away
    return real(line, math.nan), 1


@compiled()
def between_neighbours(
    rays: Reals, starts: Indices, places: Indices, count: int, stride: int, order: Indices,
    length: int, reach: int, out: Any,
) -> None:  # fmt: skip
    for spot in range(count):
        line = rays + starts[spot]
        before, back = _nearest(line, stride, order, length, places[spot], -1, reach)
        after, ahead = _nearest(line, stride, order, length, places[spot], 1, reach)
        out[spot] = (before * ahead + after * back) / (back + ahead)
