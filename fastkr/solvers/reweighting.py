"""Missing and down-weighted rays, from a solver that knows only whole, even data.

A penalty ν/w in place of ν is the same as correcting the data: α = P(y − tζ), where P is the
plain inverse, t = √(1 − w) and (w/ν + tPt) ζ = tPy. Only rays with w < 1 take part, so a few
missing rays cost a few plain solves.
"""

from collections.abc import Callable

import numpy as np

from fastkr.solvers.cg import conjugate_gradients, dots


def solve_reweighted(
    solve: Callable[[np.ndarray], np.ndarray],
    data: np.ndarray,
    weights: np.ndarray,
    nu: float,
    accuracy: float,
) -> np.ndarray:
    """The coefficients for `weights` between 0 and 1."""
    doubt, trust = np.sqrt(1 - weights), weights / nu
    plain = solve(data)
    correction = np.zeros_like(data)

    def apply(vectors: np.ndarray, active: np.ndarray) -> np.ndarray:
        own = pending[active]
        return trust[own] * vectors + doubt[own] * solve(doubt[own] * vectors)

    def scale(_: np.ndarray, active: np.ndarray) -> np.ndarray:
        return norms[pending[active]]

    def squared_norms() -> np.ndarray:
        return np.abs(dots(plain, data - doubt * correction - nu * plain))

    # Wild values on doubted rays inflate the first image's norm, and so loosen the first pass.
    norms = squared_norms()
    pending = np.arange(len(data))
    for _ in range(4):
        correction[pending] += conjugate_gradients(
            apply,
            lambda residual, _: residual,
            (doubt * plain - trust * correction)[pending],
            scale,
            accuracy / 4,
        )
        plain = solve(data - doubt * correction)
        norms, before = squared_norms(), norms
        pending = np.flatnonzero(norms < before / 4)
        if not len(pending):
            break
    # Missing rays keep the little that is left on them: the others' coefficients cancel against it.
    return plain
