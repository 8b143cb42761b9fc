"""Transforms round the circulant solver's circle of views."""

import math

from fastkr.backends.loops.fft import deposit, extract, store_turned, transform
from fastkr.backends.loops.intrinsics import (
    Indices,
    Reals,
    clear,
    lanes,
    load,
    local,
    prefetch,
    store,
)
from fastkr.backends.loops.vectors import load_some, store_some
from fastkr.backends.runtime.jit import compiled, inlined, subroutine

_ROWS_AHEAD = 8


@subroutine
def _circle_transform(
    period: int, plan: Indices, roots: Reals, chirps: Reals, work: Reals, out: Reals
) -> None:
    length, n = plan[0], lanes(work)
    if length == period:
        transform(plan, roots, work, out)
        return
    for j in range(period):
        own = work + j * 2 * n
        store_turned(own, load(own), load(own + n), chirps + 2 * j)
    clear(work + period * 2 * n, (length - period) * 2 * n)
    transform(plan, roots, work, out)
    for k in range(length):
        own, opposite = out + k * 2 * n, work + (length - k if k else 0) * 2 * n
        store_turned(opposite, load(own), load(own + n), chirps + 2 * (period + k))
    transform(plan, roots, work, out)
    for k in range(period):
        own = out + k * 2 * n
        store_turned(own, load(own), load(own + n), chirps + 2 * k)


@inlined
def _mode_row(k: int, period: int) -> int:
    return 2 * ((k & 1) * ((period >> 2) + 1) + (k >> 1))


@compiled()
def circle_forward(
    start: int, stop: int, views: Reals, slices: int, directions: int, width: int, period: int,
    plan: Indices, roots: Reals, chirps: Reals, modes: Reals, stride: int, scratch: Reals,
) -> None:  # fmt: skip
    n, pair = lanes(views), 2 * lanes(views)
    work, out, both = scratch, scratch + plan[0] * pair, local(views)
    size, row = (width + 1) // 2 if period > directions else width, slices * stride
    scale = 0.5 / math.sqrt(period)
    for job in range(start, stop):
        index, column = divmod(job * pair, stride)
        left, sinogram = size - column, views + index * directions * width
        for view in range(period):
            step = 1 if view < directions else -1
            at = view * width + width - left if step > 0 else (view - directions) * width + left - 1
            prefetch(sinogram + (at + step * (pair - 1) + _ROWS_AHEAD * width))
            for part in range(2):
                own = sinogram + (at + step * part * n)
                prefetch(own + _ROWS_AHEAD * width)
                store(work + (view * pair + part * n), load_some(own, left - part * n, step))
        _circle_transform(period, plan, roots, chirps, work, out)
        for k in range(period // 2 + 1):
            extract(out, period, k, both, both + pair)
            for part in range(2):
                own = modes + (_mode_row(k, period) * row + index * stride + column + part * n)
                prefetch(own + _ROWS_AHEAD * row)
                prefetch(own + (_ROWS_AHEAD + 1) * row)
                store(own, load(both + part * pair) * scale)
                store(own + row, load(both + (part * pair + n)) * scale)


@compiled()
def circle_backward(
    start: int, stop: int, views: Reals, slices: int, directions: int, width: int, period: int,
    plan: Indices, roots: Reals, chirps: Reals, modes: Reals, stride: int, scratch: Reals,
) -> None:  # fmt: skip
    n, pair = lanes(views), 2 * lanes(views)
    work, out, both = scratch, scratch + plan[0] * pair, local(views)
    size, row = (width + 1) // 2 if period > directions else width, slices * stride
    scale = 1 / math.sqrt(period)
    for job in range(start, stop):
        index, column = divmod(job * pair, stride)
        left, sinogram = size - column, views + index * directions * width
        clear(work, period * pair)
        for k in range(period // 2 + 1):
            share = scale / 2 if k == 0 or 2 * k == period else scale
            for part in range(2):
                own = modes + (_mode_row(k, period) * row + index * stride + column + part * n)
                prefetch(own + _ROWS_AHEAD * row)
                prefetch(own + (_ROWS_AHEAD + 1) * row)
                store(both + part * pair, load(own) * share)
                store(both + (part * pair + n), load(own + row) * share)
            deposit(work, period, k, both, both + pair)
        _circle_transform(period, plan, roots, chirps, work, out)
        for view in range(period):
            step = 1 if view < directions else -1
            at = view * width + width - left if step > 0 else (view - directions) * width + left - 1
            prefetch(sinogram + (at + step * (pair - 1) + _ROWS_AHEAD * width))
            for part in range(2):
                own = sinogram + (at + step * part * n)
                prefetch(own + _ROWS_AHEAD * width)
                store_some(own, left - part * n, step, load(out + (view * pair + part * n)))
