"""Filter projections across their rows."""

import math

from fastkr.backends.loops.intrinsics import (
    Indices,
    Lanes,
    Reals,
    finite_part,
    lanes,
    load,
    local,
    store,
    zeros,
)
from fastkr.backends.loops.vectors import (
    RUN,
    Run,
    added,
    fetch_run,
    load_run,
    load_some,
    store_run,
    store_some,
    zero_run,
)
from fastkr.backends.runtime.jit import compiled, inlined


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
def _sum_whole_rows(
    row: Reals, offsets: Indices, along: Reals, halo: int, line: Reals, span: int
) -> Lanes:
    first = second = zero_run(row)
    twice = added(first, load_run(row), -2.0)
    for d in range(halo):
        both = added(twice, load_run(row + offsets[2 * d]), 1.0)
        both = added(both, load_run(row + offsets[2 * d + 1]), 1.0)
        first, second = added(first, both, along[d]), added(second, both, along[halo + d])
    store_run(line, first)
    store_run(line + span, second)
    return first[0] + first[1] + first[2] + first[3]


@inlined
def _sum_whole_columns(line: Reals, span: int, across: Reals, reach: int) -> Run:
    sums = zero_run(line)
    for term in range(2):
        own, taps = line + term * span, across + term * (reach + 1)
        sums = added(sums, load_run(own), taps[0])
        for t in range(1, reach + 1):
            sums = added(sums, added(load_run(own - t), load_run(own + t), 1.0), taps[t])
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
    span, whole, line = width + 2 * reach + step, width - width % (RUN * step), lines + reach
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
            for j in range(0, whole, RUN * step):
                check += _sum_whole_rows(row + j, offsets, along, halo, line + j, span)
                fetch_run(one + j)
                fetch_run(result + j)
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
            for j in range(0, whole, RUN * step):
                changes = _sum_whole_columns(line + j, span, across, reach)
                store_run(result + j, added(load_run(row + j), changes, 1.0))
                fetch_run(other + j)
            for j in range(whole, width, step):
                change = _sum_columns(line + j, span, across, reach)
                store_some(result + j, width - j, 1, load_some(row + j, width - j, 1) + change)
