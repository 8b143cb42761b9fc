"""An upper bound and a mask, and the estimates that iterate on a fan scan."""

import numpy as np
import pytest
from chord_quadrature import error
from scipy.optimize import lsq_linear, minimize

import fastkr
from fastkr import FanBeam, Gaussian, ParallelBeam, Plan, edges
from fastkr.backends.runtime.select import resolve_backend
from fastkr.backends.variation import Flattener
from fastkr.cli import main
from fastkr.operators.fan import FanProjector
from fastkr.phantoms import Phantom, gaussian_noise
from fastkr.volume import reconstruct_volume

SIDE = 48
HOLES = [[-1, 0.2, 0.12, 0.3, 0.1, 0.5], [-1, 0.12, 0.18, -0.2, -0.3, 0]]
DISC = Phantom([[1, 0.7, 0.7, 0.05, 0, 0], *HOLES])
TRUTH = DISC.image(SIDE)
MASK = Phantom([[1, 0.72, 0.72, 0.05, 0, 0]]).image(SIDE) > 0
ARC = np.radians(np.arange(0, 81, 4))


def fan(angles, side=SIDE, **more):
    distances = {"source_to_axis": 0.4 * side, "source_to_detector": 0.65 * side}
    return FanBeam(angles, side, pixel_size=0.5, **distances, **more)


def scanned(beam, phantom=DISC):
    data = phantom.sinogram(beam)
    return gaussian_noise(data, 0.005 * data.max(), seed=0)


def reaches(image, bound):
    """To rounding, and never beyond."""
    return (1 - 1e-6) * bound < image.max() <= np.float32(bound)


def rmse(image):
    return np.sqrt(np.mean((image - TRUTH) ** 2))


@pytest.mark.parametrize("backend", ["c", "numba"])
def test_the_proximal_step_keeps_to_bounds_and_tolls(backend):
    try:
        backend = resolve_backend(backend)
    except (ImportError, ValueError, RuntimeError):
        pytest.skip("this back end is not installed")
    rng = np.random.default_rng(0)
    noisy, tolls = rng.normal(size=(6, 6)), rng.choice([0, 0.3, 1e30], (6, 6), p=[0.6, 0.3, 0.1])

    def cost(parts):
        above, below = parts.reshape(2, 6, 6)
        image = above - below
        a, b, c, d = image[:-1, :-1], image[:-1, 1:], image[1:, :-1], image[1:, 1:]
        squares = (b - a + d - c) ** 2 + (c + d - a - b) ** 2 + (a + d - b - c) ** 2
        paid = np.sum(np.minimum(tolls, 1) * (above + below))
        return np.sum((image - noisy) ** 2) / 2 + 0.2 * np.sqrt(squares / 4 + 1e-12).sum() + paid

    limits = [(0, end * (toll < 1)) for end in (0.7, 0.5) for toll in tolls.ravel()]
    above, below = minimize(cost, np.zeros(72), bounds=limits, tol=1e-12).x.reshape(2, 6, 6)
    flatten = Flattener(np.ones((6, 6), bool), 0.2, -0.5, 300, backend, 0.7, tolls)
    assert error(flatten(noisy, 0 * noisy), above - below) < 5e-3


def test_the_fans_projector_integrates_and_has_its_adjoint():
    beam = fan(np.array([0.0, 1.1, 3.0, 5.5]), center=22.3)
    layout = beam.layout(())
    inside = layout.inside(SIDE)
    projector = FanProjector(layout, inside, 0.3, np.dtype(np.float64), "auto")
    x, y = (axis / layout.pitch for axis in layout.pixel_axes(SIDE))
    image = np.exp(-((x - 7) ** 2 + (y + 5) ** 2) / 8) * inside
    angles, variance = beam.angles[:, None] - layout.rays.skews, 4 + 0.3**2
    apart = layout.mesh / layout.pitch - 7 * np.cos(angles) + 5 * np.sin(angles)
    exact = 4 * np.sqrt(2 * np.pi / variance) * np.exp(-(apart**2) / 2 / variance)
    found = projector.project(image[None])
    assert error(found[0], exact) < 5e-3
    rays = np.random.default_rng(0).normal(size=found.shape)
    assert np.vdot(found, rays) == pytest.approx(np.vdot(image, projector.backproject(rays)), 1e-6)


@pytest.mark.parametrize("prior", ["smooth", "edges"])
@pytest.mark.parametrize(
    "beam", [ParallelBeam(ARC, SIDE, None, 0.3), fan(ARC)], ids=["parallel", "fan"]
)
def test_bounds_hold_and_help(prior, beam):
    data = scanned(beam)
    free = fastkr.reconstruct(data, beam, prior=prior, nonnegative=True)
    image = fastkr.reconstruct(data, beam, prior=prior, nonnegative=True, upper_bound=1, mask=MASK)
    assert (image.min(), np.abs(image[~MASK]).max()) == (0, 0)
    assert reaches(image, 1)
    assert rmse(image) < 0.9 * rmse(np.clip(free, 0, 1) * MASK)


@pytest.mark.parametrize("prior", ["smooth", "edges"])
def test_each_bound_acts_alone_at_any_scale(prior):
    beam = fan(np.arange(72) * np.pi / 36)
    data = scanned(beam, Phantom([[1, 0.7, 0.7, 0.05, 0, 0], [-2, 0.2, 0.2, 0, 0, 0]])) * 1e-6
    capped = fastkr.reconstruct(data, beam, prior=prior, upper_bound=8e-7)
    assert reaches(capped, 8e-7)
    masked = fastkr.reconstruct(data, beam, prior=prior, mask=MASK)
    assert not masked[~MASK].any()
    assert max(capped.min(), masked.min()) < -5e-7


def test_a_bounded_smooth_estimate_minimises_the_plans_objective():
    beam, kernel, nu = fan(np.arange(9) * 0.7, 16, support=0.93), Gaussian(60), 0.02
    data, layout = scanned(beam), beam.layout(())
    inside, points = layout.inside(16), layout.pixel_points(16)
    generators = kernel.generators(layout.rays, points, resolve_backend("auto"))
    solved = np.linalg.solve(fastkr.gram(beam, kernel) + nu * np.eye(data.size), generators.T)
    # The least cost of any values at the pixels is set by the posterior's covariance there.
    whiten = np.linalg.inv(
        np.linalg.cholesky(kernel(points[:, None], points) - generators @ solved)
    )
    linear = solved.T @ data.ravel() / layout.unit
    exact = lsq_linear(whiten, whiten @ linear, (0, 0.7), "bvls").x
    found = edges.NonnegativePlan(Plan(beam, kernel, nu), upper_bound=0.7).reconstruct(data)[inside]
    assert np.linalg.norm(found - exact) < 0.5 * np.linalg.norm(np.clip(linear, 0, 0.7) - exact)


@pytest.mark.parametrize("views", [24, 90], ids=["own rays", "rebinned"])
def test_edges_on_a_fan_match_a_parallel_scans(views):
    angles = np.arange(views) * 2 * np.pi / views
    beam, parallel = fan(angles), ParallelBeam(angles / 2, SIDE)
    allowed = 1.25 * rmse(fastkr.reconstruct(scanned(parallel), parallel, prior="edges"))
    data = scanned(beam)
    assert rmse(fastkr.reconstruct(data, beam, prior="edges")) < allowed
    weights = np.ones(beam.shape)
    data[3], weights[3], data[:, 20], weights[:, 20] = 99, 0, 99, 0
    assert rmse(fastkr.reconstruct(data, beam, prior="edges", weights=weights)) < 1.2 * allowed


def test_every_solver_leads_edges_to_one_image():
    beam = fan(np.arange(20) * np.pi / 10, 24)
    choice = edges.tune(scanned(beam), beam)
    plans = [edges.EdgePlan(choice, solver=name) for name in ("auto", "circulant", "dense")]
    assert [plan.solver for plan in plans] == ["iterative", "circulant", "dense"]
    first, *others = (plan.reconstruct(scanned(beam)) for plan in plans)
    assert all(np.linalg.norm(other - first) < 0.02 * np.linalg.norm(first) for other in others)


def test_only_a_round_object_in_a_limited_arc_gets_an_outline():
    beam, whole = fan(ARC, 160), fan(np.arange(60) * np.pi / 30, 160)
    assert edges.tune(scanned(beam), beam).outline == pytest.approx((4, 0, 57), abs=0.6)
    oval = Phantom([[1, 0.6, 0.75, 0.05, 0, 0.7]])
    assert edges.tune(scanned(beam, oval), beam).outline is None
    assert edges.tune(scanned(whole), whole).outline is None


def test_the_command_records_its_mask(tmp_path):
    angles = np.arange(0, 180, 6)
    np.savez(tmp_path / "a.npz", sinogram=DISC.sinogram(np.radians(angles), SIDE), angles=angles)
    np.save(tmp_path / "mask.npy", MASK)
    scan, first, again = (str(tmp_path / name) for name in ("a.npz", "b.h5", "c.npy"))
    flags = "--mask", str(tmp_path / "mask.npy"), "--upper-bound", "0.9", "--values", "attenuation"
    assert main(["reconstruct", scan, "-o", first, *flags, "--size", "40"]) != 0
    assert main(["reconstruct", scan, "-o", first, *flags]) == 0
    (tmp_path / "mask.npy").unlink()
    reconstruct_volume(scan, again, recipe=first)
    image = np.load(again)
    assert reaches(image, 0.9)
    assert not image[~MASK].any()


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"upper_bound": 0}, "upper_bound"),
        ({"mask": MASK[1:]}, "shape"),
        ({"mask": MASK[1:, 1:]}, "47 pixels wide"),
        ({"mask": ~np.ones_like(MASK)}, "somewhere"),
        ({"mask": MASK, "nu": 0}, "nu"),
    ],
)
def test_impossible_bounds_are_refused(wrong, message):
    with pytest.raises(ValueError, match=message):
        fastkr.reconstruct(scanned(fan(ARC)), fan(ARC), **wrong)
