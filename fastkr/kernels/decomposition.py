"""Schoenberg's series of an invariant kernel, and the norm that it gives by Mercer's theorem."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import finite_array, instance_of, integer, require_memory, warn
from fastkr.backends.runtime.threads import thread_scope
from fastkr.kernels.base import Kernel
from fastkr.kernels.custom import Custom, checked_values
from fastkr.kernels.expansion import chebyshev_radii, radial_kernels, square_roots
from fastkr.kernels.spectral import Spectral
from fastkr.transforms.harmonics import harmonic_count, harmonics, sphere_rule

_MOST_ANGLES = 4096
_OUTSIDE = 1e-5  # a function with this share of its size beyond a kernel's range is not in it


def _checked(kernel: Kernel, dimension: int, degree: int) -> tuple[int, int]:
    instance_of(kernel, "kernel", Kernel, "a kernel from fastkr.kernels")
    n, top = integer(dimension, "dimension"), integer(degree, "degree")
    if n < 2:
        raise ValueError(f"dimension must be at least 2, not {n}")
    if not 0 <= top <= _MOST_ANGLES // 4:
        raise ValueError(f"degree must be from 0 to {_MOST_ANGLES // 4}, not {top}")
    if not kernel.isotropic:
        raise ValueError("kernel must be invariant: only then has it a Schoenberg series")
    if isinstance(kernel, Custom):
        kernel._check(n, 1.0)
    return n, top


def _enough_angles(kernel: Kernel, n: int, top: int) -> int:
    """How many angles give the radial kernels up to `top`, with none folded in from above."""
    r1, r2 = np.array([[1, 1, 0.7, 0.7, 0.3], [1, 0.9, 0.7, 0.4, 0.3]])
    angles = top + 16
    values = radial_kernels(kernel._values, n, top, r1, r2, angles)
    while True:
        finer = radial_kernels(kernel._values, n, top, r1, r2, 2 * angles)
        change = np.abs(finer - values).max() / max(np.abs(finer).max(), 1e-300)
        if change < 1e-11 or 2 * angles > _MOST_ANGLES:
            break
        angles, values = 2 * angles, finer
    if change > 1e-7:
        warn(f"the kernel is rough: its radial kernels may be off by {change:.0e} of the largest")
    return angles


def _radial_kernel(
    kernel: Kernel, n: int, degree: int, angles: int, r1: ArrayLike, r2: ArrayLike
) -> np.ndarray:
    first, second = np.broadcast_arrays(finite_array(r1, "r1"), finite_array(r2, "r2"))
    with thread_scope():
        values = radial_kernels(kernel._values, n, degree, first.ravel(), second.ravel(), angles)
    return values[degree].reshape(first.shape)


def schoenberg(kernel: Kernel, dimension: int, degree: int) -> Spectral:
    """Decompose an invariant kernel into radial kernels times Gegenbauer polynomials.

    Parameters
    ----------
    kernel : Kernel
        Unchanged by rotations and reflections about the origin.
    dimension : int
        n ≥ 2. The radial kernels depend on it.
    degree : int
        The last degree of the series.

    Returns
    -------
    Spectral
        The series, cut after `degree`. Its ``radial[l](r1, r2)`` is the paper's cₗ. In `dimension`
        dimensions it tends to `kernel` as `degree` grows.
    """
    n, top = _checked(kernel, dimension, degree)
    angles = _enough_angles(kernel, n, top)
    return Spectral(partial(_radial_kernel, kernel, n, each, angles) for each in range(top + 1))


def mercer_norm(
    kernel: Kernel, function: Callable[[np.ndarray], Any], dimension: int, degree: int
) -> float:
    """The norm of a function on the unit ball in the space of an invariant kernel.

    It adds up the norms of the function's radial parts, each in the space of its radial kernel.

    Parameters
    ----------
    kernel : Kernel
        Unchanged by rotations and reflections about the origin.
    function : callable
        Takes points of shape (count, dimension) and returns shape (count,), as `Fit.evaluate` does.
    dimension : int
        n ≥ 2.
    degree : int
        The resolution: harmonics up to this degree, at ``degree // 2 + 12`` radii. A warning says
        if the function has more detail.

    Returns
    -------
    float
        The norm, not squared. It rises to the true one with `degree`. It is infinite if the
        function is not in the kernel's space, as far as double precision can tell.
    """
    n, top = _checked(kernel, dimension, degree)
    if not callable(function):
        raise TypeError(f"function must be callable, not {type(function).__name__}")
    radii = chebyshev_radii(top // 2 + 12, 1.0)
    per_direction = n * len(radii) + 4 * harmonic_count(n, top)
    need = 16.0 * (top + 2) ** (n - 1) * per_direction + 16.0 * top * len(radii) ** 2
    require_memory(need, f"a norm of degree {top} in {n} dimensions", "lower the degree")
    directions, weights = sphere_rule(n, 2 * top + 2)
    points = (radii[:, None, None] * directions).reshape(-1, n)
    values = checked_values(function(points), (len(points),), "function").reshape(len(radii), -1)
    r1, r2 = np.repeat(radii, len(radii)), np.tile(radii, len(radii))
    with thread_scope():
        kernels = radial_kernels(kernel._values, n, top, r1, r2, _enough_angles(kernel, n, top))
        roots = square_roots(kernels.reshape(top + 1, len(radii), len(radii)))
    squared_norm, outside, rest = 0.0, 0.0, values.copy()
    for root, angular in zip(roots, harmonics(top, directions), strict=True):
        parts = (values * weights) @ angular.T
        rest -= parts @ angular
        amounts = root.T @ parts / np.sum(root**2, axis=0)[:, None]
        squared_norm += len(angular) * np.sum(amounts**2)
        outside += np.sum((parts - root @ amounts) ** 2)
    size = np.sum(values**2 * weights)
    if np.sum(rest**2 * weights) > _OUTSIDE**2 * size:
        warn(f"the function has detail beyond degree {top}, which the norm misses: raise degree")
    return math.inf if outside > _OUTSIDE**2 * size else math.sqrt(squared_norm)
