"""The one knob, and the resolution and the noise that are said to result."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_gradient_magnitude

import fastkr
from fastkr import phantoms
from fastkr.cli import main
from fastkr.geometry.table import geometry_from_record
from fastkr.priors.table import PRIORS

WIDTH, ANGLES = 65, phantoms.even_angles(90)
BEAM, BODY = fastkr.ParallelBeam(ANGLES, WIDTH, pixel_size=0.5), phantoms.random_ellipses(seed=3)
CLEAN = BODY.sinogram(ANGLES, WIDTH)
NOISE = np.random.default_rng(0).normal(0, 0.05 * CLEAN.max(), (len(ANGLES), 25, WIDTH))
STACK = CLEAN[:, None] + NOISE


def width_at_half(line):
    """Of the peak, by straight lines between the samples."""
    fine = np.interp(np.arange(0, len(line) - 1, 0.01), np.arange(len(line)), line)
    return 0.01 * np.count_nonzero(fine > line.max() / 2)


def bead_widths(choice, rows, out):
    """Of the image of a bead of radius 0.3, which is `out` pixels from the axis."""
    beam, (views, columns) = choice.geometry, choice.geometry.shape
    at, angles = (np.arange(8 * columns) - 3.5) / 8 - beam.center, beam.angles[:, None]
    across = beam.offsets_at(at) - out * np.cos(angles - beam.fan_angles(at))
    stack = np.zeros((views, rows, columns))
    stack[:, rows // 2] = np.sqrt((0.09 - across**2).clip(0)).reshape(views, -1, 8).mean(axis=2)
    volume = fastkr.Plan(beam, choice.kernel, choice.nu).reconstruct(stack)
    row, y, x = np.unravel_index(volume.argmax(), volume.shape)
    return width_at_half(volume[row, y]), width_at_half(volume[:, y, x])


@pytest.fixture(scope="module", params=[False, True], ids=["apart", "coupled"])
def choice(request):
    return fastkr.tune(STACK, BEAM, couple_rows=request.param)


@pytest.mark.parametrize("sharpness", [-2, 0, 2])
def test_resolution_and_noise_are_those_of_a_bead_and_of_noise(choice, sharpness):
    own = choice.with_sharpness(sharpness)
    assert own.resolution[:2] == pytest.approx(bead_widths(own, 25, 15), rel=0.15)
    image = fastkr.Plan(own.geometry, own.kernel, own.nu).reconstruct(NOISE)
    assert own.resolution.noise == pytest.approx(image[4:-4, 16:-16, 16:-16].std(), rel=0.15)


def test_a_fan_has_a_resolution_too():
    fan = fastkr.FanBeam(2 * ANGLES, WIDTH, source_to_axis=120, source_to_detector=240)
    offsets = fan.offsets_at(np.arange(WIDTH) - fan.center)
    own = fastkr.tune(np.sqrt((600 - offsets**2).clip(0)) + NOISE[:, 0], fan)
    assert own.resolution[:2] == pytest.approx(bead_widths(own, 3, 15), rel=0.15)
    image = fastkr.Plan(own.geometry, own.kernel, own.nu).reconstruct(NOISE)
    assert own.resolution.noise == pytest.approx(image[:, 16:-16, 16:-16].std(), rel=0.15)


def test_another_sharpness_needs_no_new_tuning(choice):
    asked = fastkr.tune(STACK, BEAM, couple_rows=choice.vertical_width > 0, sharpness=1.5)
    assert choice.with_sharpness(1.5) == asked
    assert (asked.kernel.terms, asked.geometry.domain) == (
        choice.kernel.terms,
        choice.geometry.domain,
    )


@pytest.mark.parametrize("prior", ["smooth", "edges"])
def test_slope_and_noise_rise_with_the_sharpness(prior):
    slopes, noises = [], []
    for sharpness in (-2, -1, 0, 1, 2):
        images = fastkr.reconstruct(STACK[:, :4], BEAM, prior=prior, sharpness=sharpness)
        slopes.append(np.quantile(np.hypot(*np.gradient(images.mean(axis=0))), 0.98))
        noises.append(images.std(axis=0).mean())
    assert (np.diff(slopes) > 0).all()
    assert (np.diff(noises) > 0).all()


def test_edges_tune_takes_it_too():
    plan = fastkr.edges.EdgePlan(fastkr.edges.tune(STACK[:, 0], BEAM, sharpness=1))
    whole = fastkr.reconstruct(STACK[:, 0], BEAM, prior="edges", sharpness=1)
    assert np.array_equal(plan.reconstruct(STACK[:, 0]), whole)


@pytest.mark.parametrize("function", [fastkr.tune, fastkr.reconstruct])
@pytest.mark.parametrize(
    "given", [{"sharpness": 1, "nu": 0.1}, {"sharpness": 7}, {"sharpness": np.nan}]
)
def test_a_sharpness_that_cannot_be_obeyed_is_refused(function, given):
    with pytest.raises(ValueError, match="sharpness"):
        function(CLEAN, BEAM, **given)


def run(folder, data, *flags):
    np.savez(folder / "a.npz", data=data, theta=np.degrees(ANGLES))
    command = ["reconstruct", str(folder / "a.npz"), "-o", str(folder / "v.npy"), "--overwrite"]
    assert main([*command, "--values", "attenuation", *flags]) == 0
    return json.loads((folder / "v.npy.json").read_text())


@pytest.mark.parametrize("prior", ["smooth", "edges"])
def test_a_record_keeps_the_sharpness_and_can_be_given_another(tmp_path, prior):
    plain, sharp = (
        run(tmp_path, STACK[:, :16], "--prior", prior, "--sharpness", own) for own in ("0", "-1")
    )
    assert (plain["sharpness"], sharp["sharpness"]) == (0, -1)
    beam = geometry_from_record(plain["recipe"]["geometry"])
    restored = PRIORS[prior].from_record(plain["recipe"]["prior"], beam).with_sharpness(-1)
    assert json.loads(json.dumps(restored.record(), default=list)) == sharp["recipe"]["prior"]


def test_the_command_prints_what_it_records(tmp_path, capsys):
    record = run(tmp_path, STACK, "--center", "32.3")
    printed = capsys.readouterr().out
    assert (
        f"resolution (FWHM): {record['fwhm_in_plane']:.2f} pixels in the plane, "
        f"{record['fwhm_along_axis']:.2f} along the axis; "
        f"noise in the image {record['image_noise']:.2g}"
    ) in printed
    assert "regridded" not in printed
    assert "wider than the detector" not in printed
    run(tmp_path, CLEAN[:, 12:-12], "--center", "20")
    assert "object: wider than the detector" in capsys.readouterr().out


def test_a_real_tooth_gets_steeper_and_noisier(tmp_path):
    if not (path := Path(os.environ.get("FASTKR_TEST_DATA", ""), "tooth.h5")).exists():
        pytest.skip("needs tooth.h5 in FASTKR_TEST_DATA")
    slopes, noises = [], []
    for sharpness in (-2, 0, 2):
        output = tmp_path / f"{sharpness}.npy"
        fastkr.volume.reconstruct_volume(path, output, sharpness=sharpness)
        image = np.load(output)[0]
        broad = gaussian_gradient_magnitude(image, 3)
        flat = broad < np.quantile(broad[image > 0.3 * image.max()], 0.3)
        slopes.append(np.hypot(*np.gradient(image))[broad > 0.6 * broad.max()].mean())
        noises.append(np.diff(image, prepend=0)[flat & (image > 0.3 * image.max())].std())
    assert (np.diff(slopes) > 0).all()
    assert (np.diff(noises) > 0).all()
