"""The proximal step of total variation, and the passes that follow it."""

from fastkr.backends.jit import compiled, inlined, subroutine
from fastkr.backends.loops.intrinsics import (
    Indices,
    Lanes,
    Reals,
    clear,
    copy,
    lanes,
    larger,
    load,
    local,
    over_root,
    store,
    zeros,
)
from fastkr.backends.loops.vectors import load_some, store_some

_PLANES = 6


@inlined
def _pixel(p: Reals, n: int, lowest: float, highest: float, tolled: int) -> Lanes:
    value = load(p)
    if tolled:
        toll = load(p + 2 * n)
        value = larger(value - toll, 0.0) - larger(value * -1.0 - toll, 0.0)
    return (zeros(p) - larger(zeros(p) - larger(value, lowest), -highest)) * load(p + n)


@inlined
def _take_details(
    top: Reals, low: Reals, right: int, across: Lanes, down: Lanes, twist: Lanes
) -> None:
    slope, other, rise = (across - twist) * 0.5, (across + twist) * 0.5, down * 0.5
    store(top, load(top) + (rise + slope))
    store(top + right, load(top + right) + (rise - slope))
    store(low, load(low) + (other - rise))
    store(low + right, load(low + right) - (other + rise))


@subroutine
def _improve_squares(
    top: Reals, low: Reals, right: int, flow: Reals, limits: Reals, n: int, start: int, stop: int,
    lowest: float, highest: float, tolled: int,
) -> None:  # fmt: skip
    for j in range(start, stop, lanes(flow)):
        a = _pixel(top + j, n, lowest, highest, tolled)
        b = _pixel(top + (j + right), n, lowest, highest, tolled)
        c = _pixel(low + j, n, lowest, highest, tolled)
        d = _pixel(low + (j + right), n, lowest, highest, tolled)
        own = flow + j
        across, down, twist = load(own), load(own + n), load(own + 2 * n)
        x, y = across + ((d - c) + (b - a)) * 0.5, down + ((c + d) - (a + b)) * 0.5
        z = twist + ((d - c) - (b - a)) * 0.5
        factor = over_root(x * x + y * y + z * z + 1e-30, load(limits + j))
        x, y, z = x * factor, y * factor, z * factor
        store(own, x)
        store(own + n, y)
        store(own + 2 * n, z)
        _take_details(top + j, low + j, right, x - across, y - down, z - twist)


@subroutine
def _to_plane(plane: Reals, n: int, row: Reals, columns: int) -> None:
    odd, even = plane + (n >> 1), plane + 1
    for k in range(columns >> 1):
        odd[k], even[k] = row[2 * k], row[2 * k + 1]
    if columns & 1:
        odd[columns >> 1] = row[columns - 1]


@subroutine
def _from_plane(plane: Reals, n: int, row: Reals, columns: int) -> None:
    odd, even = plane + (n >> 1), plane + 1
    for k in range(columns >> 1):
        row[2 * k], row[2 * k + 1] = odd[k], even[k]
    if columns & 1:
        row[columns - 1] = odd[columns >> 1]


@compiled()
def flatten(
    start: int, stop: int, noisy: Reals, empty: Indices, flow: Reals, improved: Reals,
    image: Reals, rows: int, columns: int, sweeps: int, limits: Reals, lowest: float,
    highest: float, tolls: Reals, tolled: int, scratch: Reals, n: int,
) -> None:  # fmt: skip
    held, half, width = 2 * sweeps + 2, n >> 1, lanes(flow)
    low, high = max(start - held, 0), min(stop + held, rows)
    clear(scratch, held * _PLANES * n)
    for front in range(low, high + held):
        own, done = scratch + front % held * _PLANES * n, front - held
        if start <= done < stop:
            copy(improved + 3 * done * n, own, 3 * n)
            for j in range(3 * n, 4 * n, width):
                store(own + j, _pixel(own + j, n, lowest, highest, tolled))
            _from_plane(own + 3 * n, n, image + done * columns, columns)
        if front < high:
            first, last = empty[front] + 1, columns + 1 - empty[front]
            copy(own, flow + 3 * front * n, 3 * n)
            _to_plane(own + 3 * n, n, noisy + front * columns, columns)
            if tolled:
                _to_plane(own + 5 * n, n, tolls + front * columns, columns)
            clear(own + 4 * n, n)
            for odd in range(2):
                mask = own + (4 * n + odd * half)
                for k in range((first + 1 - odd) >> 1, (last + 1 - odd) >> 1):
                    mask[k] = 1
        for stage in range(2 * sweeps + 1 if front & 1 else 1):
            i = front - stage
            if i <= low or i >= high:
                continue
            edge = min(empty[i - 1], empty[i])
            first, last = (edge >> 1) & -width, (((columns - edge) >> 1) & -width) + width
            for left in range(0, n, half):
                squares = scratch + (i % held * _PLANES * n + left)
                right = 1 - half if left else half
                top, bottom = scratch + (((i - 1) % held * _PLANES + 3) * n + left), squares + 3 * n
                if stage:
                    _improve_squares(
                        top, bottom, right, squares, limits + left, n, first, last,
                        lowest, highest, tolled,
                    )  # fmt: skip
                    continue
                for j in range(first, last, width):
                    across, down = load(squares + j), load(squares + (n + j))
                    _take_details(
                        top + j, bottom + j, right, across, down, load(squares + (2 * n + j))
                    )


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
