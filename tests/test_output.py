"""Outputs on their own, with no reconstruction."""

import json

import mrcfile
import numpy as np
import pytest
import tifffile

from fastkr.io.output import Output, middle_slice, read_record

NAMES = ["v.tif", "v.h5", "v.mrc", "v.npy", "slices"]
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
    "recipe": {"angles": np.linspace(0, 3, 20_000).tolist(), "steps": [{"name": "é"}, None]},
}


def write(path, record=RECORD, volume=VOLUME, resume=False):
    output = Output(path, [], resume, False)
    with output.writing(volume.shape, record):
        output.append(volume[output.done :])


@pytest.mark.parametrize("name", NAMES)
def test_every_format_gives_back_the_whole_record(name, tmp_path):
    write(tmp_path / name)
    assert json.dumps(read_record(tmp_path / name)) == json.dumps(RECORD)
    assert np.array_equal(middle_slice(tmp_path / name), VOLUME[3])
    assert name != "v.mrc" or mrcfile.validate(tmp_path / name)


@pytest.mark.parametrize("name", NAMES)
def test_the_earlier_record_is_that_of_the_run_to_resume(name, tmp_path):
    def earlier():
        return Output(tmp_path / name, [], True, False).earlier_record()

    assert earlier() is None
    output = Output(tmp_path / name, [], False, False)
    with pytest.raises(KeyboardInterrupt), output.writing(VOLUME.shape, RECORD):
        output.append(VOLUME[:2])
        raise KeyboardInterrupt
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
