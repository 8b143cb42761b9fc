"""The judge against exact scans, and what the analysis makes of scans that it once misread."""

import logging

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scan_support import project, random_discs, real_file

import fastkr
from fastkr import prep
from fastkr.io import Scan
from fastkr.prep.analysis import findings_of
from fastkr.prep.judging.judge import judged
from fastkr.prep.judging.sample import Sample
from fastkr.prep.pipeline.source import Source
from fastkr.volume import reconstruct_volume
from fastkr.volume.run import file_options

WIDTH, CENTER = 128, 61.3
FULL = np.arange(120) * np.pi / 60
DISCS = random_discs(np.random.default_rng(0), 45) * [1, 1, 1, 0.4 / 45]
EXACT = project(DISCS, FULL, WIDTH, CENTER)[:, None].repeat(8, 1)
FLAT = np.full((1, 8, WIDTH), 5000)


def counted(light, seed=0):
    return np.random.default_rng(seed).poisson(light).astype("u2")


COUNTS = counted(5000 * np.exp(-EXACT))


@pytest.fixture
def found(tmp_path):
    """The steps by name, the prepared rows as a stack, and the centre."""

    def found(data, angles=FULL, flat=None, dark=None, **options):
        arrays = {"data": data, "theta": np.degrees(angles), "data_white": flat, "data_dark": dark}
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.update({f"exchange/{name}": a for name, a in arrays.items() if a is not None})
        with Scan(tmp_path / "a.h5") as scan:
            own = findings_of(Source.of(scan, scan.angles), file_options(options))
        steps = {step.name: step for step in own.preparation.steps}
        return steps, own.survey.sample.stack.transpose(1, 0, 2), own.geometry.center

    return found


@pytest.mark.parametrize("share", [0.1, 0.4])
def test_the_misfit_is_about_the_size_of_what_no_object_casts(share):
    """The other half turn's object, scaled, breaks only the condition on opposite rays."""
    changes = (EXACT - EXACT.mean(axis=0)) * np.sign(np.sin(FULL + 1e-3))[:, None, None]
    assert judged(Sample.of(EXACT, FULL)).misfit == 0
    # Holding a view out enlarges its error by up to twice, when half of the freedom is used up.
    assert share / 2 < judged(Sample.of(EXACT + share * changes, FULL)).misfit < 2 * share


@pytest.mark.parametrize("degrees", [220, 360])
def test_a_fan_fits_in_its_own_direction_alone(degrees):
    angles = np.radians(np.arange(150) * degrees / 150)
    fan = fastkr.FanBeam(angles, WIDTH, source_to_axis=200, source_to_detector=400, center=CENTER)
    turned = np.arctan((np.arange(WIDTH) - CENTER) / 400)
    rays = angles[:, None] - turned
    data = sum(
        value * np.sqrt(np.maximum(r**2 - (400 * np.sin(turned) - offset) ** 2, 0))
        for x, y, r, value in DISCS
        for offset in [x * np.cos(rays) + y * np.sin(rays)]
    )[:, None]
    right, wrong = (judged(Sample.of(data, sign * angles, fan)) for sign in (1, -1))
    assert right.center == pytest.approx(CENTER, abs=0.2)
    assert not right.is_suspect
    assert right.cures(wrong)


def test_a_gap_in_the_detector_is_no_misfit():
    holed = EXACT.copy()
    holed[..., 80:95] = np.nan
    assert not judged(Sample.of(holed, FULL)).is_suspect


def test_a_centre_one_column_off_is_warned_of(found):
    assert found(COUNTS, flat=FLAT, center=CENTER + 0.2)[2] == pytest.approx(CENTER + 0.2)
    with pytest.warns(UserWarning, match="axis at 61.3, 1 columns from where --center"):
        assert found(COUNTS, flat=FLAT, center=CENTER + 1)[2] == pytest.approx(CENTER + 1)


def test_the_centre_is_found_from_the_views_that_are_not_dropped(found):
    center = found(COUNTS, flat=FLAT, drop_views=list(range(0, 120, 3)) + list(range(1, 120, 3)))[2]
    assert center == pytest.approx(CENTER, abs=0.2)


def test_a_signal_that_is_dimmer_on_one_side_keeps_its_centre_and_gets_no_other_range(found):
    with pytest.warns(UserWarning, match="fit no object") as caught:
        center = found(counted(900 * EXACT * np.exp(-0.015 * (np.arange(WIDTH) - CENTER))))[2]
    assert "span about" not in str(caught[0].message)
    assert center == pytest.approx(CENTER, abs=0.2)


def test_nothing_is_corrected_on_a_guess_in_data_that_fit_no_object(found):
    data = np.random.default_rng(0).permutation(counted(2500 * np.exp(-EXACT)))
    with pytest.warns(UserWarning, match=r"miss by \d+%"):
        assert list(found(data, flat=FLAT)[0]) == ["logarithm"]
    with pytest.warns(UserWarning, match=r"miss by \d+%"):
        assert "air" in found(data, flat=FLAT, air=True)[0]


def test_darks_alone_cause_no_logarithm(found):
    steps, stack, _ = found(counted(900 * EXACT) + 100, dark=0 * FLAT + 100)
    assert steps["logarithm"].values == "emission"
    assert np.mean(stack - 900 * EXACT) == pytest.approx(0, abs=0.5)
    assert found(COUNTS + 100, dark=0 * FLAT + 100)[0]["logarithm"].values == "counts"


def test_the_logarithm_of_few_photons_is_unbiased_or_warned_of(found):
    stack = found(counted(8 * np.exp(-EXACT)), flat=0 * FLAT + 8)[1]
    assert np.mean(stack[EXACT > 0]) == pytest.approx(np.mean(EXACT[EXACT > 0]), rel=0.05)
    with pytest.warns(UserWarning, match="biased"):
        found(counted(2 * np.exp(-EXACT)), flat=0 * FLAT + 2, center=CENTER)


def test_air_that_is_clipped_in_8_bits_is_warned_of():
    light = np.exp(-EXACT) * np.random.default_rng(0).normal(1, 0.01, EXACT.shape)
    with pytest.warns(UserWarning, match="saturated at 255"):
        prep.mask_gaps(np.minimum(300 * light, 255).astype("u1"))


def test_an_object_wider_than_the_field_keeps_a_level_though_it_has_no_flat(found):
    grains = np.random.default_rng(1).uniform([-85, -85, 3, -0.004], [85, 85, 6, 0.004], (40, 4))
    wide = project([[0, 0, 130, 0.004], *grains], FULL, WIDTH, 63.5)[:, None].repeat(8, 1)
    stack = found(counted(2e4 * np.exp(-wide)), values="counts")[1]
    assert 0.3 < stack[..., [0, -1]].mean() / wide[..., [0, -1]].mean() < 1
    assert np.std(stack - wide) < 0.02


def test_layers_about_the_axis_are_no_stripes(found, caplog):
    layers = [
        [np.cos(r) / 2, np.sin(r) / 2, r - inner, value]
        for r in range(50, 10, -6)
        for inner, value in ((0, 0.015), (3, -0.015))
    ]
    cell = project([*layers, [20, 10, 3, 0.08]], FULL / 2, WIDTH, CENTER)[:, None].repeat(8, 1)
    with caplog.at_level(logging.INFO, "fastkr"):
        found(counted(5000 * np.exp(-cell)), FULL / 2, FLAT)
    assert "stripes" not in caplog.text


def test_new_steps_are_told_and_replayed_whatever_the_rows(tmp_path, caplog):
    ramp = np.linspace(0.6, 1.3, 8)[:, None]
    data = counted(5000 * np.exp(-ramp * EXACT) * np.clip(np.arange(WIDTH)[::-1] / 8, 0.05, 1))
    data[:, 3:5], data[..., :3] = 65535, 7
    np.savez(tmp_path / "a.npz", data=data, theta=np.degrees(FULL))
    model = {"gamma": 2000.0, "nu": 1e-3}
    with caplog.at_level(logging.INFO, "fastkr"):
        record = reconstruct_volume(tmp_path / "a.npz", tmp_path / "a.npy", **model)
    for line in ("rows 3 to 4 bridged", "padding: runs of 7", "dark ends: only columns"):
        assert line in caplog.text
    volume = np.load(tmp_path / "a.npy")
    assert_allclose(volume.sum(axis=(1, 2)), ramp[:, 0] * EXACT[0, 0].sum(), rtol=0.03)
    reconstruct_volume(tmp_path / "a.npz", tmp_path / "b.npy", recipe=record, rows=slice(4, 5))
    assert_allclose(np.load(tmp_path / "b.npy"), volume[4:5], atol=1e-3 * volume.max())


def test_a_real_offset_goes_though_its_changes_are_not_the_dose(found):
    with Scan(real_file("diamond_transmission.mrc")) as scan:
        light = scan.read()[:, 5::12].astype("f4")
    stack = found(light, np.radians(np.linspace(-88.2, 91.8, 91)))[1]
    assert abs(np.nanmean(stack[..., -3:])) < 0.02


def test_a_real_fan_fits_until_it_is_reversed_or_taken_as_parallel():
    with Scan(real_file("htc2022/htc2022_ta_full.mat")) as scan:
        data, angles = scan.read(), scan.angles
    scanner = {"source_to_axis": 410.66, "source_to_detector": 553.74, "pixel_size": 0.2}
    fan = fastkr.FanBeam(angles, 560, **scanner)
    assert judged(Sample.of(data, angles, fan)).cures(judged(Sample.of(data, -angles, fan)))
    with pytest.warns(UserWarning, match="beam that diverges"):
        prep.check_consistency(data, angles)
