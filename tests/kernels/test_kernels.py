import json
import math

import numpy as np
import pytest
from chord_quadrature import ball_points, error, gaussian, random_rays, slow_generators, slow_gram
from reference import FALLBACK
from scipy.integrate import quad
from scipy.special import eval_legendre, ive, jn_zeros, jv

from fastkr.geometry.rays import Rays
from fastkr.kernels import (
    Custom,
    FourierBessel,
    Gaussian,
    GaussianSum,
    Matern,
    Spectral,
    Zernike,
    mercer_norm,
    schoenberg,
)
from fastkr.kernels.record import kernel_from_record
from fastkr.transforms.harmonics import ball_rule, gegenbauer, harmonics, polar


def stretched(x, y):
    return gaussian(3)(x, y) * np.exp(-5 * (x[..., 0] - y[..., 0]) ** 2 + x[..., 1] + y[..., 1])


def radial(degree):
    return lambda r, s: (r * s) ** degree * np.exp(-2 * (r * r - s * s) ** 2) / (1 + degree)


SMOOTH = {
    "custom": Custom(stretched),
    "invariant": Custom(gaussian(6), invariant=True),
    "spectral": Spectral([radial(degree) for degree in range(4)]),
    "zernike": Zernike(5),
    "bessel": FourierBessel(8.0),
}


@pytest.mark.parametrize("n", [2, 3, 4])
def test_harmonics_sum_to_gegenbauer_polynomials(n):
    directions = polar(np.vstack([np.eye(n), np.random.default_rng(0).normal(size=(5, n))]))[1]
    pairs = zip(harmonics(9, directions), gegenbauer(n, 9, directions @ directions.T), strict=True)
    for rows, zonal in pairs:
        assert error(rows.T @ rows / len(rows), zonal) < 1e-13


@pytest.mark.parametrize("n", [1, 2, 3, 4])
@pytest.mark.parametrize("power", [0, 2, 4, 6, 8])
def test_ball_rule_is_exact(n, power):
    points, weights = ball_rule(n, power)
    exact = math.gamma((power + 1) / 2) * math.pi ** ((n - 1) / 2) / math.gamma((power + n) / 2 + 1)
    assert weights @ points**power == pytest.approx([exact] * n, rel=1e-13)


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize(("n", "radius"), [(2, 1.0), (2, 1.1), (3, 1.0), (4, 1.0)])
def test_line_integrals_match_quadrature(name, n, radius):
    rng = np.random.default_rng(n)
    kernel, rays = SMOOTH[name], random_rays(rng, n, 3, 3, radius)
    rays = Rays(rays.rotations, np.vstack([rays.points, [[0] * (n - 1), [2] * (n - 1)]]), radius)
    points = np.vstack([ball_points(rng, 9, n, radius), np.zeros(n)])
    matrix, generators = (
        slow_gram(kernel, rays, rays, 30),
        slow_generators(kernel, rays, points, 40),
    )
    assert error(kernel.gram(rays, FALLBACK), matrix) < 1e-11
    assert error(kernel.cross_gram(rays.of_views(slice(1)), rays, FALLBACK), matrix[:5]) < 1e-11
    assert error(kernel.generators(rays, points, FALLBACK), generators) < 1e-11
    alpha = rng.normal(size=(2, 3, 5))
    expected = alpha.reshape(2, -1) @ generators.T
    assert error(kernel.backproject(rays, alpha, points, FALLBACK), expected) < 1e-10
    assert error(kernel.diagonal(points), np.diag(kernel(points[:, None], points))) < 1e-13


def disc_nodes(rays):
    """A product rule in polar coordinates on each 2-D section."""
    r, weights = np.polynomial.legendre.leggauss(14)
    r, angles = (1 + r) / 2, np.arange(28) * np.pi / 14
    disc = np.kron(r[:, None], np.stack([np.cos(angles), np.sin(angles)], axis=1))
    for rotation in rays.rotations:
        for x, w in zip(rays.points, rays.half_lengths, strict=True):
            local = np.hstack([np.tile(x, (len(disc), 1)), w * disc])
            yield local @ rotation, np.repeat(weights * r, 28) * w * w * np.pi / 28


@pytest.mark.parametrize("kernel", [Gaussian(3), Zernike(4), Custom(gaussian(2))], ids=type)
@pytest.mark.parametrize("n", [3, 4])
def test_plane_integrals_match_quadrature(kernel, n):
    rng = np.random.default_rng(n)
    rays, points = random_rays(rng, n, 2, 2, k=2), ball_points(rng, 5, n, radius=1.3)
    nodes = list(disc_nodes(rays))
    matrix = np.array([[u @ kernel(x[:, None], y) @ v for y, v in nodes] for x, u in nodes])
    generators = np.stack([kernel(points[:, None], y) @ v for y, v in nodes], axis=1)
    assert error(kernel.gram(rays, FALLBACK), matrix) < 1e-10
    assert error(kernel.generators(rays, points, FALLBACK), generators) < 1e-10
    found = kernel.backproject(rays, np.ones((1, 2, 2)), points, FALLBACK)
    assert error(found[0], generators.sum(axis=1)) < 1e-10


@pytest.mark.parametrize("invariant", [False, True])
@pytest.mark.parametrize("n", [2, 3])
def test_gaussian_as_a_callable_equals_the_closed_form(n, invariant):
    rng = np.random.default_rng(5)
    rays, points = random_rays(rng, n, 4, 6), ball_points(rng, 20, n)
    kernel, closed = Custom(gaussian(30), invariant), Gaussian(30)
    assert error(kernel.gram(rays, FALLBACK), closed.gram(rays, FALLBACK)) < 1e-11
    expected = closed.generators(rays, points, FALLBACK)
    assert error(kernel.generators(rays, points, FALLBACK), expected) < 1e-11


def test_a_rough_callable_warns():
    rays = random_rays(np.random.default_rng(0), 3, 1, 2)
    kernel = Custom(lambda x, y: np.exp(-np.linalg.norm(x - y, axis=-1)))
    with pytest.warns(UserWarning, match="too rough"):
        matrix = kernel.gram(rays, FALLBACK)
    assert error(matrix, Matern(1, 0.5).gram(rays, FALLBACK)) < 1e-5


def test_matern_values():
    d = np.array([0, 1e-9, 0.1, 1, 4])
    z, origin = 0.3 * d[:, None] * [0.6, 0.8], [0, 0]
    assert error(Matern(0.3, 0.5)(z, origin), np.exp(-d)) < 1e-14
    assert error(Matern(0.3)(z, origin), (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d)) < 1e-14
    assert error(Matern(0.3, 10 + 1e-12)(z, origin), Matern(0.3, 10)(z, origin)) < 1e-10
    assert error(Matern(0.3, 1e6)(z, origin), np.exp(-d * d / 2)) < 1e-6


@pytest.mark.parametrize("smoothness", [0.1, 0.5, 1.5, 4.2, 80])
def test_matern_integrals_match_adaptive_quadrature(smoothness):
    kernel, rays = Matern(0.4, smoothness), Rays.planar(np.zeros(1), np.array([0.6]), 1.0)

    def integral(weight, offset, stop):
        return quad(lambda t: weight(t) * kernel([offset, t], [0, 0]), 0, stop, epsabs=1e-13)[0]

    expected = 2 * integral(lambda t: 1.6 - t, 0, 1.6)
    assert kernel.gram(rays, FALLBACK)[0, 0] == pytest.approx(expected, rel=1e-9)
    found = kernel.generators(rays, np.array([[0.6, 0], [0.5, 0]]), FALLBACK)[:, 0]
    assert found == pytest.approx([2 * integral(lambda t: 1, x, 0.8) for x in (0, 0.1)], rel=1e-9)


def test_zernike_is_the_papers_sum():
    r, s, angle = 0.5, 0.8, 0.7
    expected = 1 + r * s * np.cos(angle) + (2 * r * r - 1) * (2 * s * s - 1)
    expected += (r * s) ** 2 * np.cos(2 * angle)
    assert Zernike(2)([r, 0], [s * np.cos(angle), s * np.sin(angle)]) == pytest.approx(expected)


@pytest.mark.parametrize("n", [2, 3])
def test_schoenberg_series_sums_back_to_its_kernel(n):
    rng = np.random.default_rng(n)
    x, y = ball_points(rng, 30, n), ball_points(rng, 30, n)
    for kernel in Gaussian(8), SMOOTH["spectral"], Zernike(3):
        assert error(schoenberg(kernel, n, 40)(x, y), kernel(x, y)) < 1e-11
    assert error(schoenberg(Gaussian(8), n, 3)(x, y), Gaussian(8)(x, y)) > 1e-3


def test_radial_kernels_of_the_gaussian():
    r, s, gamma = np.array([0.3, 0.9]), 0.8, 50
    x, envelope = 2 * gamma * r * s, np.exp(-gamma * (r - s) ** 2)
    planar, spatial = (schoenberg(Gaussian(gamma), n, 3).radial[3](r, s) for n in (2, 3))
    assert error(planar, 2 * envelope * ive(3, x)) < 1e-11
    assert error(spatial, 7 * envelope * np.sqrt(np.pi / (2 * x)) * ive(3.5, x)) < 1e-11


def test_a_schoenberg_series_is_a_kernel_for_scans():
    rays = random_rays(np.random.default_rng(0), 2, 3, 4)
    series = schoenberg(Gaussian(2), 2, 20)
    assert error(series.gram(rays, FALLBACK), Gaussian(2).gram(rays, FALLBACK)) < 1e-11


@pytest.mark.parametrize("kernel", [Gaussian(3), Zernike(4), FourierBessel(7.0, 2)], ids=type)
@pytest.mark.parametrize("n", [2, 3])
def test_mercer_norm_of_a_sum_of_generators(kernel, n):
    rng = np.random.default_rng(n)
    centres, alpha = ball_points(rng, 4, n, 0.8), rng.normal(size=4)
    found = mercer_norm(kernel, lambda z: kernel(z[:, None], centres) @ alpha, n, 20)
    assert found**2 == pytest.approx(alpha @ kernel(centres[:, None], centres) @ alpha, rel=1e-7)


def test_fourier_bessel_norm_is_the_norm_of_the_gradient():
    kappa = jn_zeros(1, 2)[1]
    planar = mercer_norm(
        FourierBessel(9), lambda z: jv(1, kappa * polar(z)[0]) * polar(z)[1][:, 0], 2, 16
    )
    assert planar**2 == pytest.approx(kappa**2 * np.pi * jv(2, kappa) ** 2 / 2)
    spatial = mercer_norm(FourierBessel(9), lambda z: np.sinc(2 * polar(z)[0]), 3, 16)
    assert spatial**2 == pytest.approx(2 * np.pi)


def test_mercer_norm_outside_the_space_and_beyond_the_degree():
    assert mercer_norm(Zernike(2), lambda z: z[:, 0] ** 3, 2, 8) == math.inf
    with pytest.warns(UserWarning, match="beyond degree 2"):
        mercer_norm(Gaussian(1), lambda z: eval_legendre(3, z[:, 2]), 3, 2)


def test_records():
    for kernel in Matern(0.2, 2.5), Zernike(3), FourierBessel(9, 2), GaussianSum([1], [2]):
        copy = kernel_from_record(json.loads(json.dumps(kernel.record())))
        assert copy == kernel != Gaussian(1)
        assert hash(copy) == hash(kernel)
    for name in "custom", "spectral":
        with pytest.raises(ValueError, match="cannot be saved"):
            SMOOTH[name].record()


def scan(kernel, n=2, k=1):
    return kernel.gram(random_rays(np.random.default_rng(0), n, 1, 2, k=k), FALLBACK)


@pytest.mark.parametrize(
    ("make", "kind", "cause"),
    [
        (lambda: Matern(0), ValueError, "length"),
        (lambda: Matern(1, 0.01), ValueError, "smoothness"),
        (lambda: Zernike(-1), ValueError, "degree"),
        (lambda: Zernike(2.5), TypeError, "degree"),
        (lambda: FourierBessel(1e4), ValueError, "bandlimit"),
        (lambda: scan(FourierBessel(2)), ValueError, "below every wavenumber"),
        (lambda: Custom(3), TypeError, "callable"),
        (lambda: scan(Custom(stretched, invariant=True)), ValueError, "invariant=True"),
        (lambda: scan(Custom(lambda x, y: x - y)), ValueError, "one value for each"),
        (lambda: scan(Custom(lambda x, y: np.nan)), ValueError, "finite"),
        (lambda: scan(Custom(lambda x, y: x[..., 0])), ValueError, "symmetric"),
        (lambda: scan(Custom(lambda x, y: -gaussian(1)(x, y))), ValueError, "semidefinite"),
        (lambda: Spectral([]), ValueError, "at least one"),
        (lambda: Spectral(radial(0)), TypeError, "list of functions"),
        (lambda: scan(Spectral([radial(0), radial(0)])), ValueError, "radius 0"),
        (lambda: scan(Gaussian(1, "tsay-ke"), n=3, k=2), ValueError, "for lines"),
        (lambda: schoenberg(Custom(stretched), 2, 4), ValueError, "invariant"),
        (lambda: schoenberg(stretched, 2, 4), TypeError, "kernel"),
        (lambda: mercer_norm(Gaussian(1), np.sin, 1, 4), ValueError, "dimension"),
        (lambda: mercer_norm(Gaussian(1), np.sin, 6, 900), MemoryError, "lower the degree"),
        (lambda: Gaussian(1)([0, 0], [0, 0, 0]), ValueError, "last axes"),
    ],
)
def test_bad_arguments(make, kind, cause):
    with pytest.raises(kind, match=cause):
        make()
