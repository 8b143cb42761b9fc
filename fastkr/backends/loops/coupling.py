"""Filter projections across their rows."""

import math

from fastkr.backends.jit import compiled, inlined
from fastkr.backends.loops.intrinsics import (
    Indices,
    Lanes,
    Reals,
    fetch,
    finite_part,
    lanes,
    load,
    local,
    store,
    zeros,
)
from fastkr.backends.loops.vectors import load_some, store_some

_RUN = 4
Run = tuple[Lanes, Lanes, Lanes, Lanes]


@inlined
def _mirrored(place: int, count: int) -> int:
    if 0 <= place < count:
        return place
    folded = place % (2 * count)
    return min(folded, 2 * count - 1 - folded)


@inlined
def _sum_rows(
    row: Reals, offsets: Indices, along: Reals, halo: int, count: int, line: Reals, span: int
) -> None:
    own, first, second = load_some(row, count, 1), zeros(row), zeros(row)
    for d in range(halo):
        both = finite_part(load_some(row + offsets[2 * d], count, 1) - own) + finite_part(
            load_some(row + offsets[2 * d + 1], count, 1) - own
        )
        first += both * along[d]
        second += both * along[halo + d]
    store(line, first)
    store(line + span, second)


@inlined
def _load_run(p: Reals) -> Run:
    n = lanes(p)
    return load(p), load(p + n), load(p + 2 * n), load(p + 3 * n)


@inlined
def _store_run(p: Reals, run: Run) -> None:
    n = lanes(p)
    store(p, run[0])
    store(p + n, run[1])
    store(p + 2 * n, run[2])
    store(p + 3 * n, run[3])


@inlined
def _fetch_run(p: Reals) -> None:
    for v in range(_RUN):
        fetch(p + v * lanes(p))


@inlined
def _added(a: Run, b: Run, by: float) -> Run:
    return a[0] + b[0] * by, a[1] + b[1] * by, a[2] + b[2] * by, a[3] + b[3] * by


@inlined
def _sum_whole_rows(
    row: Reals, offsets: Indices, along: Reals, halo: int, line: Reals, span: int
) -> Lanes:
    first = second = zeros(row), zeros(row), zeros(row), zeros(row)
    twice = _added(first, _load_run(row), -2.0)
    for d in range(halo):
        both = _added(twice, _load_run(row + offsets[2 * d]), 1.0)
        both = _added(both, _load_run(row + offsets[2 * d + 1]), 1.0)
        first, second = _added(first, both, along[d]), _added(second, both, along[halo + d])
    _store_run(line, first)
    _store_run(line + span, second)
    return first[0] + first[1] + first[2] + first[3]


@inlined
def _sum_whole_columns(line: Reals, span: int, across: Reals, reach: int) -> Run:
    sums = zeros(line), zeros(line), zeros(line), zeros(line)
    for term in range(2):
        own, taps = line + term * span, across + term * (reach + 1)
        sums = _added(sums, _load_run(own), taps[0])
        for t in range(1, reach + 1):
            sums = _added(sums, _added(_load_run(own - t), _load_run(own + t), 1.0), taps[t])
    return sums


@inlined
def _sum_columns(line: Reals, span: int, across: Reals, reach: int) -> Lanes:
    first, second = load(line) * across[0], load(line + span) * across[reach + 1]
    for t in range(1, reach + 1):
        first += (load(line - t) + load(line + t)) * across[t]
        second += (load(line + (span - t)) + load(line + (span + t))) * across[reach + 1 + t]
    return first + second


@compiled()
def couple_rows(
    start: int, stop: int, stack: Reals, views: int, rows: int, width: int, first: int,
    slices: int, along: Reals, halo: int, across: Reals, reach: int, out: Reals, offsets: Indices,
    lines: Reals,
) -> None:  # fmt: skip
    step, parts = lanes(stack), local(stack)
    span, whole, line = width + 2 * reach + step, width - width % (_RUN * step), lines + reach
    lowest, highest = max(first - halo, 0), min(first + slices + halo, rows) - 1
    for view in range(start, stop):
        for i in range(first, first + slices):
            row = stack + (view * rows + i) * width
            for d in range(halo):
                offsets[2 * d] = (_mirrored(i - d - 1, rows) - i) * width
                offsets[2 * d + 1] = (_mirrored(i + d + 1, rows) - i) * width
            coming, pair = stack + min(view + 1, stop - 1) * rows * width, lowest + 2 * (i - first)
            one = coming + min(pair, highest) * width
            other = coming + min(pair + 1, highest) * width
            result, check, total = out + ((i - first) * views + view) * width, zeros(row), 0.0
            for j in range(0, whole, _RUN * step):
                check += _sum_whole_rows(row + j, offsets, along, halo, line + j, span)
                _fetch_run(one + j)
                _fetch_run(result + j)
            store(parts, check)
            for lane in range(step):
                total += parts[lane]
            for j in range(whole if math.isfinite(total) else 0, width, step):
                _sum_rows(row + j, offsets, along, halo, width - j, line + j, span)
            for t in range(reach):
                left = _mirrored(t, width)
                right = width - 1 - left
                line[-1 - t], line[span - 1 - t] = line[left], line[span + left]
                line[width + t], line[span + width + t] = line[right], line[span + right]
            for j in range(0, whole, _RUN * step):
                changes = _sum_whole_columns(line + j, span, across, reach)
                _store_run(result + j, _added(_load_run(row + j), changes, 1.0))
                _fetch_run(other + j)
            for j in range(whole, width, step):
                change = _sum_columns(line + j, span, across, reach)
                store_some(result + j, width - j, 1, load_some(row + j, width - j, 1) + change)
