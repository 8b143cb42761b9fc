"""With few views the ball is fitted to the object, and nothing real may be left outside it."""

import numpy as np
import pytest
from reference import HEAD, noisy_scan, relative_error, rmse

import fastkr
from fastkr import phantoms
from fastkr.tuning.extent import fitted_to_object
from fastkr.tuning.survey import Survey

ANGLES, WIDTH = phantoms.even_angles(30), 96
SMALL = phantoms.Phantom(HEAD.ellipses * [1, 0.5, 0.5, 0.5, 0.5, 1])


def radius_for(stack, angles=ANGLES, center=None):
    """In half detector widths."""
    geometry = fastkr.ParallelBeam(angles, WIDTH, center)
    return (
        fitted_to_object(Survey.of_stack(np.array(stack), None), geometry).layout(()).field_radius
    )


@pytest.mark.parametrize(
    ("angles", "center"),
    [
        (ANGLES, None),
        (ANGLES, 41.3),
        (phantoms.golden_angles(30), 50.0),
        (2 * phantoms.even_angles(61), 40.2),
        (2 * phantoms.even_angles(60), 12.4),
        (2 * phantoms.even_angles(60), 80.7),
    ],
)
def test_fitted_ball_gives_a_much_better_image(angles, center):
    sinogram, truth = noisy_scan(angles, WIDTH, center, phantom=SMALL), SMALL.image(WIDTH)
    geometry = fastkr.ParallelBeam(angles, WIDTH, center)
    choice = fastkr.tune(sinogram, geometry)
    whole = fastkr.Plan(geometry, choice.kernel, choice.nu).reconstruct(sinogram)
    image = fastkr.reconstruct(sinogram, angles, center=center)
    assert rmse(image, truth) < 0.8 * rmse(whole, truth)
    assert image.sum() == pytest.approx(truth.sum(), rel=0.02)


@pytest.mark.parametrize("share", [0, 0.01])
@pytest.mark.parametrize(
    "other",
    [
        [1.0, 0.02, 0.02, 0.5, -0.55, 0],
        [0.02, 0.2, 0.2, -0.55, 0, 0],
        [0.003, 0.75, 0.75, 0, 0, 0],
        [0.01, 3.0, 3.0, 0, 0, 0],
    ],
    ids=["speck", "faint blob", "faint holder", "faint and wider than the field"],
)
def test_whatever_one_slice_shows_stays_in_the_ball(other, share):
    crowded = phantoms.Phantom([*SMALL.ellipses, other])
    stack = [noisy_scan(ANGLES, WIDTH, None, share, 0, SMALL, seed) for seed in range(20)]
    assert 0.46 < radius_for(stack) < 0.6
    stack[13] = noisy_scan(ANGLES, WIDTH, None, share, 0, crowded)
    assert radius_for(stack) >= min(np.hypot(*other[3:5]) + other[1], 1)


def test_ball_holds_what_a_wedge_sees_only_end_on():
    angles, rod = np.deg2rad(np.linspace(-45, 45, 31)), phantoms.Phantom([[1, 0.05, 0.5, 0, 0, 0]])
    assert 0.5 < radius_for([noisy_scan(angles, WIDTH, phantom=rod)], angles) < 0.7


def test_ball_is_left_whole_without_proof_of_air():
    sinogram = noisy_scan(ANGLES, WIDTH, phantom=SMALL)
    unseen = np.where(np.arange(WIDTH) < 10, np.nan, sinogram)
    places = np.random.default_rng(0).uniform(-1.2, 1.2, (40, 2))
    blobs = phantoms.Phantom([[0.05 * (-1) ** i, 0.2, 0.2, *xy, 0] for i, xy in enumerate(places)])
    averages_to_zero = sinogram + blobs.sinogram(ANGLES, WIDTH)
    noise = np.random.default_rng(0).normal(size=sinogram.shape)
    for data in (unseen, averages_to_zero, noise, 0 * noise):
        assert radius_for([data]) == pytest.approx(1)


def test_missing_rays_count_inside_and_outside_the_ball():
    sinogram = noisy_scan(ANGLES, WIDTH, phantom=SMALL)
    expected = fastkr.reconstruct(sinogram, ANGLES, nonnegative=True)
    sinogram[3, [2, 50]] = np.nan
    with pytest.warns(UserWarning, match="2 of 2880 rays"):
        image = fastkr.reconstruct(sinogram, ANGLES, nonnegative=True)
    assert relative_error(image, expected) < 0.03
    assert not image[:15].any()


def test_a_speck_in_one_of_many_rows_and_views_stays_in_the_ball():
    angles, width = phantoms.even_angles(100), 160
    crowded = phantoms.Phantom([*SMALL.ellipses, [1.0, 0.02, 0.02, 0.5, -0.55, 0]])
    stack = np.array([noisy_scan(angles, width, phantom=SMALL, seed=seed) for seed in range(40)])

    def radius():
        fitted = fitted_to_object(Survey.of_stack(stack, None), fastkr.ParallelBeam(angles, width))
        return fitted.layout(()).field_radius

    assert 0.46 < radius() < 0.6
    stack[14] = noisy_scan(angles, width, phantom=crowded)
    assert radius() >= np.hypot(0.5, 0.55) + 0.02
