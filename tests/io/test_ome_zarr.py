"""OME-Zarr output, as the zarr and ome-zarr-models packages read it."""

import numpy as np
import pytest
import scan_formats as formats
import zarr
from numpy.testing import assert_allclose
from ome_zarr_models.v05.image import Image
from scan_support import SmallScan, contents, relative_error, stop_at, write_exchange
from scipy import ndimage
from test_output import RECORD, write

from fastkr.io.output.target import Output
from fastkr.volume import reconstruct_volume

SCAN = SmallScan(rows=21)
MODEL = {"center": SCAN.center, "gamma": 200.0, "nu": 1e-3}


def opened(path):
    """The validated metadata, and each level's array, scale and translation."""
    group = zarr.open_group(path, mode="r")
    ome = Image.from_zarr(group).ome_attributes
    steps = {d.path: d.coordinateTransformations for d in ome.multiscales[0].datasets}
    return ome, [(group[k][...], s.scale, t.translation) for k, (s, t) in steps.items()]


def halved(array):
    for axis, side in enumerate(array.shape):
        pairs = [range(start, min(start + 2, side)) for start in range(0, side, 2)]
        array = np.stack([array.take(pair, axis).mean(axis) for pair in pairs], axis)
    return array


@pytest.mark.parametrize(
    ("shape", "count"), [((37, 259, 259), 4), ((1, 130, 130), 3), ((66, 8, 8), 2), ((301, 301), 4)]
)
def test_each_level_is_the_mean_of_the_one_before(shape, count, tmp_path):
    volume = np.random.default_rng(0).normal(size=shape).astype("f4")
    write(tmp_path / "v.ome.zarr", volume=volume)
    ome, levels = opened(tmp_path / "v.ome.zarr")
    assert (ome.version, len(levels)) == ("0.5", count)
    assert np.array_equal(levels[0][0], volume)
    window = zarr.open_group(tmp_path / "v.ome.zarr").attrs["ome"]["omero"]["channels"][0]["window"]
    assert (window["min"], window["max"]) == (volume.min(), volume.max())
    for array, _, _ in levels[1:]:
        assert_allclose(array, volume := halved(volume), atol=1e-6)
    chunks = [file for file in (tmp_path / "v.ome.zarr").rglob("[0-9]*") if file.is_file()]
    foreseen = Output(tmp_path / "w.ome.zarr", [], False, False).bytes_for(shape)
    assert sum(file.stat().st_size for file in chunks) == foreseen


def test_an_object_is_at_the_same_place_on_every_level(tmp_path):
    z, y, x = np.ogrid[:32, :136, :136]
    blob = np.exp(-((z - 14.3) ** 2 / 30 + (y - 40.6) ** 2 / 90 + (x - 99.2) ** 2 / 90))
    record = {**RECORD, "pixel_size": 0.0013, "pixel_unit": "mm"}  # from the second binned row
    write(tmp_path / "v.ome.zarr", record, blob.astype("f4"))
    ome, levels = opened(tmp_path / "v.ome.zarr")
    assert [(a.name, a.unit) for a in ome.multiscales[0].axes] == [(n, "micrometer") for n in "zyx"]
    assert [scale for _, scale, _ in levels] == [[1.3] * 3, [2.6] * 3, [5.2] * 3]
    for array, scale, shift in levels:
        place = np.array(ndimage.center_of_mass(array)) * scale + shift
        assert_allclose(place, 1.3 * np.array([2 + 14.3, 40.6, 99.2]), atol=0.01)


def test_the_scans_pixel_size_is_the_voxels(tmp_path):
    reconstruct_volume(formats.nxtomo(tmp_path, SCAN)["path"], tmp_path / "a.ome.zarr", binning=2)
    ome, levels = opened(tmp_path / "a.ome.zarr")
    assert (ome.multiscales[0].axes[0].unit, levels[0][1]) == ("micrometer", [13.0] * 3)
    reconstruct_volume(write_exchange(tmp_path / "b.h5", SCAN), f"{tmp_path}/b.ome.zarr/", **MODEL)
    ome, levels = opened(tmp_path / "b.ome.zarr")
    assert (ome.multiscales[0].axes[0].unit, levels[0][1]) == (None, [1.0] * 3)


def test_a_run_stopped_in_the_pyramid_resumes(tmp_path):
    path, output = write_exchange(tmp_path / "a.h5", SCAN), tmp_path / "v.ome.zarr"
    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(path, output, progress=stop_at(0, "pyramid"), **MODEL)
    reconstruct_volume(path, output, resume=True, **MODEL)
    (fine, *_), (coarse, *_) = opened(output)[1]
    assert relative_error(fine, SCAN.truth()) < 0.1
    assert relative_error(coarse, halved(fine)) < 1e-6


def test_a_store_that_has_gained_labels_is_not_replaced(tmp_path):
    path, output = write_exchange(tmp_path / "a.h5", SCAN), tmp_path / "v.ome.zarr"
    for _ in range(2):
        reconstruct_volume(path, output, overwrite=True, **MODEL)
    zarr.open_group(output).create_group("labels")
    before = contents(output)
    with pytest.raises(FileExistsError, match=r"holds other files.*labels"):
        reconstruct_volume(path, output, overwrite=True, **MODEL)
    assert contents(output) == before
