"""A resumed run gives the volume of an unbroken one, or is refused."""

import logging
import os
import shutil

import h5py
import numpy as np
import pytest
from reference import ROUNDED
from scan_support import (
    OUTPUTS,
    SmallScan,
    contents,
    names_in,
    read_volume,
    relative_error,
    stop_at,
    write_exchange,
)

from fastkr.io import Scan
from fastkr.io.output.journal import Journal
from fastkr.io.output.target import read_record
from fastkr.tuning.survey import spread_rows
from fastkr.volume import origins, reconstruct_volume

SCAN = SmallScan(views=24, rows=37, width=20, center=10.25)
MODEL = {"center": SCAN.center, "gamma": 60.0, "nu": 1e-3, "threads": 1, "air": False}
UNSAMPLED = sorted(set(range(SCAN.rows)) - set(spread_rows(SCAN.rows)))
EARLY_ROW, LATE_ROW = UNSAMPLED[1], UNSAMPLED[-1]


@pytest.fixture(autouse=True)
def short_slabs(monkeypatch):
    """So that a small scan has several."""
    monkeypatch.setattr("fastkr.volume.slabs._SLICES_IN_LANES", 8)


@pytest.fixture
def path(tmp_path):
    return write_exchange(tmp_path / "scan.h5", SCAN)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    reconstruct_volume(write_exchange(folder / "scan.h5", SCAN), folder / "v.npy", **MODEL)
    return read_volume(folder / "v.npy")


def interrupt(path, output, **options):
    """Leaves 24 of the 37 slices."""
    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(path, output, progress=stop_at(0.5), **MODEL, **options)
    return output.with_name(output.name + ".partial")


def alter(path, where):
    """As a tool would that keeps the file's time."""
    before = path.stat()
    with h5py.File(path, "r+") as file:
        file["exchange/data"][where] += 500
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def damage(file, rng):
    data = bytearray(file.read_bytes())
    start, stop = np.sort(rng.integers(0, len(data) + 1, 2))
    match rng.choice(["remove", "cut", "bit", "zeros", "noise", "longer", "shift"]):
        case "remove":
            return file.unlink()
        case "cut":
            del data[start:]
        case "bit" if start < len(data):
            data[start] ^= 1 << rng.integers(8)
        case "zeros":
            data[start:stop] = bytes(int(stop - start))
        case "noise":
            data[: start // 8] = rng.bytes(start // 8)
        case "longer":
            data += rng.bytes(100)
        case "shift":
            del data[start:stop]
    file.write_bytes(data)


@pytest.mark.parametrize("name", OUTPUTS)
def test_any_damage_gives_the_right_volume_or_a_refusal(name, path, expected, tmp_path):
    output, rng = tmp_path / name, np.random.default_rng(OUTPUTS.index(name))
    partial = interrupt(path, output)
    sound = partial.rename(tmp_path / "sound")
    for trial in range(8):
        shutil.rmtree(partial, ignore_errors=True)
        shutil.copytree(sound, partial)
        files = sorted(file for file in contents(partial) if "volume" in file.parts[-7:])
        victims = list(rng.choice(files, min(3, len(files)), replace=False))
        journal = [[], [partial / "progress.log"], [], [partial / "progress.json"]][trial % 4]
        for file in victims + journal:
            damage(file, rng)
        try:
            record = reconstruct_volume(path, output, resume=True, **MODEL)
        except ValueError as error:
            assert "progress.json is damaged" in str(error) and trial % 4 == 3
            assert not output.exists()
            continue
        assert relative_error(read_volume(output)[0], expected[0]) < ROUNDED
        assert read_record(output) == record == expected[1]
        shutil.rmtree(output) if output.is_dir() else output.unlink()


def test_only_the_damaged_slices_are_made_again(path, expected, tmp_path, caplog):
    draft = interrupt(path, tmp_path / "slices") / "volume"
    (draft / "slice_00003.tif").unlink()
    (draft / "slice_00011.tif").write_bytes((draft / "slice_00012.tif").read_bytes())
    (draft / "slice_00099.tif").touch()
    with caplog.at_level(logging.INFO, "fastkr"):
        reconstruct_volume(path, tmp_path / "slices", resume=True, **MODEL)
    assert "2 slices are damaged or absent" in caplog.text
    assert "22 of 37 slices are done" in caplog.text
    assert relative_error(read_volume(tmp_path / "slices")[0], expected[0]) < ROUNDED


def test_no_changed_bit_of_a_journal_is_believed(path, tmp_path):
    partial = interrupt(path, tmp_path / "v.mrc")
    journal, rng = Journal(partial), np.random.default_rng(0)
    beginning = journal.beginning()
    entries = list(journal.entries(beginning.record["run"]))
    assert len(entries) == 3 and not list(journal.entries("another run"))
    refusals = 0
    for file in (partial / "progress.log", partial / "progress.json"):
        sound = file.read_bytes()
        for place in rng.integers(len(sound), size=100):
            data = bytearray(sound)
            data[place] ^= 1 << rng.integers(8)
            file.write_bytes(data)
            assert all(entry in entries for entry in journal.entries(beginning.record["run"]))
            try:
                assert journal.beginning() == beginning
            except ValueError:
                refusals += 1
        file.write_bytes(sound)
    assert refusals > 95


@pytest.mark.parametrize("name", ["v.npy", "slices"])
@pytest.mark.parametrize("harm", [os.unlink, lambda file: os.truncate(file, 500)])
def test_a_draft_that_is_damaged_during_the_run_is_not_published(
    name, harm, path, expected, tmp_path
):
    def vandal(stage, done):
        if stage == "reconstructing" and 0.5 < done < 0.7:
            harm(min(file for file in contents(tmp_path) if "volume" in file.parts[-2:]))

    with pytest.raises(OSError):
        reconstruct_volume(path, tmp_path / name, progress=vandal, **MODEL)
    assert not (tmp_path / name).exists()
    reconstruct_volume(path, tmp_path / name, resume=True, **MODEL)
    assert relative_error(read_volume(tmp_path / name)[0], expected[0]) < ROUNDED


@pytest.mark.parametrize(
    "where", [np.s_[3, EARLY_ROW, 7], np.s_[:, EARLY_ROW], np.s_[:, LATE_ROW]], ids=str
)
def test_data_that_changed_outside_the_sample_are_refused(where, path, tmp_path):
    partial = interrupt(path, tmp_path / "v.h5")
    alter(path, where)
    before = contents(partial)
    with pytest.raises(ValueError, match="differs in its data"):
        reconstruct_volume(path, tmp_path / "v.h5", resume=True, **MODEL)
    assert contents(partial) == before


@pytest.mark.parametrize("name", ["theta", "data_white", "data_dark"])
def test_other_angles_flats_or_darks_are_refused(name, path, tmp_path):
    interrupt(path, tmp_path / "v.npy")
    with h5py.File(path, "r+") as file:
        file["exchange"][name][1] += 1
    with pytest.raises(ValueError, match="differs in its data"):
        reconstruct_volume(path, tmp_path / "v.npy", resume=True, **MODEL)


def test_a_changed_pixel_that_was_not_yet_used_is_in_the_volume(path, tmp_path):
    interrupt(path, tmp_path / "v.npy")
    alter(path, np.s_[3, LATE_ROW, 7])
    resumed = reconstruct_volume(path, tmp_path / "v.npy", resume=True, **MODEL)
    assert resumed == reconstruct_volume(path, tmp_path / "w.npy", **MODEL)
    assert relative_error(np.load(tmp_path / "v.npy"), np.load(tmp_path / "w.npy")) < ROUNDED


def test_the_run_of_another_release_is_refused(path, tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr("fastkr.volume.record.__version__", "0.1.0")
        interrupt(path, tmp_path / "v.npy")
    with pytest.raises(ValueError, match="differs in the version of fastkr"):
        reconstruct_volume(path, tmp_path / "v.npy", resume=True, **MODEL)


def test_a_finished_output_is_not_the_result_of_changed_data(path, tmp_path):
    reconstruct_volume(path, tmp_path / "v.tif", **MODEL)
    alter(path, np.s_[3, LATE_ROW, 7])
    with pytest.raises(FileExistsError, match=r"not the result of this run.* its data"):
        reconstruct_volume(path, tmp_path / "v.tif", resume=True, **MODEL)


def test_data_that_change_during_the_run_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", SCAN.attenuation)

    def edit(stage, done):
        if (stage, done) == ("reconstructing", 1):
            np.save(tmp_path / "a.npy", SCAN.attenuation + (np.arange(37) == 1)[:, None])

    with (
        Scan(tmp_path / "a.npy", angles=SCAN.angles) as scan,
        pytest.raises(ValueError, match="changed in row 1:"),
    ):
        reconstruct_volume(scan, tmp_path / "v.npy", progress=edit, **MODEL)
    assert not (tmp_path / "v.npy").exists()


@pytest.mark.parametrize(
    "change", [{"solver": "dense"}, {"rows": slice(1, None)}, {"stripes": 5}, {"size": 18}], ids=str
)
def test_other_options_are_refused_by_name(change, path, tmp_path):
    interrupt(path, tmp_path / "v.npy")
    with pytest.raises(ValueError, match=f"differs in {next(iter(change))}:"):
        reconstruct_volume(path, tmp_path / "v.npy", resume=True, **MODEL, **change)


@pytest.mark.parametrize("storage", [{}, {"compression": "gzip", "chunks": (5, 7, 20)}], ids=str)
def test_a_copy_of_the_scan_resumes(storage, path, expected, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(origins, "_BLOCK_BYTES", 4000)
    interrupt(path, tmp_path / "v.mrc")
    copy = write_exchange(tmp_path / "copy of the scan.h5", SCAN, **storage)
    monkeypatch.setattr(origins, "_CHEAP_SHARE", 1)
    with caplog.at_level(logging.INFO, "fastkr"):
        reconstruct_volume(copy, tmp_path / "v.mrc", resume=True, **MODEL)
    assert "24 of 37 slices are done" in caplog.text
    assert relative_error(read_volume(tmp_path / "v.mrc")[0], expected[0]) < ROUNDED


def test_an_untouched_scan_is_not_read_again(path, tmp_path, monkeypatch):
    interrupt(path, tmp_path / "v.npy")
    monkeypatch.delattr(origins, "row_checksums")
    assert reconstruct_volume(path, tmp_path / "v.npy", resume=True, **MODEL)["slices"] == 37


@pytest.mark.parametrize("name", ["v.h5", "slices"])
def test_a_run_killed_as_it_cleared_up_has_ended(name, path, tmp_path, monkeypatch, caplog):
    clear = Journal.clear

    def killed(journal):
        if journal.exists():
            raise KeyboardInterrupt
        clear(journal)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Journal, "clear", killed)
        reconstruct_volume(path, tmp_path / name, **MODEL)
    with caplog.at_level(logging.INFO, "fastkr"):
        reconstruct_volume(path, tmp_path / name, resume=True, **MODEL)
    assert "already complete" in caplog.text
    assert names_in(tmp_path) == ["scan.h5", name]
