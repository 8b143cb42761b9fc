"""The headers of MRC, FITS and EDF files, MATLAB's structs, and the order of axes."""

import itertools
import shutil
import struct
import zlib

import mrcfile
import numpy as np
import pytest
import scan_formats as formats
import scipy.io
from astropy.io import fits
from fabio.edfimage import EdfImage
from numpy.testing import assert_allclose, assert_array_equal
from scan_support import SmallScan, real_file, write_exchange

from fastkr.io import Scan, read_angles

SCAN = SmallScan()
ORDERS = list(itertools.permutations(range(3)))


def values(path, **arguments):
    with Scan(path, **arguments) as scan:
        return scan.read()


@pytest.mark.parametrize("order", ORDERS)
def test_mrc_axes(order, tmp_path):
    with mrcfile.new(tmp_path / "a.mrc", SCAN.counts.transpose(order).copy()) as file:
        file.header.maps, file.header.mapr, file.header.mapc = (3 - axis for axis in order)
    assert_array_equal(values(tmp_path / "a.mrc"), SCAN.counts)


def test_mrc_rows_from_the_top_down(tmp_path):
    with mrcfile.new(tmp_path / "a.mrc", SCAN.counts[:, ::-1].copy()) as file:
        file.header.mapr = -2
    assert_array_equal(values(tmp_path / "a.mrc"), SCAN.counts)


@pytest.mark.parametrize("dtype", ["u1", "i1"])
def test_mrc_bytes_are_signed_by_the_version_by_imods_flag_or_by_the_image(dtype, tmp_path):
    image = (np.iinfo(dtype).min + 250 * np.exp(-SCAN.attenuation)).astype(dtype)
    mrcfile.write(path := tmp_path / "a.mrc", image.view("i1"))
    if dtype == "u1":
        with pytest.warns(UserWarning, match="look unsigned"):
            assert_array_equal(values(path), image.view("i1"))
    else:
        assert_array_equal(values(path), image)
    with mrcfile.open(path, "r+") as file:
        file.header.nversion = 0
    assert_array_equal(values(path), image)
    with path.open("r+b") as file:
        file.seek(152)
        file.write(struct.pack("<ii", 1146047817, dtype == "u1"))
    assert_array_equal(values(path), image.view("i1" if dtype == "u1" else "u1"))


def test_a_tilt_list_wins_over_the_header_and_is_checked_by_it(tmp_path):
    path = formats.mrc_with_tilts(tmp_path, SCAN, "FEI2")["path"]
    np.savetxt(tmp_path / "scan.tlt", SCAN.degrees + 0.3)
    with Scan(path) as scan:
        assert_allclose(np.degrees(scan.angles), SCAN.degrees + 0.3)
        assert (scan.pixel_size, scan.pixel_unit) == (65_000, "Å")
    np.savetxt(tmp_path / "scan.tlt", np.r_[SCAN.degrees[::2], SCAN.degrees[1::2]])
    with pytest.warns(UserWarning, match=r"scan\.tlt and the extended header disagree"):
        Scan(path).close()


def test_a_real_fei_header(tmp_path):
    with Scan(shutil.copy(real_file("HAADF.mrc"), tmp_path)) as scan:
        assert_allclose(scan.angles, read_angles(real_file("HAADF.rawtlt")), atol=1e-4)
        assert (scan.pixel_size, scan.pixel_unit) == (33.6, "Å")


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "f4", "f8"])
def test_fits_types_are_as_astropy_reads_them(kind, dtype, tmp_path):
    stack = (SCAN.counts.astype("i8") * 150_001).astype(dtype)
    fits.HDUList([fits.PrimaryHDU(), kind(stack)]).writeto(path := tmp_path / "a.fits")
    assert_array_equal(read := values(path), fits.getdata(path, memmap=False))
    assert read.dtype.name == stack.dtype.name


def test_fits_scale_blank_and_pixel_size(tmp_path):
    unit = fits.PrimaryHDU(SCAN.counts.astype("i2"))
    unit.header.update(BSCALE=0.5, BZERO=7, BLANK=int(SCAN.counts[3, 2, 1]), XPIXSZ=13.5)
    unit.writeto(path := tmp_path / "a.fits")
    with Scan(path) as scan:
        assert np.isnan(scan.read()[3, 2, 1])
        assert_array_equal(scan.read(), fits.getdata(path, memmap=False))
        assert (scan.pixel_size, scan.pixel_unit) == (13.5, "µm")


def test_fits_without_padding(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", SCAN.counts)
    path.write_bytes(path.read_bytes()[: 2880 + SCAN.counts.nbytes])
    assert_array_equal(values(path), SCAN.counts)


def test_fits_extensions_are_views_or_choices(tmp_path):
    fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, SCAN.counts[:6])]).writeto(
        path := tmp_path / "a.fits"
    )
    assert_array_equal(values(path), SCAN.counts[:6])
    path.write_bytes(path.read_bytes()[: -2880 - 500])
    with pytest.raises(ValueError, match=r"a\.fits"):
        Scan(path)
    units = [fits.PrimaryHDU(SCAN.counts), fits.ImageHDU(SCAN.counts + 1, name="LATER")]
    fits.HDUList(units).writeto(path, overwrite=True)
    with pytest.raises(ValueError, match="PRIMARY, LATER"):
        Scan(path)
    assert_array_equal(values(path, dataset="later"), SCAN.counts + 1)


@pytest.mark.parametrize("compression", ["None", "Z"])
def test_edf_big_endian_and_compressed(compression, tmp_path):
    blob = SCAN.counts[0].astype(">f4").tobytes()
    blob = zlib.compress(blob) if compression == "Z" else blob
    keys = {"ByteOrder": "HighByteFirst", "DataType": "FloatValue", "Dim_1": 40, "Dim_2": 5}
    keys |= {"Size": len(blob), "Compression": compression, "PSize_1": 6.5e-6}
    header = "{\n" + "".join(f"{key} = {value} ;\n" for key, value in keys.items())
    (tmp_path / "a.edf").write_bytes(f"{header:510}}}\n".encode() + blob)
    with Scan(tmp_path / "a.edf") as scan:
        assert_array_equal(scan.read()[:, 0], SCAN.counts[0])
        assert (scan.pixel_size, scan.pixel_unit) == (6.5e-6, "m")


def test_edf_darks_are_never_taken_as_their_sum(tmp_path):
    folder = formats.edf_folder(tmp_path, SCAN)["path"]
    with Scan(folder) as scan:
        assert (scan.pixel_size, scan.pixel_unit) == (6.5, "µm")
    (folder / "rock2.info").unlink()
    with pytest.raises(ValueError, match=r"darkend0000\.edf is a sum"):
        Scan(folder)
    EdfImage(SCAN.darks[0]).write(str(folder / "dark.edf"))
    with Scan(folder) as scan:
        assert_array_equal(scan.dark, SCAN.darks[0])


def test_a_plain_folder_of_edf_files_with_motor_positions(tmp_path):
    for index, (frame, angle) in enumerate(zip(SCAN.counts, SCAN.degrees, strict=True)):
        header = {"motor_mne": "somega sy", "motor_pos": f"{angle} 1"}
        EdfImage(frame, header).write(str(tmp_path / f"p_{index}.edf"))
    with Scan(tmp_path) as scan:
        assert_array_equal(scan.read(), SCAN.counts)
        assert_allclose(scan.angles, SCAN.angles)


@pytest.mark.parametrize("order", [order for order in ORDERS if order[0] != 0])
def test_a_stack_is_turned_to_match_its_angles(order, tmp_path):
    # With more rows than columns, so that no rule about the longer side can pass.
    tall = SmallScan(rows=44)
    arrays = {"data": tall.counts.transpose(order), "theta": tall.degrees}
    np.savez(tmp_path / "a.npz", **arrays)
    with Scan(tmp_path / "a.npz") as scan:
        assert_array_equal(scan.read(), tall.counts)
        assert any(note.startswith("axes") for note in scan.notes)


def test_a_sinogram_is_turned_with_its_flat(tmp_path):
    arrays = {"R": SCAN.counts[:, 2].T, "flat": SCAN.flats[0, 2][:, None], "theta": SCAN.degrees}
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    with Scan(tmp_path / "a.mat") as scan:
        assert_array_equal(scan.read(), SCAN.counts[:, 2:3])
        assert_array_equal(scan.flat, SCAN.flats[0, 2:3])
        assert "axes: taken as x:theta, since there are 48 angles" in scan.notes


def test_what_fixes_its_axes_or_leaves_doubt_is_not_turned(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).random((30, 30, 40)))
    for path in (
        tmp_path / "a.npy",
        write_exchange(tmp_path / "a.h5", SCAN),
        formats.tiff_folder(tmp_path, SCAN)["path"],
    ):
        with pytest.raises(ValueError, match=r"40 angles.*swapped"):
            Scan(path, angles=SCAN.angles[:40])


def test_the_fields_of_a_struct_can_be_named(tmp_path):
    scans = {"a": SCAN.counts, "b": SCAN.counts + 1, "more": {"turn": SCAN.degrees}}
    scipy.io.savemat(path := tmp_path / "a.mat", {"s": scans})
    with pytest.raises(ValueError, match="s/a, s/b"):
        Scan(path)
    with Scan(path, dataset="s.b", angles="s.more.turn") as scan:
        assert_array_equal(scan.read(), SCAN.counts + 1)
        assert_allclose(scan.angles, SCAN.angles)


def test_a_real_struct():
    with Scan(real_file("htc2022/htc2022_ta_full.mat")) as scan:
        assert scan.shape == (721, 1, 560)
        assert_allclose(np.degrees(scan.angles), np.linspace(0, 360, 721))
