import struct

import h5py
import mrcfile
import numpy as np
import pytest
import scan_formats as formats
import scipy.io
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scan_support import SmallScan, write_exchange

from fastkr import prep
from fastkr.io import Scan
from fastkr.volume import reconstruct_volume

SCAN = SmallScan()


@pytest.mark.parametrize(
    ("version", "stamp", "inverted"),
    [(20140, 0, True), (20141, 0, False), (20140, 1146047817, False)],
)
def test_feis_rows_are_inverted_where_imod_inverts_them(version, stamp, inverted, tmp_path):
    path = formats.mrc_with_tilts(tmp_path, SCAN, "FEI1")["path"]
    raw = bytearray(path.read_bytes())
    struct.pack_into("<i", raw, 108, version)
    struct.pack_into("<i", raw, 152, stamp)
    path.write_bytes(raw)
    with Scan(path) as scan:
        assert_array_equal(scan.read(), SCAN.counts[:, ::-1] if inverted else SCAN.counts)
        assert any("IMOD" in note for note in scan.notes) == inverted


def with_instrument(folder, **values):
    with h5py.File(write_exchange(folder / "a.h5", SCAN), "r+") as file:
        for name, value in values.items():
            file["measurement/instrument/" + name.replace("__", "/")] = value
    return Scan(folder / "a.h5")


def test_the_units_that_als_leaves_out(tmp_path):
    stated = {"monochromator__energy": [24000.0] * 3, "detector__pixel_size": [0.00065] * 3}
    stated["camera_motor_stack__setup__camera_distance"] = [0.0, 25.0, 25.0]
    with with_instrument(tmp_path, **stated) as scan:
        assert (scan.energy, scan.pixel_size, scan.pixel_unit) == (24, 0.00065, "mm")
        assert scan.propagation == pytest.approx(0.025)
        assert any("eV" in note for note in scan.notes)


def test_a_cameras_own_pixel_is_not_the_objects(tmp_path):
    stated = {"detector__pixel_size": 0.00345, "objective__magnification": 5}
    with with_instrument(tmp_path, monochromator__energy=24.0, **stated) as scan:
        assert (scan.energy, scan.pixel_size) == (24, None)


@pytest.mark.parametrize("count", [2**31 - 1, -5])
def test_an_absurd_count_of_angles_is_named(count, tmp_path):
    with h5py.File(write_exchange(tmp_path / "a.h5", SCAN), "r+") as file:
        del file["exchange/theta"]
        file["process/acquisition/rotation/rotation_step"] = 0.1
        file["process/acquisition/rotation/num_angles"] = count
    with pytest.raises(ValueError, match=f"num_angles is {count}"):
        Scan(tmp_path / "a.h5")


def saved(stem, frames, first=0):
    stem.parent.mkdir(exist_ok=True)
    for index, frame in enumerate(frames, first):
        tifffile.imwrite(f"{stem}_{index:03}.tif", frame)


def test_files_named_as_sinograms(tmp_path):
    saved(tmp_path / "sino", SCAN.counts.swapaxes(0, 1))
    for given in ({}, {"angles": SCAN.angles}, {"angles": lambda n: np.arange(n) * np.pi / n}):
        with Scan(tmp_path, **given) as scan, scan.reopening()() as again:
            assert_array_equal(scan.read(), SCAN.counts)
            assert_array_equal(again.read(), SCAN.counts)
    for given in ({"axes": "theta:y:x"}, {"angles": SCAN.angles[: SCAN.rows]}):
        with Scan(tmp_path, **given) as scan:
            assert_array_equal(scan.read(), SCAN.counts.swapaxes(0, 1))


@pytest.mark.parametrize(
    ("folders", "cut", "first"),
    [(("part9", "part10"), 24, 0), (("z", "a"), 44, 44), (("", "restarted"), 30, 0)],
)
def test_a_restarted_scan_is_joined(folders, cut, first, tmp_path):
    saved(tmp_path / folders[0] / "tomo", SCAN.counts[:cut])
    saved(tmp_path / folders[1] / "tomo", SCAN.counts[cut:], first)
    with Scan(tmp_path) as scan:
        assert_array_equal(scan.read(), SCAN.counts)


def test_views_that_were_taken_again_replace_the_spoilt_ones(tmp_path):
    saved(tmp_path / "rock" / "tomo", [*SCAN.counts[:28], *(0 * SCAN.counts[:2])])
    saved(tmp_path / "rock_resumed" / "tomo", SCAN.counts[28:], 28)
    with Scan(tmp_path) as scan:
        assert_array_equal(scan.read(), SCAN.counts)


def test_two_scans_are_not_joined(tmp_path):
    for name in ("sample1", "sample2"):
        saved(tmp_path / name / "tomo", SCAN.counts[:9])
    with pytest.raises(ValueError, match=r"several series.* part1, part2"):
        Scan(tmp_path)


@pytest.mark.parametrize(
    ("layout", "cause"),
    [
        (None, "no header.* --raw"),
        ("48x5x40,float32be", "38,412 bytes after the offset 0.* takes 38,400"),
        ("24x5x40,float32be,12", "takes 19,200"),
        ("48x5x40", "raw must be"),
        ("48x5x40,object", "raw must be"),
    ],
)
def test_a_wrong_layout_is_named(layout, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        Scan(formats.headerless(tmp_path, SCAN)["path"], raw=layout)


def test_a_headerless_scan_is_reopened_and_recorded(tmp_path):
    arguments = formats.headerless_folder(tmp_path, SCAN)
    with pytest.raises(ValueError, match=r"\.raw has no header"):
        Scan(arguments["path"])
    with Scan(**arguments) as scan, scan.reopening()() as again:
        assert_array_equal(again.read(), SCAN.counts)
        assert scan.keywords == {"raw": arguments["raw"]}


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(version, tmp_path):
    path = formats.zarr_group(tmp_path, SCAN, version)["path"]
    with Scan(path) as scan:
        assert_array_equal(scan.read(slice(1, None, 2)), SCAN.counts[:, 1::2])
        assert_allclose(scan.angles, SCAN.angles)
        assert_array_equal(scan.flat, SCAN.flats.mean(axis=0))
        assert_array_equal(scan.dark, SCAN.darks.mean(axis=0))
    (path / "exchange/data" / ("1.1.0" if version == 2 else "c/1/1/0")).unlink()
    with pytest.warns(UserWarning, match="lacks 1 of its 9 chunks"):
        Scan(path / "exchange/data").close()


def test_only_the_finest_level_of_ome_zarr_is_a_scan(tmp_path):
    group = zarr.open_group(tmp_path, mode="w")
    group["0"], group["1"] = SCAN.counts, SCAN.counts[::2]
    group.attrs["ome"] = {"multiscales": [{"datasets": [{"path": "0"}, {"path": "1"}]}]}
    with Scan(tmp_path) as scan:
        assert_array_equal(scan.read(), SCAN.counts)


def test_zarr_is_never_unpickled(tmp_path):
    from numcodecs import Pickle

    settings = {"shape": (4, 4), "dtype": "u1", "zarr_format": 2, "filters": [Pickle()]}
    zarr.create_array(tmp_path, **settings)[:] = 1
    with pytest.raises(ValueError, match="pickle"):
        Scan(tmp_path)


def test_angles_from_files_of_arrays(tmp_path):
    np.save(scan_path := tmp_path / "scan.npy", SCAN.counts)
    scipy.io.savemat(tmp_path / "a.mat", {"a": SCAN.degrees, "size": [1, 2], "energy": 30})
    np.savez(tmp_path / "a.npz", time=np.arange(SCAN.views), theta_rad=SCAN.angles)
    for name in ("a.mat", "a.npz"):
        with Scan(scan_path, angles=tmp_path / name) as scan:
            assert_allclose(scan.angles, SCAN.angles)
            assert tmp_path / name in scan.inputs
    scipy.io.savemat(tmp_path / "a.mat", {"a": SCAN.degrees, "b": SCAN.angles})
    with pytest.raises(ValueError, match=r"one list of angles.* holds a, b"):
        Scan(scan_path, angles=tmp_path / "a.mat")


def test_of_several_modalities_those_that_could_be_scans_are_listed(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/xrd/data"], file["entry/fluo/data"] = np.ones((9,) * 5), np.ones((9,) * 4)
        file["entry/stxm/data"] = SCAN.counts
    with pytest.raises(
        ValueError, match=r"be scans: /entry/fluo/data .*, /entry/stxm/data \(48, 5, 40\): name"
    ):
        Scan(tmp_path / "a.nxs")


def test_a_given_unit_goes_into_the_output(tmp_path):
    path, fixed = write_exchange(tmp_path / "a.h5", SCAN), {"gamma": 50, "nu": 1, "center": 20.75}
    record = reconstruct_volume(path, tmp_path / "v.mrc", pixel_size=0.65, pixel_unit="um", **fixed)
    assert (record["pixel_size"], record["pixel_unit"]) == (0.65, "µm")
    with mrcfile.open(tmp_path / "v.mrc") as file:
        assert file.voxel_size.x == pytest.approx(6500)
    with pytest.raises(ValueError, match="pixel_unit is that of pixel_size"):
        reconstruct_volume(path, tmp_path / "w.mrc", pixel_unit="um")


def test_one_frame_with_a_flat_of_its_shape_is_ambiguous():
    frame, flat = SCAN.counts[0], SCAN.flats[0]
    with pytest.warns(UserWarning, match=r"ambiguous.* data\[None\].* flat.mean"):
        prep.to_attenuation(frame, flat=flat)
    assert_allclose(prep.to_attenuation(frame[None], flat=flat)[0], np.log(flat / frame), atol=1e-5)
    right = np.log(flat.mean(axis=0) / frame)
    assert_allclose(prep.to_attenuation(frame, flat=flat.mean(axis=0)), right, atol=1e-5)


@pytest.mark.parametrize("listed", ["once", "whole", "table"])
@pytest.mark.parametrize("suffix", [".h5", ".npz", ".zarr"])
def test_the_times_of_a_series_follow_each_other(suffix, listed, tmp_path):
    table = SCAN.degrees.reshape(3, 16) if listed != "once" else np.tile(SCAN.degrees[:16], (3, 1))
    arrays = {"data": SCAN.counts.reshape(3, 16, 5, 40), "flat": SCAN.flats}
    arrays["theta"] = {"once": table[0], "whole": table.ravel(), "table": table}[listed]
    path = tmp_path / f"a{suffix}"
    if suffix == ".npz":
        np.savez(path, **arrays)
    elif suffix == ".zarr":
        for name, array in arrays.items():
            zarr.open_group(path)[name] = array
    else:
        with h5py.File(path, "w") as file:
            for name, array in arrays.items():
                file.create_dataset(f"exchange/{name}", data=array, compression="gzip")
    for given in (None, np.radians(arrays["theta"])):
        with Scan(path, angles=given) as scan:
            assert scan.series == 16
            assert_array_equal(scan.frames.read(slice(9, 40), slice(1, 3)), SCAN.counts[9:40, 1:3])
            assert_allclose(np.degrees(scan.angles), table.ravel())
