"""A preconditioner for any angles in the plane: block Jacobi over detector profiles.

The profiles diagonalise both one view's own block of W + νI and the sum of the series' terms,
which sorts them by degree where the signal rules and by frequency where the noise does. W hardly
mixes such profiles, so each gets its own exact views × views block.
"""

from typing import TypedDict

import numpy as np
import scipy.fft

from fastkr.backends.runtime import lapack
from fastkr.backends.runtime.threads import active_threads, parallel_map
from fastkr.kernels.series import Series
from fastkr.solvers.problem import Progress

_BLOCKS_AT_ONCE = 8
_FEW_VIEWS = 48  # up to so many, float64 is free, and keeps rounding from steering the iteration
_OVERSAMPLING = 12
_WORST_FLOAT32_CONDITION = 1e5


class Profiles(TypedDict):
    basis: np.ndarray  # (count, size), a profile in each row, and rows of 0 to fill the last run
    runs: list[int]  # for each array of inverses, how many profiles share one block
    inverses: list[np.ndarray]  # each (blocks, views, views)


def _basis(series: Series, degrees: np.ndarray, nu: float) -> np.ndarray:
    """Lowest degree first."""
    size = series.u.shape[1]
    own_view = series.weighted_sum(degrees + 1.0) + nu * np.eye(size)
    whiten = np.linalg.inv(np.linalg.cholesky(own_view))
    vectors = np.linalg.eigh(whiten @ series.weighted_sum(np.ones(len(degrees))) @ whiten.T)[1]
    return np.ascontiguousarray(vectors.T[::-1] @ whiten)


class _PairSampler:
    """Evaluates sums of D_m at the angle between every two views, from tables made by FFT."""

    def __init__(self, angles: np.ndarray, degree_count: int) -> None:
        from scipy.sparse import csr_array

        self._length = 2 * scipy.fft.next_fast_len(_OVERSAMPLING * degree_count, real=True)
        self._degree_count, self._views = degree_count, len(angles)
        self._upper = np.triu_indices(len(angles))
        place = (angles[self._upper[0]] - angles[self._upper[1]]) / (2 * np.pi) % 1 * self._length
        nodes = np.arange(-2, 4)
        offsets = (place % 1)[:, None] - nodes
        lagrange = [
            np.delete(offsets, i, axis=1).prod(axis=1) / np.delete(n - nodes, i).prod()
            for i, n in enumerate(nodes)
        ]
        columns = (place.astype(np.int64)[:, None] + nodes) % self._length
        parts = (
            np.ravel(lagrange, order="F"),
            columns.ravel(),
            len(nodes) * np.arange(len(place) + 1),
        )
        self._interpolate = csr_array(parts, shape=(len(place), self._length))

    def __call__(self, degrees: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Upper triangles (sums, views, views) of Σ share · D_m."""
        by_degree = np.zeros((len(shares), self._degree_count))
        by_degree[:, degrees] = shares
        # D_m holds every harmonic up to m that has its parity.
        harmonics = (
            by_degree.reshape(len(shares), -1, 2)[:, ::-1]
            .cumsum(axis=1)[:, ::-1]
            .reshape(len(shares), -1)
        )
        tables = scipy.fft.irfft(harmonics, self._length, norm="forward", workers=1)
        blocks = np.zeros((len(shares), self._views, self._views))
        blocks[:, *self._upper] = (self._interpolate @ tables.T).T
        return blocks


def _runs(size: int, most_blocks: int) -> list[tuple[int, int, int]]:
    """(first profile, blocks, run length). Low degrees differ most, so they share last."""
    alone = size if size <= most_blocks else most_blocks // 4
    shared = -(-(size - alone) // max(1, most_blocks - alone))
    return [
        (first, min(_BLOCKS_AT_ONCE, -(-(stop - first) // run)), run)
        for start, stop, run in ((0, alone, 1), (alone, size, max(1, shared)))
        for first in range(start, stop, _BLOCKS_AT_ONCE * run)
    ]


def _safe_inverse(block: np.ndarray, penalty: float) -> np.ndarray:
    """Raises the penalty if the tables' error leaves the block indefinite."""
    for extra in (0, 1e-12, 1e-9, 1e-6):
        try:
            return lapack.inverse(block + (penalty + extra * np.trace(block)) * np.eye(len(block)))
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError


def make_profiles(
    series: Series,
    degrees: np.ndarray,
    angles: np.ndarray,
    nu: float,
    most_blocks: int,
    progress: Progress,
) -> Profiles:
    basis = _basis(series, degrees, nu)
    sampler = _PairSampler(angles, 2 * (degrees[-1] // 2 + 1))
    runs = _runs(len(basis), most_blocks)
    small = len(angles) <= _FEW_VIEWS and 2 * len(basis) <= most_blocks

    def build(task: tuple[int, int, int]) -> np.ndarray:
        first, count, run = task
        own = basis[first : first + count * run]
        starts = np.arange(0, len(own), run)
        members = np.diff(starts, append=len(own))
        shares = (
            np.add.reduceat(2 * (own @ series.u.T) * (own @ series.v.T), starts) / members[:, None]
        )
        penalties = nu * np.add.reduceat(np.sum(own**2, axis=1), starts) / members
        blocks = sampler(degrees, shares)
        mild = (np.abs(blocks).sum(axis=2).max(axis=1) < _WORST_FLOAT32_CONDITION * penalties).all()
        return np.array(
            list(map(_safe_inverse, blocks, penalties)),
            np.float32 if mild and not small else np.float64,
        )

    inverses: list[np.ndarray] = []
    for start in range(0, len(runs), 2 * active_threads()):
        progress(start / len(runs))
        inverses += parallel_map(build, runs[start : start + 2 * active_threads()])
    padding = sum(count * run for _, count, run in runs) - len(basis)
    return Profiles(
        basis=np.pad(basis, ((0, padding), (0, 0))),
        runs=[run for *_, run in runs],
        inverses=inverses,
    )


def apply_profiles(profiles: Profiles, part: np.ndarray) -> np.ndarray:
    """Precondition (views, slices, size) residuals."""
    views, slices, size = part.shape
    basis = profiles["basis"]
    amounts = (basis @ part.transpose(1, 0, 2).reshape(-1, size).T).reshape(
        len(basis), slices, views
    )
    edges = np.cumsum(
        [0, *(len(i) * run for i, run in zip(profiles["inverses"], profiles["runs"], strict=True))]
    )

    def multiply(index: int) -> None:
        inverses = profiles["inverses"][index]
        own = amounts[edges[index] : edges[index + 1]].reshape(len(inverses), -1, views)
        own[:] = own.astype(inverses.dtype) @ inverses

    parallel_map(multiply, range(len(edges) - 1))
    return (
        (amounts.reshape(len(basis), -1).T @ basis).reshape(slices, views, size).transpose(1, 0, 2)
    )
