"""`Plan.adjoint` is the transpose of `Plan.reconstruct`, whatever stages a plan has."""

import pickle

import numpy as np
import pytest
from ball_scans import ANGLES as BALL_ANGLES
from ball_scans import ball_scan, noisy
from reference import relative_error

import fastkr
from fastkr import phantoms
from fastkr.geometry.domain import Domain

EVEN, WIDTH = phantoms.even_angles(24), 32
UNEVEN = np.random.default_rng(0).uniform(0, 2 * np.pi, 30)
FAN = {"source_to_axis": 40, "source_to_detector": 60, "pixel_size": 0.7, "center": 16.2}
PARALLEL = fastkr.ParallelBeam(EVEN, WIDTH, pixel_size=0.3)
SHORT_FAN = fastkr.FanBeam(1.1 * EVEN, WIDTH, **FAN)
GEOMETRIES = {
    "even": PARALLEL,
    "shifted": fastkr.ParallelBeam(EVEN, WIDTH + 1, center=17.3),
    "with a gap": PARALLEL.with_domain(Domain(margin=8.0)),
    "in air": PARALLEL.with_domain(Domain(air_beyond=10.0)),
    "truncated": PARALLEL.with_object_radius(1.4),
    "half-acquisition": fastkr.ParallelBeam(2 * EVEN, WIDTH, center=8.2),
    "uneven": fastkr.ParallelBeam(UNEVEN, WIDTH, support=1.0),
    "regridded": fastkr.ParallelBeam(UNEVEN, WIDTH, center=16.2, regrid=True),
    "fan": fastkr.FanBeam(2 * EVEN, WIDTH, **FAN),
    "rebinned": fastkr.FanBeam(2 * EVEN, WIDTH, **FAN).with_model(Domain(), 16),
    "rebinned with rays absent": SHORT_FAN.with_model(Domain(), 24),
    "views": fastkr.Views.from_images(fastkr.Views.random_rotations(5, seed=0), np.ones((5, 8, 8)))[
        0
    ],
}


def mismatch(plan, rows=(), size=None):
    """Of <A y, x> and <y, Aᵀ x>, over their size. Part of x is A y, so that it is not near 0."""
    rng, (views, width) = np.random.default_rng(1), plan.geometry.shape
    data = rng.standard_normal((views, *rows, width)).astype(plan.dtype)
    image = plan.reconstruct(data, size=size).astype(float)
    other = (rng.standard_normal(image.shape) + 0.1 * image / image.std()).astype(plan.dtype)
    back = plan.adjoint(other)
    assert (back.shape, back.dtype) == (data.shape, plan.dtype)
    return abs(np.vdot(data.astype(float), back) / np.vdot(image, other) - 1)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-4), ("float64", 1e-6)])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_the_dot_products_agree(name, dtype, tolerance):
    gamma = 8 if name == "views" else 200
    plan = fastkr.Plan(GEOMETRIES[name], fastkr.Gaussian(gamma), 0.01, dtype=dtype)
    assert mismatch(plan) < tolerance


@pytest.mark.parametrize("solver", ["circulant", "dense", "iterative"])
def test_stacks_and_other_sizes(solver):
    plan = fastkr.Plan(PARALLEL, fastkr.Gaussian(200), 0.01, solver)
    assert mismatch(plan, (19,), 21) < 1e-4
    assert mismatch(pickle.loads(pickle.dumps(plan)), (2,), 40) < 1e-4


def test_a_tuned_plan_that_couples_rows():
    stack = noisy(ball_scan()[1])
    choice = fastkr.tune(stack, fastkr.ParallelBeam(BALL_ANGLES, 48), couple_rows=True)
    assert choice.kernel.coupling
    plan = fastkr.Plan(choice.geometry, choice.kernel, choice.nu)
    assert max(mismatch(plan, (rows,)) for rows in (1, 2, 20)) < 1e-4


@pytest.mark.parametrize("kernel", [fastkr.Gaussian(30), fastkr.kernels.Matern(0.3)], ids=repr)
def test_it_is_the_transposed_matrix_for_a_smooth_image(kernel):
    """Which leaves the least of itself, and so shows the solver's errors most."""
    geometry = fastkr.ParallelBeam(phantoms.even_angles(10), 12, center=5.8)
    units = np.eye(120).reshape(120, 10, 12).transpose(1, 0, 2)
    matrix = fastkr.Plan(geometry, kernel, 1e-3, dtype="float64").reconstruct(units)
    for dtype, accuracy, scale in (("float32", 1e-3, 1e-30), ("float64", 1e-6, 1e200)):
        found = fastkr.Plan(geometry, kernel, 1e-3, dtype=dtype).adjoint(np.full((12, 12), scale))
        assert relative_error(found.ravel() / scale, matrix.sum(axis=(1, 2))) < accuracy


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.ones((3, 4)), r"shape \(n, n\)"),
        (np.ones(4), "shape"),
        (np.full((4, 4), np.nan), "finite"),
    ],
)
def test_bad_images_are_refused(image, cause):
    with pytest.raises(ValueError, match=cause):
        fastkr.Plan(PARALLEL, fastkr.Gaussian(200), 0.01).adjoint(image)
