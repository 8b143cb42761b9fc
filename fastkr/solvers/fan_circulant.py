"""The solver for a fan scan with evenly spaced views, where W is block circulant.

Angular mode k has a Hermitian block: the sum over its aliases l of a parallel scan's block for
harmonic l, with each column turned by l times its fan angle.
"""

from dataclasses import replace

import numpy as np

from fastkr.backends.runtime.threads import active_threads, parallel_map, parallel_slices, split
from fastkr.geometry.circle import Circle, find_circle
from fastkr.kernels.series import Series, degree_count
from fastkr.solvers.base import FACTORING_FLOPS, Solver, State
from fastkr.solvers.problem import Problem, Progress
from fastkr.solvers.reweighting import solve_reweighted
from fastkr.transforms.fft import irfft, rfft

_MOST_EMPTY = 0.55  # of the turn
_WORST_FLOAT32_CONDITION = 2e3
_STEPS_FOR_A_GAP = 300  # that iteration takes to leave out the views that a short scan lacks
_ENTRIES_A_SECOND = 5e8  # of the inverses, in a solve


def _circle_of(problem: Problem) -> Circle | None:
    return find_circle(problem.lines.angles, mirrored=False, most_empty=_MOST_EMPTY)


def _block(series: Series, skews: np.ndarray, period: int, mode: int) -> np.ndarray:
    degrees, size = series.u.shape
    aliases = mode + period * np.arange(-(degrees // period) - 1, degrees // period + 1)
    block = np.zeros((size, size), complex)
    for parity in (0, 1):
        own = aliases[(np.abs(aliases) < degrees) & (aliases % 2 == parity)]
        half, stop = np.zeros((size, size)), degrees
        for alias in own[np.argsort(-np.abs(own))]:
            some, stop = slice(abs(alias), stop, 2), abs(alias)
            half += series.u[some].T @ series.v[some]
            phases = np.exp(-1j * alias * skews)
            block += half * np.outer(phases, phases.conj())
    return period * (block + block.conj().T)


def _inverse(block: np.ndarray) -> np.ndarray:
    from scipy.linalg.lapack import zpotrf, zpotri

    factor, failed = zpotrf(block, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("a block is not positive definite")
    upper = zpotri(factor, overwrite_c=True)[0]
    return np.asarray(upper + np.triu(upper, 1).conj().T)


class FanCirculantSolver(Solver):
    name = "circulant"
    takes_any_views = False

    def __init__(self, problem: Problem, state: State) -> None:
        self._circle = circle = Circle(**state["ring"])
        # The coefficients cancel only in an image of the very angles that were solved for.
        layout = problem.lines.with_angles(circle.angles)
        super().__init__(replace(problem, layout=layout), state)

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if not (problem.parallel_equivalent.has_series and problem.nu):
            return (
                "for a fan beam it needs nu above 0, and Gaussians with the exact cdf "
                "that are not far narrower than a pixel"
            )
        if _circle_of(problem) is None:
            return "the angles are not evenly spaced over most of a turn"
        return None

    @classmethod
    def cost(cls, problem: Problem, slices: int) -> float:
        circle, rays = _circle_of(problem), problem.layout.rays
        assert circle is not None
        size, degrees = (
            rays.shape[1],
            degree_count(problem.parallel_equivalent.series_band, rays.radius),
        )
        steps = 1 if circle.counts.all() else _STEPS_FOR_A_GAP
        each = (8 * size + degrees) / FACTORING_FLOPS + steps * slices / _ENTRIES_A_SECOND
        return circle.period / 2 * size**2 * each

    @classmethod
    def memory(cls, problem: Problem) -> float:
        circle, size = _circle_of(problem), problem.layout.rays.shape[1]
        assert circle is not None
        blocks = circle.period // 2 + 1 + 6 * active_threads()
        return 16.0 * blocks * size**2 + problem.parallel_equivalent.series_memory

    @classmethod
    def prepare(cls, problem: Problem, progress: Progress) -> State:
        circle, layout = _circle_of(problem), problem.lines
        skews = layout.rays.skews
        assert circle is not None and skews is not None
        series, penalty = (
            problem.parallel_equivalent.series(layout.mesh),
            problem.nu / circle.counts.max(),
        )

        def build(mode: int) -> np.ndarray:
            block = _block(series, skews, circle.period, mode)
            mild = np.linalg.norm(block, np.inf) < _WORST_FLOAT32_CONDITION * penalty
            inverse = _inverse(block + penalty * np.eye(len(block)))
            dtype = problem.dtype if mild and circle.counts.all() else np.float64
            return np.ascontiguousarray(inverse.T).view(np.float64).astype(dtype)

        inverses: list[np.ndarray] = []
        modes = circle.period // 2 + 1
        for wave in split(modes, 4 * active_threads()):
            progress(wave.start / modes)
            inverses += parallel_map(build, range(wave.start, wave.stop))
        names = "start", "period", "places", "mirrored"
        return {"ring": {name: getattr(circle, name) for name in names}, "inverses": inverses}

    @property
    def batch(self) -> int:
        return 16

    def _solve_even(self, data: np.ndarray) -> np.ndarray:
        modes = rfft(data, 1, self.problem.fft)

        def work(some: slice) -> None:
            for mode, pairs in enumerate(self.state["inverses"][some], some.start):
                inverse = pairs.view(np.result_type(pairs.dtype, np.complex64))
                modes[:, mode] = modes[:, mode].astype(inverse.dtype) @ inverse

        parallel_slices(work, modes.shape[1], least=1 + 200_000 // data.shape[2] ** 2)
        return irfft(modes, data.shape[1], 1, self.problem.fft)

    def solve(self, data: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        if weights is not None or (self._circle.counts != 1).any():
            return self._solve_weighted(data, np.ones(data.shape) if weights is None else weights)
        return self._solve_even(data[:, np.argsort(self._circle.places)])[:, self._circle.places]

    def _solve_weighted(self, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Repeats of a view are one view with their mean, and with the sum of their weights."""
        places, most, nu = self._circle.places, self._circle.counts.max(), self.problem.nu
        means, totals = np.zeros((2, len(data), self._circle.period, data.shape[2]))
        np.add.at(totals.swapaxes(0, 1), places, weights.swapaxes(0, 1))
        shares = weights / np.maximum(totals[:, places], 1e-300)
        np.add.at(means.swapaxes(0, 1), places, (shares * data).swapaxes(0, 1))
        merged = solve_reweighted(
            self._solve_even, means, totals / most, nu / most, self.problem.accuracy / 4
        )
        shares = np.where(totals[:, places] > 0, shares, 1 / self._circle.counts[places, None])
        # Repeats differ by what no image can explain.
        return shares * merged[:, places] + weights * (data - means[:, places]) / nu
