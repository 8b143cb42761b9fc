"""Outputs on their own, with no reconstruction."""

import json

import mrcfile
import numpy as np
import pytest
import tifffile
from scan_support import OUTPUTS, read_volume

from fastkr.io.output.journal import Origin
from fastkr.io.output.target import Output, middle_slice, read_record

VOLUME = np.random.default_rng(0).normal(size=(7, 12, 12)).astype("f4")
RECORD = {
    "fastkr_version": "0.1",
    "run": "0123abcd",
    "source": "caf\udce9 µ.h5",  # as Python holds a Latin-1 name
    "pixel_size": 0.1 + 0.2,
    "pixel_unit": "",
    "first_row": 4,
    "binning": 2,
    "stripes": None,
    "nonnegative": False,
    "axes": "theta:y:x",
    "shape": [1, 2],
    "recipe": {"angles": [0.0, 1 / 3], "steps": [{"name": "é"}, None]},
}


def write(path, record=RECORD, volume=VOLUME, resume=False, stop=None):
    with Output(path, [], resume, False).drafting(volume.shape, record) as draft:
        for part in draft.missing(3)[::-1]:
            slices = volume.reshape(-1, *volume.shape[-2:])[part]
            draft.add(draft.pen.store(part.start, slices, Origin([], "")))
            if stop:
                raise stop
        draft.finish()


@pytest.mark.parametrize("name", OUTPUTS)
def test_every_format_gives_back_the_whole_record(name, tmp_path):
    record = {**RECORD, "large": {"angles": np.linspace(0, 3, 20_000).tolist()}}
    write(tmp_path / name, record)
    assert json.dumps(read_record(tmp_path / name)) == json.dumps(record)
    assert np.array_equal(middle_slice(tmp_path / name), VOLUME[3])
    assert name != "v.mrc" or mrcfile.validate(tmp_path / name)


@pytest.mark.parametrize("name", OUTPUTS)
def test_the_earlier_record_is_that_of_the_run_to_resume(name, tmp_path):
    def earlier():
        return Output(tmp_path / name, [], True, False).earlier_record()

    assert earlier() is None
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / name, stop=KeyboardInterrupt)
    assert earlier() == RECORD
    assert Output(tmp_path / name, [], False, True).earlier_record() is None
    write(tmp_path / name, resume=True)
    assert earlier() == RECORD


def test_files_with_no_record(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", VOLUME)
    np.save(tmp_path / "a.npy", VOLUME)
    mrcfile.write(tmp_path / "a.mrc", VOLUME)
    (tmp_path / "a.h5").write_text("not HDF5")
    (tmp_path / "a.json").write_text("[1]")
    (tmp_path / "empty").mkdir()
    for path in [*tmp_path.iterdir(), tmp_path / "absent.tif"]:
        with pytest.raises(ValueError, match="holds no record"):
            read_record(path)


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("volume", [VOLUME, VOLUME[:3], VOLUME[:1], VOLUME[0], VOLUME[:2, :1, :1]])
def test_slices_written_in_any_order_give_the_volume(name, volume, tmp_path):
    write(tmp_path / name, volume=volume)
    stored = read_volume(tmp_path / name)[0]
    assert np.array_equal(stored.squeeze(), volume.squeeze())
    assert name == "slices" or stored.shape == volume.shape
    assert name != "v.mrc" or mrcfile.validate(tmp_path / name)


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize(("size", "unit"), [(2e-10, "Å"), (2e-10, "m"), (1e12, "m")])
def test_any_voxel_size_is_recorded(name, size, unit, tmp_path):
    write(tmp_path / name, {**RECORD, "pixel_size": size, "pixel_unit": unit})
    assert read_volume(tmp_path / name)[1]["pixel_size"] == size


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_disk_that_takes_no_more_names_the_output(name, tmp_path):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000, before[1]))
    try:
        with pytest.raises(OSError, match=f"File too large: .*{name}'$"):
            write(tmp_path / name, volume=np.ones((9, 768, 768), "f4"))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not list(tmp_path.iterdir())


def test_a_task_that_outlives_its_run_writes_nothing(tmp_path):
    output = Output(tmp_path / "v.npy", [], False, False)
    with pytest.raises(KeyboardInterrupt), output.drafting(VOLUME.shape, RECORD) as old:
        raise KeyboardInterrupt
    with output.drafting(VOLUME.shape, RECORD) as new:
        new.add(new.pen.store(0, VOLUME, Origin([], "")))
        with pytest.raises(OSError, match="taken over"):
            old.pen.store(0, -VOLUME, Origin([], ""))
        new.finish()
    assert np.array_equal(np.load(tmp_path / "v.npy"), VOLUME)
