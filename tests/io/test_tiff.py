"""TIFF's tags and series, and folders of images."""

import logging
from contextlib import nullcontext

import numpy as np
import pytest
import scan_formats as formats
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scan_support import SmallScan

from fastkr.io import Scan

SCAN = SmallScan()
THREE = np.stack([SCAN.counts, SCAN.counts + 1, SCAN.counts + 2], axis=1)
GOLDEN = np.round(np.arange(SCAN.views) * 111.246118 % 180, 4)


def values(path, **arguments):
    with Scan(path, **arguments) as scan:
        return scan.read()


@pytest.mark.parametrize(
    ("stack", "storage", "name"),
    [
        (THREE, {"imagej": True, "metadata": {"axes": "ZCYX"}}, "C2"),
        (THREE, {"imagej": True, "metadata": {"axes": "TCYX"}, "truncate": True}, "c2"),
        (THREE.swapaxes(0, 1), {"imagej": True, "metadata": {"axes": "TZYX"}}, "T2"),
        (THREE, {"imagej": True, "metadata": {"axes": "TZYX"}}, "Z2"),
        (THREE.swapaxes(0, 1), {"ome": True, "metadata": {"axes": "CZYX"}}, "C2"),
        (THREE.swapaxes(0, 1), {"photometric": "minisblack"}, "T2"),
        (THREE, {"photometric": "rgb", "planarconfig": "separate"}, "C2"),
        (THREE, {"photometric": "rgb", "planarconfig": "separate", "metadata": None}, "C2"),
        (THREE, {"photometric": "rgb", "planarconfig": "separate", "ome": True}, "C2"),
        (np.moveaxis(THREE, 1, -1), {"photometric": "rgb"}, "C2"),
    ],
)
def test_channels_and_time_points_are_not_views(stack, storage, name, tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", stack, **storage)
    with pytest.raises(ValueError, match=f"channels or time points .*{name.upper()}.*--dataset"):
        Scan(path)
    with pytest.raises(ValueError, match="none is 'C7'"):
        Scan(path, dataset="C7")
    assert_array_equal(values(path, dataset=name), SCAN.counts + 2)


def test_the_images_of_an_ome_file_are_chosen_too(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        for index in range(2):
            file.write(THREE[:, index], metadata={"axes": "ZYX"})
    with pytest.raises(ValueError, match="image0, image1"):
        Scan(path)
    assert_array_equal(values(path, dataset="image1"), SCAN.counts + 1)


@pytest.mark.parametrize("storage", [{}, {"ome": True}])
def test_pages_appended_one_by_one_are_views(storage, tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif", **storage) as file:
        for frame in SCAN.counts:
            file.write(frame)
    assert_array_equal(values(path), SCAN.counts)


def test_flats_follow_the_channel_or_are_a_few_frames(tmp_path):
    arguments = formats.hyperstack(tmp_path, SCAN, imagej=True)
    both = np.stack([SCAN.darks, SCAN.flats], axis=1)
    tifffile.imwrite(arguments["flats"], both, imagej=True, metadata={"axes": "ZCYX"})
    with Scan(**arguments) as scan:
        assert_array_equal(scan.flat_frames.read(), SCAN.flats)
    arguments = formats.npy(tmp_path, SCAN)
    tifffile.imwrite(arguments["flats"], THREE[0], photometric="rgb", planarconfig="separate")
    with Scan(**arguments) as scan:
        assert_array_equal(scan.flat_frames.read(), THREE[0])


@pytest.mark.parametrize("in_names", [False, True])
def test_channels_in_a_folder(in_names, tmp_path):
    for view, frames in enumerate(THREE):
        if in_names:
            for channel, frame in enumerate(frames):
                tifffile.imwrite(tmp_path / f"view_{view}_ch{channel}.tif", frame)
        else:
            tifffile.imwrite(tmp_path / f"view_{view}.tif", frames, imagej=True)
    with pytest.raises(ValueError, match="C0, C1, C2"):
        Scan(tmp_path)
    assert_array_equal(values(tmp_path, dataset="C1"), SCAN.counts + 1)


def test_an_ome_tiff_from_any_of_its_files_or_their_folder(tmp_path):
    formats.ome_files(tmp_path, SCAN)
    (tmp_path / "f.tif").unlink()
    for path in (tmp_path / "part1.ome.tif", tmp_path):
        assert_array_equal(values(path), SCAN.counts)
    (tmp_path / "part2.ome.tif").unlink()
    with pytest.raises(ValueError, match=r"lacks 16 of its 48 .*part2.ome.tif is missing"):
        Scan(tmp_path / "part0.ome.tif")


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_white_as_zero(compression, tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, 65535 - SCAN.counts, photometric="miniswhite", compression=compression)
    with Scan(path) as scan:
        assert_array_equal(scan.read(), SCAN.counts, strict=True)
        assert "MINISWHITE" in scan.notes[0]


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_as_pillow_shows_it(orientation, tmp_path):
    from PIL import Image

    path, tags = tmp_path / "a.tif", [(274, "H", 1, orientation, False)]
    tifffile.imwrite(path, SCAN.counts[:6].astype("u1"), extratags=tags, compression="lzw")
    with Image.open(path) as image, Scan(path) as scan:
        shown = np.asarray(image)
        assert shown.shape == ((40, 5) if orientation > 4 else (5, 40))
        assert_array_equal(scan.read(slice(1, None, 2))[0], shown[1::2])


@pytest.mark.parametrize("storage", [{}, {"compression": "zlib"}, {"bigtiff": True}])
def test_truncation_is_found_with_logging_off(storage, tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif", bigtiff="bigtiff" in storage) as file:
        for frame in SCAN.counts[:6]:
            file.write(frame, metadata=None, compression=storage.get("compression"))
    whole = path.read_bytes()
    logging.disable()
    try:
        for size in range(len(whole) - 1, 8, -37):
            path.write_bytes(whole[:size])
            with pytest.raises(ValueError, match=r"a\.tif"):
                Scan(path)
    finally:
        logging.disable(logging.NOTSET)


def test_fewer_pages_than_imagej_counted(tmp_path):
    description = "ImageJ=1.54\nimages=60\nslices=60\n"
    tifffile.imwrite(tmp_path / "a.tif", SCAN.counts, description=description, metadata=None)
    with pytest.raises(ValueError, match="48 of its 60"):
        Scan(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("storage", "expected"),
    [
        ({"imagej": True, "resolution": (2, 2), "metadata": {"unit": "micron"}}, (0.5, "µm")),
        ({"imagej": True, "resolution": (2, 2), "metadata": {"unit": "\\u00B5m"}}, (0.5, "µm")),
        ({"ome": True, "metadata": {"PhysicalSizeX": 6.5}}, (6.5, "µm")),
        ({"ome": True, "metadata": {"PhysicalSizeX": 2, "PhysicalSizeXUnit": "nm"}}, (2, "nm")),
        ({"resolution": (1e4 / 6.5,) * 2, "resolutionunit": "CENTIMETER"}, (6.5, "µm")),
        ({"resolution": (2540, 2540), "resolutionunit": "INCH"}, (10, "µm")),
        ({"resolution": (72, 72), "resolutionunit": "INCH"}, (None, "")),
        ({}, (None, "")),
    ],
)
def test_pixel_sizes(storage, expected, tmp_path):
    tifffile.imwrite(tmp_path / "a_0.tif", SCAN.counts[0], **storage)
    for path in (tmp_path / "a_0.tif", tmp_path):
        with Scan(path) as scan:
            assert (scan.pixel_size, scan.pixel_unit) == expected


def named(folder, pattern, listed=None):
    for index, (angle, frame) in enumerate(zip(GOLDEN, SCAN.counts, strict=True)):
        tifffile.imwrite(folder / pattern.format(a=angle, i=index), frame)
    if listed is not None:
        np.savetxt(folder / "angles.txt", listed)


@pytest.mark.parametrize("pattern", ["r7_{a}_{i:03}.tif", "{i}_{a:08.4f}deg.tif", "r7_{a}.tif"])
@pytest.mark.parametrize("listed", [GOLDEN, np.sort(GOLDEN), None], ids=["taken", "sorted", "none"])
def test_each_file_gets_the_angle_in_its_name(pattern, listed, tmp_path):
    named(tmp_path, pattern, listed)
    with Scan(tmp_path) as scan:
        order = np.arange(SCAN.views) if "{i" in pattern else np.argsort(GOLDEN)
        assert_array_equal(scan.read(), SCAN.counts[order])
        assert_allclose(np.degrees(scan.angles), GOLDEN[order])


def test_a_list_that_disagrees_with_the_names(tmp_path):
    named(tmp_path, "r7_{a}_{i:03}.tif", np.roll(GOLDEN, 7))
    with pytest.raises(ValueError, match=r"angles\.txt and the file names disagree"):
        Scan(tmp_path)
    with (
        pytest.warns(UserWarning, match="disagree"),
        Scan(tmp_path, angles=2 * SCAN.angles) as scan,
    ):
        assert_array_equal(scan.angles, 2 * SCAN.angles)
    turns = np.arange(SCAN.views) * np.radians(111.246118)
    with Scan(tmp_path, angles=turns) as scan:
        assert_array_equal(scan.angles, turns)


@pytest.mark.parametrize("pattern", ["{a}_{i:03}.tif", "{i:03}_{a}.tif", "{i}_{a}.tif"])
def test_whole_degrees_that_look_like_a_counter(pattern, tmp_path):
    for index, frame in enumerate(SCAN.counts):
        tifffile.imwrite(tmp_path / pattern.format(a=index * 7 % 48, i=index), frame)
    with nullcontext() if "03" in pattern else pytest.warns(UserWarning, match="two counters"):
        assert_array_equal(values(tmp_path), SCAN.counts)


def test_a_page_that_kept_the_description_of_its_stack(tmp_path):
    description = '{"shape": [48, 5, 40]}'
    tifffile.imwrite(tmp_path / "a.tif", SCAN.counts[0], description=description, metadata=None)
    assert_array_equal(values(tmp_path / "a.tif")[:, 0], SCAN.counts[0])


def test_one_counter_through_flats_and_views_places_the_flats(tmp_path):
    names = ["flat"] * 2 + ["img"] * 5 + ["flat"] + ["img"] * 4 + ["flat"]
    for index, name in enumerate(names):
        tifffile.imwrite(tmp_path / f"{name}_{index:03}.tif", SCAN.counts[index])
    with Scan(tmp_path) as scan:
        assert scan.flat_places.tolist() == [0, 0, 5, 9]


def test_flats_from_before_and_after(tmp_path):
    for name, frames in {
        "Tomo": SCAN.counts,
        "Flat_After": SCAN.flats[1:],
        "Flat_Before": SCAN.flats[:1],
    }.items():
        (tmp_path / name).mkdir()
        for index, frame in enumerate(frames):
            tifffile.imwrite(tmp_path / name / f"IMAT_{index}.tif", frame)
    with Scan(tmp_path) as scan:
        assert scan.flat_places.tolist() == [0, 48]
        assert_array_equal(scan.flat_frames.read(), SCAN.flats)


def test_files_with_one_header_are_parsed_once(tmp_path, monkeypatch):
    for index, frame in enumerate(SCAN.counts):
        tifffile.imwrite(tmp_path / f"{index}.tif", frame, byteorder=">" if index == 46 else "<")
    parsed, parse = [], tifffile.TiffFile
    monkeypatch.setattr(tifffile, "TiffFile", lambda path: parsed.append(path.stem) or parse(path))
    assert_array_equal(values(tmp_path), SCAN.counts)
    assert parsed == ["0", "46", "47"]
