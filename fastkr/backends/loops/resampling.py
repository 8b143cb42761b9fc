"""Carry one slice's views onto a model's mesh and angles."""

from fastkr.backends.loops.intrinsics import Indices, Reals, lanes, load, store, zeros
from fastkr.backends.loops.vectors import (
    RUN,
    added,
    lanes_to_rows,
    load_run,
    load_run_backwards,
    load_some,
    rows_to_lanes,
    store_run,
    store_some,
    zero_run,
)
from fastkr.backends.runtime.jit import compiled


@compiled()
def filter_views(
    rays: Reals, views: int, width: int, taps: Reals, count: int, out: Reals, first: int,
    columns: int, stride: int,
) -> None:  # fmt: skip
    whole = columns - columns % (RUN * lanes(rays))
    for view in range(views):
        for j in range(0, whole, RUN * lanes(rays)):
            sums = zero_run(rays)
            for t in range(count):
                sums = added(sums, load_run(rays + (view * width + j + t)), taps[t])
            store_run(out + (view * stride + first + j), sums)
        for j in range(whole, columns, lanes(rays)):
            total = zeros(rays)
            for t in range(count):
                total += load_some(rays + (view * width + j + t), columns - j, 1) * taps[t]
            store_some(out + (view * stride + first + j), columns - j, 1, total)


@compiled()
def mix_views(
    rays: Reals, width: int, sources: Indices, shares: Reals, places: int, count: int, out: Reals
) -> None:
    whole = width - width % (RUN * lanes(rays))
    for place in range(places):
        for j in range(0, whole, RUN * lanes(rays)):
            sums = zero_run(rays)
            for t in range(place * count, (place + 1) * count):
                view = rays + (sources[t] >> 1) * width
                if sources[t] & 1:
                    sums = added(sums, load_run_backwards(view + (width - 1 - j)), shares[t])
                else:
                    sums = added(sums, load_run(view + j), shares[t])
            store_run(out + (place * width + j), sums)
        for j in range(whole, width, lanes(rays)):
            total = zeros(rays)
            for t in range(place * count, (place + 1) * count):
                view = rays + (sources[t] >> 1) * width
                if sources[t] & 1:
                    total += load_some(view + (width - 1 - j), width - j, -1) * shares[t]
                else:
                    total += load_some(view + j, width - j, 1) * shares[t]
            store_some(out + (place * width + j), width - j, 1, total)


@compiled()
def resample_columns(
    start: int, stop: int, rays: Reals, slices: int, views: int, width: int, firsts: Indices,
    taps: Reals, columns: int, count: int, out: Reals, scratch: Reals,
) -> None:  # fmt: skip
    n = lanes(rays)
    for view in range(start, stop):
        rows_to_lanes(rays + view * width, views * width, slices, width, scratch, n)
        for j in range(columns):
            total = zeros(rays)
            for t in range(count):
                total += load(scratch + (firsts[j] + t) * n) * taps[j * count + t]
            store(out + (view * columns + j) * n, total)


@compiled()
def gather_rays(
    start: int, stop: int, vectors: Reals, sources: Indices, shares: Reals, places: int,
    columns: int, count: int, out: Reals, slices: int, scratch: Reals,
) -> None:  # fmt: skip
    n = lanes(vectors)
    for place in range(start, stop):
        for j in range(columns):
            first = (place * columns + j) * count
            total = zeros(vectors)
            for t in range(first, first + count):
                total += load(vectors + sources[t] * n) * shares[t]
            store(scratch + j * n, total)
        lanes_to_rows(out + place * columns, places * columns, slices, columns, scratch, n)
