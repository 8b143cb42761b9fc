"""Missing and down-weighted rays, from a solver that knows only whole, even data.

A penalty ν/w in place of ν is the same as changing the data: α = P(y − z), where P is the plain
inverse and (D + P) z = Py, with D = w / (ν (1 − w)). Only rays with w < 1 take part. Conjugate
gradients find z, and the energy of their error bounds that of the image in the kernel's norm.
"""

from collections.abc import Callable

import numpy as np

from fastkr.backends.runtime.threads import check_interrupt
from fastkr.backends.runtime.workspace import aligned_empty
from fastkr.solvers import cg
from fastkr.solvers.columns import FewColumns, Parts

Map = Callable[[np.ndarray], np.ndarray]  # of (slices, views, mesh) arrays

_ERROR_SHARE = 0.3  # of the accuracy: the kernel's norm bounds the image's only to a small factor
_MOST_PASSES = 4
_LEAST_NORM_LEFT = 1 / 4  # by a pass, for its tolerance to hold


def _ratios(top: np.ndarray, bottom: np.ndarray, live: np.ndarray, like: np.ndarray) -> np.ndarray:
    ratios = np.divide(top, bottom, out=np.zeros(len(top)), where=live & (bottom > 0))
    return np.asarray(ratios.astype(like.dtype)[:, None, None])


class _Search:
    """Conjugate gradients for some slices, each on its own. `alpha` and the `change` z are updated
    in place."""

    def __init__(
        self,
        alpha: np.ndarray,
        change: np.ndarray,
        weights: np.ndarray,
        nu: float,
        tolerances: np.ndarray,
        part: FewColumns | None = None,
    ) -> None:
        self._alpha, self._change, self._weights, self._part = alpha, change, weights, part
        self._nu, self._tolerances, self._slack = nu, tolerances, 1 - weights
        self._stiffness = weights / (nu * self._slack + (self._slack == 0))
        self._residual = alpha - self._stiffness * change
        self._spare = np.empty_like(alpha)
        # With 1 − w as preconditioner no eigenvalue is under this, which bounds the error.
        self._least = 0.0 if part else float(weights.min()) / nu
        self.gains: list[np.ndarray] = []
        self._sizes, self._live = np.zeros(len(alpha)), np.ones(len(alpha), bool)

    def turn(self, direction: np.ndarray) -> bool:
        """Write the next direction, unless every error's energy is under its tolerance."""
        if (steps := len(self.gains)) > 1:
            self._live &= np.sum(self.gains[-cg.recent_steps(steps) :], 0) > self._tolerances
        if not self._live.any():
            return False
        if self._part:
            pointing = self._part.precondition(self._residual, self._weights, self._nu)
        else:
            pointing = np.multiply(self._slack, self._residual, out=self._spare)
        before, self._sizes = self._sizes, cg.dots(pointing, self._residual)
        self._live &= self._sizes > np.maximum(
            self._tolerances * self._least, cg.EXHAUSTED * before
        )
        if steps:
            direction *= _ratios(self._sizes, before, self._live, direction)
            direction += pointing
        else:
            direction[:] = pointing
        return bool(self._live.any())

    def advance(self, direction: np.ndarray, solved: np.ndarray) -> None:
        """Step along a direction, of which `solved` is P times, and is spoilt."""
        product = np.multiply(self._stiffness, direction, out=self._spare)
        product += solved
        step = _ratios(self._sizes, cg.dots(direction, product), self._live, direction)
        self.gains.append(step.ravel() * self._sizes)
        self._residual -= np.multiply(product, step, out=product)
        self._alpha -= np.multiply(solved, step, out=solved)
        self._change += np.multiply(direction, step, out=product)


def _search(solve: Map, searches: list[_Search], like: np.ndarray) -> None:
    """Take searches, whose arrays are each `like` that, through the same solves."""
    directions = np.empty((len(searches), *like.shape), like.dtype)
    active = list(range(len(searches)))
    for _ in range(cg.MOST_ITERATIONS):
        if not (active := [i for i in active if searches[i].turn(directions[i])]):
            return
        check_interrupt()
        own = directions if len(active) == len(searches) else directions[active]
        solved = solve(own.reshape(-1, *like.shape[1:])).reshape(own.shape)
        for index, each in zip(active, solved, strict=True):
            searches[index].advance(directions[index], each)
    cg.warn_of_no_convergence(cg.MOST_ITERATIONS, "for the weights")


class _Correction:
    """The coefficients `alpha` = P(`changed`), as the data change."""

    def __init__(self, solve: Map, data: np.ndarray, weights: np.ndarray, nu: float) -> None:
        self._solve, self._data, self._weights, self._nu = solve, data, weights, nu
        self.alpha, self._changed = solve(data), aligned_empty(data.shape, data.dtype)
        self._changed[:], self._has_changed = data, False

    def squared_norms(self) -> np.ndarray:
        """Of the images, in the kernel's norm."""
        return np.abs(
            cg.dots(self.alpha, self._changed) - self._nu * cg.dots(self.alpha, self.alpha)
        )

    def solve_anew(self, slices: np.ndarray) -> None:
        self._has_changed = True
        if len(slices) == len(self.alpha):
            del self.alpha
            self.alpha = self._solve(self._changed)
        elif len(slices):
            self.alpha[slices] = self._solve(self._changed[slices])

    def over_all_rays(self, tolerances: np.ndarray) -> None:
        """A search for each slice, whose arrays then stay in the cache."""
        change = np.subtract(self._data, self._changed, out=self._changed)
        each = zip(self.alpha[:, None], change[:, None], self._weights[:, None], strict=True)
        searches = [_Search(*own, self._nu, tolerances[i, None]) for i, own in enumerate(each)]
        _search(self._solve, searches, self._data[:1])
        np.subtract(self._data, change, out=self._changed)

    def over_columns(self, part: FewColumns, tolerances: np.ndarray) -> np.ndarray:
        """That leaves `alpha` behind, and gives the energy of the change."""
        rays = part.slices[:, None, None] * self._data[0].size + part.places
        alpha, data = (array.take(rays) * part.scales for array in (self.alpha, self._data))
        change = data - self._changed.take(rays) * part.scales if self._has_changed else 0 * data
        weights = self._weights.take(rays).astype(np.float64)
        search = _Search(alpha, change, weights, self._nu, tolerances[part.slices], part)
        _search(part.solve, [search], change)
        self._changed.put(rays, (data - change) / part.scales)
        return np.asarray(np.sum(search.gains, axis=0))


def solve_reweighted(
    solve: Map,
    data: np.ndarray,
    weights: np.ndarray,
    nu: float,
    accuracy: float,
    parts: Parts | None = None,
) -> np.ndarray:
    """The coefficients for `weights` between 0 and 1."""
    correction = _Correction(solve, data, weights, nu)
    norms = correction.squared_norms()
    # Wild values on rays of little weight inflate the first image's norm, and so loosen a pass.
    for _ in range(_MOST_PASSES):
        tolerances = (_ERROR_SHARE * accuracy) ** 2 * norms
        if parts is None:
            correction.over_all_rays(tolerances)
        else:
            energies = np.zeros(len(data))
            for part in parts.make():
                energies[part.slices] = correction.over_columns(part, tolerances)
            correction.solve_anew(parts.slices)
            # The change's energy bounds its image's norm.
            if (energies <= (1 - _LEAST_NORM_LEFT**0.5) ** 2 * norms).all():
                break
        norms, before = correction.squared_norms(), norms
        if (norms >= _LEAST_NORM_LEFT * before).all():
            break
        if parts is None:
            correction.solve_anew(np.arange(len(data)))
    # Missing rays keep the little that is left on them: the others' coefficients cancel against it.
    return correction.alpha
