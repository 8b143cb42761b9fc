"""Orthogonal polynomials and quadrature on spheres and balls, in any dimension n."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np


def ball_volume(n: int) -> float:
    return math.pi ** (n / 2) / math.gamma(n / 2 + 1)


def harmonic_count(n: int, degree: int) -> int:
    """How many spherical harmonics have this degree."""
    lower = math.comb(n + degree - 3, n - 1) if degree >= 2 else 0
    return math.comb(n + degree - 1, n - 1) - lower


def polar(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lengths and directions along the last axis. The origin looks along the last coordinate."""
    lengths = np.sqrt(np.sum(points**2, axis=-1, keepdims=True))
    directions = points / np.where(lengths > 0, lengths, 1)
    directions[..., -1:] += lengths == 0
    return lengths[..., 0], directions


def gegenbauer(n: int, top: int, cosines: np.ndarray) -> Iterator[np.ndarray]:
    """The zonal polynomials of degrees 0 to `top`, each 1 at 1: Chebyshev's for n = 2."""
    before, current = cosines, np.ones_like(cosines)
    for degree in range(top + 1):
        yield current
        share = degree / (degree + n - 2) if degree else 0.0
        before, current = current, (1 + share) * cosines * current - share * before


def jacobi(alpha: float, beta: float, count: int, x: np.ndarray, first: np.ndarray) -> np.ndarray:
    """`first` times the Jacobi polynomials of degrees below `count`: (count, len(x))."""
    rows = np.empty((count, len(x)))
    rows[:1] = first
    rows[1:2] = first * (alpha - beta + (alpha + beta + 2) * x) / 2
    for s in range(2, count):
        c = 2 * s + alpha + beta
        rows[s] = (
            (c - 1) * (c * (c - 2) * x + alpha**2 - beta**2) * rows[s - 1]
            - 2 * (s + alpha - 1) * (s + beta - 1) * c * rows[s - 2]
        ) / (2 * s * (c - s) * (c - 2))
    return rows


def zernike(n: int, degree: int, top: int, radii: np.ndarray, alpha: float = 0.0) -> np.ndarray:
    """Radial polynomials of degrees `degree`, `degree` + 2, ... `top`, one a row.

    They go with harmonics of that degree, and are orthogonal under (1 − r²)^alpha on the ball.
    """
    count = (top - degree) // 2 + 1
    return jacobi(alpha, degree + n / 2 - 1, count, 2 * radii**2 - 1, radii**degree)


def latitudes(n: int, top: int, cos: np.ndarray, sin: np.ndarray) -> Iterator[np.ndarray]:
    """The associated Legendre functions, for each degree l an array (l + 1, len(cos)).

    Row j times a harmonic of degree j in n − 1 dimensions is one of degree l in n dimensions, with
    the same mean square.
    """
    before, current = np.zeros((0, len(cos))), np.ones((1, len(cos)))
    old_step = np.zeros((0, 1))
    for degree in range(top + 1):
        yield current
        rise = np.arange(degree + 1.0, 0, -1)[:, None]
        middle = degree + n / 2
        step = np.sqrt(rise * (2 * middle - rise - 1) / (4 * middle * (middle - 1)))
        following = np.empty((degree + 2, len(cos)))
        np.multiply(current, cos, out=following[:-1])
        following[:-2] -= old_step * before
        following[:-1] *= 1 / step
        following[-1] = current[-1] * sin * math.sqrt(middle / (middle - 0.5))
        before, current, old_step = current, following, step


def harmonics(top: int, directions: np.ndarray) -> Iterator[np.ndarray]:
    """Real spherical harmonics of mean square 1, for each degree an array (count, directions)."""
    n = directions.shape[1]
    if n == 2:
        angles = np.arctan2(directions[:, 1], directions[:, 0])
        yield np.ones((1, len(angles)))
        for degree in range(1, top + 1):
            yield math.sqrt(2) * np.stack([np.cos(degree * angles), np.sin(degree * angles)])
        return
    sin, rest = polar(directions[:, :-1])
    lower = list(harmonics(top, rest))
    table = np.concatenate(lower)
    owner = np.repeat(np.arange(top + 1), [len(rows) for rows in lower])
    for degree, rows in enumerate(latitudes(n, top, directions[:, -1], sin)):
        count = harmonic_count(n, degree)
        yield rows[owner[:count]] * table[:count]


@lru_cache(maxsize=64)
def zonal_rule(n: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Cosines and weights for the mean over the sphere of a function of one coordinate."""
    from scipy.special import roots_jacobi

    cosines, weights = roots_jacobi(count, (n - 3) / 2, (n - 3) / 2)
    return cosines, weights / weights.sum()


def sphere_rule(n: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions and weights for the mean over the sphere, exact up to this degree."""
    if n == 1:
        return np.array([[-1.0], [1.0]]), np.full(2, 0.5)
    cosines, weights = zonal_rule(n, degree // 2 + 1)
    rest, rest_weights = sphere_rule(n - 1, degree)
    circles = np.kron(np.sqrt(1 - cosines**2)[:, None], rest)
    return np.column_stack([circles, np.repeat(cosines, len(rest))]), np.kron(weights, rest_weights)


def radial_rule(n: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Radii and weights for the integral over the unit ball of a polynomial in the radius."""
    nodes, weights = zonal_rule(3, (degree + n + 1) // 2)
    radii = (1 + nodes) / 2
    return radii, n * ball_volume(n) * weights * radii ** (n - 1)


def ball_rule(n: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for the integral over the unit ball, exact up to this degree."""
    if n % 2:  # whole diameters then carry a polynomial, and half as many radii do
        radii, weights = zonal_rule(3, 2 * ((degree + n + 3) // 4))
        radii, weights = radii[radii > 0], 2 * weights[radii > 0]
        weights = n * ball_volume(n) * weights * radii ** (n - 1)
    else:  # and here the integrand is a polynomial in the squared radius
        squares, weights = zonal_rule(3, (degree + n + 2) // 4)
        radii = np.sqrt((1 + squares) / 2)
        weights = n / 2 * ball_volume(n) * weights * radii ** (n - 2)
    directions, shares = sphere_rule(n, degree)
    return np.kron(radii[:, None], directions), np.kron(weights, shares)
