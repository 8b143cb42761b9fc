"""HDF5 as beamlines leave it."""

import subprocess
import sys
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
import scan_formats as formats
from numpy.testing import assert_allclose, assert_array_equal
from scan_support import SmallScan, write_exchange

from fastkr.io import Scan

SCAN = SmallScan()
DETECTOR = "run7/tomography/instrument/detector"


@contextmanager
def exchange(path, *without):
    with h5py.File(write_exchange(path, SCAN), "r+") as file:
        for name in without:
            del file["exchange"][name]
        yield file


def test_flats_before_and_after_in_sinogram_order(tmp_path):
    path = formats.exchange_of_sinograms(tmp_path, SCAN)["path"]
    with h5py.File(path, "r+") as file:
        file.move("exchange/data_white", "exchange/data_white_pre")
        file["exchange/data_white_post"] = SCAN.flats[:1].swapaxes(0, 1)
    with Scan(path) as scan:
        assert_array_equal(scan.flat_frames.read(), SCAN.flats[[0, 1, 0]])
        assert scan.flat_places.tolist() == [0, 0, 48]


def test_area_detectors_log_places_the_flats(tmp_path):
    with exchange(path := tmp_path / "a.h5") as file:
        went = ["_dark", "_dark", "_white", *[""] * 48, "_white"]
        file["defaults/HDF5FrameLocation"] = np.array([f"/exchange/data{w}" for w in went], "S256")
    with Scan(path) as scan:
        assert scan.flat_places.tolist() == [0, 48]


@pytest.mark.parametrize("chunks", [None, True])
def test_what_was_never_written_is_absent(chunks, tmp_path):
    with exchange(path := tmp_path / "a.h5", "data_dark", "theta") as file:
        file.create_dataset("exchange/data_dark", (1, 5, 40), "u2", chunks=chunks)
        file.create_dataset("exchange/theta", (48,), "f4", chunks=chunks)
    with pytest.warns(UserWarning, match="no theta"), Scan(path) as scan:
        assert scan.dark is None
        assert_allclose(scan.angles, SCAN.angles)
    with h5py.File(path, "r+") as file:
        file.move("exchange", "other")
    with Scan(path) as scan:
        assert (scan.dark, scan.angles) == (None, None)


@pytest.mark.parametrize("group", ["exchange", "other"])
def test_what_an_option_replaces_is_not_opened(group, tmp_path):
    given = formats.npy(tmp_path, SCAN)
    with exchange(path := tmp_path / "a.h5", "data_dark", "data_white", "theta") as file:
        file["exchange/theta"] = np.ones((7, 7))
        for name in ("data_dark", "data_white"):
            file["exchange"].create_dataset(name, (9, 5, 40), "u2", chunks=(1, 5, 40))[0] = 1
        file.move("exchange", group)
    with pytest.raises(ValueError, match=r"a\.h5"):
        Scan(path)
    with Scan(**{**given, "path": path}) as scan:
        assert_array_equal(scan.dark, SCAN.darks.mean(axis=0))


@pytest.mark.parametrize("placeholder", [False, True])
def test_tomoscans_values(placeholder, tmp_path):
    with exchange(path := tmp_path / "a.h5", "data_dark", "data_white", "theta") as file:
        if placeholder:
            file["exchange/data_dark"] = np.zeros((1, 5, 40), "u2")
        settings = file.create_group("process/acquisition")
        settings["dark_fields/dark_field_value"] = [200.0]
        settings["flat_fields/flat_field_value"] = [4000.0]
        for name, value in {"rotation_start": 5, "rotation_step": 7.5, "num_angles": 48}.items():
            settings[f"rotation/{name}"] = [value]
    with Scan(path) as scan:
        assert_array_equal(scan.dark, np.full((5, 40), 200))
        assert_array_equal(scan.flat, np.full((5, 40), 4000))
        assert_allclose(np.degrees(scan.angles), 5 + 7.5 * np.arange(48))
    with h5py.File(path, "r+") as file:
        file["process/acquisition/rotation/num_angles"][0] = 50
    with pytest.raises(ValueError, match=r"50 angles.* 48 projections"):
        Scan(path)


def test_als_with_a_lost_view_and_flats_on_the_way(tmp_path):
    path = formats.als(tmp_path, SCAN)["path"]
    with h5py.File(path, "r+") as file:
        del file["white_rock_0012/white_rock_0012_0000_0009.tif"]
        file["white_rock_0012/white_rock_0012bak_0000_0020.tif"] = SCAN.flats[:1]
    with pytest.warns(UserWarning, match="47 of its 48"), Scan(path) as scan:
        assert_allclose(scan.angles, np.delete(SCAN.angles, 9))
        assert scan.flat_places.tolist() == [0, 19, 47]
        assert (scan.pixel_size, scan.pixel_unit) == (0.0065, "mm")


@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.parametrize("columns", [False, True])
@pytest.mark.parametrize("writer", ["nxtomo 2", "nxtomo 1", "fields"])
def test_detector_flips(rows, columns, writer, tmp_path):
    path = formats.nxtomo_by_esrf(tmp_path, SCAN, rows, columns)["path"]
    with h5py.File(path, "r+") as file:
        entry, detector = file["entry0000"], file["entry0000/instrument/detector"]
        if writer == "nxtomo 1":  # whose x is the beam, and z up
            del entry.attrs["NeXus_Coordinate_System"]
            entry.attrs["version"] = 1.4
            detector["transformations/rx"].attrs["vector"] = [0, 1, 0]
            detector["transformations/ry"].attrs["vector"] = [0, 0, 1]
        elif writer == "fields":
            del detector["transformations"]
            detector["x_flipped"], detector["y_flipped"] = columns, str(rows)
    with Scan(path, darks=path) as scan:
        assert_array_equal(scan.read(slice(0, 4, 3)), SCAN.counts[:, 0:4:3])
        assert_array_equal(scan.flat_frames.read(), SCAN.flats)
        assert ("left and right" in str(scan.notes), "up and down" in str(scan.notes)) == (
            columns,
            rows,
        )


def test_a_detector_on_its_side_is_not_passed_over(tmp_path):
    path = formats.nxtomo(tmp_path, SCAN)["path"]
    with h5py.File(path, "r+") as file:
        turn = file.create_dataset(f"{DETECTOR}/transformations/roll", data=np.pi / 2)
        turn.attrs.update(transformation_type="rotation", vector=[0, 0, 1], units="rad")
    with pytest.warns(UserWarning, match="other than a flip"):
        Scan(path).close()


@pytest.mark.parametrize("key", [0, 1, 2])
@pytest.mark.parametrize("definition", ["NXtomo", "other"])
def test_flats_from_a_file_with_no_projections(key, definition, tmp_path):
    with h5py.File(path := tmp_path / "more.nxs", "w") as file:
        file["e/definition"], file["e/data/data"] = definition, SCAN.flats + 1
        file["e/instrument/detector/image_key"] = [key, key]
    arguments = formats.nxtomo(tmp_path, SCAN)
    if key == 2:
        with pytest.raises(ValueError, match="holds no flats"):
            Scan(**arguments, flats=path)
    else:
        with Scan(**arguments, flats=path) as scan:
            assert_array_equal(scan.flat_frames.read(), SCAN.flats + 1)
    if key:
        with pytest.raises(ValueError, match="no projections"):
            Scan(path)


def in_sources(folder, axis=0, views=SCAN.views):
    """A virtual dataset with a file for each view."""
    layout = h5py.VirtualLayout(SCAN.counts.swapaxes(0, axis).shape, "u2")
    for view, frame in enumerate(SCAN.counts[:views]):
        with h5py.File(folder / f"{view}.h5", "w") as file:
            file["frame"] = frame
        layout[(slice(None),) * axis + (view,)] = h5py.VirtualSource(f"{view}.h5", "frame", (5, 40))
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_virtual_dataset("stack/data", layout)
    return folder / "a.h5"


@pytest.mark.parametrize("axis", [0, 1])
def test_more_sources_than_may_be_open(axis, tmp_path):
    resource = pytest.importorskip("resource")
    path, limits = in_sources(tmp_path, axis), resource.getrlimit(resource.RLIMIT_NOFILE)
    with path.open() as probe:
        lowest_free = probe.fileno()
    resource.setrlimit(resource.RLIMIT_NOFILE, (lowest_free + 30, limits[1]))
    try:
        with Scan(path, axes="y:theta:x" if axis else None) as scan:
            whole, some = scan.read(), scan.read(slice(1, None, 2))
            (tmp_path / "7.h5").unlink()
            with pytest.raises(ValueError, match=r"lost its source file .*7\.h5"):
                scan.read()
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert_array_equal(whole, SCAN.counts)
    assert_array_equal(some, SCAN.counts[:, 1::2])


@pytest.mark.parametrize("part", [..., slice(0, 48)])
def test_a_source_shorter_than_its_mapping(part, tmp_path):
    layout = h5py.VirtualLayout(SCAN.counts.shape, "u2")
    source = h5py.VirtualSource("short.h5", "frames", SCAN.counts.shape)
    layout[:] = source if part is ... else source[part]
    with h5py.File(tmp_path / "short.h5", "w") as file:
        file["frames"] = SCAN.counts[:40]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    with pytest.raises(ValueError, match=r"short\.h5 has shape \(40, 5, 40\)"):
        Scan(tmp_path / "a.h5")


def test_views_that_no_source_fills(tmp_path):
    with pytest.warns(UserWarning, match=r"25\.0% of .* never written"):
        Scan(in_sources(tmp_path, views=36)).close()


def test_a_series_with_a_lost_source(tmp_path):
    path = formats.virtual_series(tmp_path, SCAN)["path"]
    (tmp_path / "part2.h5").unlink()
    with pytest.raises(ValueError, match=r"part2\.h5 is missing"):
        Scan(path)


@pytest.mark.parametrize("layout", ["earliest", "latest"])
def test_a_file_that_has_lost_its_last_frames_is_called_truncated(layout, tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w", libver=layout) as file:
        file["exchange/theta"], file["exchange/data"] = np.arange(90.0), np.ones((90, 8, 64))
    path.write_bytes(path.read_bytes()[:200_000])
    with pytest.raises(ValueError, match=r"scan\.h5 cannot be read.*truncated file"):
        Scan(path)


def test_truncated_raw_storage(tmp_path):
    store = tmp_path / "store.bin"
    path = write_exchange(tmp_path / "a.h5", SCAN, external=[(store, 0, h5py.h5f.UNLIMITED)])
    with Scan(path) as scan:
        assert_array_equal(scan.read(), SCAN.counts)
    store.write_bytes(store.read_bytes()[:-2])
    with pytest.raises(ValueError, match=r"store\.bin, which is missing or truncated"):
        Scan(path)


WRITER = """
import sys, h5py, numpy as np
file = h5py.File(sys.argv[1], "w", libver=sys.argv[2])
data = file.create_dataset("exchange/data", (0, 5, 40), "u2", maxshape=(None, 5, 40))
file["exchange/theta"] = np.arange(48 if sys.argv[3] else 30) * 3.75
if sys.argv[3]:
    file.swmr_mode = True
for views in (30, 40):
    data.resize(views, 0)
    data[:] = np.arange(views)[:, None, None]
    file.flush()
    print(flush=True)
    if not sys.stdin.readline():
        break
"""


@contextmanager
def being_written(path, version, swmr):
    command = [sys.executable, "-c", WRITER, path, version, "swmr" * swmr]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        yield writer


@pytest.mark.parametrize(("version", "swmr"), [("latest", True), ("earliest", False)])
def test_a_file_that_is_being_written(version, swmr, tmp_path):
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["exchange"] = h5py.ExternalLink("a.h5", "exchange")
    with being_written(tmp_path / "a.h5", version, swmr):
        for name in ("a.h5", "master.h5"):
            with Scan(tmp_path / name) as scan:
                assert scan.read()[:, 0, 0].tolist() == list(range(30))
                assert_allclose(scan.angles, SCAN.angles[:30])


def test_reopening_a_file_that_has_grown(tmp_path):
    with being_written(tmp_path / "a.h5", "latest", True) as writer:
        with Scan(tmp_path / "a.h5") as scan:
            reopen = scan.reopening()
        writer.stdin.write(b"\n")
        writer.stdin.flush()
        writer.stdout.readline()
        with reopen() as frames:
            assert frames.read()[:, 0, 0].tolist() == list(range(30))
        with Scan(tmp_path / "a.h5") as scan:
            assert scan.shape[0] == len(scan.angles) == 40


def test_a_writer_that_shuts_readers_out_is_named(tmp_path):
    path = tmp_path / "a.h5"
    with being_written(path, "latest", False), pytest.raises(ValueError, match="open for writing"):
        Scan(path)


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("locking", [False, True, "best-effort"])
@pytest.mark.parametrize("held", ["scan.nxs", "pixels.h5"])
def test_a_file_that_the_host_holds(mode, locking, held, tmp_path):
    path = formats.nxtomo(tmp_path, SCAN, link="virtual")["path"]
    with h5py.File(tmp_path / held, mode, locking=locking) as file:
        with Scan(path) as scan:
            assert_array_equal(scan.read(), SCAN.counts)
        assert len(file)


@pytest.mark.parametrize(
    ("spelled", "size", "unit"),
    [
        *((name, 6.5, "µm") for name in ("micrometer", "Micrometres", "microns", "μm", "um")),
        ("millimeter", 6.5, "mm"),
        ("centimetre", 6.5, "cm"),
        ("meter", 6.5, "m"),
        ("nanometers", 6.5, "nm"),
        ("Angstrom", 6.5, "Å"),
        ("\u212b", 6.5, "Å"),
        ("inch", 165.1, "mm"),
        ("furlong", 6.5, "furlong"),
    ],
)
def test_units_of_length(spelled, size, unit, tmp_path):
    path = formats.nxtomo(tmp_path, SCAN)["path"]
    with h5py.File(path, "r+") as file:
        file[f"{DETECTOR}/x_pixel_size"].attrs["units"] = spelled
    with Scan(path) as scan:
        assert (scan.pixel_size, scan.pixel_unit) == (pytest.approx(size), unit)
