"""Take a wedge of missing directions out of a whole circle's inverse, as a tilt series needs.

With P that inverse, the views that are there have the coefficients P(y − z), where z lives on the
missing views and makes the coefficients there 0. That is a system with P's blocks between those
views. It splits into the even and odd parts of each view and, if the missing directions are
symmetric about their middle, again into sums and differences of mirrored pairs.
"""

from typing import NamedTuple

import numpy as np

from fastkr.backends.runtime import lapack
from fastkr.backends.runtime.threads import parallel_map, parallel_slices
from fastkr.geometry.circle import Circle
from fastkr.geometry.parity import fold, unfold
from fastkr.solvers.base import cholesky_cost, part_of
from fastkr.solvers.blocks import inverse_blocks
from fastkr.solvers.groups import Group
from fastkr.solvers.problem import Progress


class Wedge(NamedTuple):
    places: (
        np.ndarray
    )  # of the missing views on the mirrored circle, rising over less than a half turn
    directions: int
    patterns: list[np.ndarray]  # for each system, orthonormal rows over the missing views

    @classmethod
    def of(cls, circle: Circle) -> "Wedge":
        empty = np.flatnonzero(circle.counts == 0)
        first = empty[np.diff(empty, prepend=empty[-1] - circle.directions).argmax()]
        places = np.sort(first + (empty - first) % circle.directions)
        unit = np.eye(len(places))
        if np.ptp(places + places[::-1]) or len(places) < 2:
            return cls(places, circle.directions, [unit])
        even, odd = (part.T for part in fold(unit))
        return cls(places, circle.directions, [even, odd[len(places) % 2 :]])

    def cost(self, size: int, slices: int) -> float:
        return sum(cholesky_cost(2, len(pattern) * size, slices) for pattern in self.patterns)

    def memory(self, size: int) -> float:
        factors = sum(2 * len(pattern) ** 2 for pattern in self.patterns)
        return 8.0 * size**2 * (factors + 3 * self.directions)

    def factors(
        self, groups: list[Group], size: int, backend: str, progress: Progress
    ) -> list[np.ndarray]:
        """For the even parts and then for the odd, one for each pattern."""
        apart = np.abs(self.places[:, None] - self.places)
        offsets, owner = np.unique(apart, return_inverse=True)
        modes = np.arange(self.directions + 1)
        factors: list[np.ndarray] = []
        waves = np.cos(np.pi / self.directions * np.outer(offsets, modes))
        waves *= np.where(modes % self.directions, 2, 1) / self.directions
        # How much of each offset's block lies between two missing views.
        incidence = owner.reshape(apart.shape) == np.arange(len(offsets))[:, None, None]
        for parity in (0, 1):
            own = [group for group in groups if group["first"] % 2 == parity]
            blocks = inverse_blocks(own, waves, size, backend).reshape(len(offsets), -1)
            for pattern in self.patterns:
                matrix = _assembled(pattern @ incidence @ pattern.T, blocks, size)
                lapack.factor(matrix, part_of(progress, len(factors), 2 * len(self.patterns)))
                factors.append(matrix)
        return factors

    def remove(self, factors: list[np.ndarray], plain: np.ndarray, data: np.ndarray) -> None:
        """Change the data of the missing views so that `plain`, their coefficients, becomes 0."""
        turns, missing = np.divmod(self.places, self.directions)
        signs = (1.0, 1 - 2.0 * turns[:, None])  # a view past the half turn is reversed
        parts = [part * sign for part, sign in zip(fold(plain[:, missing]), signs, strict=True)]

        def solve(index: int) -> np.ndarray:
            parity, which = divmod(index, len(self.patterns))
            amounts = self.patterns[which] @ parts[parity]
            rows = amounts.reshape(len(data), -1)
            parallel_slices(
                lambda some: lapack.solve(factors[index], rows[some]), len(rows), least=16
            )
            return self.patterns[which].T @ amounts * signs[parity]

        solved = np.reshape(parallel_map(solve, range(len(factors))), (2, -1, *parts[0].shape))
        even, odd = solved.sum(axis=1)
        data[:, missing] -= unfold(even, odd, data.shape[2])


def _assembled(shares: np.ndarray, blocks: np.ndarray, size: int) -> np.ndarray:
    """The upper triangle of the matrix whose block (i, j) is Σ shares[:, i, j] · blocks."""
    count = shares.shape[1]
    matrix = np.zeros((count, size, count, size))

    def fill(row: int) -> None:
        for column in range(row, count):
            used = np.flatnonzero(np.abs(shares[:, row, column]) > 1e-12)
            matrix[row, :, column] = (shares[used, row, column] @ blocks[used]).reshape(size, size)

    parallel_map(fill, range(count))
    return matrix.reshape(count * size, -1)
