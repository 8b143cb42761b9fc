import errno
import logging
import shutil
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import mrcfile
import numpy as np
import pytest
import scan_formats as formats
import tifffile
from numpy.testing import assert_allclose
from scan_support import (
    OUTPUTS,
    SmallScan,
    names_in,
    project,
    read_volume,
    relative_error,
    stop_at,
    write_exchange,
)
from scipy import ndimage

import fastkr
from fastkr.io import Scan
from fastkr.io.output.writers.single_file import FileWriter
from fastkr.prep import to_attenuation
from fastkr.prep.pipeline.stored import Stored
from fastkr.priors.base import RowByRow
from fastkr.volume import reconstruct_volume

SCAN = SmallScan(rows=37)
MODEL = {"center": SCAN.center, "gamma": 200.0, "nu": 1e-3}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_exchange(tmp_path_factory.mktemp("scan") / "scan.h5", SCAN)


@pytest.fixture(scope="module")
def expected():
    stack = to_attenuation(SCAN.counts, flat=SCAN.flats, dark=SCAN.darks)
    return fastkr.reconstruct(stack, SCAN.angles, **MODEL)


@pytest.mark.parametrize("name", OUTPUTS)
def test_each_output_holds_the_volume_and_its_record(name, path, expected, tmp_path):
    reconstruct_volume(path, tmp_path / name, pixel_size=0.5, **MODEL)
    volume, record = read_volume(tmp_path / name)
    assert volume.dtype == np.float32
    assert relative_error(volume, 2 * expected) < 1e-4
    wanted = {**MODEL, "pixel_size": 0.5, "fastkr_version": fastkr.__version__}
    assert {key: record[key] for key in wanted} == wanted
    assert names_in(tmp_path) == ([name, "v.npy.json"] if name == "v.npy" else [name])


def test_with_no_arguments_it_is_close_to_the_object(path, tmp_path):
    record = reconstruct_volume(path, tmp_path / "v.npy")
    assert record["center"] == pytest.approx(SCAN.center, abs=0.1)
    assert relative_error(np.load(tmp_path / "v.npy"), SCAN.truth()) < 0.08
    reconstruct_volume(path, tmp_path / "some", rows=slice(9, 11), threads=1)
    assert names_in(tmp_path / "some") == ["slice_00009.tif", "slice_00010.tif"]
    part, _ = read_volume(tmp_path / "some")
    assert relative_error(part, np.load(tmp_path / "v.npy")[9:11]) < 1e-4


@pytest.mark.parametrize("name", formats.FORMATS)
def test_every_format_gives_the_same_volume(name, expected, tmp_path):
    with Scan(**formats.FORMATS[name](tmp_path, SCAN)) as scan:
        reconstruct_volume(scan, tmp_path / "v.npy", rows=slice(2, 21), threads=1, **MODEL)
    assert relative_error(np.load(tmp_path / "v.npy"), expected[2:21]) < 1e-4


def test_the_files_pixel_size_is_recorded_and_does_not_scale(expected, tmp_path):
    for name in ("v.mrc", "v.tif"):
        reconstruct_volume(formats.nxtomo(tmp_path, SCAN)["path"], tmp_path / name, **MODEL)
    assert mrcfile.validate(tmp_path / "v.mrc")
    with mrcfile.open(tmp_path / "v.mrc") as file:
        assert file.voxel_size.x == pytest.approx(6.5e4)
        assert_allclose([file.header.dmax, file.header.rms], [expected.max(), expected.std()], 1e-3)
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        assert file.is_bigtiff
        assert file.pages[0].resolution[0] == pytest.approx(1 / 6.5e-4)


def test_binning_keeps_values_and_position(path, tmp_path):
    record = reconstruct_volume(path, tmp_path / "v.npy", binning=2, center=SCAN.center)
    truth = SCAN.truth()[:36].reshape(18, 2, 20, 2, 20, 2).mean(axis=(1, 3, 5))
    volume = np.load(tmp_path / "v.npy")
    assert_allclose(volume.sum(axis=(1, 2)), truth.sum(axis=(1, 2)), rtol=0.01)
    assert_allclose(ndimage.center_of_mass(volume), ndimage.center_of_mass(truth), atol=0.03)
    assert (record["center"], record["pixel_size"]) == (SCAN.center, 2)


def test_half_acquisition_shows_the_whole_field(tmp_path):
    angles = np.arange(120) * np.pi / 60
    np.save(tmp_path / "a.npy", project([[22, 10, 12, 1.0], [0, 0, 36, 0.5]], angles, 48, 7.5))
    with Scan(tmp_path / "a.npy", angles=angles) as scan:
        reconstruct_volume(scan, tmp_path / "v.npy")
    image = np.load(tmp_path / "v.npy")
    assert len(image) in (80, 81)
    assert_allclose([image[30, 62], image[60, 25]], [1.5, 0.5], atol=0.03)


@pytest.mark.parametrize("name", OUTPUTS)
def test_an_interrupted_run_resumes_to_the_same_result(name, path, expected, tmp_path, caplog):
    output = tmp_path / name
    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(path, output, threads=1, progress=stop_at(0.3), **MODEL)
    assert names_in(tmp_path) == [f"{name}.partial"]
    with pytest.raises(FileExistsError, match="unfinished"):
        reconstruct_volume(path, output, **MODEL)
    with pytest.raises(ValueError, match="differs in nu"):
        reconstruct_volume(path, output, resume=True, **{**MODEL, "nu": 1})
    with caplog.at_level(logging.INFO, "fastkr"):
        for _ in range(2):
            reconstruct_volume(path, output, resume=True, threads=2, **MODEL)
    assert "16 of 37 slices are done" in caplog.text
    assert "already complete" in caplog.text
    assert relative_error(read_volume(output)[0], expected) < 1e-4
    with pytest.raises(FileExistsError, match="not the result of this run"):
        reconstruct_volume(path, output, resume=True, **{**MODEL, "nu": 1})


def test_other_data_are_not_resumed(path, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(path, tmp_path / "v.tif", progress=stop_at(0), **MODEL)
    other = write_exchange(tmp_path / "scan.h5", SmallScan(rows=37, center=20.5))
    with pytest.raises(ValueError, match="differs in its data"):
        reconstruct_volume(other, tmp_path / "v.tif", resume=True, **MODEL)


def test_a_full_disk_keeps_the_old_output_and_the_progress(path, expected, tmp_path, monkeypatch):
    output, write = tmp_path / "v.h5", FileWriter.write
    output.write_text("older")

    def fill_up(self, first, slices):
        checksums = write(self, first, slices[: 3 if first else None])
        if first:
            raise OSError(errno.ENOSPC, "No space left on device")
        return checksums

    with monkeypatch.context() as patch:
        patch.setattr(FileWriter, "write", fill_up)
        with pytest.raises(OSError, match=r"No space.*\n16 slices are kept"):
            reconstruct_volume(path, output, overwrite=True, threads=1, **MODEL)
    assert output.read_text() == "older"
    reconstruct_volume(path, output, resume=True, **MODEL)
    assert relative_error(read_volume(output)[0], expected) < 1e-4


def test_too_little_disk_is_refused_first(path, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(OSError, match=r"needs 237 kB of disk space and 1.00 kB is free"):
        reconstruct_volume(path, tmp_path / "v.tif")
    assert names_in(tmp_path) == []


def test_nothing_is_lost(path, tmp_path):
    reconstruct_volume(path, tmp_path / "slices", **MODEL)
    with pytest.raises(FileExistsError, match="--overwrite"):
        reconstruct_volume(path, tmp_path / "slices", **MODEL)
    reconstruct_volume(path, tmp_path / "slices", rows=slice(4, 5), overwrite=True, **MODEL)
    assert names_in(tmp_path / "slices") == ["slice_00004.tif"]
    (tmp_path / "slices" / "notes.txt").touch()
    with pytest.raises(FileExistsError, match=r"notes\.txt"):
        reconstruct_volume(path, tmp_path / "slices", overwrite=True, **MODEL)
    (tmp_path / "link.h5").symlink_to(path)
    with pytest.raises(ValueError, match="is an input"):
        reconstruct_volume(path, tmp_path / "link.h5", overwrite=True, **MODEL)


def test_a_second_run_cannot_write_the_same_output(path, expected, tmp_path):
    refusals = []

    def intrude(stage, done):
        if not refusals:
            with pytest.raises(FileExistsError, match="another run") as refusal:
                reconstruct_volume(path, tmp_path / "v.npy", overwrite=True, **MODEL)
            refusals.append(refusal)

    reconstruct_volume(path, tmp_path / "v.npy", progress=intrude, **MODEL)
    assert refusals
    assert relative_error(np.load(tmp_path / "v.npy"), expected) < 1e-4


def test_frames_compressed_whole_are_unpacked_once(expected, tmp_path):
    path = write_exchange(tmp_path / "a.h5", SCAN, compression="gzip", chunks=(1, 37, 40))
    stages = []
    options = {"threads": 1, "progress": lambda stage, _: stages.append(stage), **MODEL}
    reconstruct_volume(path, tmp_path / "v.npy", rows=slice(3, None), **options)
    assert list(dict.fromkeys(stages)) == ["unpacking", "planning", "reconstructing"]
    assert relative_error(np.load(tmp_path / "v.npy"), expected[3:]) < 1e-4
    assert names_in(tmp_path) == ["a.h5", "v.npy", "v.npy.json"]


def test_reading_and_writing_overlap_the_reconstruction(path, tmp_path, monkeypatch):
    meeting = threading.Barrier(3, timeout=20)

    def meet_on_call(owner, name, number):
        calls, original = [], getattr(owner, name)

        def method(*arguments):
            calls.append(None)
            if len(calls) == number:
                met.append(meeting.wait())
            return original(*arguments)

        monkeypatch.setattr(owner, name, method)

    met = []
    meet_on_call(FileWriter, "write", 1)
    meet_on_call(RowByRow, "slab", 2)
    meet_on_call(Stored, "read", 3)
    reconstruct_volume(path, tmp_path / "v.npy", threads=1, **MODEL)
    assert sorted(met) == [0, 1, 2]


@pytest.mark.parametrize("suffix", [".npy", ".ome.zarr"])
def test_memory_does_not_grow_with_the_rows(suffix, tmp_path, monkeypatch):
    class InTurn(ThreadPoolExecutor):
        """Which reads and writes happen to overlap would otherwise decide the peak."""

        def submit(self, *arguments):
            future = super().submit(*arguments)
            future.result()
            return future

    monkeypatch.setattr("fastkr.volume.teams.Pool", InTurn)

    def trace_after_planning(stage, done):
        if stage == "reconstructing":
            tracemalloc.start()

    peaks = []
    for rows in (8, 40, 400):  # the first run pays for imports
        np.save(tmp_path / "a.npy", SmallScan(rows=rows).attenuation)
        with Scan(tmp_path / "a.npy", angles=SCAN.angles) as scan:
            output = tmp_path / f"{rows}{suffix}"
            reconstruct_volume(scan, output, threads=1, progress=trace_after_planning, **MODEL)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
