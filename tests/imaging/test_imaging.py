"""Fast imaging against the direct sum, and the estimate as a function."""

import numpy as np
import pytest
from reference import PROMISE, ROUNDED, direct_image, kernel_of_width, noisy_scan, relative_error

import fastkr
from fastkr import phantoms
from fastkr.imaging import routes
from fastkr.imaging.fourier import FourierImager
from fastkr.kernels import GaussianSum


@pytest.fixture
def always_fourier(monkeypatch):
    monkeypatch.setattr(routes, "_TERMS_PER_SAMPLE", 0)


@pytest.mark.parametrize("dtype", PROMISE)
@pytest.mark.parametrize(
    ("width", "size", "support", "center", "kernel"),
    [
        (48, 48, 1.0, None, fastkr.Gaussian(300)),
        (47, 47, 1.0, None, fastkr.Gaussian(2000)),
        (47, 60, 0.7, 20.2, fastkr.Gaussian(3)),
        (48, 1, 1.0, None, fastkr.Gaussian(0.05)),
        (128, 33, 1.0, 70.7, fastkr.Gaussian(5000)),
        (127, 40, 1.2, None, GaussianSum([5000, 40], [1, 2])),
    ],
)
def test_fourier_imaging_is_the_sum_of_generators(
    always_fourier, width, size, support, center, kernel, dtype
):
    angles = phantoms.random_angles(7, seed=width)
    geometry = fastkr.ParallelBeam(angles, width, center, support=support)
    mesh = (np.arange(width) - geometry.center) * 2 / width
    field = min(support, np.abs(mesh).max() + 1 / width)
    for threads in (1, 2):
        fit = fastkr.Plan(geometry, kernel, 1e-3, dtype=dtype, threads=threads).fit(
            noisy_scan(angles, width, center)
        )
        expected = direct_image(
            fit.coefficients, angles, mesh, support, kernel.terms, size, 2 / width, field
        )
        assert relative_error(fit.image(size), expected) < PROMISE[dtype]
        assert isinstance(fit._engine.imager(size), FourierImager)


@pytest.mark.parametrize(("width", "center", "nu"), [(320, None, 3e-3), (321, 150.3, 1e-7)])
@pytest.mark.parametrize("content", ["head", "noise"])
def test_large_scan_on_its_padded_ball_keeps_the_promise(width, center, nu, content):
    angles = phantoms.even_angles(120)
    sinogram = noisy_scan(angles, width, center, share=0.01 if content == "head" else 100)
    geometry, kernel = fastkr.ParallelBeam(angles, width, center), kernel_of_width(1.2, width)
    plans = {dtype: fastkr.Plan(geometry, kernel, nu, dtype=dtype) for dtype in PROMISE}
    exact = plans["float64"].fit(sinogram)
    layout = exact._engine.problem.layout
    assert exact.coefficients.shape[1] > width
    some = slice(None, None, 11)
    expected = exact.evaluate(layout.pixel_points(width)[some])
    for dtype, plan in plans.items():
        image = plan.reconstruct(sinogram)
        assert relative_error(image[layout.inside(width)][some], expected) < PROMISE[dtype]
        assert not image[~layout.inside(width)].any()


def test_image_that_cancels_more_than_planned_is_made_again(always_fourier):
    angles = np.array([0.2, 0.2 + np.pi, 1.0])
    plan = fastkr.Plan(
        fastkr.ParallelBeam(angles, 200, support=1.3), kernel_of_width(1.2, 200), 1.0
    )
    coefficients = np.random.default_rng(0).normal(size=(1, 3, 200))
    coefficients[0, 0] *= 3000
    coefficients[0, 1] += 1e-3 - coefficients[0, 0, ::-1]
    image, imager = np.empty((1, 40, 40)), plan._engine.imager(40)
    imager.render(coefficients, image)
    mesh = (np.arange(200) - 99.5) / 100
    assert (
        relative_error(
            image[0],
            direct_image(coefficients[0], angles, mesh, 1.3, plan.kernel.terms, 40, 0.01, 1),
        )
        < 1e-3
    )
    assert len(imager._gridders) > 1


@pytest.fixture(scope="module", params=["exact", "tsay-ke"])
def fit(request):
    angles = phantoms.random_angles(12, seed=0)
    geometry = fastkr.ParallelBeam(angles, 24, 10.8, pixel_size=0.3, support=1.1)
    return fastkr.Plan(geometry, fastkr.Gaussian(50, request.param), 3e-2, dtype="float64").fit(
        noisy_scan(angles, 24, 10.8)
    )


def test_evaluate_agrees_with_the_image_and_is_zero_outside_the_ball(fit):
    column, row = 17, 6
    assert fit.evaluate([(column - 11.5) / 12, (11.5 - row) / 12]) == pytest.approx(
        fit.image()[row, column]
    )
    assert fit.evaluate(np.full((2, 3, 2), 0.8)).tolist() == [[0] * 3] * 2
    with pytest.raises(ValueError, match="points"):
        fit.evaluate([[0, 0, 0]])


def test_projections_are_integrals_of_the_estimate(fit):
    angles = np.array([0.123, 4.0, fit._engine.geometry.angles[3]])
    mesh, (nodes, weights) = (np.arange(24) - 10.8) / 12, np.polynomial.legendre.leggauss(80)
    half = np.sqrt(1.1**2 - mesh**2)[:, None]
    places = np.exp(1j * angles)[:, None, None] * (mesh[:, None] + 1j * half * nodes)
    expected = (
        (fit.evaluate(np.stack([places.real, places.imag], axis=-1)) * half) @ weights * 12 * 0.3
    )
    assert relative_error(fit.project(angles), expected) < (
        2e-2 if fit._engine.problem.kernel.approximate else 1e-7
    )


def test_fit_of_a_stack_has_a_rows_axis_everywhere():
    angles = phantoms.even_angles(10)
    stack = np.stack([noisy_scan(angles, 16, seed=seed) * 1e6**seed for seed in range(3)], axis=1)
    plan = fastkr.Plan(fastkr.ParallelBeam(angles, 16), fastkr.Gaussian(30), 1e-2)
    whole, last = plan.fit(stack), plan.fit(stack[:, 2])
    assert relative_error(whole.coefficients[:, 2], last.coefficients) < ROUNDED
    assert relative_error(whole.project([0.3, 1])[:, 2], last.project([0.3, 1])) < 1e-4
    for result in (lambda f: f.image(), lambda f: f.evaluate([[0.1, 0.2]]), lambda f: f.std()):
        assert relative_error(result(whole)[2], result(last)) < 1e-4
