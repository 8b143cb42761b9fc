"""Complex FFTs side by side, one in each lane."""

from fastkr.backends.loops.intrinsics import Indices, Lanes, Reals, copy, lanes, load, store
from fastkr.backends.runtime.jit import inlined, shared, subroutine

_ORDER = 32
_PAIRS_IN_CACHE = 192
_SINE_OF_THIRD = 0.86602540378443865
_C1, _C2 = 0.30901699437494742, -0.80901699437494742
_S1, _S2 = 0.95105651629515357, 0.58778525229247313


@inlined
def store_turned(p: Reals, re: Lanes, im: Lanes, root: Reals) -> None:
    cosine, sine = root[0], root[1]
    store(p, re * cosine - im * sine)
    store(p + lanes(p), re * sine + im * cosine)


@inlined
def _butterfly(radix: int, x: Reals, a: int, y: Reals, b: int, roots: Reals, k: int) -> None:
    n = lanes(x)
    r0, i0, r1, i1 = load(x), load(x + n), load(x + a), load(x + a + n)
    if radix == 2:
        store(y, r0 + r1)
        store(y + n, i0 + i1)
        store_turned(y + b, r0 - r1, i0 - i1, roots + 2 * k)
        return
    r2, i2 = load(x + 2 * a), load(x + 2 * a + n)
    if radix == 3:
        sr, si, dr, di = r1 + r2, i1 + i2, (r1 - r2) * _SINE_OF_THIRD, (i1 - i2) * _SINE_OF_THIRD
        mr, mi = r0 - sr * 0.5, i0 - si * 0.5
        store(y, r0 + sr)
        store(y + n, i0 + si)
        store_turned(y + b, mr - di, mi + dr, roots + 2 * k)
        store_turned(y + 2 * b, mr + di, mi - dr, roots + 4 * k)
        return
    r3, i3 = load(x + 3 * a), load(x + 3 * a + n)
    if radix == 4:
        ar, ai, br, bi = r0 + r2, i0 + i2, r0 - r2, i0 - i2
        cr, ci, dr, di = r1 + r3, i1 + i3, r1 - r3, i1 - i3
        store(y, ar + cr)
        store(y + n, ai + ci)
        store_turned(y + b, br - di, bi + dr, roots + 2 * k)
        store_turned(y + 2 * b, ar - cr, ai - ci, roots + 4 * k)
        store_turned(y + 3 * b, br + di, bi - dr, roots + 6 * k)
        return
    r4, i4 = load(x + 4 * a), load(x + 4 * a + n)
    ar, ai, br, bi = r1 + r4, i1 + i4, r2 + r3, i2 + i3
    cr, ci, dr, di = r1 - r4, i1 - i4, r2 - r3, i2 - i3
    er, ei = r0 + ar * _C1 + br * _C2, i0 + ai * _C1 + bi * _C2
    fr, fi = r0 + ar * _C2 + br * _C1, i0 + ai * _C2 + bi * _C1
    gr, gi = cr * _S1 + dr * _S2, ci * _S1 + di * _S2
    hr, hi = cr * _S2 - dr * _S1, ci * _S2 - di * _S1
    store(y, r0 + ar + br)
    store(y + n, i0 + ai + bi)
    store_turned(y + b, er - gi, ei + gr, roots + 2 * k)
    store_turned(y + 2 * b, fr - hi, fi + hr, roots + 4 * k)
    store_turned(y + 3 * b, fr + hi, fi - hr, roots + 6 * k)
    store_turned(y + 4 * b, er + gi, ei - gr, roots + 8 * k)


@inlined
def _split_runs(
    radix: int,
    span: int,
    first: int,
    count: int,
    plan: Indices,
    roots: Reals,
    work: Reals,
    out: Reals,
) -> None:
    pair, part, turn, start = 2 * lanes(work), span // radix, plan[0] // span, first
    stride = turn * pair if part == 1 else part * pair
    while start < first + count:
        source = work + start * pair
        target = out + plan[_ORDER + start] * pair if part == 1 else source
        for j in range(part):
            _butterfly(
                radix, source + j * pair, part * pair, target + j * pair, stride, roots, j * turn
            )
        start += span


@subroutine
def _run_pass(
    radix: int,
    span: int,
    first: int,
    count: int,
    plan: Indices,
    roots: Reals,
    work: Reals,
    out: Reals,
) -> None:
    if radix == 4:
        _split_runs(4, span, first, count, plan, roots, work, out)
    elif radix == 5:
        _split_runs(5, span, first, count, plan, roots, work, out)
    elif radix == 3:
        _split_runs(3, span, first, count, plan, roots, work, out)
    else:
        _split_runs(2, span, first, count, plan, roots, work, out)


@shared("indices", "reals", "reals", "reals")
def transform(plan: Indices, roots: Reals, work: Reals, out: Reals) -> None:
    length = block = plan[0]
    wide_passes = 0
    if length == 1:
        copy(out, work, 2 * lanes(work))
    while block > _PAIRS_IN_CACHE:
        wide_passes += 1
        _run_pass(plan[wide_passes], block, 0, length, plan, roots, work, out)
        block //= plan[wide_passes]
    for first in range(0, length, block):
        span, done = block, wide_passes
        while span > 1:
            done += 1
            _run_pass(plan[done], span, first, block, plan, roots, work, out)
            span //= plan[done]


@inlined
def deposit(spectrum: Reals, length: int, k: int, first: Reals, second: Reals) -> None:
    n = lanes(spectrum)
    up, down = spectrum + k * 2 * n, spectrum + (length - k if k else 0) * 2 * n
    ar, ai, br, bi = load(first), load(first + n), load(second), load(second + n)
    store(up, load(up) + (ar - bi))
    store(up + n, load(up + n) + (ai + br))
    store(down, load(down) + (ar + bi))
    store(down + n, load(down + n) + (br - ai))


@inlined
def extract(spectrum: Reals, length: int, k: int, first: Reals, second: Reals) -> None:
    n = lanes(spectrum)
    up, down = spectrum + k * 2 * n, spectrum + (length - k if k else 0) * 2 * n
    ur, ui, dr, di = load(up), load(up + n), load(down), load(down + n)
    store(first, dr + ur)
    store(first + n, di - ui)
    store(second, di + ui)
    store(second + n, ur - dr)
