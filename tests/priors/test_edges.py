"""The edge prior and nonnegative images, as users meet them."""

import pickle
import shlex
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from reference import (
    BACKENDS,
    ITERATED,
    assert_same_to_rounding,
    disc,
    kernel_of_width,
    noisy_scan,
    relative_error,
    rmse,
)
from scan_support import SmallScan, read_volume, real_file
from scipy.ndimage import center_of_mass

import fastkr
from fastkr import edges, phantoms
from fastkr.cli import main

WIDTH, ANGLES = 48, phantoms.even_angles(24)
OBJECT = phantoms.random_ellipses(seed=5)
TRUTH = OBJECT.image(WIDTH)
SINOGRAM = noisy_scan(ANGLES, WIDTH, phantom=OBJECT)
SINOGRAM.flags.writeable = False
GEOMETRY = fastkr.ParallelBeam(ANGLES, WIDTH)
KINDS = pytest.mark.parametrize("kind", [{"prior": "edges"}, {"nonnegative": True}], ids=str)


def sharp(sinogram=SINOGRAM, angles=ANGLES, **keywords):
    return fastkr.reconstruct(sinogram, angles, prior="edges", **keywords)


@pytest.fixture(scope="module", params=["edges", "nonnegative"])
def plan(request):
    if request.param == "edges":
        return edges.EdgePlan(edges.tune(SINOGRAM, GEOMETRY))
    return edges.NonnegativePlan(fastkr.Plan(GEOMETRY, kernel_of_width(1.2, WIDTH), 0.01))


@pytest.mark.parametrize(
    ("angles", "center", "keywords"),
    [
        (ANGLES, None, {}),
        (ANGLES, 25.3, {"dtype": "float64"}),
        (ANGLES, 23.2, {"support": 1.0}),
        (np.deg2rad(np.linspace(-65, 65, 20)), None, {"solver": "dense"}),
        (phantoms.golden_angles(20), None, {"solver": "iterative"}),
    ],
    ids=["even", "off centre", "given ball", "wedge", "golden"],
)
def test_each_prior_improves_on_the_linear_estimate(angles, center, keywords):
    sinogram = noisy_scan(angles, WIDTH, center, phantom=OBJECT)

    def image(**kind):
        return fastkr.reconstruct(sinogram, angles, center=center, **keywords, **kind)

    linear, lifted, both = image(), image(nonnegative=True), image(prior="edges", nonnegative=True)
    assert linear.min() < 0 == lifted.min() == both.min()
    assert lifted.dtype == both.dtype == linear.dtype
    assert rmse(lifted, TRUTH) < rmse(np.maximum(linear, 0), TRUTH)
    assert max(rmse(image(prior="edges"), TRUTH), rmse(both, TRUTH)) < 0.85 * rmse(linear, TRUTH)


@pytest.mark.parametrize(("share", "blur"), [(0.002, 0), (0.02, 0), (0.02, 0.8), (0.08, 0)])
def test_the_chosen_strength_is_near_the_best(share, blur):
    sinogram = noisy_scan(ANGLES, WIDTH, share=share, blur=blur, phantom=OBJECT)
    images = {s: sharp(sinogram, strength=s) for s in (0.25, 0.5, 1, 2, 4)}
    variations = [np.abs(np.diff(image)).sum() for image in images.values()]
    assert variations == sorted(variations, reverse=True)
    assert rmse(images[1], TRUTH) < 1.25 * min(rmse(image, TRUTH) for image in images.values())


@pytest.mark.parametrize("lost", [np.s_[:, 20:22], np.s_[3], np.s_[::3]], ids=str)
def test_missing_rays_have_no_say(plan, lost):
    holed, wild, weights = SINOGRAM.copy(), SINOGRAM.copy(), np.ones(SINOGRAM.shape)
    holed[lost], wild[lost], weights[lost] = np.nan, 1e9, 0
    with pytest.warns(UserWarning, match="count as missing"):
        image = plan.reconstruct(holed)
    assert_same_to_rounding(image, plan.reconstruct(wild, weights=weights))
    assert rmse(image, TRUTH) < 1.5 * rmse(plan.reconstruct(SINOGRAM), TRUTH)


@KINDS
def test_weights_discount_noisy_rays_in_any_unit(kind):
    deviations = np.where(np.arange(24) % 4, 0.1, 2.0)[:, None]
    noise = deviations * np.random.default_rng(1).normal(size=SINOGRAM.shape)
    sinogram, weights = OBJECT.sinogram(ANGLES, WIDTH) + noise, deviations**-2
    plain, image, scaled = (
        fastkr.reconstruct(sinogram, ANGLES, weights=w, **kind)
        for w in (None, weights, weights / 4096)
    )
    assert rmse(image, TRUTH) < 0.9 * rmse(plain, TRUTH)
    assert relative_error(scaled, image) < 2e-3


@KINDS
def test_units_and_turns_carry_over_to_the_image(kind):
    image = fastkr.reconstruct(SINOGRAM, ANGLES, **kind)
    for factor, pitch in ((1e-20, 1.0), (1e12, 3e-4)):
        other = fastkr.reconstruct(SINOGRAM * factor, ANGLES, pixel_size=pitch, **kind)
        assert relative_error(other.astype(float) * pitch / factor, image) < 2e-3
    turned = fastkr.reconstruct(SINOGRAM, ANGLES + np.pi / 2, **kind)
    assert relative_error(turned, np.rot90(image)) < 2e-3


def test_a_slice_is_the_same_alone_in_a_stack_and_among_callers(plan):
    slices = [SINOGRAM, 0 * SINOGRAM, 3 * SINOGRAM[:, ::-1]]
    out = np.full((3, WIDTH, WIDTH), np.nan, np.float32)
    assert plan.reconstruct(np.stack(slices, axis=1), out) is out
    with ThreadPoolExecutor(3) as pool:
        assert_same_to_rounding(out, list(pool.map(plan.reconstruct, slices)))
    assert not out[1].any()


def test_size_crops_or_pads_about_the_axis(plan):
    image = plan.reconstruct(SINOGRAM)
    assert not image[~disc(WIDTH)].any()
    assert_same_to_rounding(plan.reconstruct(SINOGRAM, size=20), image[14:-14, 14:-14])
    assert_same_to_rounding(plan.reconstruct(SINOGRAM, size=60), np.pad(image, 6))
    odd = plan.reconstruct(SINOGRAM, size=WIDTH + 1)
    assert odd.sum() == pytest.approx(image.sum(), rel=2e-3)
    np.testing.assert_allclose(
        np.subtract(center_of_mass(odd), center_of_mass(image)), 0.5, atol=0.02
    )


def test_support_confines_the_image():
    image, line = sharp(support=0.93), np.arange(WIDTH) - 23.5
    assert not image[np.hypot(line, line[:, None]) > 0.93 * 24].any()
    assert rmse(image, TRUTH) < 1.1 * rmse(sharp(), TRUTH)


def test_a_positive_linear_estimate_is_left_as_it_is():
    sinogram = phantoms.Phantom([(1, 1, 1, 0, 0, 0)]).sinogram(ANGLES, WIDTH)
    model = {"gamma": 20.0, "nu": 0.1, "support": 1.0}
    linear = fastkr.reconstruct(sinogram, ANGLES, **model)
    assert_same_to_rounding(fastkr.reconstruct(sinogram, ANGLES, nonnegative=True, **model), linear)


@KINDS
@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (1, 9), (8, 20)])
@pytest.mark.parametrize("value", [0.0, 1.0, -1.0])
def test_tiny_and_flat_scans_give_finite_images(kind, shape, value):
    image = fastkr.reconstruct(np.full(shape, value), phantoms.even_angles(shape[0]), **kind)
    assert image.shape == (shape[1],) * 2
    assert np.isfinite(image).all()
    assert np.sign(image.sum()) == value or (value < 0 and "nonnegative" in kind)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_choice_travels_and_plans_on_either_back_end(backend):
    choice, reports = pickle.loads(pickle.dumps(edges.tune(SINOGRAM, GEOMETRY))), []
    plan = edges.EdgePlan(choice, backend=backend, threads=2, progress=reports.append)
    assert relative_error(plan.reconstruct(SINOGRAM), sharp()) < ITERATED
    assert reports[-1] == 1
    assert choice.noise == pytest.approx(0.01 * SINOGRAM.max(), rel=0.25)


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: fastkr.reconstruct(SINOGRAM, ANGLES, prior="tv"), ValueError, "prior must be"),
        (lambda: fastkr.reconstruct(SINOGRAM, ANGLES, strength=2), ValueError, "strength is for"),
        (lambda: fastkr.reconstruct(SINOGRAM, ANGLES, nonnegative=True, nu=0), ValueError, "nu"),
        (lambda: sharp(gamma=100), ValueError, "gamma and nu are for"),
        (lambda: sharp(nu=0.1), ValueError, "gamma and nu are for"),
        (lambda: sharp(strength=0), ValueError, "strength must be above 0"),
        (lambda: sharp(nonnegative="yes"), TypeError, "nonnegative"),
        (lambda: sharp(support=1e5), MemoryError, "smaller support"),
        (lambda: sharp(angles=ANGLES**1.1, solver="circulant"), ValueError, "evenly spaced"),
        (lambda: edges.tune(SINOGRAM, ANGLES), TypeError, "ParallelBeam"),
        (lambda: edges.EdgePlan(fastkr.tune(SINOGRAM, GEOMETRY)), TypeError, "edges.tune"),
        (
            lambda: edges.NonnegativePlan(fastkr.Plan(GEOMETRY, fastkr.Gaussian(5), 0)),
            ValueError,
            "nu above 0",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call()


@pytest.mark.parametrize(
    ("flags", "keywords", "output"),
    [
        ("--prior edges", {"prior": "edges"}, "v.mrc"),
        ("--nonnegative", {"nonnegative": True}, "v.tif"),
        (
            "--prior edges --strength 3 --nonnegative",
            {"prior": "edges", "strength": 3, "nonnegative": True},
            "v.h5",
        ),
    ],
)
def test_the_command_gives_what_python_does(flags, keywords, output, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = SmallScan(rows=2)
    stack = phantoms.gaussian_noise(scan.attenuation, 0.01, seed=0).astype(np.float32)
    np.save("scan.npy", stack)
    line = f"reconstruct scan.npy --values attenuation --angle-range 0 180 --center 20.75 {flags}"
    assert main([*shlex.split(line), "-q", "-o", output]) == 0
    expected = fastkr.reconstruct(stack, scan.angles, center=20.75, **keywords)
    assert relative_error(read_volume(tmp_path / output)[0], expected) < 2e-3


def test_edges_predict_the_views_left_out_of_a_real_scan():
    radon = pytest.importorskip("skimage.transform").radon
    with fastkr.io.Scan(real_file("tooth.h5")) as scan:
        data = fastkr.prep.to_attenuation(scan.read(), flat=scan.flat, dark=scan.dark)
        angles = scan.angles
    # Columns in fives, with the axis in the middle of the middle five.
    sinogram = data[:, 0, 44:549].reshape(len(angles), 101, 5).mean(axis=2)
    given, degrees = (sinogram[::8], angles[::8]), np.rad2deg(angles[4::8])
    errors = [
        relative_error(radon(image * np.pad(disc(99), 1), degrees).T, sinogram[4::8])
        for image in (sharp(*given), fastkr.reconstruct(*given), fastkr.fbp(*given, "hann"))
    ]
    assert errors[0] < 0.9 * min(errors[1:])
