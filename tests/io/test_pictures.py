import numpy as np
import pytest
import scan_formats as formats
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scan_support import SmallScan, real_file

from fastkr.io import Scan

SCAN = SmallScan()
BYTES = (SCAN.counts * (255 / SCAN.counts.max())).astype("u1")


def saved(folder, suffix, mode="L", frames=BYTES, **settings):
    for index, frame in enumerate(frames):
        Image.fromarray(frame).convert(mode).save(folder / f"view{index}{suffix}", **settings)
    return folder


@pytest.mark.parametrize("suffix", [".png", ".BMP"])
@pytest.mark.parametrize("mode", ["L", "P", "RGB", "RGBA"])
def test_grey_is_read_however_it_is_stored(suffix, mode, tmp_path):
    with Scan(saved(tmp_path, suffix, mode)) as scan:
        assert_array_equal(scan.read(), BYTES)


def test_jpeg_gets_one_warning(tmp_path):
    with pytest.warns(UserWarning, match="JPEG.* lost detail") as said:
        scan = Scan(saved(tmp_path, ".jpg", quality=100))
    with scan:
        assert len(said) == 1
        assert_allclose(scan.read().astype(int), BYTES, atol=2)


def test_colours_that_differ_are_channels(tmp_path):
    saved(tmp_path, ".png", "RGB", np.stack([BYTES // 2, BYTES, BYTES // 3], axis=-1))
    with pytest.raises(ValueError, match=r"colours \(C0, C1, C2\)"):
        Scan(tmp_path)
    with Scan(tmp_path, dataset="C1") as scan:
        assert_array_equal(scan.read(), BYTES)


@pytest.mark.parametrize("suffix", [".png", ".bmp", ".jpg"])
def test_a_cut_or_odd_picture_is_refused_by_name(suffix, tmp_path):
    path = saved(tmp_path, suffix) / f"view17{suffix}"
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match=r"view17.* truncated"):
        Scan(tmp_path)
    Image.fromarray(BYTES[0, :, 1:]).save(path)
    with pytest.raises(ValueError, match=r"view17.* shape"):
        Scan(tmp_path)


def test_previews_beside_a_scan_are_not_the_scan(tmp_path):
    folder = saved(formats.tiff_folder(tmp_path, SCAN)["path"], ".bmp")
    with Scan(folder) as scan:
        assert_array_equal(scan.read(), SCAN.counts)
        assert not [path for path in scan.inputs if path.suffix == ".bmp"]


def test_a_stray_tiff_does_not_hide_the_pictures(tmp_path):
    tifffile.imwrite(tmp_path / "mask.tif", BYTES[0])
    with Scan(saved(tmp_path, ".png")) as scan:
        assert_array_equal(scan.read(), BYTES)


def test_a_real_folder_of_png():
    with Scan(real_file("cone_cylinder")) as scan:
        assert (scan.shape, scan.dtype) == ((360, 350, 350), np.uint16)
        with Image.open(scan.path / "Projection101.png") as image:
            assert_array_equal(scan.frames.read(slice(101, 102))[0], np.asarray(image))
