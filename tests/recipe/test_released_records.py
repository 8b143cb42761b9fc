"""Volumes that a release wrote: `--recipe` goes on giving them from their scans.

records/0.2 holds outputs of release 0.2, in every format, and records/scans their simulated scans.
Never write them again.
"""

import logging
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from reference import PROMISE, relative_error

from fastkr.cli import main
from fastkr.io.output.target import read_record

KEPT = Path(__file__).parents[1] / "records"
OUTPUTS = sorted(path for path in (KEPT / "0.2").iterdir() if path.suffix != ".json")


def volume_in(path):
    match path.suffix:
        case ".npy":
            return np.load(path)
        case ".h5":
            with h5py.File(path) as file:
                return file["volume"][:]
        case ".mrc":
            return mrcfile.read(path)
        case ".zarr":
            return zarr.open_array(path / "0", mode="r")[:]
    return tifffile.imread(path if path.suffix else sorted(path.iterdir()))


@pytest.mark.parametrize("kept", OUTPUTS, ids=lambda path: path.name)
def test_a_released_record_gives_its_volume(kept, tmp_path, caplog):
    record, output = read_record(kept), tmp_path / kept.name
    scan = KEPT / "scans" / record["source"]
    with caplog.at_level(logging.INFO, "fastkr"):
        assert main(["reconstruct", str(scan), "--recipe", str(kept), "-o", str(output)]) == 0
    assert "another scan" not in caplog.text
    expected, volume, again = volume_in(kept), volume_in(output), read_record(output)
    assert volume.shape == expected.shape
    # Each of the two is within the promise of the exact estimate.
    assert relative_error(volume, expected) < 2 * PROMISE["float32"]
    assert record.keys() <= again.keys()
    if record["recipe"]["options"]["pixel_unit"] == "um":  # which 0.2 wrongly left out
        record["pixel_unit"] = "µm"
    for name in ("center", "pixel_size", "pixel_unit", "first_row", "slices", "size", "prior"):
        assert again[name] == record[name], name


def test_the_records_hold_every_released_step():
    recipes = [read_record(path)["recipe"] for path in OUTPUTS]
    assert len({step["step"] for recipe in recipes for step in recipe["steps"]}) == 14
