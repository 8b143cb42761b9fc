"""Fan scans that are rebinned to parallel rays."""

import numpy as np
import pytest
from chord_quadrature import error

import fastkr
from fastkr import FanBeam, Plan, Stream
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.select import resolve_backend
from fastkr.geometry.interpolation import kriging_shares
from fastkr.phantoms import Phantom, gaussian_noise, golden_angles, random_ellipses

COLUMNS, VIEWS, HALF_FAN = 64, 120, np.radians(21)
FULL = np.arange(VIEWS) * 2 * np.pi / VIEWS
SHORT = np.linspace(0, np.pi + 2 * HALF_FAN, VIEWS)
PHANTOM = Phantom(random_ellipses(10, 3).ellipses * [1, 0.9, 0.9, 0.9, 0.9, 1])
SCANS = {
    "full turn": (FULL, {}),
    "curved": (FULL, {"detector": "curved"}),
    "backwards, end included": (np.linspace(1, 1 - 2 * np.pi, VIEWS + 1), {}),
    "off centre": (FULL, {"center": 33.3}),
    "golden": (2 * golden_angles(VIEWS), {}),
    "short scan": (SHORT, {}),
    "short scan, off centre": (np.linspace(0, np.pi + 2.1 * HALF_FAN, VIEWS), {"center": 30.3}),
}


def fan(angles, columns=COLUMNS, **more):
    distance = 0.3 * COLUMNS / 2 / np.tan(HALF_FAN)
    distances = {"source_to_axis": 0.6 * distance, "source_to_detector": distance}
    return FanBeam(angles, columns, pixel_size=0.3, **distances, **more)


def scanned(beam, noise=0.01):
    data = PHANTOM.sinogram(beam)
    return gaussian_noise(data, noise * data.max(), seed=0)


def rmse(image):
    return np.sqrt(np.mean((image - PHANTOM.image(COLUMNS)) ** 2))


@pytest.fixture(scope="module")
def parallel_rmse():
    beam = fastkr.ParallelBeam(FULL / 2, COLUMNS)
    return rmse(fastkr.reconstruct(scanned(beam), beam))


@pytest.fixture(scope="module")
def tuned():
    data = scanned(fan(FULL))
    choice = fastkr.tune(data, fan(FULL))
    return Plan(choice.geometry, choice.kernel, choice.nu), data


@pytest.mark.parametrize("name", SCANS)
def test_it_is_as_accurate_as_a_parallel_scan(name, parallel_rmse):
    beam = fan(SCANS[name][0], **SCANS[name][1])
    allowed = 1.15 if "short" in name else 1.05
    assert rmse(fastkr.reconstruct(scanned(beam), beam)) < allowed * parallel_rmse
    assert rmse(fastkr.fbp(scanned(beam), beam)) < 1.5 * parallel_rmse


def test_half_acquisition_shows_the_whole_object(parallel_rmse):
    data, beam = scanned(fan(FULL))[:, 24:], fan(FULL, COLUMNS - 24, center=7.5)
    assert 59 <= beam.field_size <= 61
    assert rmse(fastkr.reconstruct(data, beam, size=COLUMNS)) < 1.4 * parallel_rmse
    assert rmse(fastkr.fbp(data, beam, size=COLUMNS)) < 1.8 * parallel_rmse


def test_a_limited_arc_is_as_accurate_as_on_its_own_rays():
    beam = fan(FULL[:40:2])
    choice = fastkr.tune(scanned(beam), beam)
    errors = [
        rmse(Plan(model, choice.kernel, choice.nu).reconstruct(scanned(beam)))
        for model in (choice.geometry, beam)
    ]
    assert errors[0] < 1.05 * errors[1]


@pytest.mark.parametrize("backend", ["c", "numba"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_loops_apply_the_tables(backend, dtype):
    try:
        loops = Loops(resolve_backend(backend), dtype)
    except (ImportError, ValueError, RuntimeError):
        pytest.skip("this back end is not installed")
    rebinning = fan(SHORT[::4], 21, center=9.7).rebinning(20)
    data = np.random.default_rng(0).normal(size=(19, 30, 21)).astype(dtype)
    columns = rebinning.firsts[:, None] + np.arange(rebinning.taps.shape[1])
    resampled = np.sum(data[:, :, columns] * rebinning.taps, axis=-1).reshape(19, -1)
    expected = np.sum(resampled[:, rebinning.table.sources] * rebinning.table.shares, axis=-1)
    assert error(rebinning.apply(loops, data, None)[0], expected) < 20 * np.finfo(dtype).eps


def test_kriging_solves_its_system():
    steps = np.sort(np.random.default_rng(0).uniform(-4, 4, (5, 8)))
    shares = kriging_shares(steps, 1.0, np.zeros(steps.shape, bool))

    def matern(distance):
        x = np.sqrt(5) / 2.5 * np.abs(distance)
        return (1 + x + x**2 / 3) * np.exp(-x)

    for own, found in zip(steps, shares, strict=True):
        system = np.pad(matern(own[:, None] - own) + 6e-3 * np.eye(8), (0, 1), constant_values=1)
        system[-1, -1] = 0
        assert error(found, np.linalg.solve(system, [*matern(own), 1])[:-1]) < 1e-9


@pytest.mark.parametrize("angles", [FULL, SHORT], ids=["full", "short"])
def test_every_ray_counts(angles):
    beam = fan(angles)
    table = beam.rebinning(beam.plain_circle_size).table
    used = np.bincount(table.sources.ravel(), table.shares.ravel()).reshape(VIEWS, -1)
    assert used[3:-3].min() > 0.2  # the ends of an arc fade out


def test_missing_rays_and_weights(tuned):
    plan, data = tuned
    plain, holed, weights = plan.reconstruct(data), data.copy(), np.ones(data.shape)
    holed[:, 20:23] = holed[17] = np.nan
    with pytest.warns(UserWarning, match="count as missing"):
        assert rmse(plan.reconstruct(holed)) < 1.1 * rmse(plain)
    assert error(plan.reconstruct(data, weights=weights), plain) < 1e-3
    holed, weights[30, 40] = data.copy(), 1e-9
    holed[30, 40] = 1e3 * data.max()
    assert error(plan.reconstruct(holed, weights=weights), plain) < 0.02


def test_a_stream_is_right_once_it_has_a_short_scan(tuned):
    plan, data = tuned
    stream = Stream(plan)
    for view in range(80):
        stream.push(view, data[view])
    assert rmse(stream.image()) < 1.3 * rmse(plan.reconstruct(data))


def test_error_bars_match_the_scatter_of_noise(tuned):
    plan, data = tuned
    noise = np.random.default_rng(0).normal(size=(VIEWS, 48, COLUMNS))
    scatter = plan.reconstruct(noise, size=8).std()
    predicted = plan.fit(data).std(1.0, kind="sampling", size=8).mean()
    assert predicted == pytest.approx(scatter, rel=0.2)


def test_a_fit_predicts_the_fans_own_rays(tuned):
    plan, data = tuned
    assert np.std(plan.fit(data).project(FULL[:3]) - data[:3]) < 0.015 * data.max()


def test_a_tuned_plan_is_saved(tuned, tmp_path):
    plan, data = tuned
    plan.save(tmp_path / "plan")
    other = Plan.load(tmp_path / "plan")
    assert (other.solver, repr(other.geometry)) == ("circulant", repr(plan.geometry))
    assert np.array_equal(other.reconstruct(data), plan.reconstruct(data))


def test_a_support_keeps_the_rays_as_given():
    beam = fan(FULL[::4], 24, support=1.0)
    assert fastkr.tune(scanned(beam), beam).geometry.layout(()).rays.shape == beam.shape


def test_distances_may_be_given_with_angles(tuned):
    plan, data = tuned
    names = "source_to_axis", "source_to_detector", "pixel_size"
    options = {name: getattr(plan.geometry, name) for name in names}
    assert error(fastkr.reconstruct(data, FULL, **options), plan.reconstruct(data)) < 1e-3
    with pytest.raises(ValueError, match="needs both"):
        fastkr.reconstruct(data, FULL, source_to_axis=100)
