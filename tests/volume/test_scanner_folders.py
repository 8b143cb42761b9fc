"""A scanner's folder gives its volume with no flag."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from scan_support import read_volume, relative_error
from scanner_layouts import LAYOUTS, LabScan, bruker

from fastkr.cli import main

pytest.importorskip("numba")

LAB = LabScan(views=60, rows=32, columns=48, to_axis=30.0, to_detector=120.0, offset=2.25)
RIGHT = LAB.stating(stated_offset=LAB.offset)


def reconstructed(write, scan, folder, *flags, **more):
    (folder / "scan").mkdir(exist_ok=True)
    write(folder / "scan", scan, **more)
    assert main(["reconstruct", str(folder / "scan"), "-o", str(folder / "v.npy"), *flags]) == 0
    return read_volume(folder / "v.npy")


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    return reconstructed(LAYOUTS["zeiss"], RIGHT, tmp_path_factory.mktemp("usual"))[0]


def test_values_are_per_millimetre(usual):
    truth = LAB.truth()
    assert usual.sum() == pytest.approx(truth.sum(), rel=0.01)
    # A cube of 48 voxels has much surface, and a cone of 6° misses some rays.
    assert relative_error(usual, truth) < 0.07


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("stated", [{}, {"sense": -1, "stated_offset": 0}], ids=["right", "wrong"])
def test_every_layout_gives_one_volume(name, stated, usual, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "fastkr"):
        volume, record = reconstructed(LAYOUTS[name], RIGHT.stating(**stated), tmp_path)
    assert relative_error(volume, usual) < 1e-3  # counts are rounded to 16 bits
    assert (record["pixel_size"], record["pixel_unit"]) == (pytest.approx(LAB.voxel), "mm")
    assert ("turns the other way" in caplog.text) == bool(stated)
    # A table of positions has no way to leave the centre out.
    assert ("overrule the file's column" in caplog.text) == (bool(stated) and name == "rx")


def test_a_short_scan_whose_source_faces_another_row(tmp_path):
    cone = LAB.geometry.changed(angles=np.radians(3.5 * np.arange(61)), center_row=12.0)
    vars(scan := replace(LAB, views=61)).update(geometry=cone)
    stated = {"Rotation Step (deg)": 3.5, "Number Of Files": 61, "Optical Axis (line)": 19}
    volume, _ = reconstructed(bruker, scan, tmp_path, **stated)
    assert relative_error(volume[:24], scan.truth()[:24]) < 0.1


def test_a_recipe_repeats_its_scan_and_leaves_another_its_own_cone(tmp_path, capsys):
    first, _ = reconstructed(LAYOUTS["nikon"], RIGHT.stating(sense=-1), tmp_path)
    recipe = ["--recipe", str(tmp_path / "v.npy")]
    assert (
        main(["reconstruct", str(tmp_path / "scan"), "-o", str(tmp_path / "w.npy"), *recipe]) == 0
    )
    assert relative_error(np.load(tmp_path / "w.npy"), first) < 1e-4
    (other := tmp_path / "other").mkdir()
    further = replace(RIGHT, to_axis=60.0, to_detector=150.0, sense=-1)
    volume, record = reconstructed(LAYOUTS["nikon"], further, other, *recipe)
    assert "tuned anew: its scanner's distances" in capsys.readouterr().err
    assert record["pixel_size"] == pytest.approx(further.voxel)
    assert relative_error(volume, further.truth()) < 0.07


def test_flags_overrule_the_file(tmp_path, capsys):
    flags = ["--cone", "--direction", "reversed", "--center-row", "15.5", "--center", "25.75"]
    wrong = {"Optical Axis (line)": 5}
    volume, _ = reconstructed(bruker, RIGHT.stating(sense=-1), tmp_path, *flags, **wrong)
    assert relative_error(volume, LAB.truth()) < 0.07


@pytest.mark.parametrize(
    ("flag", "words"),
    [("--cone", "a cone beam needs both"), ("--direction=given", "is for a cone")],
)
def test_a_cone_needs_distances_from_the_flags_or_the_file(flag, words, tmp_path, capsys):
    np.save(plain := tmp_path / "plain.npy", LAB.counts)
    flags = ["--angle-range", "0", "360", "-o", str(tmp_path / "v.npy"), flag]
    assert main(["reconstruct", str(plain), *flags]) != 0
    assert words in capsys.readouterr().err
