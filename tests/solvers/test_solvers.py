"""Each solver against a plain dense solve and the paper's generators."""

import numpy as np
import pytest
from reference import (
    BACKENDS,
    PROMISE,
    exact_coefficients,
    exact_image,
    kernel_of_width,
    noisy_scan,
    relative_error,
)

import fastkr
from fastkr import phantoms
from fastkr.core.planning import Job, estimate
from fastkr.kernels import GaussianSum
from fastkr.solvers import cg, dense, planar_operator
from fastkr.solvers.circulant import CirculantSolver

HALF, FULL = phantoms.even_angles(14), 2 * phantoms.even_angles(18)
# Angles, the axis's offset from the middle, and the support.
EVEN_SCANS = {
    "half turn": (HALF, 0, 1.0),
    "odd count": (phantoms.even_angles(13) - 0.7, 0, 1.0),
    "end view": (np.linspace(0.3, 0.3 + np.pi, 15), 0, 1.2),
    "descending": (2.0 - HALF, 0, 0.8),
    "shuffled and flipped": (
        np.random.default_rng(0).permutation(HALF) + np.pi * (np.arange(14) % 3),
        0,
        1.0,
    ),
    "full turn": (FULL, 0, 1.0),
    "odd full turn": (2 * phantoms.even_angles(17), 0, 1.0),
    "full turn off centre": (FULL, -7.3, 1.5),
    "odd full turn off centre": (-2 * phantoms.even_angles(17), 2.6, 1.0),
    "full turn off centre, end view": (np.linspace(0, 2 * np.pi, 19), 4.2, 1.3),
    "a turn and a half": (np.arange(30) * np.pi / 20, 0, 1.0),
    "dropped views": (np.delete(phantoms.even_angles(24), [3, 17]), 0, 1.0),
    "wedge": (np.arange(-5, 6) * np.pi / 16, 0, 1.0),
    "wedge past the half turn": (2.0 + np.arange(9) * np.pi / 15, 0, 1.1),
    "wedge less a view, flipped": (
        np.delete(np.arange(12) * np.pi / 16, 2) + np.pi * (np.arange(11) % 2),
        0,
        1.0,
    ),
    "wedge twice": (np.repeat(np.arange(7) * np.pi / 12, 2), 0, 1.0),
    "one view": (np.array([0.4]), 0, 1.0),
}
UNEVEN_SCANS = {
    "random": (phantoms.random_angles(16, seed=1), 0, 1.0),
    "golden off centre": (2 * phantoms.golden_angles(16), 3.4, 1.2),
    "wedge": (np.linspace(-1, 1, 16), 0, 1.0),
    "jittered": (HALF + np.random.default_rng(0).uniform(-0.01, 0.01, 14), 0, 1.0),
    "repeated, opposite and near": (
        np.array([0, 0, np.pi, 1e-6, 0.5, 1.4, 1.4 + 2e-4, 2.0]),
        0,
        1.0,
    ),
}


def scan(description, width):
    angles, offset, support = description
    geometry = fastkr.ParallelBeam(angles, width, (width - 1) / 2 + offset, 0.5, support)
    return noisy_scan(angles, width, geometry.center), geometry


def assert_exact(solvers, sinogram, geometry, kernel, nu, weights=None):
    expected = exact_image(sinogram, geometry, kernel, nu, weights)
    for solver in solvers:
        for dtype, threads in (("float32", 1), ("float32", 2), ("float64", 1), ("float64", 2)):
            plan = fastkr.Plan(geometry, kernel, nu, solver, dtype=dtype, threads=threads)
            image = plan.reconstruct(sinogram, weights=weights)
            assert image.dtype == dtype
            assert relative_error(image, expected) < PROMISE[dtype], (solver, dtype, threads)


@pytest.mark.parametrize("width", [32, 37])
@pytest.mark.parametrize("name", EVEN_SCANS)
def test_circulant_solver_is_exact(name, width):
    sinogram, geometry = scan(EVEN_SCANS[name], width)
    kernel = kernel_of_width(1.0, width)
    assert_exact(["circulant"], sinogram, geometry, kernel, 3e-3)
    plan = fastkr.Plan(geometry, kernel, 3e-3, dtype="float64")
    assert plan.solver == "circulant"
    assert (
        relative_error(
            plan.fit(sinogram).coefficients, exact_coefficients(sinogram, geometry, kernel, 3e-3)
        )
        < 1e-5
    )


@pytest.mark.parametrize("width", [24, 29])
def test_dense_solver_is_exact_from_closed_form_entries_too(width, monkeypatch):
    monkeypatch.setattr(dense, "_WIDEST_SERIES_MESH", 0)
    assert_exact(["dense"], *scan(UNEVEN_SCANS["random"], width), kernel_of_width(1.0, width), 1e-2)


@pytest.mark.parametrize("width", [24, 29])
@pytest.mark.parametrize("name", UNEVEN_SCANS)
def test_dense_and_iterative_solvers_are_exact(name, width):
    assert_exact(
        ["dense", "iterative"], *scan(UNEVEN_SCANS[name], width), kernel_of_width(1.0, width), 1e-2
    )


@pytest.mark.parametrize("condition", [1e3, 1e6, 1e9])
@pytest.mark.parametrize(
    "kernel", [fastkr.Gaussian(200), GaussianSum([800, 90, 10], [1, 3, 9])], ids=["one", "sum"]
)
def test_chained_updates_keep_the_promise_at_any_penalty(kernel, condition):
    angles = phantoms.even_angles(44)
    geometry = fastkr.ParallelBeam(angles, 60, support=1.3)
    sinogram = noisy_scan(angles, 60)
    nu = fastkr.Plan(geometry, kernel, 1.0)._engine.problem.condition() / condition
    reference = fastkr.Plan(geometry, kernel, nu, "dense", dtype="float64").fit(sinogram)
    layout = reference._engine.problem.layout
    expected = reference.evaluate(layout.pixel_points(60))
    for dtype, promise in PROMISE.items():
        plan = fastkr.Plan(geometry, kernel, nu, "circulant", dtype=dtype)
        if isinstance(kernel, fastkr.Gaussian):
            assert any(len(group["updates"]) for group in plan._engine.solver.state["groups"])
        image = plan.reconstruct(sinogram)[layout.inside(60)]
        assert relative_error(image, expected) < promise


@pytest.mark.parametrize("condition", [1e3, 2e4, 8e4, 1.5e6])
@pytest.mark.parametrize("share", [0, 1.0], ids=["clean", "mostly noise"])
def test_float32_keeps_its_promise_where_it_is_nearly_given_up(condition, share):
    angles, kernel = phantoms.even_angles(121), kernel_of_width(2.2, 97)
    geometry, sinogram = fastkr.ParallelBeam(angles, 97), noisy_scan(angles, 97, share=share)
    nu = fastkr.Plan(geometry, kernel, 1.0)._engine.problem.condition() / condition
    single, double = (
        fastkr.Plan(geometry, kernel, nu, dtype=dtype).reconstruct(sinogram) for dtype in PROMISE
    )
    assert relative_error(single, double) < PROMISE["float32"]


def weight_patterns(shape):
    rng = np.random.default_rng(0)
    dead, absent = np.ones(shape), np.ones(shape)
    dead[:, [5, 12]] = dead[3] = 0
    absent[4:10] = absent[0, 7] = 0
    return {
        "dead": dead,
        "graded": rng.uniform(0.02, 1, shape) * (rng.random(shape) > 0.1),
        "many views absent": absent,
    }


@pytest.mark.parametrize("pattern", ["dead", "graded", "many views absent"])
@pytest.mark.parametrize(
    ("description", "solvers"),
    [
        (EVEN_SCANS["end view"], ["circulant", "iterative"]),
        (EVEN_SCANS["wedge"], ["circulant"]),
        (UNEVEN_SCANS["random"], ["dense", "iterative"]),
    ],
)
def test_weights_and_missing_rays_are_exact(description, solvers, pattern):
    sinogram, geometry = scan(description, 25)
    weights = weight_patterns(sinogram.shape)[pattern]
    assert_exact(
        solvers,
        np.where(weights > 0, sinogram, 1e6),
        geometry,
        kernel_of_width(1.0, 25),
        2e-2,
        weights,
    )


@pytest.mark.parametrize("width", [32, 33])
@pytest.mark.parametrize("name", ["half turn", "full turn off centre"])
def test_rays_in_a_few_columns_are_corrected_exactly_in_two_solves(name, width, monkeypatch):
    sinogram, geometry = scan(EVEN_SCANS[name], width)
    weights = np.ones((len(sinogram), 6, width))
    weights[:, 0, 7:12] = weights[:, 1, 7:12] = weights[:, 2, [0, 16, 30]] = 0
    weights[[1, 5, 5], 3, [16, 3, 4]], weights[:9, 4, 20] = 0, 0.3
    kernel, calls = GaussianSum([130, 14], [1, 3]), []
    solve = CirculantSolver._solve_even
    monkeypatch.setattr(CirculantSolver, "_solve_even", lambda *a: calls.append(1) or solve(*a))
    stack = np.where(weights > 0, sinogram[:, None], 1e6)
    expected = [exact_image(sinogram, geometry, kernel, 5e-3, w) for w in weights.swapaxes(0, 1)]
    for dtype, promise in PROMISE.items():
        plan = fastkr.Plan(geometry, kernel, 5e-3, dtype=dtype)
        calls.clear()
        images = plan.fit(stack, weights=weights).image()
        assert len(calls) == 2
        for image, exact in zip(images, expected, strict=True):
            assert relative_error(image, exact) < promise


def test_missing_rays_with_wide_gaussians_still_cancel():
    sinogram, geometry = scan(EVEN_SCANS["half turn"], 32)
    kernel = GaussianSum([130, 14, 1.5], [1, 3, 9])
    assert_exact(
        ["circulant", "dense"],
        sinogram,
        geometry,
        kernel,
        5e-3,
        weight_patterns(sinogram.shape)["dead"],
    )


@pytest.mark.parametrize("solver", ["circulant", "dense", "iterative"])
def test_one_call_takes_weights_of_any_size_and_wild_doubted_rays(solver):
    sinogram, geometry = scan(EVEN_SCANS["half turn"], 25)
    weights = 5000 * weight_patterns(sinogram.shape)["graded"]
    sinogram[2, 9], weights[2, 9] = 1e4, 1e-5
    image = fastkr.reconstruct(
        sinogram,
        geometry.angles,
        pixel_size=0.5,
        support=1.0,
        gamma=80,
        nu=30,
        weights=weights,
        solver=solver,
    )
    assert (
        relative_error(image, exact_image(sinogram, geometry, fastkr.Gaussian(80), 30, weights))
        < 1e-3
    )


@pytest.mark.parametrize("name", ["random", "golden off centre", "repeated, opposite and near"])
def test_matrix_free_product_is_the_gram_matrix(name):
    _, geometry = scan(UNEVEN_SCANS[name], 15)
    kernel = GaussianSum([60, 4], [1, 0.5])
    operator = fastkr.Plan(
        geometry, kernel, 1e-3, "iterative", dtype="float64"
    )._engine.solver.operator
    identity = np.eye(np.prod(geometry.shape)).reshape(-1, *geometry.shape)
    matrix, preconditioner = (
        f(identity).reshape(len(identity), -1) for f in (operator.apply, operator.precondition)
    )
    assert relative_error(matrix, fastkr.gram(geometry, kernel)) < 1e-10
    assert relative_error(preconditioner, preconditioner.T) < 1e-6
    assert np.linalg.eigvalsh(preconditioner).min() > 0


def test_preconditioner_shares_blocks_to_stay_within_its_memory(monkeypatch):
    monkeypatch.setattr(planar_operator, "_MOST_PRECONDITIONER_BYTES", 12_000)
    sinogram, geometry = scan(UNEVEN_SCANS["random"], 41)
    assert_exact(["iterative"], sinogram, geometry, kernel_of_width(1.0, 41), 1e-2)
    state = fastkr.Plan(geometry, kernel_of_width(1.0, 41), 1e-2, "iterative")._engine.solver.state
    assert sum(a.nbytes for part in state["profiles"] for a in part["inverses"]) <= 12_000


@pytest.mark.parametrize("center", [None, 12.3, 19.0])
@pytest.mark.parametrize("angles", [HALF, FULL], ids=["half", "full"])
def test_solvers_share_one_model_when_the_support_is_left_open(angles, center):
    sinogram, geometry = noisy_scan(angles, 30, center), fastkr.ParallelBeam(angles, 30, center)
    images = [
        fastkr.Plan(geometry, fastkr.Gaussian(100), 1e-2, solver, dtype="float64").reconstruct(
            sinogram
        )
        for solver in ("dense", "circulant", "iterative")
    ]
    assert max(relative_error(image, images[0]) for image in images[1:]) < 1e-6


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["end view", "odd full turn off centre"])
def test_circulant_solver_uses_tsay_ke_entries_when_asked(name, backend):
    sinogram, geometry = scan(EVEN_SCANS[name], 21)
    kernel = fastkr.Gaussian(60, cdf="tsay-ke")
    plan = fastkr.Plan(geometry, kernel, 2e-2, "circulant", backend, "float64")
    assert plan.backend == backend
    image = plan.reconstruct(sinogram)
    assert relative_error(image, exact_image(sinogram, geometry, kernel, 2e-2)) < 1e-6
    assert relative_error(image, exact_image(sinogram, geometry, fastkr.Gaussian(60), 2e-2)) > 1e-5


@pytest.mark.parametrize("solver", ["circulant", "dense"])
def test_failed_factorisation_blames_tsay_ke(solver):
    with pytest.raises(ValueError, match="Tsay"):
        fastkr.Plan(
            fastkr.ParallelBeam(HALF, 40, support=1.0),
            fastkr.Gaussian(30, cdf="tsay-ke"),
            1e-8,
            solver,
        )


@pytest.mark.parametrize("solver", ["circulant", "dense"])
def test_zero_penalty_is_the_pseudo_inverse(solver):
    geometry, kernel = (
        fastkr.ParallelBeam(2 * phantoms.even_angles(8), 12, support=1.0),
        fastkr.Gaussian(60),
    )
    sinogram = noisy_scan(geometry.angles, 12)
    expected = (
        np.linalg.pinv(fastkr.gram(geometry, kernel), 1e-11, hermitian=True) @ sinogram.ravel() / 6
    )
    fit = fastkr.Plan(geometry, kernel, 0, solver, dtype="float64").fit(sinogram)
    assert relative_error(fit.coefficients.ravel(), expected) < 1e-8


def test_unreachable_accuracy_is_announced():
    with pytest.warns(RuntimeWarning, match="rounding"):
        fastkr.Plan(fastkr.ParallelBeam(HALF, 32), fastkr.Gaussian(100), 1e-11, dtype="float64")


def test_iteration_that_stops_short_warns_with_its_residual(monkeypatch):
    monkeypatch.setattr(cg, "MOST_ITERATIONS", 3)
    sinogram, geometry = scan(UNEVEN_SCANS["wedge"], 24)
    with pytest.warns(RuntimeWarning, match=r"residual is \d"):
        image = fastkr.Plan(geometry, fastkr.Gaussian(70), 1e-4, "iterative").reconstruct(sinogram)
    assert np.isfinite(image).all()


@pytest.mark.parametrize(
    ("angles", "width", "expected"),
    [
        (phantoms.even_angles(1500).astype(np.float32), 2048, "circulant"),
        (np.deg2rad(np.round(np.linspace(0, 180, 1801 // 7), 3)), 2048, "circulant"),
        (np.deg2rad(np.round(np.arange(1777) * 360 / 1777 + 0.0004, 3)), 512, "circulant"),
        (np.arange(900) * np.pi / 150, 256, "circulant"),
        (phantoms.random_angles(40, seed=0), 200, "dense"),
        (phantoms.golden_angles(180), 512, "iterative"),
        (np.deg2rad(np.arange(-60, 61) * 1.003), 512, "iterative"),
        (np.deg2rad(np.arange(-60, 61, 3)), 512, "circulant"),
    ],
)
@pytest.mark.parametrize("support", [None, 1.0])
def test_auto_chooses_by_cost(angles, width, expected, support):
    geometry = fastkr.ParallelBeam(angles, width, support=support)
    assert estimate(geometry, kernel_of_width(1.2, width), 1e-3, Job(width)).solver == expected


@pytest.mark.parametrize(
    ("angles", "direct"),
    [(np.deg2rad(np.arange(-60, 61)), "circulant"), (phantoms.random_angles(40, seed=0), "dense")],
)
def test_a_factorisation_is_chosen_only_for_enough_slices(angles, direct):
    model = fastkr.ParallelBeam(angles, 512), kernel_of_width(1.2, 512), 1e-3
    assert [estimate(*model, Job(1, slices=count)).solver for count in (1, 1000)] == [
        "iterative",
        direct,
    ]


def test_even_scan_that_would_not_fit_falls_back_to_iteration(monkeypatch):
    monkeypatch.setattr(CirculantSolver, "memory", classmethod(lambda cls, problem: 1e15))
    monkeypatch.setattr(dense.DenseSolver, "cost", classmethod(lambda *_: np.inf))
    sinogram, geometry = scan(EVEN_SCANS["half turn"], 24)
    plan = fastkr.Plan(geometry, fastkr.Gaussian(70), 1e-2)
    assert plan.solver == "iterative"
    assert "even" not in plan._engine.solver.state
    assert (
        relative_error(
            plan.reconstruct(sinogram), exact_image(sinogram, geometry, plan.kernel, 1e-2)
        )
        < 1e-3
    )


@pytest.mark.parametrize(
    ("geometry", "solver", "nu", "cause"),
    [
        (fastkr.ParallelBeam(phantoms.golden_angles(9), 16), "circulant", 1, "evenly spaced"),
        (fastkr.ParallelBeam(HALF, 16, 6.2, support=1.0), "circulant", 1, "support=None"),
        (fastkr.ParallelBeam(HALF, 16), "iterative", 0, "nu above 0"),
    ],
)
def test_solver_that_cannot_serve_says_why(geometry, solver, nu, cause):
    with pytest.raises(ValueError, match=cause):
        fastkr.Plan(geometry, fastkr.Gaussian(30), nu, solver)


def test_encoder_jitter_far_under_a_pixel_still_gets_the_fast_solver():
    angles = phantoms.even_angles(3000) + np.random.default_rng(0).uniform(-8e-5, 8e-5, 3000)
    assert (
        fastkr.Plan(fastkr.ParallelBeam(angles, 26), fastkr.Gaussian(60), 0.1).solver == "circulant"
    )


@pytest.mark.parametrize("scale", [1e-3, 1.5, 700])
@pytest.mark.parametrize("solver", ["circulant", "dense", "iterative"])
def test_plan_takes_weights_of_any_size_with_views_absent_or_not(solver, scale):
    sinogram, geometry = scan(EVEN_SCANS["half turn"], 16)
    plan, patterns = (
        fastkr.Plan(geometry, fastkr.Gaussian(30), 0.05 * scale, solver),
        weight_patterns(sinogram.shape),
    )
    for weights in (
        scale * patterns["graded"],
        scale * patterns["graded"] * patterns["many views absent"],
    ):
        expected = exact_image(sinogram, geometry, plan.kernel, plan.nu, weights)
        assert relative_error(plan.reconstruct(sinogram, weights=weights), expected) < 1e-3
