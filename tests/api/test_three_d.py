"""The matrix-free route for X-rays in 3-D against the dense one, and tuning for any geometry."""

import numpy as np
import pytest
from chord_quadrature import ball_points, error, turn
from reference import FALLBACK

import fastkr
from fastkr import Gaussian, Plan, Views
from fastkr.core.planning import Job, estimate
from fastkr.imaging.ball import BallImager
from fastkr.imaging.direct import DirectImager
from fastkr.kernels import GaussianSum
from fastkr.solvers.ball_operator import BallOperator
from fastkr.solvers.problem import Problem
from fastkr.transforms.ball_series import XRayTransform


def square_views(count, size):
    return Views.from_images(Views.random_rotations(count, seed=0), np.zeros((count, size, size)))[
        0
    ]


def awkward_views():
    """A tilt series through both poles, with a repeat, on a mesh with a centre and a rim."""
    rotations = [turn(3, 0, 2, angle) for angle in (0, 0, 0.3, 0.6, np.pi / 2, np.pi)]
    mesh = np.vstack([ball_points(np.random.default_rng(0), 60, 2), [[0, 0], [1, 0]]])
    return Views(rotations, mesh)


def noisy_blobs(views, noise):
    """Data, and the object as a function."""
    rng, k = np.random.default_rng(1), views.rotations.shape[1] - views.points.shape[1]
    centres, gammas = ball_points(rng, 4, views.rotations.shape[1], 0.4), np.array([15, 20, 30, 50])
    seen = (views.rotations @ centres.T)[:, None, : views.points.shape[1]]
    squared = np.sum((views.points[:, :, None] - seen) ** 2, axis=2)
    data = np.exp(-gammas * squared) @ (np.pi / gammas) ** (k / 2)

    def function(z):
        return np.exp(-gammas * np.sum((z[:, None] - centres) ** 2, axis=2)).sum(axis=1)

    return data + noise * rng.normal(size=data.shape), function


def test_transform_and_its_adjoint():
    views, rng = awkward_views(), np.random.default_rng(0)
    transform = XRayTransform(views.rotations, views.points, np.full(11, 1e-2))
    first, second = rng.normal(size=(2, *views.shape))
    a, b = transform.adjoint(first), transform.adjoint(second)
    assert np.vdot(first, transform.forward(b)) == pytest.approx(np.vdot(a, b).real, rel=1e-11)


@pytest.mark.parametrize("views", [square_views(7, 9), awkward_views()], ids=["square", "awkward"])
@pytest.mark.parametrize("kernel", [Gaussian(0.3), GaussianSum([3, 25], [1, 0.2])], ids=type)
def test_operator_and_preconditioner(views, kernel):
    problem = Problem.of(views, kernel, 1e-3, np.dtype("float64"), FALLBACK)
    operator = BallOperator(problem, BallOperator.prepare(problem, lambda done: None))
    matrix = fastkr.gram(views, kernel)
    vectors = np.random.default_rng(0).normal(size=(2, *views.shape))
    assert error(operator.apply(vectors).reshape(2, -1), vectors.reshape(2, -1) @ matrix) < 1e-8
    identity = np.eye(len(matrix))
    inverse = operator.precondition(identity.reshape(-1, *views.shape)).reshape(matrix.shape)
    assert error(inverse, inverse.T) < 1e-9
    root, matrix = np.linalg.cholesky(inverse), matrix + 1e-3 * identity
    assert np.linalg.cond(root.T @ matrix @ root) < np.linalg.cond(matrix) / 2


@pytest.mark.parametrize(("dtype", "accuracy"), [("float32", 1e-3), ("float64", 1e-6)])
@pytest.mark.parametrize("size", [1, 7, 10])
def test_volume_equals_the_direct_sum(dtype, accuracy, size):
    views = awkward_views()
    problem = Problem.of(views, Gaussian(20), 1e-5, np.dtype(dtype), FALLBACK)
    alpha = Plan(views, Gaussian(20), 1e-5).fit(noisy_blobs(views, 0.02)[0]).coefficients
    fast, slow = np.ones((2, 1, size, size, size), dtype)
    BallImager(problem, size).render(alpha[None], fast)
    DirectImager(problem, size).render(alpha[None], slow)
    assert error(fast, slow) < accuracy / 4


@pytest.mark.parametrize(
    ("dtype", "accuracy", "threads", "weighted"),
    [("float32", 1e-3, 2, False), ("float64", 1e-6, 1, False), ("float32", 1e-3, 1, True)],
)
def test_iterative_equals_dense(dtype, accuracy, threads, weighted, tmp_path):
    views = square_views(8, 8)
    data, rng = noisy_blobs(views, 0.01)[0], np.random.default_rng(0)
    weights = rng.choice([0, 0.4, 1, 1], data.shape) if weighted else None
    Plan(views, Gaussian(12), 1e-2, "iterative", dtype=dtype).save(tmp_path / "plan")
    found = Plan.load(tmp_path / "plan", threads=threads).reconstruct(data, weights=weights)
    dense = Plan(views, Gaussian(12), 1e-2, "dense", dtype="float64")
    assert error(found, dense.reconstruct(data, weights=weights)) < accuracy


def test_a_large_volume_iterates_and_one_too_large_is_refused():
    views = square_views(60, 64)
    assert estimate(views, Gaussian(500), 1e-2, Job(views.default_size)).memory < 4e9
    assert BallImager.pays(
        Problem.of(views, Gaussian(500), 1e-2, np.dtype("float32"), FALLBACK), 64
    )
    with pytest.raises(MemoryError):
        Plan(square_views(400, 64), Gaussian(1e7), 1e-2)


def tuning_case(n, k):
    if (n, k) == (3, 1):
        return square_views(8, 12)
    return Views(Views.random_rotations(30 if k == 2 else 12, n, seed=0), np.arange(-7.5, 8) / 8)


@pytest.mark.parametrize(("n", "k"), [(2, 1), (3, 1), (3, 2)])
def test_tuning_is_near_the_best_given_the_truth(n, k):
    views = tuning_case(n, k)
    data, function = noisy_blobs(views, 0.02)
    points = ball_points(np.random.default_rng(0), 400, n)

    def rmse(kernel, nu):
        return np.std(Plan(views, kernel, nu).fit(data).evaluate(points) - function(points))

    best = min(rmse(Gaussian(g), nu) for g in (8, 16) for nu in (3e-3, 2e-2))
    choice = fastkr.tune(data, views)
    assert choice.noise == pytest.approx(0.02, rel=0.15)
    assert rmse(choice.kernel, choice.nu) < 1.15 * best
    for given in {"gamma": 16.0}, {"nu": 1e-2}:
        choice = fastkr.tune(data, views, **given)
        assert given.items() <= {"gamma": choice.kernel.gamma, "nu": choice.nu}.items()
        assert rmse(choice.kernel, choice.nu) < 1.25 * best


def test_tuning_with_missing_rays_any_scale_and_no_signal():
    views = square_views(6, 10)
    data = noisy_blobs(views, 0.02)[0]
    data[0], data[1, ::7] = np.nan, np.nan
    plain, scaled, empty = (fastkr.tune(factor * data, views) for factor in (1, 1e-12, 0))
    assert plain.noise == pytest.approx(0.02, rel=0.2)
    assert (scaled.nu, scaled.noise * 1e12) == pytest.approx((plain.nu, plain.noise), rel=1e-3)
    assert empty.nu > 0 == empty.noise


def test_tuning_on_an_uneven_mesh():
    views = Views(Views.random_rotations(8, seed=0), ball_points(np.random.default_rng(0), 250, 2))
    assert fastkr.tune(noisy_blobs(views, 0.01)[0], views).noise == pytest.approx(0.01, rel=0.15)


def test_tuning_needs_a_ray():
    views = square_views(2, 4)
    with pytest.raises(ValueError, match="missing"):
        fastkr.tune(np.full(views.shape, np.nan), views)
