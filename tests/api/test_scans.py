"""Untuned reconstruction of whole scans, against the truth and against FBP."""

import numpy as np
import pytest
from reference import HEAD, assert_same_to_rounding, noisy_scan, relative_error, rmse
from scipy.ndimage import gaussian_filter
from skimage import data, transform

import fastkr
from fastkr import phantoms

EVEN = phantoms.even_angles(60)
ELLIPSES = phantoms.random_ellipses(seed=3)


def best_blurred(image, truth):
    return min(rmse(gaussian_filter(image, blur), truth) for blur in (0, 0.5, 0.7, 1, 1.4, 2, 3, 4))


def photograph():
    line = np.arange(97) - 48
    truth = transform.resize(data.astronaut()[..., 1], (97, 97)) * (
        np.hypot(line, line[:, None]) < 45
    )
    return truth, transform.radon(truth, np.rad2deg(EVEN)).T


@pytest.mark.parametrize(
    ("share", "blur"), [(0, 0), (0.002, 0), (0.02, 0), (0.02, 0.7), (0.08, 0), (0.08, 1.0)]
)
@pytest.mark.parametrize("subject", ["head", "photograph"])
def test_untuned_image_beats_ramp_fbp_and_rivals_the_best_blur(subject, share, blur):
    truth, clean = (HEAD.image(97), HEAD.sinogram(EVEN, 97)) if subject == "head" else photograph()
    sinogram = phantoms.gaussian_noise(clean, share * clean.max(), blur, seed=0)
    error, baseline = rmse(fastkr.reconstruct(sinogram, EVEN), truth), fastkr.fbp(sinogram, EVEN)
    assert error < rmse(baseline, truth)
    assert error < 1.08 * best_blurred(baseline, truth)


@pytest.mark.parametrize("fixed", [{}, {"gamma": 300.0}, {"nu": 0.1}])
def test_choice_is_near_the_best_given_the_truth(fixed):
    sinogram, truth = noisy_scan(EVEN, 64, share=0.03, phantom=ELLIPSES), ELLIPSES.image(64)
    geometry = fastkr.ParallelBeam(EVEN, 64)
    choice = fastkr.tune(sinogram, geometry, **fixed)
    assert {"gamma": choice.kernel.gamma, "nu": choice.nu}.items() >= fixed.items()
    image = fastkr.Plan(geometry, choice.kernel, choice.nu).reconstruct(sinogram)
    assert_same_to_rounding(image, fastkr.reconstruct(sinogram, EVEN, **fixed))
    best = min(
        rmse(fastkr.Plan(geometry, fastkr.Gaussian(gamma), nu).reconstruct(sinogram), truth)
        for gamma in ([fixed["gamma"]] if "gamma" in fixed else 2.0 ** np.arange(6, 11))
        for nu in ([fixed["nu"]] if "nu" in fixed else 2.0 ** np.arange(-6, 1))
    )
    assert rmse(image, truth) < 1.1 * best


@pytest.mark.parametrize("blur", [0, 0.8])
@pytest.mark.parametrize(
    ("angles", "center"),
    [
        (EVEN, None),
        (EVEN, 60.3),
        (phantoms.random_angles(60, seed=0), None),
        (2 * phantoms.even_angles(120), 15.5),
    ],
)
def test_noise_is_estimated_in_the_datas_unit(angles, center, blur):
    sinogram = phantoms.gaussian_noise(ELLIPSES.sinogram(angles, 128, center), 1.5, blur, seed=0)
    choice = fastkr.tune(0.01 * sinogram, fastkr.ParallelBeam(angles, 128, center, pixel_size=7.0))
    assert choice.noise == pytest.approx(0.015, rel=0.15)
    assert choice.width == pytest.approx(64 / np.sqrt(2 * choice.kernel.gamma))


def test_empty_slice_is_smoothed_away_and_does_not_sway_a_stack():
    stack = np.random.default_rng(0).normal(0, 0.3, (60, 40, 64))
    geometry = fastkr.ParallelBeam(EVEN, 64)
    assert fastkr.reconstruct(stack[:, 0], EVEN).std() < 0.1 * fastkr.fbp(stack[:, 0], EVEN).std()
    stack[:, 31] += HEAD.sinogram(EVEN, 64)
    whole, alone = fastkr.tune(stack, geometry), fastkr.tune(stack[:, 31], geometry)
    assert whole.geometry == alone.geometry
    np.testing.assert_allclose(whole.kernel.terms, alone.kernel.terms, rtol=1e-5)
    assert (whole.nu, whole.noise) == pytest.approx((alone.nu, alone.noise), rel=1e-5)


@pytest.mark.parametrize(
    ("angles", "bound"),
    [(phantoms.golden_angles(50), 1.0), (np.deg2rad(np.linspace(-60, 60, 41)), 0.8)],
)
@pytest.mark.parametrize("phantom", [HEAD, ELLIPSES])
def test_uneven_views_beat_the_best_blurred_fbp(phantom, angles, bound):
    sinogram, truth = noisy_scan(angles, 96, phantom=phantom), phantom.image(96)
    error = rmse(fastkr.reconstruct(sinogram, angles, solver="iterative"), truth)
    assert error < bound * best_blurred(fastkr.fbp(sinogram, angles), truth)


@pytest.mark.parametrize("center", [None, 62.2])
def test_dead_columns_and_dropped_frames_cost_little(center):
    angles, truth = phantoms.even_angles(180), HEAD.image(128)
    sinogram = noisy_scan(angles, 128, center)
    weights = np.ones_like(sinogram)
    weights[:, [30, 57, 90]] = weights[[10, 70, 71, 150]] = 0
    damaged = fastkr.reconstruct(sinogram * weights, angles, center=center, weights=weights)
    assert rmse(damaged, truth) < 1.15 * rmse(
        fastkr.reconstruct(sinogram, angles, center=center), truth
    )


@pytest.mark.parametrize("dead", [[30, 57, 90], range(25, 105, 8)], ids=["three", "ten"])
def test_dead_columns_do_not_lower_the_noise_that_is_found(dead):
    beam = fastkr.ParallelBeam(phantoms.even_angles(180), 128)
    sinogram, weights = noisy_scan(beam.angles, 128), np.ones((1, 128))
    weights[:, dead] = 0
    whole = fastkr.tune(sinogram, beam).noise
    assert fastkr.tune(sinogram, beam, weights=weights).noise == pytest.approx(whole, rel=0.05)


def test_poisson_weights_help_behind_a_dense_object():
    clean, truth = 0.13 * ELLIPSES.sinogram(EVEN, 96), 0.13 * ELLIPSES.image(96)
    sinogram, weights = phantoms.poisson_noise(clean, 3000, seed=0)
    weighted = fastkr.reconstruct(sinogram, EVEN, weights=weights)
    assert rmse(weighted, truth) < rmse(fastkr.reconstruct(sinogram, EVEN), truth)
    assert (
        relative_error(fastkr.reconstruct(sinogram, EVEN, weights=3000 * weights), weighted) < 1e-3
    )


@pytest.mark.parametrize("kept", [slice(0, 58), slice(41, 96)])
@pytest.mark.parametrize(
    "angles",
    [
        2 * phantoms.even_angles(160),
        np.linspace(0, 2 * np.pi, 162),
        2 * phantoms.golden_angles(100),
    ],
    ids=["even", "end view", "golden"],
)
def test_half_acquisition_is_nearly_as_good_as_a_whole_scan(angles, kept):
    whole, truth = noisy_scan(angles, 96, 47.3), HEAD.image(96)
    half, center = whole[:, kept], 47.3 - kept.start
    assert fastkr.ParallelBeam(angles, half.shape[1], center).field_size in (96, 97)
    # A whole scan with as many rays is a half turn.
    some = angles % (2 * np.pi) < np.pi
    expected = rmse(fastkr.reconstruct(whole[some], angles[some], center=47.3), truth)
    assert rmse(fastkr.reconstruct(half, angles, center=center, size=96), truth) < 1.15 * expected
    assert rmse(fastkr.fbp(half, angles, center=center, size=96), truth) < 2 * expected


@pytest.mark.parametrize(
    ("phantom", "whole", "center"),
    [
        (HEAD, 90, None),
        (HEAD, 128, None),
        (HEAD, 180, None),
        (ELLIPSES, 110, None),
        (ELLIPSES, 150, 30.3),
    ],
)
@pytest.mark.parametrize("angles", [EVEN, phantoms.golden_angles(40)], ids=["even", "golden"])
def test_truncated_object_beats_edge_padded_fbp(phantom, whole, center, angles):
    own, axis = slice(whole // 2 - 32, whole // 2 + 32), 31.5 if center is None else center
    sinogram, truth = (
        noisy_scan(angles, whole, axis + own.start, phantom=phantom)[:, own],
        phantom.image(whole)[own, own],
    )
    inner = slice(2, -2)
    padded = fastkr.fbp(
        np.pad(sinogram, ((0, 0), (32, 32)), "edge"), angles, center=axis + 32, size=64
    )
    image = fastkr.reconstruct(sinogram, angles, center=center)
    assert rmse(image[inner, inner], truth[inner, inner]) < rmse(
        padded[inner, inner], truth[inner, inner]
    )


def test_tuned_kernel_brings_its_larger_ball_to_a_plan():
    sinogram, geometry = noisy_scan(EVEN, 96)[:, 24:72], fastkr.ParallelBeam(EVEN, 48)
    choice = fastkr.tune(sinogram, geometry)
    image = fastkr.Plan(geometry, choice.kernel, choice.nu).reconstruct(sinogram)
    assert_same_to_rounding(image, fastkr.reconstruct(sinogram, EVEN))
    given = fastkr.ParallelBeam(EVEN, 48, support=1.0)
    assert fastkr.Plan(given, choice.kernel, choice.nu).geometry is given


@pytest.mark.parametrize("share", [0, 0.08])
@pytest.mark.parametrize("width", [32, 128, 512])
def test_object_that_just_fills_the_field_is_not_taken_for_truncated(width, share):
    sinogram = noisy_scan(EVEN, width, share=share, phantom=phantoms.Phantom([[1, 1, 1, 0, 0, 0]]))
    geometry = fastkr.ParallelBeam(EVEN, width)
    assert fastkr.tune(sinogram, geometry).kernel.object_radius is None


def test_drifting_beam_is_not_taken_for_truncation():
    sinogram, geometry = noisy_scan(EVEN, 96), fastkr.ParallelBeam(EVEN, 96)
    sinogram += np.linspace(-0.08, 0.08, 60)[:, None] * sinogram.max()
    assert fastkr.tune(sinogram, geometry).kernel.object_radius is None


def test_centre_can_be_found():
    sinogram = noisy_scan(EVEN, 96, 45.3)
    assert (
        relative_error(
            fastkr.reconstruct(sinogram, EVEN, center="auto"),
            fastkr.reconstruct(sinogram, EVEN, center=45.3),
        )
        < 0.1
    )


@pytest.mark.parametrize("name", ["ramp", "shepp-logan", "cosine", "hamming", "hann"])
def test_fbp_matches_scikit_image(name):
    sinogram, inner = noisy_scan(EVEN, 97, share=0.03), slice(2, -2)
    expected = transform.iradon(sinogram.T, np.rad2deg(EVEN), filter_name=name)
    assert (
        rmse(fastkr.fbp(sinogram, EVEN, name)[inner, inner], expected[inner, inner])
        < 0.06 * expected.std()
    )
    # What is left is the aliasing of linear interpolation, which a smooth scan does not have.
    sinogram = gaussian_filter(HEAD.sinogram(EVEN, 97), (0, 2))
    expected = transform.iradon(sinogram.T, np.rad2deg(EVEN), filter_name=name)
    assert (
        rmse(fastkr.fbp(sinogram, EVEN, name)[inner, inner], expected[inner, inner])
        < 0.01 * expected.std()
    )


def test_fbp_weights_views_by_the_angle_they_stand_for():
    angles = np.concatenate([phantoms.even_angles(90), np.linspace(0.2, 0.5, 60)])
    even = fastkr.fbp(HEAD.sinogram(angles[:90], 64), angles[:90])
    assert relative_error(fastkr.fbp(HEAD.sinogram(angles, 64), angles), even) < 0.02
    with pytest.raises(ValueError, match="filter"):
        fastkr.fbp(np.ones((150, 64)), angles, "hanning")


def test_phantom_sinogram_is_the_projection_of_its_image():
    for phantom in (HEAD, ELLIPSES):
        projected = transform.radon(phantom.image(201), np.rad2deg(EVEN[::6])).T
        assert relative_error(projected, phantom.sinogram(EVEN[::6], 201)) < 0.02
    assert np.mean(np.abs(HEAD.image(400, 1) - data.shepp_logan_phantom()) > 0.02) < 0.015


def test_angle_grids_and_noise_have_their_stated_statistics():
    assert np.allclose(phantoms.random_angles(9, 1.0, seed=0), np.arange(9) * np.pi / 9)
    assert np.allclose(
        phantoms.random_angles(9, 0.5, 0),
        (phantoms.random_angles(9, 0, 0) + phantoms.even_angles(9)) / 2,
    )
    noise = phantoms.gaussian_noise(np.zeros((400, 200)), 2.0, blur=1.0, seed=0)
    assert noise.std() == pytest.approx(2, rel=0.02)
    assert np.mean(noise[:, 1:] * noise[:, :-1]) / 4 == pytest.approx(np.exp(-0.25), abs=0.03)
    measured, weights = phantoms.poisson_noise(np.full(50_000, 2.0), 1e4, seed=0)
    assert measured.mean() == pytest.approx(2, abs=2e-3)
    assert measured.var() * 1e4 * weights.mean() == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("angles", [EVEN, 1.5 * phantoms.even_angles(90)], ids=["180°", "270°"])
def test_cut_short_side_does_not_cost_the_long_one(angles):
    sinogram, truth = noisy_scan(angles, 96, phantom=ELLIPSES)[:, 22:], ELLIPSES.image(96)
    image = fastkr.reconstruct(sinogram, angles, center=25.5, size=96)
    baseline = fastkr.fbp(np.pad(sinogram, ((0, 0), (22, 0)), "edge"), angles)
    assert rmse(image, truth) < rmse(baseline, truth)


def test_mild_half_acquisition_shows_its_whole_field():
    angles, truth = 2 * phantoms.even_angles(120), HEAD.image(96)
    sinogram = noisy_scan(angles, 96)[:, 12:]
    assert fastkr.ParallelBeam(angles, 84, 35.5).field_size == 96
    whole = rmse(fastkr.fbp(noisy_scan(angles, 96), angles), truth)
    for method in (fastkr.fbp, fastkr.reconstruct):
        assert rmse(method(sinogram, angles, center=35.5, size=96), truth) < 1.15 * whole


@pytest.mark.parametrize("lost", ["one end", "most rays"])
def test_tuning_is_not_misled_by_many_missing_rays(lost):
    angles, truth = 2 * phantoms.even_angles(80), HEAD.image(64)
    sinogram, weights = noisy_scan(angles, 64), np.random.default_rng(0).random((80, 64)) > 0.6
    if lost == "one end":
        weights = np.broadcast_to(np.arange(64) >= 14, weights.shape)
    fixed = min(
        rmse(
            fastkr.reconstruct(sinogram, angles, weights=weights, support=1.0, gamma=900, nu=nu),
            truth,
        )
        for nu in (0.003, 0.01, 0.03)
    )
    assert rmse(fastkr.reconstruct(sinogram, angles, weights=weights), truth) < 1.1 * fixed


def test_rays_of_weight_zero_sway_neither_the_centre_nor_the_choice():
    stack = np.random.default_rng(0).normal(0, 0.2, (60, 12, 64))
    stack[:, 3] += HEAD.sinogram(EVEN, 64, 30.3)
    weights = np.arange(64)[None] != 40
    images = [
        fastkr.reconstruct(np.where(weights, stack, value), EVEN, center="auto", weights=weights)[3]
        for value in (0, 65535)
    ]
    assert_same_to_rounding(*images)
    assert rmse(images[0], HEAD.image(64)) < 0.07
