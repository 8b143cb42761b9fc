"""The parts of the iteration, and its limit, against slow and obvious twins."""

import numpy as np
import pytest
from reference import (
    PROMISE,
    assert_same_to_rounding,
    disc,
    kernel_of_width,
    noisy_scan,
    relative_error,
)
from scipy.optimize import nnls

import fastkr
from fastkr import edges, phantoms
from fastkr.backends.runtime.threads import thread_scope
from fastkr.backends.variation import Flattener
from fastkr.operators.parallel import ParallelProjector
from fastkr.priors.edges import iteration
from fastkr.priors.edges.data_step import DataStep


def details(images):
    (image,) = images
    a, b, c, d = image[:-1, :-1], image[:-1, 1:], image[1:, :-1], image[1:, 1:]
    return np.stack([b - a + d - c, c + d - a - b, a - b - c + d]) / 2


def as_matrix(function, inside):
    units = np.eye(inside.size)[inside.ravel()].reshape(-1, *inside.shape)
    return np.stack([function(unit[None]).ravel() for unit in units], axis=1)


def slow_minimum(matrix, data, penalty, inside, lowest):
    """Of ½‖data − matrix · x‖² + penalty · variation with x ≥ lowest, by dense ADMM."""
    split = np.vstack([as_matrix(details, inside), np.eye(matrix.shape[1])])
    count, rho = len(split) - matrix.shape[1], 10 * penalty
    inverse = np.linalg.inv(matrix.T @ matrix + rho * split.T @ split)
    copy, dual, pull = np.zeros(len(split)), np.zeros(len(split)), matrix.T @ data
    for _ in range(1000):
        x = inverse @ (pull + rho * (copy - dual) @ split)
        target = split @ x + dual
        groups = target[:count].reshape(3, -1)
        kept = np.maximum(1 - penalty / rho / (np.linalg.norm(groups, axis=0) + 1e-30), 0)
        copy = np.concatenate([(groups * kept).ravel(), np.maximum(target[count:], lowest)])
        dual = target - copy
    return x


def slow_projector(angles, width, center, inside, blob):
    """Each blob's profile, by quadrature of its spectrum."""
    nodes, weights = np.polynomial.legendre.leggauss(80)
    omega = (nodes + 1) * (np.pi + 0.3) / 2
    fade = np.cos(np.pi / 2 * np.maximum(omega - np.pi + 0.3, 0) / 0.6) ** 2
    weights *= fade * np.exp(-((blob * omega) ** 2) / 2) * (np.pi + 0.3) / (2 * np.pi)
    line = np.arange(len(inside)) - (len(inside) - 1) / 2
    x, y = (axis[inside] for axis in np.meshgrid(line, -line))
    places = center + np.outer(np.cos(angles), x) + np.outer(np.sin(angles), y)
    distances = (np.arange(width)[:, None] - places[:, None]).reshape(-1, len(x), 1)
    return np.cos(distances * omega) @ weights


@pytest.mark.parametrize(
    ("side", "lowest", "dtype"),
    [(11, -np.inf, "float32"), (12, 0.0, "float64"), (2, 0.0, "float32")],
)
def test_the_proximal_step_reaches_the_minimum(side, lowest, dtype):
    noisy, inside = np.random.default_rng(side).normal(0.3, 1, (side, side)), disc(side)
    flatten = Flattener(inside, 0.4, lowest, 20, "auto")
    for _ in range(60):
        image = flatten((noisy / 4).astype(dtype), (noisy * 3 / 4).astype(dtype))
    exact = slow_minimum(np.eye(inside.sum()), noisy[inside], 0.4, inside, lowest)
    assert relative_error(image[inside], exact) < 1e-3
    assert not image[~inside].any()


def test_bands_of_rows_give_the_same_proximal_step():
    noisy = np.random.default_rng(0).normal(size=(131, 131)).astype(np.float32)
    images = []
    for threads in (1, 3):
        flatten = Flattener(disc(131), 2.0, -np.inf, 8, "auto")
        with thread_scope(threads):
            images.append([flatten(noisy, noisy.T.copy()) for _ in range(3)])
    assert_same_to_rounding(*images)


def test_a_large_projector_in_float32_is_within_the_iterations_tolerance():
    layout = fastkr.ParallelBeam(phantoms.random_angles(9, seed=1), 145).layout(())
    image = np.random.default_rng(0).uniform(size=(1, 145, 145))
    rough, fine = (ParallelProjector(layout, disc(145), 0.2, np.dtype(d), "auto") for d in "fd")
    rays = fine.project(image)
    assert relative_error(rough.project(image), rays) < PROMISE["float32"]
    assert relative_error(rough.backproject(rays), fine.backproject(rays)) < PROMISE["float32"]


@pytest.mark.parametrize(("side", "center", "dtype"), [(13, 6.0, "float32"), (14, 5.3, "float64")])
def test_the_projector_is_the_sum_of_its_blobs(side, center, dtype):
    angles, inside = phantoms.random_angles(5, seed=1), disc(side)
    layout = fastkr.ParallelBeam(angles, 13, center, support=1.0).layout(())
    projector = ParallelProjector(layout, inside, 0.4, np.dtype(dtype), "auto")
    forward = as_matrix(projector.project, inside)
    backward = as_matrix(
        lambda rays: projector.backproject(rays)[0, inside], np.ones((5, 13), bool)
    )
    assert relative_error(backward.T, forward) < (1e-5 if dtype == "float32" else 1e-12)
    assert relative_error(forward, slow_projector(angles, 13, center, inside, 0.4)) < 0.02
    line = np.arange(side) - (side - 1) / 2
    bump = np.exp(-((line - 1) ** 2 + (line[:, None] + 0.5) ** 2) / (2 * 1.3**2))
    offsets = np.arange(13) - center - (np.cos(angles) + 0.5 * np.sin(angles))[:, None]
    variance = 1.3**2 + 0.4**2
    exact = (
        2 * np.pi * 1.3**2 * np.exp(-(offsets**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    )
    assert relative_error(projector.project(bump[None]), exact) < 1e-3


@pytest.mark.parametrize(
    ("solver", "weighted", "nonnegative"),
    [
        ("circulant", False, False),
        ("circulant", True, True),
        ("dense", True, False),
        ("iterative", False, True),
        ("iterative", True, False),
    ],
)
def test_the_iteration_ends_at_the_minimum(solver, weighted, nonnegative, monkeypatch):
    angles, inside = phantoms.even_angles(10), disc(16)
    geometry = fastkr.ParallelBeam(angles, 16, support=1.0)
    sinogram, rng = noisy_scan(angles, 16, share=0.05), np.random.default_rng(2)
    weights = rng.choice([0, 1e-6, 0.3, 1, 3], sinogram.shape) if weighted else np.ones((10, 16))
    choice = edges.EdgeChoice(geometry, penalty=0.4, blur=0.3, damping=2.0, noise=1.0)
    projector = ParallelProjector(geometry.layout(()), inside, 0.3, np.dtype(float), "auto")
    roots = np.sqrt(weights).ravel()
    matrix = roots[:, None] * as_matrix(projector.project, inside)
    exact = slow_minimum(
        matrix, roots * sinogram.ravel(), 0.4, inside, 0 if nonnegative else -np.inf
    )
    plan = edges.EdgePlan(choice, nonnegative=nonnegative, solver=solver)
    given = weights if weighted else None
    assert plan.solver == solver
    assert relative_error(plan.reconstruct(sinogram, weights=given)[inside], exact) < 0.02
    monkeypatch.setattr(iteration, "TOLERANCE", 1e-5)
    assert relative_error(plan.reconstruct(sinogram, weights=given)[inside], exact) < 1e-3


@pytest.mark.parametrize("weighted", [False, True])
def test_the_nonnegative_estimate_is_the_constrained_minimum(weighted):
    """The exact one adds the posterior covariance times multipliers, found by least squares."""
    width, nu, angles = 28, 0.02, phantoms.even_angles(9)
    geometry, kernel = fastkr.ParallelBeam(angles, width, support=1.3), kernel_of_width(1.2, width)
    sinogram = noisy_scan(angles, width, share=0.05)
    weights = np.random.default_rng(3).uniform(0.1, 1, sinogram.shape) ** weighted
    plan, inside = fastkr.Plan(geometry, kernel, nu, dtype="float64"), disc(width)
    linear = plan.reconstruct(sinogram, weights=weights)[inside]
    points = plan._engine.problem.layout.pixel_points(width)
    generators = np.empty((sinogram.size, width, width))
    plan._engine.imager(width).render(np.eye(sinogram.size).reshape(-1, 9, width), generators)
    seen, gram = generators[:, inside], fastkr.gram(geometry, kernel)
    covariance = np.exp(-kernel.gamma * np.sum((points[:, None] - points) ** 2, axis=2))
    covariance -= seen.T @ np.linalg.solve(gram + np.diag(nu / weights.ravel()), seen)
    factor = np.linalg.cholesky(covariance + 1e-7 * np.eye(len(points)))
    exact = linear + covariance @ nnls(factor.T, -np.linalg.solve(factor, linear))[0]
    image = edges.NonnegativePlan(plan).reconstruct(sinogram, weights=weights)
    assert image.min() == 0
    assert relative_error(image[inside], exact) < 0.1 * relative_error(np.maximum(linear, 0), exact)


@pytest.mark.parametrize(
    ("views", "blur", "support"), [(2, 0.2, None), (90, 0.2, None), (90, 0.3, 0.7), (8, 0.43, None)]
)
def test_the_gram_matrix_bounds_the_projector_as_stability_needs(views, blur, support):
    layout = fastkr.ParallelBeam(phantoms.even_angles(views), 33, support=support).layout(())
    step = DataStep(layout, blur, 0.0, "auto", "auto", np.dtype(np.float32))
    projector = step.projector(33)
    image = np.random.default_rng(4).normal(size=(1, *projector.inside.shape))
    for _ in range(30):  # power iteration for the norm of Aᵀ(W + damping)⁻¹A
        rays = projector.project(image / np.linalg.norm(image))
        image = projector.backproject(step.solve(rays))
    assert 0.7 < np.linalg.norm(image) < 1.05


def test_an_image_that_has_not_settled_comes_with_a_warning(monkeypatch):
    monkeypatch.setattr(iteration, "MOST_STEPS", 3)
    angles = phantoms.even_angles(12)
    with pytest.warns(RuntimeWarning, match="not settled after 3 steps"):
        fastkr.reconstruct(noisy_scan(angles, 24), angles, prior="edges")
