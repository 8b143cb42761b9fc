"""The proximal step of total variation."""

from fastkr.backends.jit import compiled, inlined
from fastkr.backends.loops.intrinsics import (
    Indices,
    Reals,
    clear,
    copy,
    lanes,
    larger,
    load,
    over_root,
    store,
)

_PLANES = 8
_STEP = 0.125


@inlined
def _image_row(
    noisy: Reals, above: Reals, below: Reals, image: Reals, n: int, start: int, stop: int,
    lowest: float, highest: float, tolled: int,
) -> None:  # fmt: skip
    j = start & -lanes(image)
    while j < stop:
        a, b = above + j, below + j
        across = (load(a) + load(b)) - (load(a + 1) + load(b + 1))
        a, b = a + n, b + n
        down = (load(a) + load(a + 1)) - (load(b) + load(b + 1))
        a, b = a + n, b + n
        twist = (load(a) + load(b + 1)) - (load(a + 1) + load(b))
        value = load(noisy + j) - (across + down + twist) * 0.5
        if tolled:
            toll = load(noisy + (n + j))
            value = larger(value - toll, 0.0) - larger(value * -1.0 - toll, 0.0)
        store(image + j, larger(larger(value, lowest) * -1.0, -highest) * -1.0)
        j += lanes(image)
    clear(image, start)
    clear(image + stop, n - stop)


@inlined
def _flow_row(
    top: Reals, bottom: Reals, flow: Reals, n: int, start: int, stop: int, threshold: float,
    momentum: float,
) -> None:  # fmt: skip
    j = start & -lanes(flow)
    while j <= stop:
        top_left, top_right = load(top + (j - 1)), load(top + j)
        bottom_left, bottom_right = load(bottom + (j - 1)), load(bottom + j)
        upper, lower = top_right - top_left, bottom_right - bottom_left
        rise = (bottom_right + bottom_left) - (top_right + top_left)
        own, ahead = flow + j, flow + (3 * n + j)
        across = load(ahead) + (upper + lower) * _STEP
        down = load(ahead + n) + rise * _STEP
        twist = load(ahead + 2 * n) + (lower - upper) * _STEP
        factor = over_root(across * across + down * down + twist * twist + 1e-30, threshold)
        details = across * factor, down * factor, twist * factor
        for i in range(3):
            store(ahead + i * n, details[i] + (details[i] - load(own + i * n)) * momentum)
            store(own + i * n, details[i])
        j += lanes(flow)


@compiled()
def flatten(
    start: int, stop: int, noisy: Reals, empty: Indices, flow: Reals, improved: Reals,
    image: Reals, rows: int, columns: int, steps: int, threshold: float, lowest: float,
    highest: float, tolls: Reals, tolled: int, scratch: Reals, n: int,
) -> None:  # fmt: skip
    low, high = max(start - steps - 1, 0), min(stop + steps + 1, rows)
    held, width = steps + 2, columns + 1
    pictures = scratch + held * _PLANES * n
    clear(scratch, held * (_PLANES + 2) * n)
    for front in range(low, high + steps + 1):
        own = scratch + front % held * _PLANES * n
        for plane in range(6 if front <= high else 0):
            copy(own + plane * n, flow + (3 * front + plane % 3) * width, width)
        if front < high:
            copy(own + 6 * n, noisy + front * columns, columns)
        if front < high and tolled:
            copy(own + 7 * n, tolls + front * columns, columns)
        for step in range(max(front - high, 0), min(steps + 1, front - low)):
            i, source = front - 1 - step, 3 * n if step < steps else 0
            above, row = scratch + i % held * _PLANES * n, pictures + (2 * step + (i & 1)) * n
            below, end = scratch + (i + 1) % held * _PLANES * n, max(columns - empty[i], empty[i])
            _image_row(
                above + 6 * n,
                above + source,
                below + source,
                row,
                n,
                empty[i],
                end,
                lowest,
                highest,
                tolled,
            )
            if step < steps and i > low:
                edge, top = min(empty[i - 1], empty[i]), row + (-n if i & 1 else n)
                _flow_row(top, row, above, n, edge, columns - edge, threshold, step / (step + 3))
                for plane in range(6):
                    above[plane * n] = above[plane * n + columns] = 0
            elif step == steps and start <= i < stop:
                copy(image + i * columns, row, columns)
                for plane in range(3):
                    copy(improved + (3 * i + plane) * width, above + plane * n, width)
