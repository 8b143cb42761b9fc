"""Follow the inverse of a block through changes of low rank, by Woodbury's identity."""

import numpy as np

from fastkr.backends.runtime import lapack
from fastkr.backends.runtime.calls import Loops
from fastkr.kernels.series import Series


def squares(series: Series, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Changes (steps, degrees) to the series' weights as Σ sign · v vᵀ: each v, sign and step."""
    steps, degrees = np.nonzero(changes)
    amounts, u, v = changes[steps, degrees], series.u[degrees], series.v[degrees]
    # u vᵀ + v uᵀ is a difference of two squares, best conditioned when u and v are equally long.
    balance = ((np.vecdot(v, v) + 1e-300) / (np.vecdot(u, u) + 1e-300)) ** 0.25
    u *= (np.sqrt(np.abs(amounts) / 2) * balance)[:, None]
    v *= (np.sqrt(np.abs(amounts) / 2) / balance)[:, None]
    signs = np.sign(amounts)
    return np.vstack([u + v, u - v]), np.hstack([signs, -signs]), np.tile(steps, 2)


class RunningInverse:
    """It begins as that of `block`, which is overwritten."""

    def __init__(self, block: np.ndarray, backend: str) -> None:
        lapack.factor(block)
        lapack.invert_factor(block)
        self.upper, self._backend = block, backend  # the lower triangle means nothing
        self._is_factor = True

    def updates(self, vectors: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For squares that are added to the block, those that are added to its inverse.

        Eliminating in order nests them: the first n of the one belong to the first n of the other.
        `vectors` is spoilt.
        """
        if not len(vectors):
            self._finish_inverting()
            return vectors, signs
        if self._is_factor:  # which keeps the digits that an ill-conditioned block needs
            lapack.half_multiply(self.upper, solved := vectors)
            capacitance = solved @ solved.T
            lapack.half_multiply(self.upper, solved, second_half=True)
            self._finish_inverting()
        else:
            solved = lapack.symmetric_product(self.upper, vectors)
            capacitance = solved @ vectors.T
        capacitance.flat[:: len(signs) + 1] += signs
        Loops(self._backend).run("signed_cholesky", capacitance, signs, len(signs))
        if not np.isfinite(capacitance[-1, -1]):
            raise np.linalg.LinAlgError("a block is not positive definite")
        lapack.half_solve_columns(capacitance, solved)
        return solved, -signs

    def _finish_inverting(self) -> None:
        if self._is_factor:
            lapack.square_inverted_factor(self.upper)
            self._is_factor = False

    def advance(self, updates: np.ndarray, signs: np.ndarray) -> None:
        for sign in (1.0, -1.0):
            lapack.add_squares(self.upper, updates[signs == sign], sign)
