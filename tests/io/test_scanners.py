import math
import os
import shutil
import struct

import numpy as np
import pytest
import scanner_layouts as layouts
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scan_support import real_file
from scanner_layouts import LAYOUTS, LabScan

from fastkr.io import Scan

LAB = LabScan()


def transmission(scan):
    dark = 0 if scan.dark is None else scan.dark
    return (scan.read() - dark) / (scan.flat - dark)


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_describes_the_same_scan(name, tmp_path):
    header = LAYOUTS[name](tmp_path, LAB)
    for path in (tmp_path, header):
        with Scan(path) as scan, scan.reopening()() as again:
            assert_allclose(transmission(scan), LAB.transmission, atol=2e-5)
            assert_array_equal(again.read(slice(3, 9), slice(1, None, 5)), scan.read()[3:9, 1::5])
            assert_allclose(scan.angles, LAB.geometry.angles, atol=1e-6)
            # An axis that is moved to one side is a little further from the source.
            assert_allclose(scan.distances, (LAB.to_axis, LAB.to_detector), rtol=1e-5)
            assert (scan.pixel_size, scan.pixel_unit) == (pytest.approx(LAB.pitch, 1e-5), "mm")
            assert scan.scanner.center_row == pytest.approx(LAB.geometry.center_row, abs=1e-3)
            states = name not in ("bruker", "tescan", "flex-ray")
            assert scan.scanner.center == (pytest.approx(14.75, abs=1e-3) if states else None)
            used = {file for file in tmp_path.rglob("*") if file.is_file()}
            assert used <= set(scan.inputs)


@pytest.mark.parametrize("name", ["nikon", "waygate", "zeiss"])
def test_a_centre_of_zero_was_not_measured(name, tmp_path):
    with Scan(LAYOUTS[name](tmp_path, LAB.stating(stated_offset=0))) as scan:
        assert scan.scanner.center is None


def test_a_folder_with_angles_given_is_read_as_it_always_was(tmp_path):
    header = layouts.nikon(tmp_path, LAB, ObjectTilt=30)
    with Scan(tmp_path, angles=np.arange(25.0)) as scan, scan.reopening()() as again:
        assert (scan.format, len(again), scan.distances) == ("TIFF folder", 25, None)
        assert any(header.name in note for note in scan.notes)
    with Scan(layouts.nikon(tmp_path, LAB), angles=np.arange(24.0)) as scan:
        assert (scan.format, scan.angles[-1]) == ("Nikon", 23)


def test_nikons_older_keys_and_second_file(tmp_path):
    ends = {"CentreOfRotationTop": 0.5 * LAB.pitch, "CentreOfRotationBottom": 1.5 * LAB.pitch}
    layouts.nikon(tmp_path, LAB, ObjectOffsetX="", **ends).rename(tmp_path / "rock 2_recon.xtekct")
    moved = {"DetectorOffsetX": 2 * LAB.pitch, "DetectorOffsetY": 3 * LAB.pitch}
    layouts.nikon(tmp_path, LAB, ObjectOffsetX=0, **moved)
    with Scan(tmp_path) as scan:
        assert (scan.scanner.center, scan.scanner.center_row) == pytest.approx((12.5, 12.5))
        assert math.tan(scan.scanner.roll) == pytest.approx(1 / LAB.rows)


@pytest.mark.parametrize(
    ("name", "heading", "line"),
    [
        ("rock 2.ang", "Proj\tAngle(deg)\n", "{}: {}\n"),
        (
            "_ctdata.txt",
            "Projections\tFrames\n24\t1\nProjection\tAngle(deg)\tTime(s)\n",
            "{}\t{}\t9.5\n",
        ),
    ],
)
def test_nikons_angle_files_are_used_only_if_it_says_so(name, heading, line, tmp_path):
    degrees = 15 * np.arange(25) + np.arange(25) % 2 / 4
    lines = (line.format(*pair) for pair in enumerate(degrees, 1))
    (tmp_path / name).write_text(heading + "".join(lines))
    for used, right in ((False, LAB.geometry.angles), (True, -np.radians(degrees[:24]))):
        with Scan(layouts.nikon(tmp_path, LAB, AngleFile_Use=used)) as scan:
            assert_allclose(scan.angles, right)


def test_brukers_short_scan_optical_axis_and_drift(tmp_path):
    stated = {"Rotation Step (deg)": "8.250", "Optical Axis (line)": 12}
    lines = ["Format,  CSV", "Property of the curves, 2 24 1.000000 1.000000 ", "CURVE, Y1, Y2"]
    lines += [f"{view:.6f}, {view / 10:.6f}, {-view / 5:.6f}" for view in range(24)]
    (tmp_path / "rock__TS.csv").write_bytes("\r\r\n".join(lines).encode())
    with Scan(layouts.bruker(tmp_path, LAB, **stated)) as scan:
        assert (len(scan.angles), np.degrees(scan.angles[-1])) == (25, pytest.approx(198))
        assert scan.scanner.center_row == 7
        assert_allclose(scan.scanner.shifts, np.minimum(np.arange(25), 23)[:, None] * [-0.05, 0.1])


def test_tescans_last_view_may_stop_a_step_short(tmp_path):
    with Scan(layouts.tescan(tmp_path, LAB, repeat=False)) as scan:
        assert_allclose(scan.angles, LAB.geometry.angles)


def test_flex_rays_other_file_and_region(tmp_path):
    layouts.flex_ray(tmp_path, LAB, **{"ROI (LTRB)": "944,752,999,791"})
    with Scan(tmp_path) as scan, Scan(tmp_path / "data settings XRE.txt") as other:
        assert scan.scanner.center_row == 7.5
        assert other.pixel_size == pytest.approx(LAB.pitch)
        assert_allclose(other.angles, LAB.geometry.angles)


def test_zeisss_shifts_and_references(tmp_path):
    wide = LabScan(views=104, rows=70, columns=90)  # past 100 images, of several runs of sectors
    vars(wide)["transmission"] = np.random.default_rng(0).uniform(0, 1, (104, 70, 90))
    moves = {"alignment/x-shifts": np.arange(104) % 3, "alignment/y-shifts": -0.5}
    flats = {f"MultiReferenceData/Image{i + 1}": wide.counts[i].tobytes() for i in (0, 1)}
    with Scan(layouts.zeiss(tmp_path, wide, **moves, **flats)) as scan:
        for rows in (slice(None), slice(40, 50), slice(1, None, 11)):
            assert_array_equal(scan.read(rows), wide.counts[:, rows])
        assert_array_equal(scan.flat, wide.counts[:2].mean(axis=0))
        assert_array_equal(scan.scanner.shifts[:3], [[0, 0.5], [-1, 0.5], [-2, 0.5]])


def test_zeisss_reference_is_sought_only_beside_it(tmp_path):
    (folder := tmp_path / "scan").mkdir()
    layouts.zeiss(tmp_path, LAB).rename(outside := tmp_path / "flat.xrm")
    named = {"referencedata/Image": None, "ImageInfo/ReferenceFile": bytes(outside) + bytes(9)}
    with pytest.warns(UserWarning, match="flat.xrm, which is not beside it"):
        scan = Scan(layouts.zeiss(folder, LAB, **named))
    assert "white level: 60000, from the images' brightest parts" in scan.notes
    with Scan(folder, flats=outside) as scan:
        assert_allclose(scan.flat, layouts.WHITE)
    shutil.copy(outside, folder)
    with Scan(folder) as scan:
        assert_allclose(scan.flat, LAB.counts.mean(axis=0), rtol=1e-6)


def helix(folder, scan):
    points = layouts.rx_points(scan, scan.geometry.vectors)
    points[..., 1] += np.arange(scan.views)[:, None] / 10
    return layouts.rx_solutions(folder, scan, points)


MOSAIC = {f"ImageInfo/Mosiac{side}": struct.pack("<I", 2) for side in ("Rows", "Columns")}


@pytest.mark.parametrize(
    ("write", "more", "cause"),
    [
        (layouts.nikon, {"ObjectTilt": 30}, "a tilted axis"),
        (layouts.nikon, {"ObjectRoll": -12}, "a rolled detector"),
        (lambda *a: (p := layouts.nikon(*a)).rename(p.with_suffix(".xtekhelixct")), {}, "a helix"),
        (layouts.bruker, {"Scanning Trajectory": "SPIRAL"}, "a helix"),
        (layouts.bruker, {"Number Of Horizontal Offset Positions": 2}, "a tiled scan"),
        (layouts.bruker, {"Number of connected scans": 3}, "stacked scans"),
        (layouts.waygate, {"Helixscan": {"Active": 1}}, "a helix"),
        (layouts.waygate, {"VSensor": {"NumTiles": 2}}, "a tiled scan"),
        (layouts.waygate, {"Multiscan": {"Active": 1}}, "stacked scans"),
        (layouts.waygate, {"Geometry": {"Tilt": -45}}, "a tilted axis"),
        (layouts.rx_solutions, {"profile": 'turns="3"'}, "a helix or stacked"),
        (helix, {}, "a helix or stacked"),
        (layouts.flex_ray, {"scan type": "helical scan"}, "a helix"),
        (layouts.zeiss, MOSAIC, "a tiled scan"),
        (layouts.zeiss, {"ImageInfo/YPosition": 200 * np.arange(24)}, "a helix or stacked"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(write, more, cause, tmp_path):
    write(tmp_path, LAB, **more)
    with pytest.raises(ValueError, match=f"describes {cause}"):
        Scan(tmp_path)


def test_one_part_of_a_stack_may_be_named(tmp_path):
    log = layouts.bruker(tmp_path, LAB, **{"Number of connected scans": 2})
    log = log.rename(tmp_path / "rock~01.log")
    with pytest.raises(ValueError, match=r"stacked scans \(rock~01.log"):
        Scan(tmp_path)
    with Scan(log) as scan:
        assert scan.shape == LAB.counts.shape


def with_blank_images(name, folder, pattern, numbers, shape):
    """The real headers came with no projections."""
    shutil.copytree(real_file(f"vendors/{name}"), folder := folder / name)
    folder.chmod(0o755)
    (first := folder / pattern.format(numbers[0])).parent.mkdir(exist_ok=True)
    tifffile.imwrite(first, np.ones(shape, "u1"))
    for number in numbers[1:]:
        os.link(first, folder / pattern.format(number))
    return Scan(folder)


def test_a_real_nikon_header(tmp_path):
    pattern = "SNO20160626_R20_00_025Cu_{:04}.tif"
    with with_blank_images("nikon-axitom", tmp_path, pattern, range(1, 3144), (2000, 1500)) as scan:
        assert (scan.shape, scan.pixel_size, scan.flat[0, 0]) == ((3142, 2000, 1500), 0.2, 60000)
        assert scan.distances == (76.7511959075928, 1127.464)
        assert_allclose(-np.degrees(scan.angles), 3.365 + 360 / 3142 * np.arange(3142), atol=1e-4)
        assert scan.scanner.center is None


def test_real_rx_solutions_headers(tmp_path):
    pattern = "Proj/img_{:05}.tif"
    with with_blank_images("rx-Al-part", tmp_path, pattern, range(1120), (2872, 1432)) as scan:
        scanner = scan.scanner
        # The central ray meets the leaning detector below its middle, which is at 807.249.
        assert_allclose(scan.distances, (306.406, 807.27), atol=0.005)
        assert scan.pixel_size == pytest.approx(0.056937 * 807.249 / 306.416, 1e-4)
        assert_allclose(np.diff(np.degrees(scan.angles)), 360 / 1120, atol=1e-3)
        assert scanner.center_row - 1435.5 == pytest.approx((147.67 - 141.345) / 0.15, abs=0.05)
        # The top edge leans to the left, so the axis's column falls as the row grows.
        assert math.degrees(scanner.roll) == pytest.approx(-0.25, abs=0.005)
        assert abs(math.degrees(scanner.tilts(scanner.center)[1])) == pytest.approx(0.45, abs=0.005)
        assert (scanner.aspect, scanner.shifts) == (pytest.approx(1, 1e-4), None)
    wire = "rx-Wire-Cu-2mm-17.54umvx"
    with with_blank_images(wire, tmp_path, pattern, range(1472), (1912, 1912)) as scan:
        assert np.degrees(scan.angles[0]) == pytest.approx(41, abs=0.2)
        assert_allclose(scan.distances, (60.9223, 521.047), rtol=1e-4)
        assert scan.pixel_size == pytest.approx(0.15, 1e-4)


def test_real_zeiss_files():
    import olefile

    for name, shape in (
        ("txrm_test_chip_tomo.txrm", (7, 256, 256)),
        ("test_chip00.xrm", (1, 512, 512)),
    ):
        path = real_file(f"vendors/zeiss-dxchange/{name}")
        with Scan(path) as scan, olefile.OleFileIO(path) as file:
            assert (scan.shape, scan.distances, scan.pixel_unit) == (shape, None, "µm")
            for view, image in enumerate(scan.read(), 1):
                assert image.tobytes() == file.openstream(f"ImageData1/Image{view}").read()
            if shape[0] == 1:
                assert (
                    scan.flat.astype("u2").tobytes()
                    == file.openstream("ReferenceData/Image").read()
                )
            else:
                assert np.ptp(scan.flat) == 0
                assert_allclose(np.degrees(scan.angles), np.arange(45, -46, -15), atol=0.02)
                assert_allclose(scan.scanner.shifts[0], (-0.259, -0.244), atol=1e-3)
