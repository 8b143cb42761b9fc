"""Matrix-free W for X-rays in 3-D, and its preconditioner.

W's large eigenvalues belong to the few Zernike functions of low degree, which every view sees. With
A their X-rays and K the kernel between them, the preconditioner inverts A K Aᵀ + τI exactly, where
τ is about the largest eigenvalue left.
"""

import math

import numpy as np
import scipy.fft

from fastkr.backends.runtime import lapack
from fastkr.backends.runtime.threads import parallel_map
from fastkr.imaging import ball
from fastkr.solvers.base import State
from fastkr.solvers.problem import Problem, Progress
from fastkr.transforms.ball_series import disc_profiles
from fastkr.transforms.great_circles import circle_points
from fastkr.transforms.harmonics import harmonics

_MOST_FUNCTIONS = 5500  # degree 30: beyond it a product costs more than the steps that it saves
_MOST_CIRCLE_BYTES = 2e8
_PASSES, _BYTES_A_SECOND = 2, 5e9  # a product reads its tables once each way
_LEAST_LEVEL = 1e-10  # of the largest eigenvalue, so that the factor keeps some digits


def _function_count(top: int) -> int:
    return math.comb(top + 3, 3)


def _low_degree(problem: Problem) -> int:
    rays, top = problem.layout.rays, 0
    while (
        _function_count(top + 1) <= min(_MOST_FUNCTIONS, rays.count / 4)
        and rays.shape[0] * (top + 3) ** 4 <= _MOST_CIRCLE_BYTES
        and ball.eigenvalue(problem, top / 2) > problem.nu
    ):
        top += 1
    return top


def _real_orders(values: np.ndarray, degree: int) -> np.ndarray:
    """The degree + 1 real numbers in the orders that a degree has, along the first axis."""
    own = values[degree % 2 : degree + 1 : 2]
    return np.concatenate([own.real, own.imag[1 - degree % 2 :]])


def _circle_blocks(rotations: np.ndarray, top: int) -> list[np.ndarray]:
    """For each degree, its functions round each view's circle: (views, degree + 1, functions)."""
    count, spectra = 2 * top + 2, []
    for rows in harmonics(top, circle_points(rotations, count)):
        samples = rows.T.reshape(len(rotations), count, -1) / math.sqrt(4 * math.pi)
        spectra.append(scipy.fft.rfft(samples, axis=1, norm="forward", workers=1).swapaxes(0, 1))
    blocks = [
        np.concatenate([_real_orders(s, n) for s in spectra[n % 2 : n + 1 : 2]], axis=2)
        for n in range(top + 1)
    ]
    return [np.ascontiguousarray(block.swapaxes(0, 1)) for block in blocks]


def _disc_functions(mesh: np.ndarray, top: int) -> np.ndarray:
    """What each row of each circle block adds to a view: (rows of all degrees, mesh)."""
    radii, angles = np.hypot(*mesh.T), np.arctan2(mesh[:, 1], mesh[:, 0])
    table = np.zeros((top + 1, top + 1, len(mesh)), complex)
    for order in range(top + 1):
        wave = min(order + 1, 2) * np.exp(-1j * order * angles)
        table[order::2, order] = disc_profiles(order, top, radii) * wave
    return np.concatenate([_real_orders(orders, n) for n, orders in enumerate(table)])


def _rows(degree: int) -> slice:
    return slice(math.comb(degree + 1, 2), math.comb(degree + 2, 2))


def _functions(degree: int) -> slice:
    return slice(_function_count(degree - 1), _function_count(degree))


def _normal_matrix(circles: list[np.ndarray], discs: np.ndarray) -> np.ndarray:
    """The upper triangle of AᵀA."""
    overlaps, size = discs @ discs.T, _function_count(len(circles) - 1)
    matrix = np.zeros((size, size))

    def fill(pair: tuple[int, int]) -> None:
        a, b = pair
        mixed = overlaps[_rows(a), _rows(b)] @ circles[b]
        matrix[_functions(a), _functions(b)] = np.tensordot(circles[a], mixed, ([0, 1], [0, 1]))

    parallel_map(fill, [(a, b) for b in range(len(circles)) for a in range(b + 1)])
    return matrix


def _add_inverse_kernel(matrix: np.ndarray, couplings: np.ndarray, level: float) -> None:
    top, largest = len(couplings) - 1, couplings.max()
    for degree in range(top + 1):
        values, vectors = np.linalg.eigh(couplings[degree::2, degree::2])
        inverse = level * (vectors / np.maximum(values, 1e-13 * largest)) @ vectors.T
        starts = [_functions(n).start + math.comb(degree, 2) for n in range(degree, top + 1, 2)]
        places = np.array(starts) + np.arange(2 * degree + 1)[:, None]
        matrix[places[:, :, None], places[:, None]] += inverse


class BallOperator:
    def __init__(self, problem: Problem, state: State) -> None:
        self._backproject = ball.backprojector(problem)
        self._state = state

    @staticmethod
    def serves(problem: Problem) -> bool:
        return ball.has_ball_series(problem) and not problem.kernel.approximate

    @staticmethod
    def seconds(problem: Problem) -> float:
        return _PASSES * ball.series_memory(problem) / _BYTES_A_SECOND

    @staticmethod
    def memory(problem: Problem) -> float:
        top, (views, mesh) = _low_degree(problem), problem.layout.rays.shape
        circles = views * (top + 2) ** 3 * (2.0 * top + 16)
        low = 8.0 * _function_count(top) ** 2 + circles + 24.0 * mesh * (top + 1) ** 2
        return ball.series_memory(problem) + low

    @staticmethod
    def prepare(problem: Problem, progress: Progress) -> State:
        top, rays = _low_degree(problem), problem.layout.rays
        left = max(ball.eigenvalue(problem, top + 1), _LEAST_LEVEL * ball.eigenvalue(problem, 0))
        level = problem.nu + float(left)
        circles, discs = _circle_blocks(rays.rotations, top), _disc_functions(rays.points, top)
        matrix = _normal_matrix(circles, discs)
        progress(0.4)
        _add_inverse_kernel(matrix, ball.couplings(problem.kernel.terms or (), top), level)
        lapack.factor(matrix, lambda done: progress(0.4 + 0.6 * done))
        return {"circles": circles, "discs": discs, "factor": matrix, "level": level}

    def apply(self, coefficients: np.ndarray) -> np.ndarray:
        project = self._backproject.transform.forward
        return np.stack([project(self._backproject(alpha)) for alpha in coefficients])

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        circles, discs = self._state["circles"], self._state["discs"]
        moments = residual @ discs.T
        low = np.hstack([np.tensordot(moments[..., _rows(n)], c, 2) for n, c in enumerate(circles)])
        lapack.solve(self._state["factor"], low)
        for n, block in enumerate(circles):
            moments[..., _rows(n)] = np.tensordot(low[:, _functions(n)], block, (1, 2))
        return (residual - moments @ discs) / self._state["level"]
