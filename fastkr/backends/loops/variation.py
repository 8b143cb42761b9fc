"""The proximal step of total variation, and the passes that follow it."""

from fastkr.backends.loops.intrinsics import (
    Indices,
    Lanes,
    Reals,
    clear,
    even_lanes,
    fetch,
    if_less,
    lanes,
    larger,
    load,
    local,
    lower_halves,
    odd_lanes,
    rough_inverse_root,
    smaller,
    store,
    upper_halves,
    zeros,
)
from fastkr.backends.loops.vectors import load_some, store_some
from fastkr.backends.runtime.jit import compiled, inlined, subroutine

_PLANES = 5


@inlined
def _pixel(
    p: Reals, n: int, depth: Lanes, lowest: float, highest: float, empty: int, tolled: int
) -> Lanes:
    value = load(p)
    if tolled:
        toll = load(p + n)
        value = value - larger(smaller(value, toll), toll * -1.0)
    return if_less(depth, zeros(p) + empty, zeros(p), smaller(larger(value, lowest), highest))


@inlined
def _take_details(
    top: Reals, low: Reals, right: int, across: Lanes, down: Lanes, twist: Lanes
) -> None:
    slope, other = across - twist, across + twist
    store(top, load(top) + (down + slope) * 0.25)
    store(top + right, load(top + right) + (down - slope) * 0.25)
    store(low, load(low) + (other - down) * 0.25)
    store(low + right, load(low + right) - (other + down) * 0.25)


@inlined
def _store_flow(flow: Reals, n: int, x: Lanes, y: Lanes, z: Lanes) -> None:
    store(flow, x)
    store(flow + n, y)
    store(flow + 2 * n, z)


@subroutine
def _take_flow(
    top: Reals, low: Reals, right: int, flow: Reals, kept: Reals, n: int, start: int, stop: int
) -> None:
    for j in range(start, stop, lanes(flow)):
        x, y, z = load(flow + j), load(flow + (n + j)), load(flow + (2 * n + j))
        _store_flow(kept + j, n, x, y, z)
        _take_details(top + j, low + j, right, x, y, z)


@subroutine
def _aim_flow(
    top: Reals, low: Reals, right: int, flow: Reals, depths: Reals, lowest: float, highest: float,
    above: int, below: int, tolled: int, aims: Reals, n: int, start: int, stop: int,
) -> None:  # fmt: skip
    for j in range(start, stop, lanes(flow)):
        first, second = load(depths + j), load(depths + (j + right))
        a = _pixel(top + j, n, first, lowest, highest, above, tolled)
        b = _pixel(top + (j + right), n, second, lowest, highest, above, tolled)
        c = _pixel(low + j, n, first, lowest, highest, below, tolled)
        d = _pixel(low + (j + right), n, second, lowest, highest, below, tolled)
        x, y = load(flow + j) + ((d - c) + (b - a)), load(flow + (n + j)) + ((c + d) - (a + b))
        z = load(flow + (2 * n + j)) + ((d - c) - (b - a))
        _store_flow(aims + j, n, x, y, z)
        store(aims + (3 * n + j), x * x + 1e-30 + y * y + z * z)


@subroutine
def _find_cuts(
    squares: Reals, limits: Reals, next_flow: Reals, next_pixels: Reals, start: int, stop: int
) -> None:
    for j in range(start, stop, lanes(squares)):
        halves, inverse = load(squares + j) * -0.5, rough_inverse_root(load(squares + j))
        inverse = inverse * (halves * inverse * inverse + 1.5)
        inverse = inverse * (halves * inverse * inverse + 1.5)
        store(squares + j, load(limits + j) * inverse)
        fetch(next_flow + j)
        fetch(next_pixels + 2 * j)


@subroutine
def _move_flow(
    top: Reals, low: Reals, right: int, flow: Reals, aims: Reals, n: int, start: int, stop: int
) -> None:
    for j in range(start, stop, lanes(flow)):
        aim, own = aims + j, flow + j
        factor = smaller(load(aim + 3 * n), 1.0)
        x, y, z = load(aim) * factor, load(aim + n) * factor, load(aim + 2 * n) * factor
        across, down, twist = x - load(own), y - load(own + n), z - load(own + 2 * n)
        _store_flow(own, n, x, y, z)
        _take_details(top + j, low + j, right, across, down, twist)


@subroutine
def _to_plane(plane: Reals, n: int, row: Reals, more: Reals, share: float, columns: int) -> None:
    width = lanes(row)
    for x in range(0, columns, 2 * width):
        left = columns - x
        a = load_some(row + x, left, 1) + load_some(more + x, left, 1) * share
        x, left = x + width, left - width
        b = load_some(row + x, left, 1) + load_some(more + x, left, 1) * share
        store(plane + ((n + x - width) >> 1), even_lanes(a, b))
        store(plane + (1 + ((x - width) >> 1)), odd_lanes(a, b))


@subroutine
def _from_plane(plane: Reals, n: int, row: Reals, columns: int) -> None:
    width = lanes(row)
    for x in range(0, columns, 2 * width):
        a, b = load(plane + ((n + x) >> 1)), load(plane + (1 + (x >> 1)))
        store_some(row + x, columns - x, 1, lower_halves(a, b))
        store_some(row + (x + width), columns - x - width, 1, upper_halves(a, b))


@compiled()
def flatten(
    start: int, stop: int, origin: Reals, push: Reals, empty: Indices, flow: Reals,
    improved: Reals, image: Reals, rows: int, columns: int, sweeps: int, limits: Reals,
    depths: Reals, lowest: float, highest: float, tolls: Reals, tolled: int, scratch: Reals, n: int,
) -> None:  # fmt: skip
    held, half, width = 2 * sweeps + 2, n >> 1, lanes(flow)
    low, high = max(start - held, 0), min(stop + held, rows)
    aims = scratch + held * _PLANES * n
    clear(scratch, held * _PLANES * n)
    for front in range(low, high + held):
        own, done = scratch + front % held * _PLANES * n, front - held
        if start <= done < stop:
            for j in range(0, n, width):
                depth = load(depths + j)
                store(aims + j, _pixel(own + j, n, depth, lowest, highest, empty[done], tolled))
            _from_plane(aims, n, image + done * columns, columns)
        if front < high:
            first = front * columns
            _to_plane(own, n, origin + first, push + first, 1.0, columns)
            if tolled:
                _to_plane(own + n, n, tolls + first, tolls + first, 0.0, columns)
        for stage in range(2 * sweeps + 1 if front & 1 else 1):
            i = front - stage
            if i <= low or i >= high:
                continue
            lower, upper = scratch + i % held * _PLANES * n, scratch + (i - 1) % held * _PLANES * n
            squares = improved + 3 * i * n if start <= i < stop else lower + 2 * n
            edge = min(empty[i - 1], empty[i])
            first, last = (edge >> 1) & -width, (((columns - edge) >> 1) & -width) + width
            coming, part = min(front + 1 + (stage & 1), high - 1), (stage >> 1) % 3
            pixels = (push if part else origin) + coming * columns
            if part == 2:
                pixels = image + max(coming - held, 0) * columns
            for left in range(0, n, half):
                top, bottom, right = upper + left, lower + left, 1 - half if left else half
                own = squares + left
                if not stage:
                    _take_flow(top, bottom, right, flow + (3 * i * n + left), own, n, first, last)
                    continue
                _aim_flow(
                    top, bottom, right, own, depths + left, lowest, highest, empty[i - 1], empty[i],
                    tolled, aims, n, first, last,
                )  # fmt: skip
                ahead = flow + ((3 * coming + part) * n + left)
                beside = pixels + (width if left else 0)
                _find_cuts(aims + 3 * n, limits + left, ahead, beside, first, last)
                _move_flow(top, bottom, right, own, aims, n, first, last)


@compiled()
def extrapolate(
    image: Reals, last: Reals, origin: Reals, ahead: Reals, side: int, margin: int, inertia: float,
    lead: float, sums: Reals,
) -> None:  # fmt: skip
    n, parts = lanes(image), local(image)
    sums[0] = sums[1] = 0
    for i in range(side):
        end = i * side + (side - margin if margin <= i < side - margin else 0)
        steps, values = zeros(image), zeros(image)
        for j in range(i * side + margin, end, n):
            own = load_some(image + j, end - j, 1)
            step = own - load_some(origin + j, end - j, 1)
            steps, values = steps + step * step, values + own * own
        store(parts, steps)
        store(parts + n, values)
        for lane in range(n):
            sums[0] += parts[lane]
            sums[1] += parts[n + lane]
        for j in range(i * side, (i + 1) * side, n):
            left = (i + 1) * side - j
            own = load_some(image + j, left, 1)
            step = own - load_some(origin + j, left, 1)
            if inertia:
                own += (own - load_some(last + j, left, 1)) * inertia
                store_some(origin + j, left, 1, own)
            store_some(ahead + j, left, 1, own + step * lead)
