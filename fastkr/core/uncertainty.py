"""The variance of an estimate at each pixel.

With g the generators at a point z, and a their coefficients (W + νI)⁻¹g, the posterior variance is
σ²/ν · (K(z, z) − g·a) and the sampling variance is σ² · a·a. That is one solve for each point, so
large images get it on a coarser grid, between whose nodes it varies slowly.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fastkr.backends.runtime.threads import parallel_map, parallel_slices, split
from fastkr.core.engine import Engine
from fastkr.kernels.gaussian import planar_generators
from fastkr.solvers.cg import dots
from fastkr.solvers.circulant import circle_of
from fastkr.solvers.problem import Problem, kernel_widths

# Nodes times rays that one map may cost, for a direct solver and for iteration.
_DIRECT_BUDGET, _ITERATIVE_BUDGET = 1e8, 4e6
_FEWEST_NODES = 72
# Between two views of an even scan, a spoke for each kernel width gives the map within about 1 %.
_EVEN_SPOKES, _LEAST_EVEN_RADII, _MOST_EVEN_RADII = (3, 12), 12, 32
_EVERY_PIXEL_BUDGET = 1.5e7
_PROBED_RAYS = 100_000

Variances = Callable[[np.ndarray], np.ndarray]


def _solve(engine: Engine, data: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    def work(some: slice) -> np.ndarray:
        return engine.solve(
            data[some], None if weights is None else np.broadcast_to(weights, data[some].shape)
        )

    return np.concatenate(parallel_slices(work, len(data), engine.solver.batch)).astype(np.float64)


def _generators(problem: Problem, points: np.ndarray) -> np.ndarray:
    """(points, views, mesh)."""
    rays = problem.layout.rays
    if problem.spectral_terms:
        terms, planar = problem.spectral_terms, problem.lines
        return np.array(
            parallel_map(partial(planar_generators, terms, planar), points), problem.working_dtype
        )
    generators = problem.kernel.generators(rays, points, problem.backend)
    return generators.reshape(-1, *rays.shape)


def _of_noise(problem: Problem, solved: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    noisy = solved if weights is None else solved / np.sqrt(np.where(weights > 0, weights, 1))
    return noisy[..., problem.layout.measured]


def ray_gains(engine: Engine, weights: np.ndarray | None, points: np.ndarray) -> np.ndarray:
    """What noise of 1 in each measured ray adds to the estimate: (points, views, detector)."""
    problem = engine.problem
    return _of_noise(problem, _solve(engine, _generators(problem, points), weights), weights)


def _at_points(
    engine: Engine, weights: np.ndarray | None, kind: str, points: np.ndarray
) -> np.ndarray:
    """The variance for σ = 1."""
    problem, rays = engine.problem, engine.problem.layout.rays
    result = np.empty(len(points))
    for some in split(len(points), max(2, (1 << 23) // rays.count)):
        chosen = np.ascontiguousarray(points[some])
        generators = _generators(problem, chosen)
        solved = _solve(engine, generators, weights)
        if kind == "posterior":
            result[some] = (problem.kernel.diagonal(chosen) - dots(generators, solved)) / problem.nu
        else:
            noisy = _of_noise(problem, solved, weights)
            result[some] = dots(noisy, noisy)
    return result


def _from_polar_grid(
    engine: Engine, variances: Variances, points: np.ndarray, nodes: int, plain: bool
) -> np.ndarray:
    from scipy.interpolate import RegularGridInterpolator

    circle = circle_of(engine.problem) if plain and engine.problem.kernel.isotropic else None
    radius, direction = np.hypot(*points.T), np.arctan2(points[:, 1], points[:, 0])
    even = circle is not None and not np.ptp(circle.counts)
    if circle is not None and even:
        # The variance repeats from view to view, and is symmetric about each.
        start, period = circle.start, 2 * np.pi / circle.period
        narrowest = min(kernel_widths(engine.problem.kernel), default=engine.problem.lines.pitch)
        spokes = int(np.clip(2 + radius.max() * period / narrowest / 2, *_EVEN_SPOKES))
        nodes = min(max(nodes, _LEAST_EVEN_RADII * spokes), _MOST_EVEN_RADII * spokes)
    else:
        symmetric = plain and engine.problem.layout.mirrored and engine.problem.kernel.isotropic
        start, period, spokes = 0.0, np.pi if symmetric else 2 * np.pi, int(0.75 * np.sqrt(nodes))
    # The variance changes fastest at the rim and at the axis.
    radii = radius.max() * np.sin(np.linspace(0, np.pi / 2, nodes // spokes)) ** 1.5
    turns = np.linspace(0, period, 2 * spokes - 1 if even else spokes + 1)
    grid = np.outer(radii, np.exp(1j * (start + turns[:spokes]))).ravel()
    table = variances(np.column_stack([grid.real, grid.imag])).reshape(len(radii), spokes)
    rest = table[:, -2::-1] if even else table[:, :1]
    interpolate = RegularGridInterpolator((radii, turns), np.hstack([table, rest]))
    return np.asarray(interpolate((radius, (direction - start) % period)))


def _from_square_grid(variances: Variances, points: np.ndarray, nodes: int) -> np.ndarray:
    from scipy.interpolate import RegularGridInterpolator

    dimension, reach = points.shape[1], np.linalg.norm(points, axis=1).max()
    axes = [np.linspace(-reach, reach, max(5, int(nodes ** (1 / dimension))))] * dimension
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    grid *= reach / np.maximum(np.linalg.norm(grid, axis=-1, keepdims=True), reach)
    table = variances(grid.reshape(-1, dimension)).reshape(grid.shape[:-1])
    return np.asarray(RegularGridInterpolator(axes, table)(points))


def unit_deviation(engine: Engine, weights: np.ndarray | None, kind: str, size: int) -> np.ndarray:
    """The map of standard deviation for noise of 1 in the solver's units."""
    layout = engine.problem.layout
    inside, points = layout.inside(size), layout.pixel_points(size)
    iterates = weights is not None or engine.solver.iterates
    nodes = max(
        _FEWEST_NODES, int((_ITERATIVE_BUDGET if iterates else _DIRECT_BUDGET) / layout.rays.count)
    )
    variances = partial(_at_points, engine, weights, kind)
    if len(points) <= min(nodes, max(_FEWEST_NODES, _EVERY_PIXEL_BUDGET / layout.rays.count)):
        values = variances(points)
    elif layout.rays.dimension == 2:
        values = _from_polar_grid(engine, variances, points, min(nodes, 8 * size), weights is None)
    else:
        values = _from_square_grid(variances, points, min(nodes, len(points) // 2))
    result = np.zeros(inside.shape)
    result[inside] = np.sqrt(np.maximum(values, 0))
    return result


def _probes(engine: Engine) -> np.ndarray:
    layout = engine.problem.layout
    probes = np.zeros((min(64, 1 + _PROBED_RAYS // layout.rays.count), *layout.rays.shape))
    probes[..., layout.measured] = np.random.default_rng(0).choice(
        [-1.0, 1.0], probes[..., layout.measured].shape
    )
    return probes


def residual_freedom(engine: Engine, weights: np.ndarray | None) -> float:
    """The trace of (W + νI)⁻¹ over the measured rays, by Hutchinson's random probes.

    Under the prior, the coefficients' sum of squares is σ²/ν times this.
    """
    probes = _probes(engine)
    return float(dots(probes, _solve(engine, probes, weights)).mean())


def residual_noise_power(engine: Engine, weights: np.ndarray | None) -> float:
    """The measured coefficients' sum of squares, for data that are noise of 1 at a weight of 1."""
    noise = _probes(engine) / (1 if weights is None else np.sqrt(np.where(weights > 0, weights, 1)))
    alpha = _solve(engine, noise, weights)[..., engine.problem.layout.measured]
    return float(dots(alpha, alpha).mean())
