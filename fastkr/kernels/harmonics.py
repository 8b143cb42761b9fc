"""Coefficients on lines in the plane as harmonics of the lines' angles, and W in those terms.

D_m(Δ) of series.py is the sum of exp(ilΔ) over l = −m, −m + 2, ..., m. In a fan scan the angle of
ray (i, j) is β_i − g_j, so each harmonic splits into a wave over the views and a phase for each
column. Harmonics are kept by parity, as (columns, harmonics): l = parity, parity + 2, ...
"""

import numpy as np

from fastkr.backends.runtime.threads import parallel_slices, split
from fastkr.geometry.rays import Rays
from fastkr.transforms.dirichlet import waves

_DEGREES_AT_ONCE = 96


class Harmonics:
    """The first `count` of them, for some rays with or without skews."""

    def __init__(self, rays: Rays, count: int) -> None:
        skews = np.zeros(rays.shape[1]) if rays.skews is None else rays.skews
        self.waves, self.phases = (
            [np.ascontiguousarray(table[parity::2].T) for parity in (0, 1)]
            for table in (waves(-rays.angles, count), waves(skews, count))
        )

    def of(self, coefficients: np.ndarray, parity: int) -> np.ndarray:
        """Σ_i α_ij exp(−il(β_i − g_j)), for one slice's (views, columns)."""
        sums = coefficients.T @ self.waves[parity].view(np.float64)
        return np.asarray(sums.view(np.complex128) * self.phases[parity])

    def summed(self, harmonics: np.ndarray, parity: int) -> np.ndarray:
        """The values on the rays, with each harmonic's conjugate added: (views, columns)."""
        turned = 2 * harmonics * self.phases[parity].conj()
        turned[:, 0] /= 1 if parity else 2
        return np.asarray(self.waves[parity].view(np.float64) @ turned.view(np.float64).T)


def _moments(modes: np.ndarray, harmonics: np.ndarray, degrees: slice) -> np.ndarray:
    """Of some degrees, with 0 where the harmonic is above the degree. Complex numbers are pairs."""
    block = modes[degrees] @ harmonics.view(np.float64)[:, : 2 * degrees.stop]
    block[:, 2 * degrees.start :] *= np.tri(len(block), dtype=bool).repeat(2, axis=1)
    return np.asarray(block)


def coupled(harmonics: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Σ_{m ≥ l} target_m (source_m · harmonic l), over (source, target) tables of one parity."""
    blocks = split(len(pairs[0][0]), _DEGREES_AT_ONCE)

    def work(some: slice) -> np.ndarray:
        total = np.zeros((pairs[0][1].shape[1], 2 * harmonics.shape[1]))
        for degrees in blocks[some]:
            moments = np.vstack([_moments(source, harmonics, degrees) for source, _ in pairs])
            targets = np.vstack([target[degrees] for _, target in pairs])
            total[:, : 2 * degrees.stop] += targets.T @ moments
        return total

    return np.asarray(np.sum(parallel_slices(work, len(blocks)), axis=0)).view(np.complex128)


def series_product(
    coefficients: np.ndarray, sources: Harmonics, targets: Harmonics, u: np.ndarray, v: np.ndarray
) -> np.ndarray:
    """W times (slices, views, columns) coefficients, on the target rays.

    u and v hold the sources' columns first and the targets' last, which may be the same ones.
    """
    old, new = slice(coefficients.shape[2]), slice(-len(targets.phases[0]), None)
    result = np.zeros((len(coefficients), len(targets.waves[0]), len(targets.phases[0])))
    for parity in (0, 1):
        pairs = [(a[parity::2, old], b[parity::2, new]) for a, b in ((u, v), (v, u))]
        for own, out in zip(coefficients, result, strict=True):
            out += targets.summed(coupled(sources.of(own, parity), pairs), parity)
    return result
