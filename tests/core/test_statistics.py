"""Error bars and the paper's diagnostics, against dense formulas and simulation."""

import numpy as np
import pytest
from reference import FALLBACK, HEAD, disc, kernel_of_width, noisy_scan, relative_error

import fastkr
from fastkr import diagnostics, phantoms
from fastkr.core import uncertainty

WIDTH, GAMMA, NU = 20, 40.0, 0.02
ANGLES = phantoms.random_angles(9, seed=2)
GEOMETRY, KERNEL = (
    fastkr.ParallelBeam(ANGLES, WIDTH, pixel_size=0.5, support=1.0),
    fastkr.Gaussian(GAMMA),
)
UNIT = 0.5 * WIDTH / 2


@pytest.fixture(scope="module")
def plan():
    return fastkr.Plan(GEOMETRY, KERNEL, NU, dtype="float64")


def generators(plan, points=None):
    layout = plan._engine.problem.layout
    points = layout.pixel_points(plan.geometry.n_detectors) if points is None else points
    return plan.kernel.generators(layout.rays, points, FALLBACK)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize("weighted", [False, True])
def test_deviations_match_the_dense_formulas(solver, weighted):
    weights = (
        np.random.default_rng(0).uniform(0.2, 1, GEOMETRY.shape)
        if weighted
        else np.ones(GEOMETRY.shape)
    )
    plan = fastkr.Plan(GEOMETRY, KERNEL, NU, solver)
    fit, g = (
        plan.fit(noisy_scan(ANGLES, WIDTH), weights=weights if weighted else None),
        generators(plan),
    )
    solved = np.linalg.solve(fastkr.gram(GEOMETRY, KERNEL) + np.diag(NU / weights.ravel()), g.T).T
    posterior = np.sqrt((1 - np.sum(g * solved, axis=1)) / NU)
    sampling = np.sqrt(np.sum(solved**2 / weights.ravel(), axis=1))
    assert relative_error(fit.std(UNIT)[disc(WIDTH)], posterior) < 1e-3
    assert relative_error(fit.std(3 * UNIT, kind="sampling")[disc(WIDTH)], 3 * sampling) < 2e-3
    assert not fit.std()[~disc(WIDTH)].any()


@pytest.mark.parametrize(
    "angles", [phantoms.even_angles(16), phantoms.random_angles(16, seed=0)], ids=["even", "random"]
)
def test_interpolated_map_is_near_the_exact_one(angles, monkeypatch):
    fit = fastkr.Plan(fastkr.ParallelBeam(angles, 48), kernel_of_width(1.2, 48), 0.02).fit(
        noisy_scan(angles, 48)
    )
    exact = fit.std(1.0)[disc(48)]
    monkeypatch.setattr(uncertainty, "_DIRECT_BUDGET", 0)
    assert 0 < relative_error(fit.std(1.0)[disc(48)], exact) < 0.03


@pytest.mark.parametrize("given", [True, False], ids=["noise given", "noise estimated"])
def test_error_bars_cover_objects_drawn_from_the_prior(given):
    width, nu, sigma, draws = 32, 0.01, 0.4, 40
    plan = fastkr.Plan(
        fastkr.ParallelBeam(phantoms.even_angles(14), width, support=1.0), fastkr.Gaussian(60), nu
    )
    points, g = plan._engine.problem.layout.pixel_points(width), generators(plan)
    prior = np.exp(-60 * np.sum((points[:, None] - points) ** 2, axis=2))
    values, vectors = np.linalg.eigh(
        np.block([[prior, g], [g.T, fastkr.gram(plan.geometry, plan.kernel)]])
    )
    rng = np.random.default_rng(0)
    joint = (
        (vectors * np.sqrt(values.clip(0)))
        @ rng.normal(size=(len(values), draws))
        * sigma
        / 16
        / np.sqrt(nu)
    )
    stack = 16 * joint[len(points) :].reshape(14, width, draws).transpose(0, 2, 1)
    fit = plan.fit(stack + rng.normal(0, sigma, stack.shape))
    misses = np.abs(fit.image()[:, disc(width)] - joint[: len(points)].T)
    assert 0.93 < np.mean(misses < 1.96 * fit.std(sigma if given else None)[:, disc(width)]) < 0.97


def test_norm_and_risk_match_their_formulas(plan):
    sinogram, gram = noisy_scan(ANGLES, WIDTH), fastkr.gram(GEOMETRY, KERNEL)
    data, fit = sinogram.ravel() / UNIT, plan.fit(sinogram)
    alpha = np.linalg.solve(gram + NU * np.eye(len(gram)), data)
    assert diagnostics.rkhs_norm(fit) == pytest.approx(np.sqrt(alpha @ gram @ alpha))
    assert diagnostics.minimal_risk(fit) == pytest.approx(NU * data @ alpha)


def test_minimum_norm_fit_interpolates_noise_too():
    geometry = fastkr.ParallelBeam(phantoms.golden_angles(5), WIDTH, support=1.0)
    sinogram = noisy_scan(geometry.angles, WIDTH, share=0.05)
    fit = diagnostics.minimum_norm_fit(sinogram, geometry, fastkr.Gaussian(200))
    assert relative_error(fit.project(geometry.angles), sinogram) < 1e-8


class KnownObject:
    """A sum of kernels at random points, whose norm and distance from any estimate are exact."""

    def __init__(self, plan, rng):
        points, amounts = rng.uniform(-0.7, 0.7, (12, 2)), rng.normal(size=12)
        self.norm = np.sqrt(
            amounts @ np.exp(-GAMMA * np.sum((points[:, None] - points) ** 2, axis=2)) @ amounts
        )
        self.data = (amounts @ generators(plan, points)).reshape(GEOMETRY.shape)

    def squared_errors(self, plan, noise):
        alpha = (
            plan.fit(UNIT * (self.data[:, None] + noise))
            .coefficients.transpose(1, 0, 2)
            .reshape(noise.shape[1], -1)
        )
        return (
            self.norm**2
            - 2 * alpha @ self.data.ravel()
            + np.sum(alpha @ fastkr.gram(GEOMETRY, KERNEL) * alpha, axis=1)
        )


def test_mse_formula_matches_simulation(plan):
    rng = np.random.default_rng(0)
    known = KnownObject(plan, rng)
    split = diagnostics.mse_split(plan, UNIT * known.data, 0.04 * UNIT, known.norm)
    assert min(split) > 0.03 * split.total
    assert known.squared_errors(plan, np.zeros((9, 1, WIDTH)))[0] == pytest.approx(
        split.bias + split.unseen
    )
    assert known.squared_errors(
        plan, rng.normal(0, 0.04, (9, 2000, WIDTH))
    ).mean() == pytest.approx(split.total, rel=0.01)


def test_stability_bound_holds_and_the_worst_case_reaches_it():
    geometry = fastkr.ParallelBeam(phantoms.golden_angles(3), 6, support=1.0)
    plan, gram = fastkr.Plan(geometry, KERNEL, NU, dtype="float64"), fastkr.gram(geometry, KERNEL)
    (least, *_), vectors = np.linalg.eigh(gram)
    rho, epsilon, rng = 2.0, 0.3, np.random.default_rng(0)
    bound = diagnostics.stability_bound(plan, rho, 3 * epsilon)

    def squared_error(truth, noise):
        """The object's norm is made up to ρ by a part that no ray sees."""
        alpha = plan.fit(3 * (gram @ truth + noise).reshape(3, 6)).coefficients.ravel()
        return (alpha - truth) @ gram @ (alpha - truth) + rho**2 - truth @ gram @ truth

    for _ in range(200):
        truth, noise = rng.normal(size=(2, 18))
        truth *= rng.uniform(0, rho) / np.sqrt(truth @ gram @ truth)
        assert squared_error(truth, epsilon * noise / np.linalg.norm(noise)) < bound
    worst = -NU * epsilon / (least * (least + 2 * NU)) * vectors[:, 0]
    assert squared_error(worst, epsilon * vectors[:, 0]) == pytest.approx(bound)


def test_projections_of_a_fit_meet_the_moment_conditions_that_its_data_break():
    angles = phantoms.golden_angles(20)
    sinogram = noisy_scan(angles, 200, share=0.05) * np.linspace(0.9, 1.1, 20)[:, None]
    fit = fastkr.Plan(
        fastkr.ParallelBeam(angles, 200), kernel_of_width(4, 200), 0.02, "iterative"
    ).fit(sinogram)
    fresh = phantoms.random_angles(30, seed=1)
    assert diagnostics.moment_misfit(sinogram, angles).min() > 1e-2
    assert diagnostics.moment_misfit(fit.project(fresh), fresh).max() < 1e-3
    assert (
        diagnostics.moment_misfit(HEAD.sinogram(fresh, 800, 410.2), fresh, center=410.2).max()
        < 2e-3
    )
