"""Filter projections across their rows."""

from fastkr.backends.jit import compiled, inlined
from fastkr.backends.loops.intrinsics import (
    Indices,
    Lanes,
    Reals,
    finite_part,
    lanes,
    load,
    store,
    zeros,
)
from fastkr.backends.loops.vectors import load_some, store_some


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
    step = lanes(stack)
    span, whole, line = width + 2 * reach + step, width - width % step, lines + reach
    for view in range(start, stop):
        for i in range(first, first + slices):
            row = stack + (view * rows + i) * width
            for d in range(halo):
                offsets[2 * d] = (_mirrored(i - d - 1, rows) - i) * width
                offsets[2 * d + 1] = (_mirrored(i + d + 1, rows) - i) * width
            for j in range(0, whole, step):
                _sum_rows(row + j, offsets, along, halo, step, line + j, span)
            if whole < width:
                _sum_rows(row + whole, offsets, along, halo, width - whole, line + whole, span)
            for t in range(reach):
                left = _mirrored(t, width)
                right = width - 1 - left
                line[-1 - t], line[span - 1 - t] = line[left], line[span + left]
                line[width + t], line[span + width + t] = line[right], line[span + right]
            result = out + ((i - first) * views + view) * width
            for j in range(0, width, step):
                change = _sum_columns(line + j, span, across, reach)
                store_some(result + j, width - j, 1, load_some(row + j, width - j, 1) + change)
