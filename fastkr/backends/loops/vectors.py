"""Partial vectors, runs of vectors, and rows turned into lanes."""

from fastkr.backends.loops.intrinsics import (
    Lanes,
    Reals,
    backwards,
    fetch,
    lanes,
    load,
    local,
    store,
    transpose_tile,
    zeros,
)
from fastkr.backends.runtime.jit import inlined, shared, subroutine

RUN = 4  # vectors of a filter that share the reading of each tap
Run = tuple[Lanes, Lanes, Lanes, Lanes]


@inlined
def load_some(p: Reals, count: int, step: int) -> Lanes:
    if count >= lanes(p):
        return load(p) if step > 0 else backwards(load(p + (1 - lanes(p))))
    some = local(p)
    store(some, zeros(p))
    lane = 0
    while lane < count:
        some[lane] = p[lane * step]
        lane += 1
    return load(some)


@inlined
def store_some(p: Reals, count: int, step: int, value: Lanes) -> None:
    if count < lanes(p):
        some = local(p)
        store(some, value)
        lane = 0
        while lane < count:
            p[lane * step] = some[lane]
            lane += 1
    elif step > 0:
        store(p, value)
    else:
        store(p + (1 - lanes(p)), backwards(value))


@inlined
def zero_run(p: Reals) -> Run:
    return zeros(p), zeros(p), zeros(p), zeros(p)


@inlined
def load_run(p: Reals) -> Run:
    n = lanes(p)
    return load(p), load(p + n), load(p + 2 * n), load(p + 3 * n)


@inlined
def store_run(p: Reals, run: Run) -> None:
    n = lanes(p)
    store(p, run[0])
    store(p + n, run[1])
    store(p + 2 * n, run[2])
    store(p + 3 * n, run[3])


@inlined
def fetch_run(p: Reals) -> None:
    for v in range(RUN):
        fetch(p + v * lanes(p))


@inlined
def added(a: Run, b: Run, by: float) -> Run:
    return a[0] + b[0] * by, a[1] + b[1] * by, a[2] + b[2] * by, a[3] + b[3] * by


@inlined
def load_run_backwards(p: Reals) -> Run:
    n = lanes(p)
    a, b, c, d = load_run(p + (1 - RUN * n))
    return backwards(d), backwards(c), backwards(b), backwards(a)


@subroutine
def _turn(source: Reals, source_stride: int, target: Reals, target_stride: int) -> None:
    transpose_tile(source, source_stride, target, target_stride)


@shared("reals", "int", "int", "int", "reals", "int")
def rows_to_lanes(
    rows: Reals, row_stride: int, count: int, columns: int, vectors: Reals, stride: int
) -> None:
    n, tile = lanes(rows), local(rows)
    for c in range(0, columns, n):
        left = columns - c
        if count >= n and left >= n:
            _turn(rows + c, row_stride, vectors + c * stride, stride)
            continue
        for r in range(n):
            own = load_some(rows + (r * row_stride + c), left, 1) if r < count else zeros(rows)
            store(tile + r * n, own)
        _turn(tile, n, tile, n)
        for i in range(min(left, n)):
            store(vectors + (c + i) * stride, load(tile + i * n))


@shared("reals", "int", "int", "int", "reals", "int")
def lanes_to_rows(
    rows: Reals, row_stride: int, count: int, columns: int, vectors: Reals, stride: int
) -> None:
    n, tile = lanes(rows), local(rows)
    for c in range(0, columns, n):
        left = columns - c
        if count >= n and left >= n:
            _turn(vectors + c * stride, stride, rows + c, row_stride)
            continue
        for i in range(n):
            store(tile + i * n, load(vectors + (c + i) * stride) if i < left else zeros(rows))
        _turn(tile, n, tile, n)
        for r in range(min(count, n)):
            store_some(rows + (r * row_stride + c), left, 1, load(tile + r * n))
