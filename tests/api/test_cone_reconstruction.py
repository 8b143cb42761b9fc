"""Cone-beam scans through `fastkr.reconstruct`, against the true object and against FDK."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import fastkr
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.solids import Solid, solid
from fastkr.operators.fdk import fdk

pytest.importorskip("numba")

SIDE, DISTANCE = 48, 110.0
TURN = 2 * np.pi * np.arange(90) / 90
CONE = ConeBeam(
    TURN,
    (SIDE, SIDE),
    source_to_axis=DISTANCE / 20,
    source_to_detector=DISTANCE / 10,
    pixel_size=0.1,
)
_LINE = np.arange(SIDE) - (SIDE - 1) / 2
_RADII = np.hypot(_LINE, _LINE[:, None])
SEEN = (np.abs(_LINE)[:, None, None] * DISTANCE / (DISTANCE - _RADII) < 23) & (_RADII < 22)


@cache
def case(kind):
    return solid(kind).scan(CONE, 2), solid(kind).volume(CONE)


def error(volume, kind):
    return np.sqrt(np.mean((volume - case(kind)[1])[SEEN] ** 2))


def best_fdk(stack, kind):
    volume = fdk(stack, CONE, CONE.grid(stack.shape[1], SIDE))
    return min(error(gaussian_filter(volume, width), kind) for width in (0, 0.4, 0.5, 0.6, 0.8))


def noisy(stack):
    return stack + 0.02 * stack.max() * np.random.default_rng(0).normal(size=stack.shape)


@pytest.mark.parametrize(("kind", "share"), [("rod", 1.0), ("body", 0.9), ("discs", 0.7)])
def test_error_is_under_that_of_fdk(kind, share):
    stack = case(kind)[0]
    volume = fastkr.reconstruct(stack, CONE)
    assert volume.shape == (SIDE, SIDE, SIDE) and volume.dtype == np.float32
    assert error(volume, kind) < share * best_fdk(stack, kind)


def test_coupled_rows_remove_more_noise_than_the_best_blur():
    stack = noisy(case("body")[0])
    volume = fastkr.reconstruct(stack, CONE, couple_rows=True)
    assert error(volume, "body") < 0.95 * best_fdk(stack, "body")


@pytest.mark.parametrize(
    ("changes", "share"),
    [({"angles": TURN[:52]}, 1.15), ({"detector_shape": (SIDE, 31), "center": 6.5}, 1.2)],
)
def test_short_scan_and_offset_detector_are_nearly_as_good_as_a_whole_turn(changes, share):
    cone = CONE.changed(**changes)
    stack = solid("rod").line_integrals(cone.vectors, SIDE / 2, 2) * cone.image_pixel_size
    volume = fastkr.reconstruct(stack, cone, size=SIDE)
    assert error(volume, "rod") < share * best_fdk(case("rod")[0], "rod")


@pytest.mark.parametrize("width", [1, 1.8])
def test_body_that_leaves_the_field_has_no_bands(width):
    """Its own mean over a slice is the same at each height, so the image's must change slowly."""
    body = Solid([[1, 0.8 * width, 0.75 * width, 1.3, 0, 0, 0, 0]])
    means = fastkr.reconstruct(body.scan(CONE, 2), CONE)[1:-1, _RADII < 9].mean(axis=1)
    assert np.abs(means - gaussian_filter(means, 2, mode="nearest")).max() < 0.02


def test_bounds_and_mask_hold_in_the_slices():
    mask = _RADII < 21
    volume = fastkr.reconstruct(case("discs")[0], CONE, nonnegative=True, upper_bound=1, mask=mask)
    assert (volume.min(), volume.max()) == (0, 1) and not volume[:, ~mask].any()
    assert error(volume, "discs") < 0.7 * best_fdk(case("discs")[0], "discs")


def test_rays_that_are_nan_or_have_no_weight_are_missing_alike():
    stack, lost = case("body")[0], np.random.default_rng(0).random((90, SIDE, SIDE)) < 0.01
    lost[20:35] = True
    with pytest.warns(UserWarning, match=f"{lost.sum()} of {lost.size} rays"):
        volume = fastkr.reconstruct(np.where(lost, np.nan, stack), CONE)
    weighted = fastkr.reconstruct(np.where(lost, 1e9, stack), CONE, weights=1.0 - lost)
    np.testing.assert_allclose(weighted, volume, atol=1e-4)
    assert error(volume, "body") < 1.15 * best_fdk(stack, "body")
    with pytest.raises(ValueError, match="weights must be 0 or 1"):
        fastkr.reconstruct(stack, CONE, weights=1.0 + lost)


def test_used_geometry_is_small_to_send_and_gives_the_same_volume_in_float64():
    stack = case("body")[0]
    volume, sent = fastkr.reconstruct(stack, CONE, threads=1), pickle.dumps(CONE)
    assert len(sent) < 20_000
    again = fastkr.reconstruct(stack, pickle.loads(sent), dtype="float64", threads=3)
    assert again.dtype == np.float64 and np.abs(again - volume).max() < 2e-3
