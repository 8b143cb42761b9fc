"""Regions, steps, turns, integer types and series: each is the plain volume, in another form."""

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from clusters import cluster_of
from ome_zarr_models.v05.image import Image
from reference import PROMISE
from scan_support import (
    OUTPUTS,
    SmallScan,
    project,
    random_discs,
    relative_error,
    stop_at,
    write_exchange,
)

import fastkr
from fastkr.cli import main
from fastkr.io import Scan
from fastkr.io.output.target import opened_volume, read_record
from fastkr.recipe.recipe import Recipe
from fastkr.volume import reconstruct_volume

SCAN = SmallScan(rows=37)
SAME = 2 * PROMISE["float32"]  # each of two volumes is within the promise


def stored(path):
    """As other programs read it."""
    if path.name.endswith(".zarr"):
        return zarr.open_array(path / "0", mode="r")[:]
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["volume"][:]
    readers = {".npy": np.load, ".mrc": mrcfile.read, ".tif": tifffile.imread}
    return readers[path.suffix](path) if path.suffix else tifffile.imread(sorted(path.iterdir()))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The scan's file, its volume, and the record."""
    folder = tmp_path_factory.mktemp("whole")
    record = reconstruct_volume(path := write_exchange(folder / "scan.h5", SCAN), folder / "v.npy")
    return path, np.load(folder / "v.npy"), record


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with cluster_of(1, tmp_path_factory.mktemp("dask")) as client:
        yield client


def interrupted_and_resumed(path, output, **options):
    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(path, output, threads=1, progress=stop_at(0.3), **options)
    reconstruct_volume(path, output, resume=True, **options)
    return reconstruct_volume(path, output, resume=True, **options)  # it finds nothing left to do


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("dtype", ["uint16", "uint8"])
def test_an_integer_region_maps_back_within_a_step(name, dtype, whole, tmp_path):
    path, volume, first = whole
    options = {"recipe": first, "region": np.s_[3:20, 22:]}
    reconstruct_volume(path, tmp_path / "floats.npy", **options)
    floats = np.load(tmp_path / "floats.npy")
    assert relative_error(floats, volume[:, 3:20, 22:]) < SAME
    record = interrupted_and_resumed(path, tmp_path / name, dtype=dtype, **options)
    integers, (low, high) = stored(tmp_path / name), record["window"]
    assert record == read_record(tmp_path / name)
    assert record["region"] == [[3, 20], [22, 40]]
    assert integers.dtype == ("int8" if (name, dtype) == ("v.mrc", "uint8") else dtype)
    step, clipped = record["scale"], np.clip(floats, low, high)
    assert step == pytest.approx((high - low) / np.iinfo(dtype).max)
    assert np.abs(record["offset"] + step * integers - clipped).max() <= step
    assert np.mean(clipped != floats) < (1e-9 if dtype == "uint16" else 0.01)
    with opened_volume(tmp_path / name) as opened:
        assert np.abs(opened.read(30) - clipped[30]).max() <= step


def test_clipped_voxels_are_counted_through_a_resume_and_on_dask(whole, client, tmp_path):
    path, volume, first = whole
    options = {"recipe": first, "dtype": np.uint16, "window": (0.01, 0.04), "region": np.s_[:, 10:]}
    part = volume[..., 10:]
    # Values within rounding of an end may fall either way.
    least, most = (np.sum((part < 0.01 + e) | (part > 0.04 - e)) for e in (-1e-5, 1e-5))
    here = interrupted_and_resumed(path, tmp_path / "a.tif", **options)
    there = reconstruct_volume(path, tmp_path / "b.tif", scheduler=client, **options)
    for record, name in ((here, "a.tif"), (there, "b.tif")):
        assert 0 < least <= int(record["clipped_voxels"]) <= most
        expected = (np.clip(part, 0.01, 0.04) - 0.01) / 0.03 * 65535
        assert relative_error(stored(tmp_path / name), expected) < SAME


@pytest.mark.parametrize("name", ["v.tif", "v.ome.zarr"])
def test_a_cones_integer_region_is_resumed_on_dask(name, client, tmp_path, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setattr("fastkr.volume.slabs._SLICES_IN_LANES", 4)
    angles, lengths = np.radians(np.arange(0, 360, 6)), {"source_to_axis": 80.0}
    lengths["source_to_detector"] = 120.0
    ball = fastkr.phantoms.Solid([[1, 0.5, 0.6, 0.4, 0.1, 0.1, 0.1, 0]])
    stack = ball.scan(fastkr.ConeBeam(angles, (36, 40), **lengths)) / 10
    np.savez(path := tmp_path / "scan.npz", data=stack, theta=np.degrees(angles))
    options = {"cone": True, "center": 19.5, "values": "attenuation", **lengths}
    options = {"recipe": reconstruct_volume(path, tmp_path / "v.npy", **options)}
    options |= {"region": np.s_[3:20, 22:], "dtype": "uint16", "window": (-0.05, 0.2)}
    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(path, tmp_path / name, threads=1, progress=stop_at(0.3), **options)
    reconstruct_volume(path, tmp_path / name, resume=True, scheduler=client, **options)
    expected, step = np.load(tmp_path / "v.npy")[:, 3:20, 22:], 0.25 / 65535
    assert np.abs(stored(tmp_path / name) * step - 0.05 - expected).max() < step + SAME * 0.1


def test_a_crop_is_a_narrower_detector(whole, client, tmp_path):
    with Scan(whole[0]) as scan, Scan(whole[0], columns=np.s_[2:-3]) as cropped:
        data = scan.read()[..., 2:-3]
        assert np.array_equal(cropped.read(), data)
        flat, dark = (own.read()[..., 2:-3] for own in (scan.flat_frames, scan.dark_frames))
        expected = reconstruct_volume(Scan(data, angles=scan.angles, flats=flat, darks=dark), None)
    assert main(["reconstruct", str(whole[0]), "-o", f"{tmp_path}/v.npy", "--columns", "2:-3"]) == 0
    assert relative_error(np.load(tmp_path / "v.npy"), expected) < SAME
    record = reconstruct_volume(
        whole[0], tmp_path / "again.npy", recipe=tmp_path / "v.npy", scheduler=client
    )
    assert relative_error(np.load(tmp_path / "again.npy"), expected) < SAME
    assert record["center"] == pytest.approx(SCAN.center - 2, abs=0.3)


@pytest.mark.parametrize("columns", ["5", "9:3", "0:9999", np.s_[::2], "3:4"])
def test_a_crop_that_is_no_run_of_columns_is_refused(columns, whole):
    with pytest.raises(ValueError, match="columns must be"):
        Scan(whole[0], columns=columns)


def test_the_window_is_the_same_for_every_part(whole, tmp_path):
    path, _, first = whole
    parts = {}, {"rows": slice(0, 2)}, {"region": np.s_[:4, :4]}
    records = [
        reconstruct_volume(path, tmp_path / f"{i}.npy", recipe=first, dtype="uint8", **part)
        for i, part in enumerate(parts)
    ]
    assert records[0]["window"] == records[1]["window"] == records[2]["window"]


@pytest.mark.parametrize("rows", [slice(None, None, 2), slice(3, 30, 7), slice(1, None, 33)])
def test_a_step_takes_those_slices(rows, whole, client, tmp_path):
    path, volume, first = whole
    reconstruct_volume(path, tmp_path / "slices", recipe=first, rows=rows)
    reconstruct_volume(path, tmp_path / "slices", recipe=first, rows=rows, resume=True)
    reconstruct_volume(path, tmp_path / "v.npy", recipe=tmp_path / "slices", scheduler=client)
    for name in ("slices", "v.npy"):
        assert relative_error(stored(tmp_path / name), volume[rows]) < SAME
    numbers = sorted(int(file.stem[-5:]) for file in (tmp_path / "slices").iterdir())
    assert numbers == list(range(37)[rows])


def test_a_compressed_store_holds_the_same_and_says_where_its_voxels_lie(whole, tmp_path):
    path, _, first = whole
    options = {"recipe": first, "region": np.s_[4:, :30], "rows": slice(2, None, 2)}
    plain, small = tmp_path / "a.ome.zarr", tmp_path / "b.ome.zarr"
    reconstruct_volume(path, plain, dtype="uint16", **options)
    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(
            path, small, dtype="uint16", compress=True, progress=stop_at(0.9, "pyramid"), **options
        )
    reconstruct_volume(path, small, dtype="uint16", compress=True, resume=True, **options)
    reconstruct_volume(
        path, small, recipe=small.with_name("a.ome.zarr"), compress=True, overwrite=True
    )
    for level in "01":
        a, b = (zarr.open_array(store / level, mode="r")[:].astype(int) for store in (plain, small))
        assert np.abs(a - b).max() <= 1
    sizes = [
        sum(f.stat().st_size for f in (own / "0").rglob("*") if f.is_file())
        for own in (plain, small)
    ]
    assert sizes[1] < 0.9 * sizes[0]
    image = Image.from_zarr(zarr.open_group(small, mode="r"))
    scale, shift = image.attributes.ome.multiscales[0].datasets[0].coordinateTransformations
    assert (scale.scale, shift.translation) == ([2, 1, 1], [2, 4, 0])
    with opened_volume(small) as opened, opened_volume(plain) as other:
        assert relative_error(opened.read(5), other.read(5)) < SAME


def test_a_quarter_turn_is_anticlockwise_and_is_replayed(whole, tmp_path):
    path, volume, first = whole
    record = reconstruct_volume(path, tmp_path / "a.npy", recipe=first, rotate=90)
    reconstruct_volume(path, tmp_path / "b.npy", recipe=record)
    for name in ("a.npy", "b.npy"):
        assert relative_error(np.load(tmp_path / name), np.rot90(volume, axes=(1, 2))) < SAME


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("v.npy", {"window": (0, 1)}, "window is for integers"),
        ("v.npy", {"window": (1, 1), "dtype": "uint8"}, "a low value and a higher one"),
        ("v.npy", {"dtype": "int16"}, "dtype must be one of"),
        ("v.npy", {"compress": True}, "compress is for OME-Zarr"),
        ("v.npy", {"region": np.s_[5:5, :]}, "region must hold some pixels"),
        ("v.npy", {"region": np.s_[:, 10:41]}, "within a slice's 40 × 40, not :,10:41"),
        ("v.npy", {"region": np.s_[::2, :]}, "takes no step"),
        ("v.npy", {"rows": slice(0, 9, 3), "binning": 2}, "multiple of the binning"),
        ("v.npy", {"series": 49}, "the scan has 48"),
        ("v.mrc", {"series": 24}, "cannot hold a series"),
    ],
)
def test_what_cannot_be_written_is_refused(name, options, cause, whole, tmp_path):
    with pytest.raises(ValueError, match=cause):
        reconstruct_volume(whole[0], tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


VIEWS, TIMES = 40, 5


@pytest.fixture(scope="module")
def growing():
    """A bubble swells while the stage goes on turning, and the beam dims in the last half turns."""
    rng = np.random.default_rng(0)
    angles, discs = np.arange(TIMES * VIEWS) * np.pi / VIEWS, random_discs(rng, 15, 4)
    times = [
        project(np.vstack([discs, [5, 3, 2 + time, -0.5]]) * [1, 1, 1, 0.05], own, 40, 19.75)
        for time, own in enumerate(angles.reshape(TIMES, -1))
    ]
    data = np.array(times)[:, :, None].repeat(18, 2) + rng.normal(0, 0.005, (TIMES, VIEWS, 18, 40))
    data[3:] += 0.1
    return data.astype("f4"), np.degrees(angles).reshape(TIMES, -1)


def test_each_time_is_its_own_views_with_the_same_recipe(growing, tmp_path, monkeypatch):
    (data, degrees), build, plans = growing, Recipe.build, []
    monkeypatch.setattr(Recipe, "build", lambda *given: plans.append(1) or build(*given))
    np.savez(tmp_path / "all.npz", data=data.reshape(-1, 18, 40)[:-3], theta=degrees.ravel()[:-3])
    model = {"values": "attenuation", "center": 19.75}
    record = reconstruct_volume(tmp_path / "all.npz", tmp_path / "v.npy", series=VIEWS, **model)
    series = np.load(tmp_path / "v.npy")
    assert (series.shape, len(plans)) == ((TIMES - 1, 18, 40, 40), 2)  # one for each half turn
    for time, volume in enumerate(series):
        np.savez(tmp_path / "one.npz", data=data[time], theta=degrees[time])
        reconstruct_volume(tmp_path / "one.npz", tmp_path / f"{time}.npy", recipe=record)
        assert relative_error(volume, np.load(tmp_path / f"{time}.npy")) < SAME


@pytest.mark.parametrize("name", ["v.h5", "v.tif", "v.ome.zarr"])
def test_an_array_of_four_axes_is_a_series_in_each_format(name, growing, client, tmp_path):
    np.savez(path := tmp_path / "all.npz", data=growing[0][:3], theta=growing[1][:3])
    record = reconstruct_volume(path, tmp_path / "v.npy", values="attenuation")
    expected = np.load(tmp_path / "v.npy")
    assert expected.shape == (3, 18, 40, 40)
    interrupted_and_resumed(path, tmp_path / name, recipe=record)
    assert relative_error(stored(tmp_path / name), expected) < SAME
    reconstruct_volume(path, tmp_path / name, recipe=record, scheduler=client, overwrite=True)
    assert relative_error(stored(tmp_path / name), expected) < SAME
    with opened_volume(tmp_path / name) as opened:
        assert relative_error(opened.read(20), expected[1, 2]) < SAME
    if name.endswith(".zarr"):
        Image.from_zarr(zarr.open_group(tmp_path / name, mode="r"))
        halved = expected.reshape(3, 9, 2, 20, 2, 20, 2).mean(axis=(2, 4, 6))
        assert relative_error(zarr.open_array(tmp_path / name / "1", mode="r")[:], halved) < SAME
