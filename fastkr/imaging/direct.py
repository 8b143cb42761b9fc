"""Images by the direct sum of generators: exact for any kernel and geometry."""

import numpy as np

from fastkr.solvers.problem import Problem


def evaluate(problem: Problem, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(slices, views, mesh) coefficients at (count, n) points: (slices, count)."""
    if not len(points):
        return np.zeros((len(coefficients), 0))
    wide = np.ascontiguousarray(coefficients, np.float64)
    return problem.kernel.backproject(problem.layout.rays, wide, points, problem.backend)


class DirectImager:
    batch = 4

    def __init__(self, problem: Problem, size: int) -> None:
        self._problem = problem
        self._inside, self._points = problem.layout.inside(size), problem.layout.pixel_points(size)

    def render(self, coefficients: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0
        for image, values in zip(
            out, evaluate(self._problem, coefficients, self._points), strict=True
        ):
            image[self._inside] = values
