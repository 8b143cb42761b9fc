"""The table of readers, the files that a scan draws on, and what it hands to a run."""

import os
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scan_formats as formats
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scan_support import SmallScan, relative_error, write_exchange
from toys import toy_reader

from fastkr.cli import main
from fastkr.io import Scan
from fastkr.io.options import INPUT_HELP
from fastkr.io.readers.table import READERS

SCAN = SmallScan()


def test_a_format_is_one_file_and_one_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toy_reader.write(Path("a.toy"), SCAN.attenuation, SCAN.degrees)
    with pytest.raises(ValueError, match="not in a known format"):
        Scan("a.toy")
    monkeypatch.setitem(READERS, "Toy", toy_reader.READER)
    with Scan("a.toy") as scan:
        assert_allclose(scan.read(), SCAN.attenuation, atol=1e-6)
        assert (scan.format, scan.inputs) == ("Toy", [Path("a.toy"), Path("a.npy")])
    assert main(["reconstruct", "a.toy", "-o", "v.npy"]) == 0
    assert relative_error(np.load("v.npy"), SCAN.truth()) < 0.08
    for name, message in (("b.toy", "does not begin as a .toy"), ("b.xyz", r"TIFF.* or Toy\)")):
        Path(name).write_text("something else")
        with pytest.raises(ValueError, match=message):
            Scan(name)


def test_help_lists_the_table():
    assert all(name in INPUT_HELP for name in READERS)


def linked(folder, link):
    return formats.nxtomo(folder, SCAN, link=link), ["pixels.h5"]


def chained(folder):
    write_exchange(folder / "far.h5", SCAN)
    for name, target in (("near.h5", "far.h5"), ("scan.h5", "near.h5")):
        with h5py.File(folder / name, "w") as file:
            file["exchange"] = h5py.ExternalLink(target, "exchange")
    return {"path": folder / "scan.h5"}, ["near.h5", "far.h5"]


def nested(folder):
    arguments, _ = linked(folder, "virtual")
    (folder / "pixels.h5").rename(folder / "deep.h5")
    with h5py.File(folder / "deep.h5") as deep, h5py.File(folder / "pixels.h5", "w") as file:
        layout = h5py.VirtualLayout(deep["frames"].shape, "u2")
        layout[:] = h5py.VirtualSource("deep.h5", "frames", layout.shape)
        file.create_virtual_dataset("frames", layout)
    return arguments, ["pixels.h5", "deep.h5"]


def series(folder):
    return formats.virtual_series(folder, SCAN), ["part0.h5", "part3.h5"]


def raw_storage(folder):
    store = [(folder / "store.npy", 0, SCAN.counts.nbytes)]
    return formats.exchange(folder, SCAN, external=store), ["store.npy"]


def members(folder):
    arguments = formats.tiff_folder(folder, SCAN, subfolders=True)
    (folder / "scan/dark").rename(folder / "elsewhere")
    (folder / "scan/dark").symlink_to(folder / "elsewhere")
    (folder / "scan/tomo/img_3.TIF").rename(folder / "moved.tif")
    (folder / "scan/tomo/img_3.TIF").symlink_to(folder / "moved.tif")
    tifffile.imwrite(folder / "scan/photo.tif", SCAN.counts[0])
    names = ["tomo/img_9.TIF", "Flat/img_0.TIF", "Flat", "photo.tif", "angles.txt"]
    return arguments, ["scan", "elsewhere/img_1.TIF", "moved.tif", *(f"scan/{n}" for n in names)]


def ome(folder):
    return formats.ome_files(folder, SCAN), ["part1.ome.tif", "part2.ome.tif"]


def beside(folder):
    return formats.mrc(folder, SCAN), ["scan.tlt", "f.tif", "d.npy"]


def given(folder):
    flats, darks = linked(folder, "virtual")[0], formats.tiff_folder(folder, SCAN)
    np.save(folder / "theta.npy", SCAN.degrees)
    paths = {"flats": flats["path"], "darks": darks["path"], "angles": folder / "theta.npy"}
    names = ["scan.nxs", "pixels.h5", "scan/dark_1.TIF", "theta.npy"]
    return {**formats.npy(folder, SCAN), **paths}, names


DRAWN_ON = {
    "external": lambda folder: linked(folder, "external"),
    "virtual": lambda folder: linked(folder, "virtual"),
    **{f.__name__: f for f in (chained, nested, series, raw_storage, members, ome, beside, given)},
}


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("kind", DRAWN_ON)
def test_nothing_that_a_scan_draws_on_is_replaced(kind, tmp_path, monkeypatch, capsys):
    (folder := tmp_path / "raw").mkdir()
    (tmp_path / "alias").symlink_to(folder)
    monkeypatch.chdir(tmp_path)
    arguments, names = DRAWN_ON[kind](folder)
    flags = [f"--{key}={value}" for key, value in arguments.items() if key != "path" and value]
    before = contents(folder)
    for index, name in enumerate(names):
        suffix = ".tif" if (folder / name).is_file() else ""
        os.symlink(folder / name, f"soft{index}{suffix}")
        spellings = [f"soft{index}{suffix}"]
        if suffix:
            os.link(folder / name, f"hard{index}.tif")
            spellings.append(f"hard{index}.tif")
        if not name.endswith((".txt", ".tlt", ".nxs")):  # which no output is called
            spellings += [str(folder / name), f"alias/../raw/./{name}", f"alias/{name}"]
        for output in spellings:
            assert main(
                ["reconstruct", str(arguments["path"]), *flags, "-o", output, "--overwrite"]
            )
            assert "input" in capsys.readouterr().err, output
    assert contents(folder) == before


@pytest.mark.parametrize("output", ["v.tif", "v.h5", "v.mrc", "v.npy", "slices"])
def test_an_earlier_result_in_the_input_folder_is_no_input(output, tmp_path):
    folder = formats.tiff_folder(tmp_path, SCAN)["path"]
    flags = f"--overwrite --center {SCAN.center} --gamma 100 --nu 0.01".split()
    for _ in range(2):
        assert main(["reconstruct", str(folder), "-o", str(folder / output), *flags]) == 0


@pytest.mark.parametrize("name", formats.FORMATS)
def test_reopening_gives_the_same_frames(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Scan(**formats.FORMATS[name](Path(), SCAN)) as scan:
        sent = pickle.dumps(scan.reopening())
        assert_array_equal(scan.flat_frames.read().mean(axis=0), scan.flat)
        assert_array_equal(scan.dark_frames.read().mean(axis=0), scan.dark)
    monkeypatch.chdir(tmp_path.parent)
    assert len(sent) < 1000
    with pickle.loads(sent)() as frames:
        assert_array_equal(frames.read(), SCAN.counts)


def test_reopening_opens_no_flat_and_notices_another_scan(tmp_path):
    folder = formats.tiff_folder(tmp_path, SCAN)["path"]
    with Scan(folder) as scan:
        reopen = scan.reopening()
    for name in ("Flat_0.TIF", "angles.txt"):
        (folder / name).write_text("damaged")
    with reopen() as frames:
        assert frames.shape == SCAN.counts.shape
    (folder / "tomo_47.TIF").unlink()
    with pytest.raises(ValueError, match=r"now holds \(47, 5, 40\)"), reopen():
        pass


@pytest.mark.parametrize(
    ("name", "places"),
    [
        ("nxtomo", [0, 48]),
        ("nexus", [0, 48]),
        ("exchange-pre-post", [0, 48]),
        ("als", [0, 48]),
        ("edf-folder", [0, 48]),
        ("npz-before-after", [0, 48]),
        ("exchange", None),
        ("tiff-folder", None),
        ("npy", None),
    ],
)
def test_the_places_of_the_flats(name, places, tmp_path):
    with Scan(**formats.FORMATS[name](tmp_path, SCAN)) as scan:
        assert (scan.flat_places if places is None else scan.flat_places.tolist()) == places
