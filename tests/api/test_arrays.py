"""The conventions, and the arrays and arguments that users bring."""

import numpy as np
import pytest
from reference import (
    HEAD,
    ITERATED,
    ROUNDED,
    assert_same_to_rounding,
    disc,
    noisy_scan,
    relative_error,
    rmse,
)

import fastkr
from fastkr import phantoms

ANGLES = phantoms.even_angles(24)
COUNTS = np.rint(10 * noisy_scan(ANGLES, 32)).clip(0)
FIXED = {"gamma": 120.0, "nu": 0.05}
METHODS = pytest.mark.parametrize("method", [fastkr.reconstruct, fastkr.fbp])


def centroid(image):
    line = np.arange(len(image)) - (len(image) - 1) / 2
    core = image.astype(np.float64) ** 2
    return core.sum(axis=0) @ line / core.sum(), -core.sum(axis=1) @ line / core.sum()


@METHODS
@pytest.mark.parametrize(
    ("width", "center", "size", "turns"),
    [
        (31, None, None, 1),
        (32, None, None, 1),
        (33, None, 40, 1),
        (37, 20.3, None, 1),
        (64, 28.75, 51, 1),
        (63, 25.4, None, 2),
        (310, 150.2, None, 1),
    ],
)
def test_a_blob_comes_back_in_its_place_with_its_mass(method, width, center, size, turns):
    angles, x, y = turns * phantoms.even_angles(2 * width), 4.3, -2.6
    axis = (width - 1) / 2 if center is None else center
    distance = np.arange(width) - axis - x * np.cos(angles)[:, None] - y * np.sin(angles)[:, None]
    sinogram = 0.25 * np.sqrt(2 * np.pi) * 2 * np.exp(-(distance**2) / 8)
    image = method(sinogram, angles, center=center, size=size, pixel_size=0.25)
    assert image.shape == (size or width,) * 2
    assert centroid(image) == pytest.approx((x, y), abs=0.02)
    assert image.sum() == pytest.approx(8 * np.pi, rel=0.02)


@METHODS
def test_a_disc_of_one_comes_back_as_one_and_corners_are_zero(method):
    angles = phantoms.even_angles(90)
    image = method(phantoms.Phantom([[1, 0.7, 0.7, 0, 0, 0]]).sinogram(angles, 64), angles)
    assert image.dtype == np.float32
    assert image[24:40, 24:40] == pytest.approx(1, abs=0.02)
    assert not image[~disc(64)].any()


def test_turning_the_scanner_turns_the_image():
    image = fastkr.reconstruct(COUNTS, ANGLES, **FIXED)
    assert (
        relative_error(fastkr.reconstruct(COUNTS, ANGLES + np.pi / 2, **FIXED), np.rot90(image))
        < 1e-4
    )


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def mapped(array, folder):
    np.save(folder / "sinogram.npy", array)
    return np.load(folder / "sinogram.npy", mmap_mode="r")


@METHODS
def test_every_kind_of_array_gives_the_same_image_and_is_left_alone(method, tmp_path):
    expected = method(COUNTS, ANGLES)
    kinds = [
        COUNTS.astype(t) for t in (np.uint8, np.int64, np.float16, ">f4", ">u2", np.longdouble)
    ]
    kinds += [
        COUNTS.tolist(),
        np.asfortranarray(COUNTS),
        np.repeat(COUNTS, 2, axis=1)[:, ::2],
        read_only(COUNTS),
    ]
    kinds += [mapped(COUNTS, tmp_path), np.ma.array(COUNTS), COUNTS.astype(np.float32)]
    for kind in kinds:
        assert relative_error(method(kind, ANGLES.tolist()), expected) < 1e-4
        assert np.array_equal(kind, COUNTS)


@METHODS
@pytest.mark.parametrize(
    "shape", [(1, 16), (1, 1, 16), (5, 1, 16), (2, 3), (4, 1), (3, 2, 2), (3, 5)]
)
def test_tiny_scans_work(method, shape):
    image = method(np.random.default_rng(0).random(shape) + 1, phantoms.even_angles(shape[0]))
    assert image.shape == (*shape[1:-1], shape[-1], shape[-1])
    assert np.isfinite(image).all()
    assert image.sum() > 0


@METHODS
def test_swapped_axes_and_wrong_counts_are_named(method):
    with pytest.raises(ValueError, match="swapped"):
        method(COUNTS.T, ANGLES)
    with pytest.raises(ValueError, match=r"24 views but there are 23 angles$"):
        method(COUNTS, ANGLES[:-1])
    with pytest.raises(ValueError, match=r"angles must be finite.*index 7"):
        method(COUNTS, np.where(np.arange(24) == 7, np.nan, ANGLES))


@pytest.mark.parametrize(
    ("angles", "named"),
    [
        (np.arange(180.0), "degrees"),
        (np.linspace(0, 360, 3001), "degrees"),
        (np.arange(-60.0, 61, 3), "degrees"),
        (np.arange(-10.0, 11, 1), "degrees"),
        (np.linspace(-30, 30, 241), "degrees"),
        (np.linspace(0, 180, 181, endpoint=False), "degrees"),
        (np.deg2rad(phantoms.even_angles(6)), "twice"),
        (np.deg2rad(4 * phantoms.even_angles(90)), "twice"),
        (np.rad2deg(phantoms.golden_angles(50)), "degrees"),
        (np.deg2rad(phantoms.even_angles(180)), "twice"),
        (np.deg2rad(2 * phantoms.even_angles(20)), "twice"),
    ],
)
def test_wrong_unit_of_angle_is_named(angles, named):
    with pytest.warns(UserWarning, match=named):
        fastkr.ParallelBeam(angles, 16)


@pytest.mark.parametrize(
    "angles",
    [
        1000 + ANGLES,
        np.linspace(0, 10 * np.pi, 50),
        np.linspace(0, 26 * np.pi, 400),
        np.arange(640) * (2 * np.pi / 40 * (1 + 1 / 640)),
        np.arange(200) * np.deg2rad(23.63),
        np.arange(6000) * np.pi / 100,
        np.arange(300) * np.pi * (5**0.5 - 1) / 2,
        np.arange(300) * np.deg2rad(137.5),
        np.linspace(-0.3, 0.3, 20),
    ],
)
def test_large_or_long_runs_of_radians_raise_no_warning(angles):
    assert fastkr.ParallelBeam(angles, 16).shape == (len(angles), 16)


@pytest.mark.parametrize(
    "angles",
    [
        np.linspace(0, np.pi, 49),
        np.linspace(0, 2 * np.pi, 97),
        -phantoms.even_angles(48),
        np.arange(288) * np.pi / 48,
        np.repeat(phantoms.even_angles(48), 2),
    ],
)
@METHODS
def test_repeated_and_reordered_views_give_the_right_image(method, angles):
    plain = phantoms.even_angles(48)
    expected = rmse(method(HEAD.sinogram(plain, 48), plain), HEAD.image(48))
    assert rmse(method(HEAD.sinogram(angles, 48), angles), HEAD.image(48)) < 1.1 * expected


@METHODS
@pytest.mark.parametrize("center", [None, 15.2])
def test_bad_rays_count_as_missing(method, center):
    broken = COUNTS.copy()
    broken[3, 10], broken[7, 20], broken[9] = np.inf, -np.inf, np.nan
    images = []
    masked = np.ma.array(np.nan_to_num(broken, nan=9e9), mask=~np.isfinite(broken))
    for given in (broken, masked, list(masked)):
        with pytest.warns(UserWarning, match="34 of 768 rays") as caught:
            images.append(method(given, ANGLES, center=center))
        assert [warning.filename for warning in caught] == [__file__]
    for image in images[1:]:
        assert_same_to_rounding(image, images[0])
    assert relative_error(images[0], method(COUNTS, ANGLES, center=center)) < 0.12
    if method is fastkr.reconstruct:
        assert (
            relative_error(
                images[0], method(COUNTS, ANGLES, center=center, weights=np.isfinite(broken))
            )
            < 1e-4
        )


@METHODS
def test_a_slice_with_no_rays_is_zero(method):
    with pytest.warns(UserWarning, match="768 of 1536"):
        images = method(np.stack([COUNTS, np.nan * COUNTS], axis=1), ANGLES)
    assert not images[1].any()
    assert relative_error(images[0], method(COUNTS, ANGLES)) < 1e-4


@METHODS
@pytest.mark.parametrize("angles", [ANGLES, phantoms.golden_angles(24)], ids=["even", "golden"])
def test_zeros_constants_and_extreme_scales(method, angles):
    assert not method(0 * COUNTS, angles).any()
    assert np.isfinite(method(np.full_like(COUNTS, 3), angles)).all()
    sinogram = noisy_scan(angles, 32).astype(np.float32)
    expected = method(sinogram, angles)
    for scale in (1e-12, 1e12, -1e30):
        assert (
            relative_error(
                method(sinogram * np.float32(scale), angles) / np.float64(scale), expected
            )
            < 1e-4
        )
    assert relative_error(method(sinogram, angles, pixel_size=1e-9) * 1e-9, expected) < 1e-4


@pytest.mark.parametrize("solver", ["circulant", "dense", "iterative"])
def test_threads_and_stacking_do_not_change_a_slice(solver):
    angles = ANGLES if solver == "circulant" else phantoms.golden_angles(24)
    stack = np.stack([noisy_scan(angles, 32, seed=seed) * (seed + 1) for seed in range(7)], axis=1)
    weights = np.ones_like(stack)
    weights[:, 2, 9] = weights[5:15, 4] = 0
    alone = [
        fastkr.reconstruct(
            stack[:, i], angles, weights=weights[:, i], solver=solver, threads=1, **FIXED
        )
        for i in range(7)
    ]
    for threads in (1, 2, 5):
        images = fastkr.reconstruct(
            stack, angles, weights=weights, solver=solver, threads=threads, **FIXED
        )
        errors = np.array(list(map(relative_error, images, alone)))
        iterated = (solver == "iterative") | (weights != 1).any(axis=(0, 2))
        assert (errors < np.where(iterated, ITERATED, ROUNDED)).all(), errors


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("gamma", 0, ValueError),
        ("gamma", np.nan, ValueError),
        ("gamma", "wide", TypeError),
        ("nu", -1e-9, ValueError),
        ("center", 32.0, ValueError),
        ("center", -1, ValueError),
        ("center", "middle", ValueError),
        ("pixel_size", 0, ValueError),
        ("support", -1, ValueError),
        ("size", 0, ValueError),
        ("size", 2.5, TypeError),
        ("solver", "fast", ValueError),
        ("dtype", "int16", ValueError),
        ("threads", 0, ValueError),
        ("threads", True, TypeError),
        ("weights", -COUNTS, ValueError),
        ("weights", np.nan * COUNTS, ValueError),
        ("weights", 0 * COUNTS, ValueError),
        ("weights", COUNTS.T, ValueError),
        ("weights", np.ones(32), ValueError),
        ("filter", "hann", TypeError),
    ],
)
def test_bad_argument_is_named(name, value, error):
    with pytest.raises(error, match=name):
        fastkr.reconstruct(COUNTS, ANGLES, **{name: value})


@pytest.mark.parametrize(
    "sinogram", [COUNTS[0], COUNTS[:, :0], COUNTS + 0j, [[1, 2], [3]], "scan.h5", None]
)
def test_what_is_no_sinogram_is_refused(sinogram):
    with pytest.raises((ValueError, TypeError), match="sinogram"):
        fastkr.reconstruct(sinogram, ANGLES)


def test_out_is_written_in_place_or_refused():
    plan = fastkr.Plan(fastkr.ParallelBeam(ANGLES, 32), fastkr.Gaussian(120), 0.05)
    expected = plan.reconstruct(COUNTS)
    for out in (
        np.full((32, 32), np.nan, np.float32),
        np.full((32, 64), np.nan, np.float32)[:, ::2],
    ):
        assert plan.reconstruct(COUNTS, out=out) is out
        assert_same_to_rounding(out, expected)
    shared = np.zeros((32, 32), np.float32)
    for bad in (
        np.zeros((32, 32)),
        np.zeros((1, 32, 32), np.float32),
        read_only(shared),
        shared.tolist(),
        shared,
    ):
        with pytest.raises((ValueError, TypeError), match="out"):
            plan.reconstruct(shared[:24], out=bad)
    with pytest.raises(ValueError, match="31 detector columns"):
        plan.reconstruct(COUNTS[:, 1:])


def test_geometry_keeps_its_own_angles():
    angles = ANGLES.copy()
    geometry = fastkr.ParallelBeam(angles, 8)
    angles[0] = 9
    assert np.array_equal(geometry.angles, ANGLES)


HUGE = fastkr.ParallelBeam(phantoms.golden_angles(3000), 400_000)


@pytest.mark.parametrize(
    "job",
    [
        lambda: fastkr.gram(
            fastkr.ParallelBeam(phantoms.even_angles(1500), 2048), fastkr.Gaussian(1e5)
        ),
        lambda: fastkr.Plan(
            fastkr.ParallelBeam(phantoms.even_angles(1500), 2048), fastkr.Gaussian(1e5), 1, "dense"
        ),
        lambda: fastkr.Plan(HUGE, fastkr.Gaussian(1e10), 1),
        lambda: fastkr.reconstruct(COUNTS, ANGLES, size=10**6),
        lambda: fastkr.fbp(COUNTS, ANGLES, size=10**6),
        lambda: fastkr.reconstruct(np.broadcast_to(np.float32(1), (24, 10**9, 32)), ANGLES),
        lambda: fastkr.reconstruct(
            np.broadcast_to(np.float32(1), (10**6, 60_000)), phantoms.golden_angles(10**6), size=8
        ),
    ],
)
def test_job_too_large_gives_the_need_the_limit_and_a_way_out(job):
    with pytest.raises(
        MemoryError, match=r"needs [\d,.]+ GB of memory and [\d,.]+ GB is free: \w+"
    ):
        job()
