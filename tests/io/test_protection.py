"""A run replaces nothing that the scan draws on, and nothing else without being told to."""

import os
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from scan_support import OUTPUTS, SmallScan, contents, read_volume, stop_at, write_exchange

from fastkr.cli import main
from fastkr.io.output.protection import protect_inputs
from fastkr.io.output.target import read_record
from fastkr.volume import reconstruct_volume, run_steps

SCAN = SmallScan(views=12, rows=20, width=16, center=7.5)
MODEL = {"center": SCAN.center, "gamma": 40.0, "nu": 1e-3, "threads": 1, "air": False}
SLICE = "v/slice_00001.tif"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scan_at(name):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    return write_exchange(name, SCAN)


def tiffs_at(pattern):
    Path(pattern).parent.mkdir(parents=True, exist_ok=True)
    for index, frame in enumerate(SCAN.counts):
        tifffile.imwrite(pattern % index, frame)
    return f"{Path(pattern).parts[0]} --angle-range 0 180"


def linked(link, target, make=os.symlink):
    Path(link).parent.mkdir(exist_ok=True)
    make(target, link)
    return link


def master(virtual):
    scan_at("frames.h5")
    with h5py.File("master.h5", "w") as file:
        file["exchange/theta"] = SCAN.degrees
        if virtual:
            layout = h5py.VirtualLayout(SCAN.counts.shape, "u2")
            layout[:] = h5py.VirtualSource("frames.h5", "exchange/data", SCAN.counts.shape)
            file.create_virtual_dataset("exchange/data", layout)
        else:
            file["exchange/data"] = h5py.ExternalLink("frames.h5", "exchange/data")
    return "master.h5"


def beside(option, name, image=SCAN.flats):
    Path(name).parent.mkdir(exist_ok=True)
    np.savetxt(name, SCAN.degrees) if option == "angles" else tifffile.imwrite(name, image)
    return f"{scan_at('a.h5')} --{option} {name}"


def stray():
    line = tiffs_at("scan/p_%d.tif")
    tifffile.imwrite("scan/overview.tif", SCAN.counts[0])
    return line


DANGERS = {
    "another spelling": lambda: f"{scan_at('d/a.h5')} -o {Path.cwd()}/d/../d/./a.h5",
    "a link to it": lambda: f"{scan_at('a.h5')} -o {linked('v.tif', 'a.h5')}",
    "a hard link to it": lambda: f"{scan_at('a.h5')} -o {linked('v.h5', 'a.h5', os.link)}",
    "a linked folder": lambda: f"{scan_at('d/a.h5')} -o {linked('e', 'd')}/a.h5",
    "what it links to": lambda: f"{linked('b.h5', scan_at('a.h5'))} -o a.h5",
    "an external link's file": lambda: f"{master(False)} -o frames.h5",
    "a virtual source": lambda: f"{master(True)} -o frames.h5",
    "a projection": lambda: f"{tiffs_at('scan/p_%d.tif')} -o scan/p_3.tif",
    "an unused member of its folder": lambda: f"{stray()} -o scan/overview.tif",
    "its folder": lambda: f"{tiffs_at('scan/slice_%d.tif')} -o scan/",
    "its subfolder": lambda: f"{tiffs_at('scan/raw/slice_%d.tif')} -o scan/raw",
    "a folder that holds it": lambda: f"{scan_at('v/slice_1.tif')} -o v",
    "a folder on its way": lambda: (
        f"{linked('b.h5', linked('v/slice_1.tif', '../' + scan_at('a.h5')))} -o v"
    ),
    "the flats": lambda: f"{beside('flats', 'f.tif')} -o f.tif",
    "the mask": lambda: f"{beside('mask', 'm.tif', np.ones((16, 16), 'u1'))} -o m.tif",
    "the folder of the flats": lambda: f"{beside('flats', 'v/slice_0.tif')} -o v",
    "the sidecar": lambda: f"{beside('angles', 'v.npy.json')} -o v.npy",
    "the draft": lambda: f"{scan_at('v.h5.partial/volume')} -o v.h5",
    "the scratch file": lambda: f"{scan_at('v.h5.partial/scan')} -o v.h5",
    "a draft that links to it": lambda: (
        f"{scan_at('a.h5')} -o {linked('v.h5.partial/volume', 'a.h5', os.link)[:4]}"
    ),
    "a chunk": lambda: f"{scan_at('v.ome.zarr/0/c/0/0/0')} -o v.ome.zarr",
}


@pytest.mark.parametrize("flag", ["", "--overwrite", "--resume"])
@pytest.mark.parametrize("danger", DANGERS)
def test_no_input_is_replaced(danger, flag, tmp_path, capsys):
    line = DANGERS[danger]()
    before = contents(tmp_path)
    assert main(f"reconstruct {line} {flag}".split()) == 1
    error = capsys.readouterr().err
    assert "an input" in error and "--overwrite" not in error
    assert contents(tmp_path) == before


def test_other_outputs_are_checked_by_the_same_function():
    inputs = [Path(scan_at("d/a.h5")), Path("d/../v/../d/a.h5")]
    Path("v").mkdir()
    protect_inputs(inputs, "d/a.png", "v", scan_at("d/b.h5"))
    with pytest.raises(ValueError, match=r"a\.png is an input"):
        protect_inputs(inputs, "new.html", linked("a.png", "d/a.h5"))


@pytest.mark.parametrize("name", ["v.tif", "v.npy", "slices"])
def test_a_result_in_the_scans_folder_can_be_made_again(name):
    line = f"reconstruct {tiffs_at('scan/p_%d.tif')} --center 7.5 --rows 0:2 -o scan/{name}"
    assert main(line.split()) == main(f"{line} --overwrite --size 9".split()) == 0
    assert read_volume(Path("scan", name))[0].shape == (2, 9, 9)


STRANGERS = {
    "a slice with a longer name": ("v", lambda: shutil.copy(SLICE, "v/slice_00001_segmented.tif")),
    "a slice that was edited": ("v", lambda: tifffile.imwrite(SLICE, SCAN.counts[0])),
    "another program's slice": ("v", lambda: tifffile.imwrite("v/slice_00099.tif", SCAN.counts)),
    "a link to a slice": ("v", lambda: os.symlink("slice_00001.tif", "v/slice_00099.tif")),
    "an empty folder": ("v", lambda: os.mkdir("v/to do")),
    "a level": ("v.zarr", lambda: shutil.copytree("v.zarr/1", "v.zarr/7")),
    "another program's store": ("v.zarr", lambda: Path("v.zarr/zarr.json").write_text("{}")),
    "notes with the record's name": ("v.npy", lambda: Path("v.npy.json").write_text("{}")),
    "a folder with the draft's name": ("v.h5", lambda: scan_at("v.h5.partial/scan/b.h5")),
}


@pytest.mark.parametrize("stranger", STRANGERS)
def test_overwriting_spares_what_no_run_wrote(stranger, tmp_path):
    name, appear = STRANGERS[stranger]
    options = {**MODEL, "rows": slice(2), "overwrite": True}
    for _ in range(2):
        reconstruct_volume(scan_at("a.h5"), name, **options)
    appear()
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="never replaced"):
        reconstruct_volume("a.h5", name, **options)
    assert contents(tmp_path) == before


def test_a_file_that_joins_the_old_output_during_the_run_is_spared():
    reconstruct_volume(scan_at("a.h5"), "v", **MODEL)
    mine = Path("v/slice_00001_segmented.tif")
    with pytest.raises(FileExistsError, match=r"segmented.*\n20 slices are kept"):
        reconstruct_volume("a.h5", "v", overwrite=True, progress=lambda *_: mine.touch(), **MODEL)
    assert mine.exists()


def test_the_output_is_locked_without_fcntl(monkeypatch):
    import filelock  # noqa: F401  (here it needs what it would not need on Windows)

    monkeypatch.setitem(sys.modules, "fcntl", None)
    refusals = []

    def intrude(*_):
        with pytest.raises(FileExistsError, match="another run") as refusal:
            reconstruct_volume("a.h5", "v.h5", overwrite=True, **MODEL)
        refusals.append(refusal)

    reconstruct_volume(scan_at("a.h5"), "v.h5", progress=intrude, **MODEL)
    assert refusals and sorted(os.listdir()) == ["a.h5", "v.h5"]


def test_a_link_in_a_draft_is_not_written_through():
    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(scan_at("a.h5"), "v", progress=stop_at(0), **MODEL)
    before = Path("a.h5").read_bytes()
    os.link("a.h5", "v.partial/volume/slice_00018.tif")
    os.symlink("../../a.h5", "v.partial/volume/slice_00019.tif")
    reconstruct_volume("a.h5", "v", resume=True, **MODEL)
    assert Path("a.h5").read_bytes() == before
    assert len(read_volume(Path("v"))[0]) == 20


def intruder_for(name):
    inside = {"slices": "slices/slice_00000.tif", "v.ome.zarr": "v.ome.zarr/zarr.json"}
    file = Path(inside.get(name, name))

    def appear():
        file.parent.mkdir(exist_ok=True)
        file.write_text("someone's")

    return file, appear


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("name", ["v.tif", "slices", "v.npy.json"])
def test_an_output_that_appears_during_tuning_is_kept(name, resume, monkeypatch):
    (file, appear), tune = intruder_for(name), run_steps.analyse_raw
    monkeypatch.setattr(run_steps, "analyse_raw", lambda *arguments: appear() or tune(*arguments))
    with pytest.raises(FileExistsError, match=r"--overwrite|move (it|them) away"):
        reconstruct_volume(scan_at("a.h5"), name.removesuffix(".json"), resume=resume, **MODEL)
    assert file.read_text() == "someone's"
    assert not list(Path().glob("*.partial"))


@pytest.mark.parametrize("name", OUTPUTS)
def test_an_output_that_appears_later_is_kept_and_so_is_the_work(name):
    file, appear = intruder_for(name)
    with pytest.raises(FileExistsError, match=r"appeared.*\n20 slices are kept"):
        reconstruct_volume(scan_at("a.h5"), name, progress=lambda *_: appear(), **MODEL)
    with pytest.raises(FileExistsError, match=r"move (it|them) away"):
        reconstruct_volume("a.h5", name, resume=True, **MODEL)
    assert file.read_text() == "someone's"
    file.unlink()
    stages = set()
    reconstruct_volume("a.h5", name, resume=True, progress=lambda s, _: stages.add(s), **MODEL)
    assert "reconstructing" not in stages
    assert len(read_volume(Path(name))[0]) == 20


def test_a_draft_that_appears_during_tuning_is_kept(monkeypatch, tmp_path):
    tune, left = run_steps.analyse_raw, {}

    def let_another_run_start(*arguments):
        monkeypatch.setattr(run_steps, "analyse_raw", tune)
        with pytest.raises(KeyboardInterrupt):
            reconstruct_volume("a.h5", "v.h5", progress=stop_at(0), **MODEL)
        left.update(contents(tmp_path))
        return tune(*arguments)

    monkeypatch.setattr(run_steps, "analyse_raw", let_another_run_start)
    with pytest.raises(FileExistsError, match="unfinished"):
        reconstruct_volume(scan_at("a.h5"), "v.h5", **MODEL)
    assert contents(tmp_path) == left


@pytest.mark.parametrize("name", OUTPUTS)
def test_names_that_are_not_utf_8(name, capsys):
    latin = os.fsdecode("café".encode("latin-1"))
    try:
        Path(latin).mkdir()
    except OSError:
        pytest.skip("this file system takes only UTF-8")
    Path(scan_at("a.h5")).rename(f"{latin}.h5")
    assert main(["reconstruct", f"{latin}.h5", "--rows", "0", "-o", f"{latin}/{name}"]) == 0
    assert read_record(f"{latin}/{name}")["source"] == f"{latin}.h5"
