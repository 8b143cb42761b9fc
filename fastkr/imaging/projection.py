"""The exact projections of an estimate along new rays."""

import numpy as np

from fastkr.backends.runtime.threads import parallel_slices, split
from fastkr.geometry.rays import Rays
from fastkr.kernels.harmonics import Harmonics, series_product
from fastkr.solvers.problem import Problem
from fastkr.transforms.dirichlet import AnglePairs, DirichletProduct


def _by_entries(problem: Problem, coefficients: np.ndarray, targets: Rays) -> np.ndarray:
    rays, backend = problem.layout.rays, problem.backend
    result = np.zeros((len(coefficients), *targets.shape))
    per_pair = rays.shape[1] * targets.shape[1]
    for sources in split(rays.shape[0], (1 << 24) // per_pair):
        some, flat = rays.of_views(sources), coefficients[:, sources].reshape(len(coefficients), -1)
        for views in split(targets.shape[0], (1 << 24) // (per_pair * some.shape[0])):
            entries = problem.kernel.cross_gram(some, targets.of_views(views), backend)
            result[:, views] += (flat @ entries).reshape(result[:, views].shape)
    return result


def _by_series(problem: Problem, coefficients: np.ndarray, targets: Rays) -> np.ndarray:
    mesh = problem.lines.mesh
    series = problem.series(np.concatenate([mesh, targets.points[:, 0]]))
    pairs = AnglePairs(targets.angles, problem.lines.angles)
    by_view, old, new = coefficients.transpose(1, 0, 2), slice(len(mesh)), slice(len(mesh), None)

    def work(share: slice) -> np.ndarray:
        total = np.zeros((targets.shape[0], len(coefficients), targets.shape[1]))
        for some in split(share.stop - share.start, 128):
            degrees = np.arange(share.start, share.stop)[some]
            product, u, v = DirichletProduct(pairs, degrees), series.u[degrees], series.v[degrees]
            for first, second in ((u, v), (v, u)):
                total += np.tensordot(
                    product(np.tensordot(by_view, first[:, old].T, 1)), second[:, new], 1
                )
        return total

    return np.sum(parallel_slices(work, len(series.u)), axis=0).transpose(1, 0, 2)


def _by_harmonics(problem: Problem, coefficients: np.ndarray, targets: Rays) -> np.ndarray:
    rays = problem.layout.rays
    series = problem.parallel_equivalent.series(np.concatenate([rays.points, targets.points])[:, 0])
    old, new = (Harmonics(own, len(series.u)) for own in (rays, targets))
    return series_product(coefficients, old, new, series.u, series.v)


def project(problem: Problem, coefficients: np.ndarray, targets: Rays) -> np.ndarray:
    """(slices, views, mesh) coefficients to (slices, *targets.shape) integrals."""
    route = _by_entries
    if problem.parallel_equivalent.has_series:
        route = _by_series if targets.skews is None and problem.has_series else _by_harmonics
    return route(problem, coefficients.astype(np.float64), targets)
