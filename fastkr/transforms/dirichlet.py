"""Multiply by the matrices sin((m + 1) Δ) / sin Δ of all degrees m at once.

The numerator splits by the sine of a difference, which leaves one matrix, 1 / sin Δ, that every
degree shares. Views too nearly parallel for that are summed on their own.
"""

import numpy as np

_NEARLY_PARALLEL = 1e-4


def waves(angles: np.ndarray, count: int) -> np.ndarray:
    """exp(i m angle) for m below `count`: (count, angles). Products cost less than sines."""
    side = int(np.sqrt(count)) + 1
    phases = 1j * np.outer(np.arange(side), angles)
    return (np.exp(side * phases)[:, None] * np.exp(phases)).reshape(-1, len(angles))[:count]


def dirichlet(degrees: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """sin((m + 1) Δ) / sin Δ, broadcast, right at multiples of π too."""
    half_turns = np.rint(differences / np.pi)
    rest = differences / np.pi - half_turns
    sign = 1 - 2 * ((half_turns.astype(np.int64) & degrees) & 1)
    return sign * (degrees + 1) * np.sinc((degrees + 1) * rest) / np.sinc(rest)


class AnglePairs:
    """What all degrees share for a set of target and source angles."""

    def __init__(self, targets: np.ndarray, sources: np.ndarray) -> None:
        self.same = targets is sources
        self.targets, self.sources = (
            a - 2 * np.pi * np.rint(a / (2 * np.pi)) for a in (targets, sources)
        )
        sines = np.sin(self.targets[:, None] - self.sources)
        near = np.abs(sines) < _NEARLY_PARALLEL
        self.cosecants = np.divide(1, sines, out=np.zeros_like(sines), where=~near)
        # Near pairs in rounds, so that no target comes twice in one round.
        rows, columns = np.nonzero(near)
        rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
        self.rounds = [(rows[rank == r], columns[rank == r]) for r in np.unique(rank)]


class DirichletProduct:
    """The matrices of some degrees, for one set of angle pairs."""

    def __init__(self, pairs: AnglePairs, degrees: np.ndarray) -> None:
        self._cosecants = pairs.cosecants
        self._source_waves = self._waves(pairs.sources, degrees)
        self._target_waves = (
            self._source_waves if pairs.same else self._waves(pairs.targets, degrees)
        )
        self._near = [
            (
                rows,
                columns,
                dirichlet(degrees, (pairs.targets[rows] - pairs.sources[columns])[:, None, None]),
            )
            for rows, columns in pairs.rounds
        ]

    @staticmethod
    def _waves(angles: np.ndarray, degrees: np.ndarray) -> np.ndarray:
        phases = np.outer(angles, degrees + 1)[:, None, :]
        return np.stack([np.cos(phases), np.sin(phases)], axis=1)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(sources, batch, degrees) to (targets, batch, degrees)."""
        modulated = values[:, None] * self._source_waves
        mixed = self._cosecants @ modulated.reshape(len(values), -1)
        mixed = mixed.reshape(-1, *modulated.shape[1:])
        mixed *= self._target_waves[:, ::-1]
        result = mixed[:, 0] - mixed[:, 1]
        for rows, columns, factors in self._near:
            result[rows] += factors * values[columns]
        return result
