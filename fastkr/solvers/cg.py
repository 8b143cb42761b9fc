"""Conjugate gradients for a batch of systems, each stopped on its own."""

from collections.abc import Callable

import numpy as np

from fastkr._checks import warn
from fastkr.backends.runtime.threads import check_interrupt

# Takes vectors (batch, views, mesh), and the index of each one's system.
BatchMap = Callable[[np.ndarray, np.ndarray], np.ndarray]

MOST_ITERATIONS = 2000
EXHAUSTED = 1e-14  # a residual's energy that falls by this in one step is rounding


class ConvergenceWarning(RuntimeWarning):
    """Iteration stopped short of the promised accuracy."""


def warn_of_no_convergence(steps: int, detail: str) -> None:
    warn(
        f"the iteration did not converge in {steps} steps {detail}, so the image may miss the "
        "promised accuracy. A larger nu helps",
        ConvergenceWarning,
    )


def recent_steps(count: int) -> int:
    """How many of the last steps gained about as much as is still to be gained."""
    return max(2, count // 4)


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The inner product of each pair of slices, summed over views in float64."""
    return np.vecdot(first, second).sum(axis=1, dtype=np.float64)


def conjugate_gradients(
    apply: BatchMap, precondition: BatchMap, rhs: np.ndarray, scale: BatchMap, tolerance: float
) -> np.ndarray:
    """Solve until each error's energy is under tolerance² times `scale` of its iterate.

    The energy norm of the error bounds the error of the image in the kernel's own norm. It is
    estimated by what the last quarter of the steps gained (Hestenes and Stiefel).
    """
    solution = np.zeros_like(rhs)
    active = np.arange(len(rhs))
    x, residual = np.zeros_like(rhs), rhs.copy()
    direction = precondition(residual, active).copy()
    size = dots(residual, direction)
    gains = np.zeros((MOST_ITERATIONS, len(rhs)))
    going = size > 0
    for count in range(1, MOST_ITERATIONS + 1):
        if not going.all():
            solution[active] = x
            active, x, residual, direction, size = (
                a[going] for a in (active, x, residual, direction, size)
            )
            if not len(active):
                return solution
        check_interrupt()
        product = apply(direction, active)
        curvature = dots(direction, product)
        if not (curvature > 0).all():
            break
        step = size / curvature
        gains[count - 1, active] = step * size
        step = step.astype(rhs.dtype)[:, None, None]
        x += step * direction
        residual -= step * product
        preconditioned = precondition(residual, active)
        size, before = dots(residual, preconditioned), size
        direction *= (size / before).astype(rhs.dtype)[:, None, None]
        direction += preconditioned
        recent = gains[max(0, count - recent_steps(count)) : count, active].sum(axis=0)
        going = (recent > tolerance**2 * np.abs(scale(x, active))) & (size > EXHAUSTED * before)
    solution[active] = x
    if going.any():
        worst = np.sqrt(dots(residual, residual) / dots(rhs[active], rhs[active])).max()
        warn_of_no_convergence(count, f"(the relative residual is {worst:.1e})")
    return solution
