"""The bivariate normal CDF, and chords that cross at a shallow angle.

C does this wherever it is built, since its exponentials vectorise.
"""

import math

import numpy as np

from fastkr.backends.loops.intrinsics import Reals, local
from fastkr.backends.runtime.jit import compiled, subroutine

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_HIGH_CORRELATION = 0.925
_NORMAL_REACH, _UNDERFLOW_REACH = 8.3, 37.0
_SQRT2 = math.sqrt(2)
# Where a rule's fields are, among 128 doubles.
_RHO, _S, _APPROXIMATE, _WEIGHT, _OF_GAP, _OF_PRODUCT, _SQUARE, _PLAIN = 0, 1, 2, 3, 27, 51, 75, 99


@subroutine
def _cdf(x: float) -> float:
    return 0.5 * math.erfc(-x / _SQRT2)


@compiled()
def normal_rule(rule: Reals, rho: float, s: float, method: int) -> None:
    rule[_RHO], rule[_S], rule[_APPROXIMATE] = rho, 0.0 if s < 1e-100 else s, method
    angle = math.atan2(rho, s)
    for i in range(0 if method or rule[_S] == 0 else len(_NODES)):
        place, weight = (1 + _NODES[i]) / 2, _WEIGHTS[i] / (4 * math.pi)
        if rho < _HIGH_CORRELATION:
            sine = math.sin(angle * place)
            square = 1 - sine * sine
            rule[_WEIGHT + i] = weight * angle
        else:
            square = (s * place) ** 2
            sine = math.sqrt(1 - square)
            rule[_PLAIN + i], rule[_WEIGHT + i] = weight * s, weight * s / sine
        rule[_SQUARE + i], rule[_OF_GAP + i] = square, -0.5 / square
        rule[_OF_PRODUCT + i] = -1 / (1 + sine)


@subroutine
def _angle_integral(rule: Reals, a: float, b: float) -> float:
    gap, product, s, total = (a - b) ** 2, a * b, rule[_S], 0.0
    high, c = rule[_RHO] >= _HIGH_CORRELATION, (4 - product) / 8
    d = c * (12 - product) / 16
    if high:
        distance, edge = abs(a - b), s * math.exp(-gap / (2 * s * s))
        moment0 = edge - distance * math.sqrt(2 * math.pi) * _cdf(-distance / s)
        moment2 = (edge * s**2 - gap * moment0) / 3
        moment4 = (edge * s**4 - gap * moment2) / 5
        total = math.exp(-product / 2) * (moment0 + c * moment2 + d * moment4) / (2 * math.pi)
    for i in range(len(_NODES)):
        steep, square = gap * rule[_OF_GAP + i], rule[_SQUARE + i]
        term = rule[_WEIGHT + i] * math.exp(steep + product * rule[_OF_PRODUCT + i])
        if high:
            term -= (
                rule[_PLAIN + i] * math.exp(steep - product / 2) * (1 + square * (c + d * square))
            )
        total += term
    return total


@subroutine
def _tsay_ke_cdf(p: float, q: float, rho: float, s: float) -> float:
    c1, c2 = -1.0950081470333, -0.75651138383854
    if abs(rho) < 1e-13:
        return _cdf(p) * _cdf(q)
    a, b = -rho / s, p / s
    square = 1 - a * a * c2
    root = math.sqrt(square)
    even, odd = (a * a * c1 * c1 + 2 * b * b * c2) / (4 * square), b * c1 / (_SQRT2 * square)
    u, du, v = (
        (q * square - a * b * c2) / (_SQRT2 * root),
        a * c1 / (2 * root),
        b / (_SQRT2 * a * root),
    )
    plus, minus = math.exp(even + odd) / (4 * root), math.exp(even - odd) / (4 * root)
    if a * q + b >= 0:
        if a < 0:
            return _cdf(q) - plus * math.erfc(du - u)
        inner = minus * math.erfc(v - du) - plus * (math.erf(u - du) + math.erf(v + du))
        return _cdf(q) - _cdf(-b / a) + inner
    if a > 0:
        return minus * math.erfc(-u - du)
    return _cdf(-b / a) - plus * math.erfc(v + du) + minus * (math.erf(u + du) + math.erf(v - du))


@subroutine
def _corner(rule: Reals, a: float, b: float, reach: float) -> float:
    if a < -reach or b < -reach:
        return 0.0
    if a > reach and b > reach:
        return 1.0
    if a > reach or b > reach or rule[_S] == 0:
        return _cdf(min(a, b))
    if rule[_APPROXIMATE]:
        return _tsay_ke_cdf(a, b, rule[_RHO], rule[_S])
    if rule[_RHO] < _HIGH_CORRELATION:
        return _cdf(a) * _cdf(b) + _angle_integral(rule, a, b)
    far = abs(a - b) > _UNDERFLOW_REACH * rule[_S]
    return _cdf(min(a, b)) - (0.0 if far else _angle_integral(rule, a, b))


@subroutine
def _four_corners(
    rule: Reals, centre_a: float, half_a: float, centre_b: float, half_b: float
) -> float:
    side, total = -1.0 if centre_a + centre_b > 0 else 1.0, 0.0
    for i in (-1, 1):
        for j in (-1, 1):
            a, b = side * centre_a + i * half_a, side * centre_b + j * half_b
            total += i * j * _corner(rule, a, b, _NORMAL_REACH)
    return total


@compiled()
def normal_rectangle(
    rule: Reals, centre_a: float, half_a: float, centre_b: float, half_b: float
) -> float:
    if not rule[_APPROXIMATE] or half_a < half_b * (1 - 1e-9):
        return _four_corners(rule, centre_a, half_a, centre_b, half_b)
    swapped = _four_corners(rule, centre_b, half_b, centre_a, half_a)
    if half_b < half_a * (1 - 1e-9):
        return swapped
    return (swapped + _four_corners(rule, centre_a, half_a, centre_b, half_b)) / 2


@subroutine
def _signed_cdf(rule: Reals, a: float, b: float, rho: float) -> float:
    low, high = min(a, b), max(a, b)
    if rho >= 0:
        return _corner(rule, low, high, _UNDERFLOW_REACH)
    if not rule[_APPROXIMATE] or rule[_S] == 0 or max(-low, high) > _UNDERFLOW_REACH:
        return _cdf(low) - _corner(rule, low, -high, _UNDERFLOW_REACH)
    return _tsay_ke_cdf(low, high, rho, rule[_S])


@compiled()
def bivariate_normal_cdf(
    start: int, stop: int, a: Reals, b: Reals, rho: Reals, s: Reals, method: int, out: Reals
) -> None:
    rule = local(out)
    for i in range(start, stop):
        if i == start or rho[i] != rho[i - 1] or s[i] != s[i - 1]:
            normal_rule(rule, abs(rho[i]), s[i], method)
        unknown = math.isnan(a[i]) or math.isnan(b[i])
        out[i] = math.nan if unknown else min(max(_signed_cdf(rule, a[i], b[i], rho[i]), 0.0), 1.0)


@subroutine
def _twice_integrated(x: float) -> float:
    return math.sqrt(math.pi) * x * math.erf(x) + math.expm1(-x * x)


@compiled()
def shallow_crossing(
    along: float, across: float, half_a: float, half_b: float, r: float, s: float
) -> float:
    if s * (half_a + half_b) < 1e-8 and abs(along) < 1e-8:
        overlap = _twice_integrated(half_a + half_b) - _twice_integrated(half_a - half_b)
        return math.exp(-across * across) * overlap
    r, flat, total = max(r, 1e-100), max(half_b - 6, 0.0), 0.0
    breaks = (-half_b - 6, -half_b, -flat, flat, half_b, half_b + 6)
    for panel in range(5):
        low = max((breaks[panel] - along) / r, -half_a)
        high = min((breaks[panel + 1] - along) / r, half_a)
        for i in range(len(_NODES) if low < high else 0):
            t = (low + high + (high - low) * _NODES[i]) / 2
            place, distance = along + r * t, across + s * t
            ends = math.erf(half_b - place) + math.erf(half_b + place)
            total += (high - low) * _WEIGHTS[i] * math.exp(-distance * distance) * ends
    return total * math.sqrt(math.pi) / 4
