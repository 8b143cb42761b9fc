import json
import math

import numpy as np
import pytest
from chord_quadrature import (
    ball_points,
    error,
    gaussian,
    random_rays,
    slow_generators,
    slow_gram,
    turn,
)
from reference import BACKENDS, FALLBACK
from scipy.special import erf, erfc

from fastkr.backends.loops.polynomials import ERFC_SERIES, EXP_SERIES
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.rays import Rays
from fastkr.kernels import Gaussian, GaussianSum
from fastkr.kernels.record import kernel_from_record


def assert_gram_matches_quadrature(gamma, rays):
    order = 20 + int(7 * math.sqrt(gamma) * rays.radius)
    expected = slow_gram(gaussian(gamma), rays, rays, order)
    for backend in BACKENDS:
        matrix = Gaussian(gamma).gram(rays, backend)
        assert np.array_equal(matrix, matrix.T)
        assert error(matrix, expected) < 1e-12
        block = Gaussian(gamma).cross_gram(rays.of_views(slice(1, None)), rays, backend)
        assert error(block, expected[len(rays.points) :]) < 1e-12


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("seed", range(5))
def test_gram_matches_quadrature(n, seed):
    rng = np.random.default_rng([n, seed])
    rays = random_rays(rng, n, views=3, mesh=5, radius=rng.uniform(0.7, 1.3))
    assert_gram_matches_quadrature(2 ** rng.uniform(-2, 8), rays)


@pytest.mark.parametrize("gamma", [1e-12, 1e-5, 0.02])
def test_very_wide_kernels_keep_their_digits(gamma):
    angles = np.array([0, 0.01, 1, np.pi / 2, 3])
    assert_gram_matches_quadrature(gamma, Rays.planar(angles, np.array([-0.9, 0, 0.5]), 1.0))


@pytest.mark.parametrize("gap", [0, 1e-16, 1e-13, 1e-10, 1e-8, 1e-6, 4e-4, 6e-4, 0.03])
@pytest.mark.parametrize("n", [2, 3, 4])
def test_repeated_opposite_and_nearly_parallel_views(n, gap):
    rng = np.random.default_rng(n)
    rays = random_rays(rng, n, views=1, mesh=3)
    within_plane = turn(n, 0, 1, 0.4) if n > 2 else np.eye(2)
    tilts = [np.eye(n), turn(n, 0, n - 1, gap) @ within_plane, turn(n, 0, n - 1, np.pi - gap)]
    rim = 0.999 * np.eye(n - 1)[:1]
    points = np.vstack([rays.points, rim, -rim])
    assert_gram_matches_quadrature(100.0, Rays(np.array(tilts) @ rays.rotations, points, 1.0))


def test_narrow_kernel_on_and_beyond_the_rim():
    mesh = np.array([-1.2, -0.98, 0.0, 0.97, 1.0])
    assert_gram_matches_quadrature(2048.0, Rays.planar(np.array([0.3, 0.5]), mesh, 1.0))


@pytest.mark.parametrize("backend", BACKENDS)
def test_check_values(backend):
    rays = Rays.planar(np.array([0.0, 0.1]), np.array([0.7, 0.5, 0.3]), 1.0)
    exact = Gaussian(20).gram(rays, backend)
    assert exact[0, 0] == pytest.approx(0.5160763646948695, abs=1e-14)
    assert exact[1, 5] == pytest.approx(0.30798765270670725, abs=1e-14)
    approximate = Gaussian(20, cdf="tsay-ke").gram(rays, backend)
    assert approximate[1, 5] == pytest.approx(0.3079567702892215, abs=1e-13)


@pytest.mark.parametrize("gamma", [20, 512])
def test_tsay_ke_is_close_and_keeps_the_symmetries(gamma):
    rays = Rays.planar(np.array([0.1, 0.11, 0.9, 1.6, 2.8]), (np.arange(32) - 15.5) / 16, 1.0)
    kernel = Gaussian(gamma, cdf="tsay-ke")
    matrix = kernel.gram(rays, FALLBACK)
    assert 1e-7 < error(matrix, Gaussian(gamma).gram(rays, FALLBACK)) < 2e-3
    assert error(kernel.cross_gram(rays, rays.of_views(slice(None)), "numba"), matrix) < 1e-12
    blocks = matrix.reshape(5, 32, 5, 32)
    assert error(blocks[:, ::-1, :, ::-1], blocks) < 1e-12


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("gamma", [0.5, 150.0])
def test_generators_match_quadrature(backend, n, gamma):
    rng = np.random.default_rng(n)
    rays, points = random_rays(rng, n, 3, 7), ball_points(rng, 70, n, radius=1.2)
    expected = slow_generators(gaussian(gamma), rays, points)
    assert error(Gaussian(gamma).generators(rays, points, backend), expected) < 1e-12


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("count", [0, 1, 3001])
def test_direct_sum_skips_no_ray(backend, threads, count):
    rng = np.random.default_rng(count)
    angles, mesh, gamma = rng.uniform(0, 7, 5), np.linspace(1.1, -1.1, 61), 2048.0
    rays, points = Rays.planar(angles, mesh, 1.0), ball_points(rng, count, 2, radius=1.2)
    coefficients = rng.normal(size=(2, 5, 61))
    x, t = np.einsum("vij,pj->ipv", rays.rotations, points)[..., None]
    w, root = rays.half_lengths, math.sqrt(gamma)
    generators = np.exp(-gamma * (x - mesh) ** 2) * (erf(root * (w - t)) + erf(root * (w + t)))
    expected = np.einsum("svm,pvm->sp", coefficients, generators) * math.sqrt(np.pi) / (2 * root)
    with thread_scope(threads):
        found = Gaussian(gamma).backproject(rays, coefficients, points, backend)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)


def test_series():
    x = np.linspace(0, 6, 5001)
    assert np.abs(np.polyval(EXP_SERIES, x**2) ** 32 - np.exp(-(x**2))).max() < 6e-15
    assert np.abs(np.polyval(ERFC_SERIES, x) ** 32 - erfc(x)).max() < 6e-15


@pytest.mark.parametrize("backend", BACKENDS)
def test_sum_of_gaussians(backend):
    rng = np.random.default_rng(0)
    rays, points = random_rays(rng, 3, 3, 4), ball_points(rng, 9, 3)
    kernel = GaussianSum([40, 3], [0.25, 2])

    def function(x, y):
        return 0.25 * gaussian(40)(x, y) + 2 * gaussian(3)(x, y)

    assert kernel.gamma == 40
    assert error(kernel.diagonal(points), function(points, points)) < 1e-14
    assert error(kernel.gram(rays, backend), slow_gram(function, rays, rays, 70)) < 1e-12
    expected = slow_generators(function, rays, points)
    assert error(kernel.generators(rays, points, backend), expected) < 1e-12


def test_kernels_are_values():
    kernels = [Gaussian(2), Gaussian(3), Gaussian(2, "tsay-ke"), GaussianSum([2, 5], [1, 0.5])]
    copies = [kernel_from_record(json.loads(json.dumps(k.record()))) for k in kernels]
    assert copies == kernels
    assert len({*kernels, *copies}) == 4
    assert repr(kernels[0]) == "Gaussian(gamma=2.0, cdf='exact')"


@pytest.mark.parametrize(
    ("make", "kind", "cause"),
    [
        (lambda: Gaussian(0), ValueError, "gamma"),
        (lambda: Gaussian(np.nan), ValueError, "gamma"),
        (lambda: Gaussian("2"), TypeError, "gamma"),
        (lambda: Gaussian(2, cdf="fast"), ValueError, "cdf"),
        (lambda: GaussianSum([1, 2], [1]), ValueError, "same length"),
        (lambda: GaussianSum([], []), ValueError, "at least 1"),
        (lambda: GaussianSum([1], [-1]), ValueError, "weights"),
        (lambda: kernel_from_record({"kind": "Cauchy"}), ValueError, "unknown"),
        (lambda: kernel_from_record({"kind": "Gaussian", "gamma": "x"}), ValueError, "damaged"),
    ],
)
def test_bad_arguments(make, kind, cause):
    with pytest.raises(kind, match=cause):
        make()
