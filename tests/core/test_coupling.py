"""Coupled rows: the filter, its tuning, and plans that carry it."""

import pickle

import numpy as np
import pytest
from ball_scans import ANGLES, ROWS, WIDTH, ball_scan, ball_slices, noisy, rmse
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.fft import dctn, idctn

import fastkr
from fastkr import phantoms
from fastkr.backends.coupling import filtered_rows
from fastkr.backends.runtime import native
from fastkr.backends.runtime.calls import Loops
from fastkr.kernels.coupling import Coupling
from fastkr.tuning.coupling import _is_in_order

BEAM = fastkr.ParallelBeam(ANGLES, WIDTH)
TRUTH, CLEAN = ball_scan()
STACK = noisy(CLEAN)


@pytest.fixture(scope="module")
def choice():
    return fastkr.tune(STACK, BEAM, couple_rows=True)


@pytest.fixture(scope="module")
def plan(choice):
    return fastkr.Plan(choice.geometry, choice.kernel, choice.nu)


@pytest.fixture(params=["numba", "c"])
def backend(request):
    if request.param == "c" and not native.is_built():
        pytest.skip("the C module is not built")
    return request.param


def random_coupling(halo, reach):
    rng = np.random.default_rng(halo)
    return Coupling(rng.normal(size=(2, halo)), rng.normal(size=(2, reach + 1)), 1, 1)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-4), ("float64", 1e-12)])
@pytest.mark.parametrize(("rows", "width", "halo", "reach"), [(9, 149, 3, 2), (2, 3, 5, 7)])
def test_filter_is_a_product_in_the_cosine_basis(
    backend, dtype, tolerance, rows, width, halo, reach
):
    coupling = random_coupling(halo, reach)
    stack = np.random.default_rng(0).normal(size=(3, rows, width)).astype(dtype)
    response = coupling.response(*(np.pi * np.arange(n) / n for n in (width, rows)))
    expected = idctn(dctn(stack.astype(float), axes=(1, 2)) * response.T, axes=(1, 2))
    for given, part in ((stack, range(rows)), (np.asfortranarray(stack), range(rows - 1, rows))):
        found = filtered_rows(Loops(backend, dtype), given, part, coupling.along, coupling.across)
        assert_allclose(found.transpose(1, 0, 2), expected[:, part], atol=tolerance)


def test_filter_keeps_missing_rays_to_themselves(backend):
    coupling = random_coupling(2, 3)
    stack = np.tile(np.random.default_rng(0).normal(size=(3, 1, 85)).astype(np.float32), (1, 7, 1))
    stack[0, 3, 5], stack[1, 0, 84], stack[2, 4] = np.nan, np.inf, np.nan
    loops = Loops(backend, "float32")
    found = filtered_rows(loops, stack, range(7), coupling.along, coupling.across)
    assert_array_equal(found.transpose(1, 0, 2), stack)


def filtered_given_the_truth(volume, rehearsal):
    """By the gain for each band of planar and vertical frequencies that suits the rehearsal."""
    known, wanted = dctn(rehearsal), dctn(TRUTH)
    rows, y, x = np.indices(known.shape)
    bands = (np.hypot(y, x) // 4 * ROWS + rows // 4).astype(int).ravel()
    shared, own = (np.bincount(bands, (known * other).ravel()) for other in (wanted, known))
    return idctn(dctn(volume) * (shared[bands] / own[bands]).reshape(known.shape))


@pytest.mark.parametrize("blur", [(0, 0), (0.7, 0.7), (1, 0)])
def test_coupling_beats_blurred_fbp_and_nears_the_best_filter(blur):
    stack = noisy(CLEAN, blur=blur)
    error = rmse(fastkr.reconstruct(stack, ANGLES, couple_rows=True), TRUTH)
    planar = fastkr.reconstruct(stack, ANGLES)
    assert error < rmse(planar, TRUTH)
    rehearsal = fastkr.reconstruct(noisy(CLEAN, blur=blur, seed=2), ANGLES)
    assert error < 1.04 * rmse(filtered_given_the_truth(planar, rehearsal), TRUTH)
    sharp = fastkr.fbp(stack, ANGLES)
    blurs = np.arange(0.5, 2, 0.1)
    assert error < min(rmse(ndimage.gaussian_filter(sharp, own), TRUTH) for own in blurs)


@pytest.mark.parametrize("share", [0.01, 0.05])
def test_filter_does_not_amplify_what_holds_only_noise(share):
    """A smooth object gets a smooth kernel, but the ball's edge passes noise all the same."""
    stack = noisy(ndimage.gaussian_filter(CLEAN, (0, 1.5, 1.5)), share)
    coupling = fastkr.tune(stack, BEAM, couple_rows=True).kernel.coupling
    upper = np.linspace(np.pi / 2, np.pi, 9)
    assert np.abs(coupling.response(upper, upper)).max() < 1


def test_width_follows_the_object_and_the_noise(choice):
    def width(stack):
        return fastkr.tune(stack, BEAM, couple_rows=True).vertical_width

    stretched = noisy(np.repeat(CLEAN[:, 10:20], 4, axis=1))
    assert width(stretched) > choice.vertical_width
    assert width(noisy(CLEAN, 0.01)) < choice.vertical_width
    assert width(noisy(CLEAN, blur=(1.5, 0))) < choice.vertical_width


@pytest.mark.parametrize("share", [0.005, 0.05])
def test_unrelated_rows_get_no_coupling(share):
    rows = [phantoms.random_ellipses(seed=seed).sinogram(ANGLES, WIDTH) for seed in range(24)]
    stack = noisy(np.stack(rows, axis=1), share)
    coupled, plain = (fastkr.tune(stack, BEAM, couple_rows=flag) for flag in (True, False))
    assert (coupled.kernel, coupled.nu, coupled.vertical_width) == (plain.kernel, plain.nu, 0)


def test_frequencies_that_hold_only_chance_do_not_put_rows_out_of_order():
    noise, falling = np.ones((16, 24)), 50 / (1 + np.arange(24.0)) ** 2
    signal = np.random.default_rng(0).uniform(0, 0.2, noise.shape)
    signal[:3] = falling
    assert _is_in_order(signal, noise)
    signal[:3] = 50
    assert not _is_in_order(signal, noise)


def test_plans_carry_the_coupling(choice, plan, tmp_path):
    volume = plan.reconstruct(STACK)
    assert_allclose(fastkr.reconstruct(STACK, ANGLES, couple_rows=True), volume, atol=1e-3)
    assert_allclose(plan.fit(STACK).image(), volume, atol=1e-3)
    plan.save(tmp_path / "coupled.plan")
    for again in (fastkr.Plan.load(tmp_path / "coupled.plan"), pickle.loads(pickle.dumps(plan))):
        assert again.kernel == choice.kernel != choice.kernel.with_coupling(None)
        assert_allclose(again.reconstruct(STACK), volume, atol=1e-5)
    halo = choice.kernel.coupling.halo
    assert_allclose(plan.reconstruct(STACK[:, 20 - halo : 21 + halo])[halo], volume[20], atol=1e-3)
    assert_allclose(plan.reconstruct(STACK.astype(float) * 2.0**-60) * 2.0**60, volume, atol=1e-3)


def test_first_and_last_slices_keep_their_level(plan):
    volume = plan.reconstruct(np.repeat(CLEAN[:, :1], 5, axis=1))
    assert_allclose(volume, np.broadcast_to(plan.reconstruct(CLEAN[:, 0]), volume.shape), atol=1e-3)


def test_missing_and_weightless_rays_spoil_no_neighbour(plan):
    lost = np.zeros(STACK.shape, bool)
    lost[:, 7, 20], lost[3:9, 30], lost[:, 14] = True, True, True
    others = np.arange(ROWS) != 14
    with pytest.warns(UserWarning, match=f"{lost.sum()} of"):
        volume = fastkr.reconstruct(np.where(lost, np.nan, STACK), ANGLES, couple_rows=True)
    whole = rmse(plan.reconstruct(STACK)[others], TRUTH[others])
    assert rmse(volume[others], TRUTH[others]) < 1.04 * whole
    volume = plan.reconstruct(np.where(lost, 1e4, STACK), weights=~lost)
    assert rmse(volume[others], TRUTH[others]) < 1.04 * whole


def test_nonnegative_volume_is_coupled_across_its_batches(choice, plan):
    stack = STACK[:, :20]
    response = choice.kernel.coupling.response(*(np.pi * np.arange(n) / n for n in (WIDTH, 20)))
    filtered = idctn(dctn(stack, axes=(1, 2)) * response.T, axes=(1, 2))
    planar = fastkr.Plan(choice.geometry, choice.kernel.with_coupling(None), choice.nu)
    expected = fastkr.edges.NonnegativePlan(planar).reconstruct(filtered)
    assert_allclose(fastkr.edges.NonnegativePlan(plan).reconstruct(stack), expected, atol=5e-3)


def test_error_bars_match_the_scatter_and_the_error(plan):
    sigma, side = 0.05 * CLEAN.max(), 16
    draws = np.random.default_rng(0).normal(0, sigma, (16, *STACK.shape))
    scatter = np.array([plan.reconstruct(draw, size=side) for draw in draws])
    fit = plan.fit(STACK)
    sampling = fit.std(sigma, kind="sampling", size=side)
    for rows in ([0, -1], slice(8, -8)):
        assert rmse(sampling[rows], 0) == pytest.approx(rmse(scatter[:, rows], 0), rel=0.05)
    estimated = fit.std(kind="sampling", size=side)
    assert rmse(estimated, 0) == pytest.approx(rmse(sampling, 0), rel=0.1)
    assert rmse(fit.std(size=side), 0) == pytest.approx(rmse(fit.image(), TRUTH), rel=0.3)


def test_fan_scans_gain_as_much_as_parallel_ones(plan):
    fan = fastkr.FanBeam(2 * ANGLES, WIDTH, source_to_axis=150, source_to_detector=300)
    stack = noisy(np.stack([own.sinogram(fan) for own in ball_slices()], axis=1))
    coupled, plain = (fastkr.reconstruct(stack, fan, couple_rows=flag) for flag in (True, False))
    truth = TRUTH * coupled.sum() / TRUTH.sum()
    gain = rmse(plan.reconstruct(STACK), TRUTH) / rmse(fastkr.reconstruct(STACK, ANGLES), TRUTH)
    assert rmse(coupled, truth) < 1.03 * gain * rmse(plain, truth)


def test_a_given_kernel_is_kept_and_coupled():
    choice = fastkr.tune(STACK, BEAM, gamma=300.0, nu=0.05, couple_rows=True)
    assert (choice.kernel.gamma, choice.nu) == (300, 0.05)
    assert choice.vertical_width > 0.3


@pytest.mark.parametrize("rows", [1, 2, 3, 5])
def test_few_rows_lose_nothing(rows):
    stack, truth = STACK[:, 20 : 20 + rows], TRUTH[20 : 20 + rows]
    coupled, plain = (fastkr.reconstruct(stack, ANGLES, couple_rows=flag) for flag in (True, False))
    assert rmse(coupled, truth) <= 1.01 * rmse(plain, truth)


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_blank_stacks_are_left_alone(level):
    stack = np.full((len(ANGLES), 20, WIDTH), level)
    assert fastkr.tune(stack, BEAM, couple_rows=True).vertical_width == 0


def test_bad_requests_are_refused():
    with pytest.raises(TypeError, match="couple_rows"):
        fastkr.reconstruct(STACK, ANGLES, couple_rows="yes")
    with pytest.raises(ValueError, match="along must hold"):
        Coupling(np.ones((3, 2)), np.ones((2, 2)), 1, 1)
