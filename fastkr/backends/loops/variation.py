"""The proximal step of total variation."""

from fastkr.backends.jit import compiled, inlined
from fastkr.backends.loops.intrinsics import Indices, Reals, clear, copy, lanes, larger, over_root
from fastkr.backends.loops.vectors import load_some, store_some

_STEP = 0.125


@inlined
def _image_part(
    noisy: Reals, above: Reals, image: Reals, n: int, count: int, lowest: float
) -> None:
    """One vector of a row, in which `count` pixels are left."""
    below = above + 3 * n
    across = (load_some(above, count, 1) + load_some(below, count, 1)) - (
        load_some(above + 1, count, 1) + load_some(below + 1, count, 1)
    )
    down = (load_some(above + n, count, 1) + load_some(above + (n + 1), count, 1)) - (
        load_some(below + n, count, 1) + load_some(below + (n + 1), count, 1)
    )
    twist = (load_some(above + 2 * n, count, 1) + load_some(below + (2 * n + 1), count, 1)) - (
        load_some(above + (2 * n + 1), count, 1) + load_some(below + 2 * n, count, 1)
    )
    value = load_some(noisy, count, 1) - (across + down + twist) * 0.5
    store_some(image, count, 1, larger(value, lowest))


@inlined
def _flow_part(
    top: Reals, bottom: Reals, flow: Reals, ahead: Reals, n: int, count: int, threshold: float,
    momentum: float,
) -> None:  # fmt: skip
    top_left, top_right = load_some(top - 1, count, 1), load_some(top, count, 1)
    bottom_left, bottom_right = load_some(bottom - 1, count, 1), load_some(bottom, count, 1)
    upper, lower = top_right - top_left, bottom_right - bottom_left
    rise = (bottom_right + bottom_left) - (top_right + top_left)
    across = load_some(ahead, count, 1) + (upper + lower) * _STEP
    down = load_some(ahead + n, count, 1) + rise * _STEP
    twist = load_some(ahead + 2 * n, count, 1) + (lower - upper) * _STEP
    factor = over_root(across * across + down * down + twist * twist + 1e-30, threshold)
    details = across * factor, down * factor, twist * factor
    for i in range(3):
        change = details[i] - load_some(flow + i * n, count, 1)
        store_some(ahead + i * n, count, 1, details[i] + change * momentum)
        store_some(flow + i * n, count, 1, details[i])


@compiled()
def flatten(
    noisy: Reals, empty: Indices, flow: Reals, ahead: Reals, image: Reals, rows: int, columns: int,
    steps: int, threshold: float, lowest: float,
) -> None:  # fmt: skip
    n, stride, whole = columns + 1, 3 * (columns + 1), lanes(image)
    copy(ahead, flow, (rows + 1) * stride)
    clear(image, rows * columns)
    for step in range(steps + 1):
        momentum, source = step / (step + 3), ahead if step < steps else flow
        for i in range(rows):
            given, above, row = noisy + i * columns, source + i * stride, image + i * columns
            j, end = empty[i], columns - empty[i]
            while j + whole <= end:
                _image_part(given + j, above + j, row + j, n, whole, lowest)
                j += whole
            _image_part(given + j, above + j, row + j, n, end - j, lowest)
            if i > 0 and step < steps:
                top, own, coming, j = row - columns, flow + i * stride, ahead + i * stride, 1
                while j + whole <= columns:
                    _flow_part(top + j, row + j, own + j, coming + j, n, whole, threshold, momentum)
                    j += whole
                _flow_part(
                    top + j, row + j, own + j, coming + j, n, columns - j, threshold, momentum
                )
