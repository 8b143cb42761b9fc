"""Numba loops for the Gaussian exp(−|z − z′|²). Their C twins take the same arguments.

Lengths are in units of 1/√γ. A pair of views has coordinates of its own: axis 0 is the mean of the
two directions, axis 1 is their difference, and the rest are across both. With c and h the cosine
and sine of half the angle, the directions are (c, h) and (c, −h), so nothing is divided by a small
angle.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import prange, types
from numba.extending import intrinsic

from fastkr.backends.loops.polynomials import ERFC_SERIES, EXP_SERIES
from fastkr.backends.runtime.jit import compiled

_REACH = 6.0  # exp(−6²) is 2e-16
_NORMAL_REACH = 8.3
_RULE_DOUBLES = 128
_SQRT2 = math.sqrt(2)


def _c_caller(result: Any) -> Any:
    """An intrinsic that calls the C function at an address with a tuple of arguments."""

    def typed(typing_context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            items = [builder.extract_value(values[1], i) for i in range(len(arguments))]
            returned = ir.VoidType() if result == types.none else ir.DoubleType()
            kind = ir.FunctionType(returned, [item.type for item in items])
            value = builder.call(builder.inttoptr(values[0], kind.as_pointer()), items)
            return context.get_dummy_value() if result == types.none else value

        return result(address, arguments), generate

    return intrinsic(typed)


_call_c = _c_caller(types.float64)
_call_c_void = _c_caller(types.none)
Array = np.ndarray


@compiled()
def _mirror_block(out: Array, top: int, left: int, size: int) -> None:
    for first in range(0, size, 16):
        for b in range(size):
            for a in range(first, min(size, first + 16, left + b - top)):
                out[left + b, top + a] = out[top + a, left + b]


@compiled()
def gram_serial(
    first: int,
    count: int,
    step: int,
    views: Array,
    angles: Array,
    places_a: Array,
    places_b: Array,
    halves_a: Array,
    halves_b: Array,
    weight: float,
    method: int,
    symmetric: int,
    addresses: Array,
    out: Array,
) -> None:
    """Add one block to `out` for each pair of views."""
    make_rule, rectangle, shallow_crossing = addresses[0], addresses[1], addresses[2]
    rows, columns, n = len(halves_a), len(halves_b), places_a.shape[2]
    rule = np.empty(_RULE_DOUBLES)
    for pair in range(first, count, step):
        top, left = views[pair, 0] * rows, views[pair, 1] * columns
        c, h, shallow = angles[pair, 0], angles[pair, 1], angles[pair, 2] != 0
        s, r = 2 * c * h, (c - h) * (c + h)
        _call_c_void(make_rule, (rule.ctypes.data, max(r, 0.0), s, method))
        for a in range(rows):
            if halves_a[a] == 0:
                continue
            half_a = _SQRT2 * s * halves_a[a]
            for b in range(a if symmetric and top == left else 0, columns):
                skew = 0.0
                for axis in range(2, n):
                    skew += (places_a[pair, a, axis] - places_b[pair, b, axis]) ** 2
                if skew > _REACH**2 or halves_b[b] == 0:
                    continue
                mean = places_a[pair, a, 0] - places_b[pair, b, 0]
                side = places_a[pair, a, 1] - places_b[pair, b, 1]
                along, across = c * mean - h * side, h * mean + c * side
                centre_a, centre_b = _SQRT2 * across, _SQRT2 * (c * side - h * mean)
                half_b = _SQRT2 * s * halves_b[b]
                margin = min(half_a - abs(centre_a), half_b - abs(centre_b))
                if margin < -_NORMAL_REACH:
                    continue
                if shallow:
                    chords = (along, across, halves_a[a], halves_b[b], r, s)
                    value = _call_c(shallow_crossing, chords)
                elif margin > _NORMAL_REACH:
                    value = math.pi / s
                else:
                    sides = (rule.ctypes.data, centre_a, half_a, centre_b, half_b)
                    value = math.pi / s * _call_c(rectangle, sides)
                out[top + a, left + b] += weight * (value * math.exp(-skew) if skew > 0 else value)
        if symmetric:
            _mirror_block(out, top, left, rows)


@compiled(parallel=True)
def gram_parallel(count: int, lanes: int, *arguments: Any) -> None:
    for lane in prange(lanes):
        gram_serial(np.int64(lane), count, lanes, *arguments)


def _typed_power(typing_context: Any, series: Any, x: Any) -> Any:
    """The 32nd power of the polynomial whose coefficients are a tuple, unrolled to vectorise."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = ("contract",)
        y = builder.extract_value(values[0], 0)
        for i in range(1, len(series)):
            product = builder.fmul(y, values[1], flags=flags)
            y = builder.fadd(product, builder.extract_value(values[0], i), flags=flags)
        for _ in range(5):
            y = builder.fmul(y, y)
        return y

    return types.float64(series, x), generate


_powered: Any = intrinsic(_typed_power)


@compiled(inline="always")
def _erf(x: float) -> float:
    return math.copysign(1 - _powered(ERFC_SERIES, min(abs(x), _REACH)), x)


@compiled()
def sum_serial(
    first: int,
    count: int,
    step: int,
    tiles: Array,
    bounds: Array,
    rotations: Array,
    mesh: Array,
    halves: Array,
    coefficients: Array,
    out: Array,
) -> None:
    """Sum the generators that reach each tile, or with no slices of coefficients store each one."""
    n, rays, slices = tiles.shape[1], len(halves), coefficients.shape[1]
    size, leading = tiles.shape[2], mesh[:, 0].copy()
    turned, centre, value = np.empty((n, size)), np.empty(n), np.empty(size)
    for tile in range(first, count, step):
        reach = _REACH + bounds[tile, n]
        for view in range(len(rotations)):
            for axis in range(n):
                centre[axis] = 0.0
                for i in range(size):
                    turned[axis, i] = 0.0
                for k in range(n):
                    entry = rotations[view, axis, k]
                    centre[axis] += entry * bounds[tile, k]
                    for i in range(size):
                        turned[axis, i] += entry * tiles[tile, k, i]
            depth, side = abs(centre[n - 1]), math.copysign(1.0, centre[n - 1])
            low, span = 0, rays
            while span > 1:
                low += span // 2 if leading[low + span // 2 - 1] < centre[0] - reach else 0
                span -= span // 2
            for ray in range(low, rays):
                place = leading[ray]
                if place > centre[0] + reach:
                    break
                half, spare = halves[ray], reach * reach
                for axis in range(n - 1):
                    spare -= (centre[axis] - mesh[ray, axis]) ** 2
                near_end = (half - depth) ** 2 < spare
                if half == 0 or spare < 0 or (depth > half and not near_end):
                    continue
                if n == 2:
                    for i in range(size):
                        value[i] = _powered(EXP_SERIES, min((turned[0, i] - place) ** 2, _REACH**2))
                else:
                    for i in range(size):
                        value[i] = (turned[0, i] - place) ** 2
                    for axis in range(1, n - 1):
                        place = mesh[ray, axis]
                        for i in range(size):
                            value[i] += (turned[axis, i] - place) ** 2
                    for i in range(size):
                        value[i] = _powered(EXP_SERIES, min(value[i], _REACH**2))
                if (half + depth) ** 2 < spare:
                    for i in range(size):
                        t = turned[n - 1, i]
                        value[i] *= 0.5 * (_erf(half - t) + _erf(half + t))
                elif near_end:
                    for i in range(size):
                        value[i] *= 0.5 + 0.5 * _erf(half - side * turned[n - 1, i])
                index = view * rays + ray
                if slices == 0:
                    for i in range(size):
                        out[tile, index, i] = value[i]
                for row in range(slices):
                    coefficient = coefficients[index, row]
                    for i in range(size):
                        out[tile, row, i] += coefficient * value[i]


@compiled(parallel=True)
def sum_parallel(count: int, lanes: int, *arguments: Any) -> None:
    for lane in prange(lanes):
        sum_serial(np.int64(lane), count, lanes, *arguments)
