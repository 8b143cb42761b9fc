"""The Fourier transforms of views, and their adjoints."""

from fastkr.backends.loops.fft import deposit, extract, transform
from fastkr.backends.loops.intrinsics import Indices, Reals, clear, lanes
from fastkr.backends.loops.vectors import lanes_to_rows, rows_to_lanes
from fastkr.backends.runtime.jit import compiled


@compiled()
def view_spectra(
    start: int, stop: int, rays: Reals, slices: int, views: int, width: int, plan: Indices,
    roots: Reals, bins: int, stacked: int, values: Reals, scratch: Reals,
) -> None:  # fmt: skip
    length, n, pair = plan[0], lanes(rays), 2 * lanes(rays)
    together, row_stride = (1, views * width) if stacked else (n, width)
    work, out, spare = scratch, scratch + length * pair, scratch + 2 * length * pair
    for job in range(start, stop):
        clear(work + width * pair, (length - width) * pair)
        for half in range(2):
            view = (2 * job + half) * together
            count = slices if stacked and view < views else views - view
            rows_to_lanes(rays + view * width, row_stride, count, width, work + half * n, pair)
        transform(plan, roots, work, out)
        first = values + 2 * job * bins * pair if stacked else spare
        second = spare if stacked and 2 * job + 1 == views else first + bins * pair
        k = 0
        for p in range(bins):
            extract(out, length, k, first + p * pair, second + p * pair)
            k = k + 1 if k + 1 < length else 0
        for half in range(0 if stacked else 2):
            view, spectra = (2 * job + half) * n, spare + half * bins * pair
            lanes_to_rows(values + 2 * view * bins, 2 * bins, views - view, 2 * bins, spectra, n)


@compiled()
def view_spectra_adjoint(
    start: int, stop: int, rays: Reals, slices: int, views: int, width: int, plan: Indices,
    roots: Reals, bins: int, stacked: int, values: Reals, scratch: Reals,
) -> None:  # fmt: skip
    length, n, pair = plan[0], lanes(rays), 2 * lanes(rays)
    together, row_stride = (1, views * width) if stacked else (n, width)
    work, out, spare = scratch, scratch + length * pair, scratch + 2 * length * pair
    for job in range(start, stop):
        for half in range(0 if stacked else 2):
            view, spectra = (2 * job + half) * n, spare + half * bins * pair
            rows_to_lanes(values + 2 * view * bins, 2 * bins, views - view, 2 * bins, spectra, n)
        first = values + 2 * job * bins * pair if stacked else spare
        second = first if stacked and 2 * job + 1 == views else first + bins * pair
        clear(work, length * pair)
        k = 0
        for p in range(bins):
            deposit(work, length, k, first + p * pair, second + p * pair)
            k = k + 1 if k + 1 < length else 0
        transform(plan, roots, work, out)
        for half in range(2):
            view = (2 * job + half) * together
            count = slices if stacked and view < views else views - view
            lanes_to_rows(rays + view * width, row_stride, count, width, out + half * n, pair)
