"""A cone scan's geometry, from its data and from the command's options."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import fastkr
from fastkr.api.arguments import array_options
from fastkr.geometry.table import geometry_from_record
from fastkr.io import Scan
from fastkr.prep.alignment.thumbnails import checked_stack
from fastkr.prep.analysis import findings_of
from fastkr.prep.center.finder import locate_cone
from fastkr.prep.pipeline.source import Source
from fastkr.recipe.analysis import geometry_for
from fastkr.recipe.raw import as_json, file_options
from fastkr.tuning.survey import Survey

ALL = "center", "roll", "direction"
SCANNER = {"source_to_axis": 60.0, "source_to_detector": 90.0, "pixel_size": 0.5}
PARTS = fastkr.phantoms.solid("rod", 1)
ROD = fastkr.phantoms.Solid(PARTS.ellipsoids[:10] * [3, 1, 1, 1, 1, 1, 0.7, 1], PARTS.cylinders)


@cache
def scanned(arc=360, center=33.7, roll=0.0):
    angles = np.radians(np.arange(0, arc, 4))
    cone = fastkr.ConeBeam(angles, (48, 64), center=center, roll=np.radians(roll), **SCANNER)
    stack = ROD.scan(cone) / 20
    return fastkr.phantoms.gaussian_noise(stack, 0.01 * stack.max(), seed=0), cone


def located(stack, cone, sought=ALL):
    return locate_cone(checked_stack(stack, cone.angles)[0], cone, sought)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("arc", "center", "roll"), [(360, 33.7, 0), (360, 33.7, -3), (208, 30.2, 2), (360, 14.4, 0)]
)
def test_centre_roll_and_direction_are_found(arc, center, roll, sign):
    stack, cone = scanned(arc, center, roll)
    found = located(stack, cone.changed(angles=sign * cone.angles, center=None, roll=0))
    assert found.center == pytest.approx(center, abs=0.25)
    assert 32 * found.roll == pytest.approx(32 * cone.roll, abs=0.25 * bool(roll))
    assert np.array_equal(found.angles, cone.angles)


def test_a_round_and_noisy_body_is_not_rolled():
    cone = scanned()[1]
    stack = fastkr.phantoms.Solid([[1, 0.7, 0.65, 0.68, 0.02, 0, 0, 0]]).scan(cone)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        noise = rng.normal(size=stack.shape) + 0.3 * rng.normal(size=stack.shape[1:])
        assert located(stack + 0.15 * stack.max() * noise, cone).roll == 0


def test_what_is_given_is_kept_and_a_contradiction_is_named():
    stack, cone = scanned()
    with pytest.warns(UserWarning, match="turn the other way"):
        kept = located(stack, wrong := cone.changed(angles=-cone.angles), ())
    assert as_json(kept.record()) == as_json(wrong.record())
    for pitch, ratio in (1.0, r"(1\.[6-9]|2(\.[1-5])?)"), (0.25, r"0\.[45]\d?"):
        with pytest.warns(UserWarning, match=f"about {ratio} times as far"):
            located(stack, cone.changed(pixel_size=pitch))


def test_find_center_takes_a_cone():
    stack, cone = scanned()
    holed = stack.copy()
    holed[5], holed[:, 7], holed[:, :, 20] = np.nan, np.nan, np.nan
    assert fastkr.prep.find_center(holed, cone.changed(center=9)) == pytest.approx(33.7, abs=0.25)
    with pytest.raises(ValueError, match="has 8 rows"):
        fastkr.prep.find_center(stack[:, :8], cone)


def test_an_array_with_a_cones_options_has_its_centre_found():
    stack, cone = scanned(center=14.4)
    values = array_options({**SCANNER, "cone": True, "center": "auto"})
    found = geometry_for(Survey.of_stack(stack.swapaxes(0, 1), None), cone.angles, values)
    assert found.center == pytest.approx(14.4, abs=0.25)


@pytest.mark.parametrize("data", ["a short arc", "noise", "blank"])
def test_data_that_do_not_show_the_axis_get_a_warning(data):
    stack, cone = scanned()
    if data == "a short arc":
        stack, cone = stack[:25], cone.changed(angles=cone.angles[:25])
    else:
        stack = np.random.default_rng(0).normal(size=stack.shape) * (data == "noise")
    with pytest.warns(UserWarning, match="is doubtful"):
        found = located(stack, cone)
    assert (found.roll, found.is_reversed) == (0, False)


def geometry_in(path, angles, **options):
    with Scan(path, angles=angles) as scan:
        return findings_of(
            Source.of(scan, angles), file_options({"cone": True, **options})
        ).geometry


def test_a_sideways_reversed_and_binned_file_needs_no_more_flags(tmp_path):
    stack, cone = scanned(roll=-3)
    fine = stack.repeat(2, 1).repeat(2, 2).swapaxes(1, 2)
    np.save(tmp_path / "a.npy", np.exp(-fine).astype(np.float32))
    options = {**SCANNER, "pixel_size": 0.25, "binning": 2, "center_row": 47.5}
    found = geometry_in(tmp_path / "a.npy", -cone.angles, **options)
    record = json.loads(json.dumps(as_json(found.record())))
    assert record["angles"] == (-cone.angles).tolist()  # which a replay compares with the scan's
    for geometry in found, geometry_from_record(record):
        corners = np.array([[22, 22, 20], [-22, 22, -20]])
        shadows = geometry.vectors.shadows(corners), cone.vectors.shadows(corners)
        np.testing.assert_allclose(*shadows, atol=0.3)
        assert geometry.image_pixel_size == cone.image_pixel_size
        assert [line.split(":")[0] for line in geometry.describe()] == ["cone", "axis", "angles"]


def test_options_overrule_the_search(tmp_path):
    stack, cone = scanned(roll=-3)
    np.save(tmp_path / "a.npy", np.exp(-stack).astype(np.float32))
    options = {**SCANNER, "center": 33.5, "axis_tilt": -2.5, "direction": "reversed"}
    found = geometry_in(tmp_path / "a.npy", -cone.angles, **options)
    assert (found.center, found.roll) == pytest.approx((33.5, np.radians(-2.5)), abs=1e-12)
    assert np.array_equal(found.angles, cone.angles)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({**SCANNER, "center_row": 3}, "center_row is for a cone beam"),
        ({**SCANNER, "direction": "given"}, "direction is for a cone beam"),
        ({**SCANNER, "cone": True, "detector": "curved"}, "detector and cone describe different"),
        ({**SCANNER, "cone": True, "support": 1}, "takes no support"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        file_options(options)


def test_a_real_scan():
    folder = Path(os.environ.get("FASTKR_TEST_DATA", "absent"), "cone_cylinder")
    if not folder.is_dir():
        pytest.skip("FASTKR_TEST_DATA has no cone_cylinder")
    scanner = {"source_to_axis": 308.7, "source_to_detector": 457.7, "pixel_size": 0.3703}
    found = geometry_in(folder, np.radians(np.arange(360)), **scanner)
    assert found.center == pytest.approx(176.5, abs=0.4)
    assert np.degrees(found.roll) == pytest.approx(-0.95, abs=0.15)
    assert found.is_reversed
