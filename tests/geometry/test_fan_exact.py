"""A fan scan on its own rays, against quadrature and plain linear algebra."""

import pickle

import numpy as np
import pytest
from chord_quadrature import error, gaussian, legendre

import fastkr
from fastkr import FanBeam, Gaussian, ParallelBeam, Plan
from fastkr.kernels import Custom, GaussianSum
from fastkr.phantoms import golden_angles, shepp_logan

TURN = 2 * np.pi
SCANS = {
    "full turn": np.arange(16) * TURN / 16 + 0.3,
    "odd count, backwards": -np.arange(15) * TURN / 15,
    "end view included": np.linspace(0, TURN, 17),
    "short scan": np.arange(14) * TURN / 20,
    "golden": 2 * golden_angles(15),
    "limited arc": np.linspace(0.2, 1.3, 9),
}


def fan(angles, columns=14, **more):
    settings = {"source_to_axis": 7.0, "source_to_detector": 10.0, "pixel_size": 0.5}
    return FanBeam(angles, columns, **{**settings, "center": 6.2, "support": 0.95, **more})


def nodes_from_the_source(beam, order=60):
    """Along the line from the source to each column, as a drawing of the scanner gives it."""
    u = (np.arange(beam.n_detectors) - beam.center) * beam.pixel_size
    across = np.exp(1j * beam.angles)[:, None]
    source, far = -1j * across * beam.source_to_axis, beam.source_to_detector
    if beam.detector == "flat":
        along = across * (u + 1j * far) / np.hypot(u, far)
    else:
        along = across * (np.sin(u / far) + 1j * np.cos(u / far))
    source = source / (beam.image_pixel_size * beam.n_detectors / 2)
    foot = (source - (source * along.conj()).real * along).reshape(-1, 1)
    half = np.sqrt(np.maximum(beam.support**2 - np.abs(foot) ** 2, 0))
    t, weights = legendre(order)
    points = foot + half * t * along.reshape(-1, 1)
    return np.stack([points.real, points.imag], axis=-1), half * weights


def slow_generators(function, beam, points):
    nodes, weights = nodes_from_the_source(beam)
    return np.sum(function(points[:, None, None], nodes) * weights, axis=-1)


def slow_gram(function, beam):
    pairs = zip(*nodes_from_the_source(beam), strict=True)
    return np.array([w @ slow_generators(function, beam, z) for z, w in pairs])


@pytest.mark.parametrize("detector", ["flat", "curved"])
def test_gram_matches_quadrature(detector):
    beam = fan([0.0, 0.4, 2.0, 3.3], 9, center=3.6, detector=detector, support=0.8)
    assert error(fastkr.gram(beam, Gaussian(25)), slow_gram(gaussian(25), beam)) < 1e-10


def test_gram_of_a_kernel_that_rotation_changes():
    def stretched(x, y):
        return np.exp(-3 * (x[..., 0] - y[..., 0]) ** 2 - (x[..., 1] - y[..., 1]) ** 2)

    beam = fan([0.0, 0.4, 2.0], 4, center=1.2)
    assert error(fastkr.gram(beam, Custom(stretched)), slow_gram(stretched, beam)) < 1e-8


def exact_image(beam, kernel, gram, nu, data, weights):
    layout, weights = beam.layout(()), np.broadcast_to(weights, data.shape).ravel()
    matrix = weights[:, None] * gram + nu * np.eye(data.size)
    alpha = np.linalg.solve(matrix, weights * data.ravel() / layout.unit)
    image, size = np.zeros((beam.n_detectors,) * 2), beam.n_detectors
    image[layout.inside(size)] = slow_generators(kernel, beam, layout.pixel_points(size)) @ alpha
    return image


@pytest.mark.parametrize("name", SCANS)
def test_every_solver_gives_the_exact_estimate(name):
    beam, kernel = fan(SCANS[name], 8, center=3.3), GaussianSum([15, 4], [1, 0.5])
    rng = np.random.default_rng(0)
    data = shepp_logan().sinogram(beam) + 0.05 * rng.normal(size=beam.shape)
    weights = rng.uniform(0.2, 1, beam.shape) * (rng.random(beam.shape) > 0.1)
    gram = fastkr.gram(beam, kernel)
    plain, weighted = (exact_image(beam, kernel, gram, 0.01, data, w) for w in (1.0, weights))
    even = name not in ("golden", "limited arc")
    for solver in ("dense", "iterative", "circulant")[: 2 + even]:
        for dtype, accuracy in (("float64", 1e-6), ("float32", 1e-3))[: 1 + (name == "full turn")]:
            plan = Plan(beam, kernel, 0.01, solver, dtype=dtype)
            assert error(plan.reconstruct(data), plain) < accuracy, solver
            assert error(plan.reconstruct(data, weights=weights), weighted) < accuracy, solver
    if not even:
        with pytest.raises(ValueError, match="not evenly spaced"):
            Plan(beam, kernel, 0.01, "circulant")


def test_a_far_source_gives_the_parallel_image():
    angles = np.arange(40) * TURN / 40
    data = shepp_logan().sinogram(angles, 32, 15.2)
    far = FanBeam(angles, 32, source_to_axis=1e9, source_to_detector=1e9, center=15.2, support=1.0)
    images = [
        Plan(beam, Gaussian(150), 1e-3, dtype="float64").reconstruct(data)
        for beam in (far, ParallelBeam(angles, 32, 15.2, support=1.0))
    ]
    assert error(*images) < 3e-6


def test_a_fit_is_evaluated_and_projected_on_the_fan():
    beam, kernel = fan(SCANS["full turn"]), Gaussian(30)
    fit = Plan(beam, kernel, 0.01, dtype="float64").fit(shepp_logan().sinogram(beam))
    nodes, weights = nodes_from_the_source(fan([0.1, 4.0]))
    integrals = np.sum(fit.evaluate(nodes * (weights > 0)[..., None]) * weights, axis=1)
    assert error(fit.project([0.1, 4.0]), integrals.reshape(2, -1) * beam.layout(()).unit) < 1e-6


def test_error_bars_follow_from_the_gram_matrix():
    beam, kernel = fan(SCANS["full turn"]), Gaussian(30)
    fit = Plan(beam, kernel, 0.01, dtype="float64").fit(np.ones(beam.shape))
    layout = beam.layout(())
    generators = slow_generators(kernel, beam, layout.pixel_points(14))
    gains = np.linalg.solve(fastkr.gram(beam, kernel) + 0.01 * np.eye(16 * 14), generators.T)
    found = fit.std(0.1, kind="sampling")[layout.inside(14)]
    assert error(found, 0.1 / layout.unit * np.linalg.norm(gains, axis=0)) < 1e-5


@pytest.mark.parametrize("solver", ["circulant", "dense", "iterative"])
def test_exact_plans_are_saved(solver, tmp_path):
    beam = fan(SCANS["full turn"], detector="curved")
    plan, data = Plan(beam, Gaussian(30), 0.01, solver), shepp_logan().sinogram(beam)
    plan.save(tmp_path / "plan")
    for other in (Plan.load(tmp_path / "plan"), pickle.loads(pickle.dumps(plan))):
        assert (other.solver, repr(other.geometry)) == (solver, repr(beam))
        assert error(other.reconstruct(data), plan.reconstruct(data)) < 1e-6


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"source_to_axis": -1}, "source_to_axis"),
        ({"source_to_detector": np.nan}, "source_to_detector"),
        ({"source_to_detector": 3}, "both are measured from the source"),
        ({"detector": "round"}, "detector"),
        ({"pixel_size": 50}, "same unit"),
        ({"center": 30}, "on the detector"),
    ],
)
def test_an_impossible_scanner_is_refused(wrong, message):
    with pytest.raises(ValueError, match=message):
        fan(SCANS["full turn"], **wrong)
