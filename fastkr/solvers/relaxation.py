"""Weights that vary mildly over all the rays, as those of counted photons do.

As in reweighting.py the data change by z, and α = P(y − z). Here z is the fixed point of
z ← c · (2να + z), with the contrast c = (1 − w) / (1 + w). I − 2νP has norm 1 at most, so the
largest contrast bounds the rate. Weights that lie on both sides of 1 make it small, and since they
vary slowly from ray to ray, Chebyshev's acceleration applies. That takes under half the steps of
conjugate gradients, which need weights of at most 1.
"""

import math
from functools import partial

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import check_interrupt, parallel_map
from fastkr.solvers.base import Solver

WIDEST_RANGE = 150  # of the weights: a contrast of 0.85


def solve_relaxed(
    solver: Solver, data: np.ndarray, weights: np.ndarray, unit: float, ends: tuple[float, float]
) -> np.ndarray:
    """The coefficients for weights over `unit`. `ends` are their least and their largest."""
    problem, contrast = solver.problem, max(abs(end - unit) / (end + unit) for end in ends)
    loops, nu = Loops(problem.backend, data.dtype), problem.nu
    data, weights = (np.ascontiguousarray(a, loops.dtype) for a in (data, weights))
    current, last, sums = data, loops.empty(*data.shape), np.empty((len(data), 4))
    last[:] = data
    alpha = last_alpha = np.ascontiguousarray(solver.solve(data), loops.dtype)
    rate, pace, changes = contrast / (1 + math.sqrt(1 - contrast**2)), 1.0, []

    def step(arrays: tuple[np.ndarray, ...], pace: float, index: int) -> None:
        own = (array[index] for array in (data, weights, *arrays))
        loops.run("relax", *own, *data.shape[1:], unit, nu, pace, sums[index])

    # By then even plain steps are far within the accuracy, and any change that is left is rounding.
    for count in range(3 + int(math.log(problem.accuracy / 100, contrast))):
        check_interrupt()
        parallel_map(partial(step, (alpha, last_alpha, current, last), pace), range(len(data)))
        # Of the image and of its last change, in the kernel's norm, which overstates the error.
        moved, norms = np.abs(sums[:, ::2] - nu * sums[:, 1::2]).T
        changes.append(math.sqrt(np.max(moved / np.maximum(norms, 1e-300))))
        if count > 1 and changes[-1] * rate / (1 - rate) <= problem.accuracy:
            return alpha
        pace = 1 / (1 - contrast**2 * (pace / 4 if count else 1 / 2))
        if count > 2 and changes[-1] > contrast**2 * changes[-3]:  # rough weights: plain steps
            rate = contrast
        if rate == contrast:
            pace = 1.0
        if current is data:
            current = loops.empty(*data.shape)
            current[:] = data
        current, last, last_alpha = last, current, alpha
        alpha = np.ascontiguousarray(solver.solve(current), loops.dtype)
    return alpha
