"""A sweep towards the proximal step of total variation in three dimensions."""

from fastkr.backends.loops.intrinsics import Lanes, Reals, lanes, load, over_root, store, zeros
from fastkr.backends.runtime.jit import compiled, inlined

_ROOT = 0.5**0.5


@inlined
def _haar(p: Lanes, q: Lanes, r: Lanes, s: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    a, b, c, d = p + q, p - q, r + s, r - s
    return (a + c) * 0.5, (b + d) * 0.5, (a - c) * 0.5, (b - d) * 0.5


@inlined
def _change(change: Reals, span: int) -> Lanes:
    sums = change + 3 * span
    return load(change - 1) - load(change) + (load(sums - 1) + load(sums))


@compiled()
def flatten_cubes(
    start: int, stop: int, volume: Reals, rows: int, stride: int, limits: Reals, step: float,
    flow: Reals, scratch: Reals,
) -> None:  # fmt: skip
    whole, gain = lanes(volume), step * _ROOT
    span, offsets = stride + whole, (0, stride, rows * stride, (rows + 1) * stride)
    lines, changes = scratch, scratch + (4 * span + whole)
    for plane in range(start, stop, 2):
        for i in range(rows - 1):
            corner = volume + (plane * rows + i) * stride
            own = flow + (plane * (rows - 1) + i) * 7 * stride
            for j in range(0, stride, whole):
                at = corner + j
                parts = _haar(
                    load(at), load(at + offsets[1]), load(at + offsets[2]), load(at + offsets[3])
                )
                for k in range(4):
                    store(lines + (k * span + j), parts[k])
            for j in range(0, stride, whole):
                squares = zeros(volume) + 1e-30
                for k in range(7):
                    line = lines + ((k if k < 4 else k - 3) * span + j)
                    detail = load(line + 1) - load(line) if k < 4 else load(line + 1) + load(line)
                    wanted = load(own + (k * stride + j)) + detail * gain
                    store(changes + (k * span + j), wanted)
                    squares += wanted * wanted
                factors = over_root(squares, load(limits + j))
                for k in range(7):
                    fresh = load(changes + (k * span + j)) * factors
                    store(changes + (k * span + j), (fresh - load(own + (k * stride + j))) * _ROOT)
                    store(own + (k * stride + j), fresh)
            for j in range(0, stride, whole):
                at = changes + j
                parts = _haar(
                    load(at - 1) - load(at), _change(at + span, span),
                    _change(at + 2 * span, span), _change(at + 3 * span, span),
                )  # fmt: skip
                for k in range(4):
                    store(corner + (offsets[k] + j), load(corner + (offsets[k] + j)) - parts[k])
