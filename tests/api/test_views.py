"""`Views`, and the paper's statements through the public interface."""

import numpy as np
import pytest
from chord_quadrature import ball_points, chord_nodes, error, gaussian, slow_gram, turn
from scipy.spatial.transform import Rotation

import fastkr
from fastkr import Gaussian, ParallelBeam, Plan, Views
from fastkr.geometry.rays import Rays
from fastkr.kernels import Custom, FourierBessel, Matern, Spectral, Zernike


def random_views(n, views, mesh, k=1, seed=0):
    rng = np.random.default_rng(seed)
    return Views(Views.random_rotations(views, n, rng), ball_points(rng, mesh, n - k))


def rays_of(views):
    return Rays(views.rotations, views.points, 1.0)


def line_integrals(function, views, order=30):
    nodes, weights = chord_nodes(rays_of(views), order)
    return np.sum(function(nodes) * weights, axis=1).reshape(views.shape)


def voxels(size):
    line = (np.arange(size) - (size - 1) / 2) * 2 / size
    return np.stack(np.meshgrid(line, -line, line, indexing="ij")[::-1], axis=-1)


CENTRE = np.array([0.3, -0.17, 0.08])


def blob(z):
    return gaussian(20)(z, CENTRE[: z.shape[-1]])


@pytest.mark.parametrize("n", [3, 4])
def test_gram_with_views_that_differ_by_a_turn_within_the_plane(n):
    base = random_views(n, 2, 5)
    turned = np.array([turn(n, 0, 1, 0.8), turn(n, 0, n - 1, np.pi) @ turn(n, 0, 1, 2)])
    views = Views([*base.rotations, *(turned @ base.rotations[0])], base.points)
    expected = slow_gram(gaussian(12), rays_of(views), rays_of(views), 40)
    assert error(fastkr.gram(views, Gaussian(12)), expected) < 1e-12


def test_views_in_the_plane_agree_with_parallel_beam():
    rng = np.random.default_rng(0)
    angles, data = rng.uniform(0, 6, 7), rng.normal(size=(7, 16))
    beam = ParallelBeam(angles, 16, support=1.0)
    views = Views([turn(2, 0, 1, angle) for angle in angles], (np.arange(16) - 7.5) / 8)
    assert error(fastkr.gram(views, Gaussian(40)), fastkr.gram(beam, Gaussian(40))) < 1e-13
    ours, theirs = (Plan(g, Gaussian(40), 1e-2, dtype="float64") for g in (views, beam))
    assert error(ours.reconstruct(data), theirs.reconstruct(8 * data)) < 1e-6


@pytest.mark.parametrize("kernel", [Gaussian(9), Zernike(3), Matern(0.5, 2.5)], ids=type)
@pytest.mark.parametrize(("n", "k"), [(2, 1), (3, 1), (4, 1)])
def test_gram_depends_only_on_relative_orientation(kernel, n, k):
    views = random_views(n, 3, 4, k)
    moved = Views(views.rotations @ Views.random_rotations(1, n, seed=9), views.points)
    assert error(fastkr.gram(moved, kernel), fastkr.gram(views, kernel)) < 1e-10


@pytest.mark.parametrize("n", [2, 3])
def test_backprojection_is_an_isometry_and_a_right_inverse(n):
    kernel, rng = Gaussian(4), np.random.default_rng(n)
    view = Views(Views.random_rotations(1, n, rng), 0.7 * np.eye(3, n - 1) - 0.2 * np.c_[:3])
    induced = slow_gram(gaussian(4), rays_of(view), rays_of(view), 30)
    data = rng.normal(size=3)
    fit = Plan(view, kernel, 0, dtype="float64").fit(data[None])
    assert error(line_integrals(fit.evaluate, view)[0], data) < 1e-10
    norm = fastkr.kernels.mercer_norm(kernel, fit.evaluate, n, 22)
    assert norm**2 == pytest.approx(data @ np.linalg.solve(induced, data), rel=1e-6)


@pytest.mark.parametrize("n", [2, 3])
def test_zernike_kernel_recovers_a_polynomial_of_its_degree(n):
    def polynomial(z):
        return (z @ CENTRE[:n] + 0.5) ** 4 - z[..., 0] * z[..., -1] ** 3 + z[..., 1]

    views, points = random_views(n, 8, 24), ball_points(np.random.default_rng(1), 50, n)
    data = line_integrals(polynomial, views)
    exact, short = (Plan(views, Zernike(d), 0, dtype="float64").fit(data) for d in (4, 3))
    assert error(exact.evaluate(points), polynomial(points)) < 1e-10
    assert error(short.evaluate(points), polynomial(points)) > 1e-2


def test_radon_transform_in_space_recovers_a_smooth_object():
    views = Views(Views.random_rotations(150, seed=0), (np.arange(16) - 7.5) / 8)
    data = np.pi / 20 * np.exp(-20 * (views.points.T - views.rotations[:, :1] @ CENTRE) ** 2)
    fit = Plan(views, Gaussian(12), 1e-7, dtype="float64").fit(data)
    assert error(fit.image(), blob(voxels(16))) < 0.01
    assert error(fit.project(views.rotations[:3]), data[:3]) < 1e-3


@pytest.mark.parametrize(
    "kernel",
    [
        Matern(0.4, 3.5),
        Zernike(9),
        FourierBessel(14.0),
        Custom(gaussian(9), invariant=True),
        Spectral([lambda r, s: 1 + r * r * s * s, lambda r, s: r * s]),
    ],
    ids=type,
)
def test_invariant_kernels_use_the_circulant_solver(kernel):
    beam = ParallelBeam(np.arange(6) * np.pi / 6, 11, support=1.0)
    data = np.random.default_rng(0).normal(size=beam.shape)
    plan, dense = (Plan(beam, kernel, 1e-3, s, dtype="float64") for s in ("auto", "dense"))
    assert plan.solver == "circulant"
    assert error(plan.reconstruct(data), dense.reconstruct(data)) < 1e-6


def test_other_kernels_use_the_dense_solver():
    kernel = Custom(lambda x, y: gaussian(4)(x, y) * np.exp(x[..., 0] + y[..., 0]))
    beam = ParallelBeam(np.arange(4) * np.pi / 4, 6, support=1.0)
    data, plan = np.random.default_rng(0).normal(size=beam.shape), Plan(beam, kernel, 0.1)
    expected = np.linalg.solve(fastkr.gram(beam, kernel) + 0.1 * np.eye(24), data.ravel() / 3)
    assert plan.solver == "dense"
    assert error(plan.fit(data).coefficients.ravel(), expected) < 1e-6


def test_images_and_volumes_share_their_axes():
    rotations = Rotation.from_rotvec([[0, 0, 0], [0, np.pi / 2, 0], [np.pi / 2, 0, 0]])
    volume = blob(voxels(16))
    turned = [blob(voxels(16) @ matrix) for matrix in rotations.as_matrix()]
    views, data = Views.from_images(rotations, 0.1 * np.sum(turned, axis=1), pixel_size=0.1)
    assert error(data, line_integrals(blob, views)) < 1e-3
    found = Plan(views, Gaussian(20), 1e-4).reconstruct(data)
    assert found.shape == volume.shape
    assert found.argmax() == volume.argmax()


def test_default_size_is_that_of_the_images():
    for size in range(1, 130):
        assert Views.from_images(np.eye(3), np.ones((1, size, size)))[0].default_size == size


@pytest.mark.parametrize("n", [2, 3, 5])
def test_euler_matrices(n):
    angles = np.random.default_rng(n).uniform(0, np.pi, n - 1) * [-1, *[1] * (n - 2)]
    expected = np.eye(n)
    for axis, angle in enumerate(angles):
        expected = turn(n, axis, axis + 1, -angle) @ expected
    assert error(Views.euler_matrices(3 * expected[-1]), expected) < 1e-14
    poles = np.vstack([np.eye(n), -np.eye(n)])
    assert error(Views(Views.euler_matrices(poles), [0.0]).rotations[:, -1], poles) < 1e-14


@pytest.mark.parametrize("n", [2, 3, 4])
def test_random_rotations_are_uniform(n):
    rotations = Views.random_rotations(4000, n, seed=0)
    assert np.linalg.det(rotations) == pytest.approx(1)
    assert np.abs(rotations.mean(axis=0)).max() < 0.04
    assert np.abs((rotations**2).mean(axis=0) - 1 / n).max() < 0.02


def test_single_precision_rotations_are_made_exact():
    given = Views.random_rotations(3, seed=0).astype(np.float32)
    rotations = Views(given, [[0, 0]]).rotations
    assert error(rotations, given) < 1e-6
    assert np.abs(rotations @ rotations.mT - np.eye(3)).max() < 1e-14


@pytest.mark.parametrize(
    ("make", "kind", "cause"),
    [
        (lambda: Views(np.ones((2, 3)), [0]), ValueError, "shape"),
        (lambda: Views(2 * np.eye(3), [0]), ValueError, "orthogonal"),
        (lambda: Views(-np.eye(3), [0]), ValueError, "reflection"),
        (lambda: Views("abc", [0]), TypeError, "rotations"),
        (lambda: Views(np.eye(3), [[0, 0, 0]]), ValueError, "points must have shape"),
        (lambda: Views(np.eye(3), [[0.9, 0.9]]), ValueError, "unit ball"),
        (lambda: Views(np.eye(3), [[0, np.nan]]), ValueError, "finite"),
        (lambda: Views.from_images(np.eye(3), np.ones((1, 4, 5))), ValueError, "size, size"),
        (lambda: Views.from_images(np.eye(3), np.ones((2, 4, 4))), ValueError, "2 images"),
        (lambda: Views.from_images(np.eye(2), np.ones((1, 4, 4))), ValueError, "3 × 3"),
        (lambda: Views.euler_matrices([0, 0, 0]), ValueError, "zero"),
        (lambda: Views.random_rotations(3, 1), ValueError, "dimension"),
    ],
)
def test_bad_arguments(make, kind, cause):
    with pytest.raises(kind, match=cause):
        make()
