import struct
import sys
import warnings

import h5py
import mrcfile
import numpy as np
import pytest
import scan_formats as formats
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scan_support import SmallScan, real_file, write_exchange

from fastkr.io import Scan

SCAN = SmallScan()


@pytest.mark.parametrize("name", formats.FORMATS)
def test_every_format_gives_the_same_scan(name, tmp_path):
    with Scan(**formats.FORMATS[name](tmp_path, SCAN)) as scan:
        assert scan.shape == SCAN.counts.shape
        for rows in (slice(None), slice(1, 3), slice(1, None, 3)):
            assert_array_equal(scan.read(rows), SCAN.counts[:, rows])
        assert_allclose(scan.angles, SCAN.angles, atol=1e-12)
        assert_array_equal(scan.flat, SCAN.flats.mean(axis=0))
        assert_array_equal(scan.dark, SCAN.darks.mean(axis=0))


@pytest.mark.parametrize("name", formats.FORMATS)
@pytest.mark.parametrize("kept", [0.6, 0.02])
def test_a_truncated_file_is_refused_by_name(name, kept, tmp_path):
    arguments = formats.FORMATS[name](tmp_path, SCAN)
    path = arguments["path"]
    path = next(path.rglob("*17.*")) if path.is_dir() else path
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=path.name):
        Scan(**arguments)


@pytest.mark.parametrize(
    "suffix", [".h5", ".tif", ".mrc", ".npy", ".npz", ".mat", ".fits", ".edf", ".xyz"]
)
@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>" * 99])
def test_other_content_is_refused_by_name(suffix, content, tmp_path):
    (path := tmp_path / f"scan{suffix}").write_bytes(content)
    with pytest.raises(ValueError, match=path.name):
        Scan(path)


def test_headers_that_claim_absurd_sizes(tmp_path):
    huge = (90_000, 90_000, 90_000)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", huge, "u2", chunks=(1, 64, 64))[0, 0, 0] = 1
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": huge}
        np.lib.format.write_array_header_1_0(file, header)
    mrcfile.write(tmp_path / "a.mrc", SCAN.counts)
    with (tmp_path / "a.mrc").open("r+b") as file:
        file.write(struct.pack("<3i", *huge))
    for name, compression in (("a.tif", None), ("b.tif", "zlib")):
        tifffile.imwrite(tmp_path / name, SCAN.counts[0], compression=compression, metadata=None)
        with tifffile.TiffFile(tmp_path / name, mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength"):
                file.pages[0].tags[tag].overwrite(huge[0])
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="90000, 90000"):
            Scan(path)


@pytest.mark.parametrize("link", ["virtual", "external"])
def test_a_missing_pixel_file_is_named(link, tmp_path):
    arguments = formats.nxtomo(tmp_path, SCAN, link=link)
    h5py.File(tmp_path / "pixels.h5", "w").close()
    with pytest.raises(ValueError, match=r"frames in .*pixels\.h5.* cannot be opened"):
        Scan(**arguments)
    (tmp_path / "pixels.h5").unlink()
    with pytest.raises(ValueError, match=r"pixels\.h5.* missing"):
        Scan(**arguments)


def test_pickles_are_not_loaded(tmp_path):
    objects = np.array([[{}, {}], [{}, {}]])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", data=objects)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="pickled"):
            Scan(path)


def test_exchange_without_theta_assumes_a_half_turn(tmp_path):
    with h5py.File(write_exchange(tmp_path / "a.h5", SCAN), "r+") as file:
        del file["exchange/theta"]
    with pytest.warns(UserWarning, match="0 to 180"), Scan(tmp_path / "a.h5") as scan:
        assert_allclose(scan.angles, SCAN.angles)


def test_nxtomo_alignment_frames_and_pixel_size(tmp_path):
    arguments = formats.nxtomo(tmp_path, SCAN)
    with h5py.File(arguments["path"], "r+") as file:
        detector = file["run7/tomography/instrument/detector"]
        detector["image_key_control"] = detector["image_key"][()]
        detector["image_key_control"][-2] = -1
    with Scan(**arguments) as scan:
        assert_array_equal(scan.read(), SCAN.counts[:-1])
        assert (scan.pixel_size, scan.pixel_unit) == (6.5, "µm")


def test_one_sinogram_with_its_flats_and_swapped_axes(tmp_path):
    np.savez(tmp_path / "a.npz", sino=SCAN.counts[:, 2], flat=SCAN.flats[:, 2], angles=SCAN.degrees)
    with Scan(tmp_path / "a.npz") as scan:
        assert_array_equal(scan.read(), SCAN.counts[:, 2:3])
        assert_array_equal(scan.flat, SCAN.flats[:, 2:3].mean(axis=0))
    np.savez(tmp_path / "b.npz", sino=SCAN.counts[:, 2].T, angles=SCAN.degrees)
    with pytest.raises(ValueError, match=r"48 angles.* 40 projections.*swapped.*x:theta"):
        Scan(tmp_path / "b.npz", axes="theta:x")
    with Scan(tmp_path / "b.npz", axes="x:theta") as scan:
        assert_array_equal(scan.read(), SCAN.counts[:, 2:3])


def test_flats_from_a_folder_or_another_scan(tmp_path):
    path = formats.npy(tmp_path, SCAN)["path"]
    for write in (formats.tiff_folder, formats.exchange, formats.nxtomo):
        other = write(tmp_path, SCAN)["path"]
        with Scan(path, flats=other, darks=other) as scan:
            assert_array_equal(scan.flat, SCAN.flats.mean(axis=0))
            assert_array_equal(scan.dark, SCAN.darks.mean(axis=0))


def test_what_is_ambiguous_or_does_not_fit(tmp_path):
    named = formats.named_by_the_user(tmp_path, SCAN)["path"]
    array = formats.npy(tmp_path, SCAN)["path"]
    np.save(tmp_path / "narrow.npy", SCAN.flats[..., 1:])
    tifffile.imwrite(tmp_path / "rgb.tif", np.zeros((8, 8, 3), "u1"))
    for arguments, message in (
        ({"path": named}, "several arrays.*--dataset"),
        ({"path": named, "dataset": "z"}, "no dataset '/z'; it has /a"),
        ({"path": array, "dataset": "z"}, "dataset does not apply"),
        ({"path": array, "axes": "x:y"}, "axes must be"),
        ({"path": array, "flats": tmp_path / "narrow.npy"}, r"\(5, 39\).*\(5, 40\)"),
        ({"path": array, "angles": np.pad(SCAN.angles, 3, "edge")}, "54 angles.* 48 .* 4 to 51"),
        ({"path": tmp_path / "rgb.tif"}, "colour"),
    ):
        with pytest.raises(ValueError, match=message):
            Scan(**arguments)


def test_a_folder_with_a_misleading_sample_name_and_a_lost_frame(tmp_path):
    for name, frames in (("img", SCAN.counts), ("flat", SCAN.flats), ("dark", SCAN.darks)):
        for index, frame in enumerate(frames):
            tifffile.imwrite(tmp_path / f"dark_rock_{name}_{index}.tif", frame)
    (tmp_path / "dark_rock_img_9.tif").unlink()
    with pytest.warns(UserWarning, match=r"jumps from .*_8.tif to .*_10"), Scan(tmp_path) as scan:
        assert_array_equal(scan.read(), np.delete(SCAN.counts, 9, axis=0))
        assert_array_equal(scan.flat, SCAN.flats.mean(axis=0))


def test_a_folder_with_two_series_or_an_odd_frame(tmp_path):
    folder = formats.tiff_folder(tmp_path, SCAN)["path"]
    tifffile.imwrite(folder / "tomo_7.TIF", SCAN.counts[7, 1:])
    with pytest.raises(ValueError, match=r"tomo_7.TIF has frames of shape \(4, 40\)"):
        Scan(folder)
    for index in range(30):
        tifffile.imwrite(folder / f"again_{index}.tif", SCAN.counts[index])
    with pytest.raises(ValueError, match="several series"):
        Scan(folder)


@pytest.mark.parametrize(
    ("name", "package"),
    [
        ("exchange", "h5py"),
        ("tiff", "tifffile"),
        ("mrc", "mrcfile.dtypes"),
        ("fits", "astropy.io.fits"),
        ("edf", "fabio.edfimage"),
    ],
)
def test_a_missing_package_names_the_extra(name, package, tmp_path, monkeypatch):
    arguments = formats.FORMATS[name](tmp_path, SCAN)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=r"fastkr\[all\]"):
        Scan(**arguments)


@pytest.mark.parametrize(
    ("name", "shape", "ends"),
    [
        ("tooth.h5", (181, 2, 640), (0, 179.0)),
        ("diamond_tiffs", (91, 135, 160), (-88.2, 91.8)),
        ("diad/k11-18014.nxs", (3001, 22, 26), (90, 270)),
    ],
)
def test_real_scans(name, shape, ends):
    with Scan(real_file(name)) as scan:
        assert scan.shape == shape
        assert_allclose(np.degrees(scan.angles[[0, -1]]), ends, atol=0.01)
        assert scan.dark.mean() < scan.read(slice(0, 1)).mean() < 1.1 * scan.flat.mean()


@pytest.mark.parametrize(
    "names",
    [
        ["tilt_-10.0", "tilt_-1.5", "tilt_-1.25", "tilt_0.0", "tilt_+2.0", "tilt_10.0"],
        ["img-001", "img-002", "img-010"],
        ["2026-01-05_9", "2026-01-05_10", "2026-01-06_1"],
        ["scan7.1", "scan7.2", "scan7.10", "scan7.11"],
        ["p_1_-2", "p_2_4", "p_3_-6"],
    ],
)
def test_a_folder_is_in_the_order_of_its_numbers(names, tmp_path):
    for index, name in enumerate(names):
        tifffile.imwrite(tmp_path / f"{name}.tif", np.full((2, 8), index + 1, "u2"))
    tifffile.imwrite(tmp_path / "flatdark.tif", np.zeros((2, 8), "u2"))
    with warnings.catch_warnings(action="ignore"), Scan(tmp_path) as scan:
        assert scan.read()[:, 0, 0].tolist() == list(range(1, len(names) + 1))
        assert scan.flat is None
