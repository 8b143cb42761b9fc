"""Missing and down-weighted rays, from a solver that knows only whole, even data.

A penalty ν/w in place of ν is the same as changing the data: α = P(y − z), where P is the plain
inverse and (D + P) z = Py, with D = w / (ν (1 − w)). Only rays with w < 1 take part. Conjugate
gradients find z, and the energy of their error bounds that of the image in the kernel's norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastkr.backends.threads import check_interrupt
from fastkr.backends.workspace import aligned_empty
from fastkr.solvers import cg

Map = Callable[[np.ndarray], np.ndarray]  # of (slices, views, mesh) arrays

_ERROR_SHARE = 0.3  # of the accuracy: the kernel's norm bounds the image's only to a small factor
_MOST_PASSES = 4


class Part(NamedTuple):
    """Slices whose rays of weight under 1 lie in a few columns, where P is cheap to apply."""

    slices: np.ndarray
    columns: np.ndarray
    solve: Map
    precondition: Callable[[np.ndarray, np.ndarray], np.ndarray]  # takes the weights second


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vecdot(first, second).sum(dtype=np.float64))


class _Search:
    """Conjugate gradients for one slice. Its `alpha` and `change` z are updated in place."""

    def __init__(
        self,
        alpha: np.ndarray,
        change: np.ndarray,
        weights: np.ndarray,
        nu: float,
        part: Part | None,
    ) -> None:
        self._alpha, self._change, self._weights, self._part = alpha, change, weights, part
        self._slack = 1 - weights
        self._stiffness = weights / (nu * self._slack + (self._slack == 0))
        self._residual = alpha - self._stiffness * change
        self._spare = np.empty_like(alpha)
        # With 1 − w as preconditioner no eigenvalue is under this, which bounds the error.
        self._least = 0.0 if part else float(weights.min()) / nu
        self._gains: list[float] = []
        self._size = 0.0

    def turn(self, direction: np.ndarray, tolerance: float) -> bool:
        """Write the next direction, unless the error's energy is under `tolerance`."""
        if self._part:
            pointing = self._part.precondition(self._residual, self._weights)
        else:
            pointing = np.multiply(self._slack, self._residual, out=self._spare)
        before, self._size = self._size, _dot(pointing, self._residual)
        if self._size <= max(tolerance * self._least, cg.EXHAUSTED * before):
            return False
        if (
            len(self._gains) > 1
            and sum(self._gains[-cg.recent_steps(len(self._gains)) :]) <= tolerance
        ):
            return False
        if before:
            direction *= self._size / before
            direction += pointing
        else:
            direction[:] = pointing
        return True

    def advance(self, direction: np.ndarray, solved: np.ndarray) -> None:
        """Step along a direction, of which `solved` is P times, and is spoilt."""
        product = np.multiply(self._stiffness, direction, out=self._spare)
        product += solved
        curvature = _dot(direction, product)
        step = self._size / curvature if curvature > 0 else 0.0
        self._gains.append(step * self._size)
        self._residual -= np.multiply(product, step, out=product)
        self._alpha -= np.multiply(solved, step, out=solved)
        self._change += np.multiply(direction, step, out=product)


def _search(solve: Map, searches: list[_Search], like: np.ndarray, tolerances: np.ndarray) -> None:
    directions, active = (
        np.empty((len(searches), *like.shape), like.dtype),
        list(range(len(searches))),
    )
    for _ in range(cg.MOST_ITERATIONS):
        if not (active := [i for i in active if searches[i].turn(directions[i], tolerances[i])]):
            return
        check_interrupt()
        solved = solve(directions if len(active) == len(searches) else directions[active])
        for index, own in zip(active, solved, strict=True):
            searches[index].advance(directions[index], own)
    cg.warn_of_no_convergence(cg.MOST_ITERATIONS, "for the weights")


def _columns(array: np.ndarray, part: Part) -> np.ndarray:
    return np.array([array[index][:, part.columns] for index in part.slices], np.float64)


def solve_reweighted(
    solve: Map,
    data: np.ndarray,
    weights: np.ndarray,
    nu: float,
    accuracy: float,
    parts: list[Part] | None = None,
) -> np.ndarray:
    """The coefficients for `weights` between 0 and 1."""
    alpha, changed = solve(data), aligned_empty(data.shape, data.dtype)
    changed[:] = data

    def squared_norms() -> np.ndarray:
        """Of the images, in the kernel's norm."""
        return np.abs([_dot(a, y) - nu * _dot(a, a) for a, y in zip(alpha, changed, strict=True)])

    norms = squared_norms()
    for _ in range(_MOST_PASSES):
        tolerances = (_ERROR_SHARE * accuracy) ** 2 * norms
        if parts is None:
            change = np.subtract(data, changed, out=changed)
            searches = [_Search(alpha[i], change[i], w, nu, None) for i, w in enumerate(weights)]
            _search(solve, searches, data[0], tolerances)
            np.subtract(data, change, out=changed)
        else:
            for part in parts:
                few = [_columns(array, part) for array in (alpha, data, changed, weights)]
                change = few[1] - few[2]
                searches = [
                    _Search(few[0][i], z, few[3][i], nu, part) for i, z in enumerate(change)
                ]
                _search(part.solve, searches, change[0], tolerances[part.slices])
                for index, own in zip(part.slices, few[1] - change, strict=True):
                    changed[index][:, part.columns] = own
            alpha = solve(changed)
        # Wild values on rays of little weight inflate the first image's norm, and so loosen a pass.
        norms, before = squared_norms(), norms
        if (norms >= before / 4).all():
            break
        if parts is None:
            alpha = solve(changed)
    # Missing rays keep the little that is left on them: the others' coefficients cancel against it.
    return alpha
