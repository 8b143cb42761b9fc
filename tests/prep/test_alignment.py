"""A tilted axis, an axis along X, and views that have moved."""

import logging
import pickle

import h5py
import numpy as np
import pytest
from reference import ITERATED
from scan_support import real_file, relative_error
from scipy import ndimage
from solid_scans import CENTER, HALF_TURN, ROWS, balls, jitter, saved, views_of

from fastkr import prep
from fastkr.io import Scan
from fastkr.prep.pipeline.stored import Stored
from fastkr.volume import reconstruct_volume

BALLS, WIDE = balls(), balls(reach=40, count=50, body=50)
CLEAN, TILTED = views_of(BALLS), views_of(BALLS, tilt=3)
MODEL = {"values": "attenuation", "gamma": 500.0, "nu": 1e-3, "size": 64}
INNER = np.s_[6:-6]  # slices whose rows every view has measured


@pytest.fixture(scope="module")
def clean_runs(tmp_path_factory):
    """The clean scan's volume and record, with the centre found and with it given."""
    folder, runs = tmp_path_factory.mktemp("clean"), {}
    for center in ("auto", CENTER):
        output = folder / f"{center}.npy"
        record = reconstruct_volume(saved(folder / "a.npz", CLEAN), output, center=center, **MODEL)
        runs[center] = np.load(output), record
    return runs


@pytest.fixture
def run(tmp_path):
    def run(stack, **options):
        output = tmp_path / f"{len(list(tmp_path.iterdir()))}.npy"
        model = {} if "recipe" in options else MODEL
        record = reconstruct_volume(saved(tmp_path / "a.npz", stack), output, **model, **options)
        return np.load(output), record

    return run


def steps_of(record):
    return {step["step"]: step for step in record["recipe"]["steps"]}


@pytest.mark.parametrize("degrees", [0, 0.7, -12])
def test_views_are_moved_as_a_spline_would_move_them(degrees):
    smooth = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3, 60, 70)), (0, 3, 3))
    across, along, tilt = [1.3, -4.6, 0], [-2.2, 0.5, 3], np.radians(degrees)
    moved = prep.align_views(smooth, across, along, tilt, 30)
    y, x = np.mgrid[:60, :70] - np.array([29.5, 30])[:, None, None]
    for view in range(3):
        row = 29.5 + y * np.cos(tilt) - x * np.sin(tilt) + along[view]
        column = 30 + x * np.cos(tilt) + y * np.sin(tilt) + across[view]
        expected = ndimage.map_coordinates(smooth[view], [row, column], order=5)
        assert relative_error(moved[view, 12:-12, 12:-12], expected[12:-12, 12:-12]) < 5e-3


def test_a_missing_ray_moves_with_its_view_and_does_not_spread():
    stack = np.ones((2, 12, 30))
    stack[0, 5, 10] = stack[1] = np.nan
    moved = prep.align_views(stack, [2.3, 1], [-1.8, 1])
    assert np.argwhere(np.isnan(moved[0])).tolist() == [[7, 8]]
    assert np.isnan(moved[1]).all()
    assert np.nanmax(np.abs(moved - 1)) < 1e-5


@pytest.mark.parametrize(
    ("parts", "angles", "center"),
    [
        (BALLS, HALF_TURN, CENTER),
        (BALLS, np.radians(np.arange(-69, 70, 3)), CENTER),
        (WIDE, HALF_TURN, CENTER),
        (WIDE, np.arange(80) * np.pi / 40, 14),
    ],
    ids=["half turn", "tilt series", "truncated", "half-acquisition"],
)
def test_the_tilt_is_found_and_none_is_invented(parts, angles, center):
    assert prep.find_tilt(views_of(parts, angles, center=center), angles) == 0
    found = prep.find_tilt(views_of(parts, angles, -4, center=center), angles)
    assert np.degrees(found) == pytest.approx(-4, abs=0.4)


def test_a_tilt_is_corrected_unasked_whatever_the_rows(run, clean_runs, caplog):
    clean, record = clean_runs["auto"]
    assert "alignment" not in steps_of(record)
    with caplog.at_level(logging.INFO, "fastkr"):
        volume, record = run(TILTED)
    assert "axis: tilted by" in caplog.text
    assert record["axis_tilt"] == pytest.approx(3, abs=0.1)
    assert relative_error(volume[INNER], clean[INNER]) < 0.04
    assert relative_error(run(TILTED, rows=slice(9, 12), threads=1)[0], volume[9:12]) < ITERATED
    assert relative_error(run(TILTED, recipe=record)[0], volume) < ITERATED
    binned = run(TILTED, binning=2)[0]
    assert relative_error(run(TILTED, binning=2, rows=slice(22, 23))[0], binned[11:12]) < ITERATED


@pytest.mark.filterwarnings("ignore:the data fit no object")
def test_a_given_centre_holds_for_every_row_unless_a_tilt_is_asked_for(run, clean_runs):
    with pytest.warns(UserWarning, match="give --axis-tilt auto"):
        upright, record = run(TILTED, center=CENTER)
    assert "alignment" not in steps_of(record)
    assert relative_error(run(TILTED, center=CENTER, axis_tilt=0)[0], upright) < ITERATED
    clean = clean_runs[CENTER][0]
    assert relative_error(upright[INNER], clean[INNER]) > 0.08
    for tilt in ("auto", 3):
        volume, record = run(TILTED, center=CENTER, axis_tilt=tilt)
        assert record["center"] == CENTER
        assert relative_error(volume[INNER], clean[INNER]) < 0.04


def test_shifts_are_found_both_ways_with_a_tilt_and_a_lost_view():
    across, along = jitter(2)
    stack = views_of(BALLS, HALF_TURN, 2, across, along)
    stack[7] = np.nan
    found, kept = prep.find_shifts(stack, HALF_TURN), np.arange(60) != 7
    assert np.std((found.across - across)[kept]) < 0.15
    assert np.std((found.along - along)[kept]) < 0.15
    assert np.degrees(found.tilt) == pytest.approx(2, abs=0.2)
    assert found.across[7] == found.along[7] == 0


def test_many_views_are_aligned_in_groups_and_a_drift_goes_whole():
    angles, drift = np.arange(150) * np.pi / 150, np.linspace(-2, 2, 150)
    found = prep.find_shifts(views_of(BALLS, angles, across=drift)[:, 16], angles)
    assert np.abs(found.across - drift).max() < 0.25
    assert found.center == pytest.approx(CENTER, abs=0.1)


def test_a_truncated_object_is_aligned_without_its_moments():
    across, along = jitter(1.5)
    found = prep.find_shifts(views_of(WIDE, HALF_TURN, 0, across, along), HALF_TURN, tilt=0)
    assert np.std(found.across - across) < 0.6
    assert np.std(found.along - along) < 0.6


def test_align_cures_jitter_and_records_the_shifts(run, clean_runs):
    across, along = jitter(1.5)
    shaken = views_of(BALLS, HALF_TURN, 0, across, along)
    volume, record = run(shaken, align=True, center=CENTER)
    assert record["center"] == CENTER
    assert relative_error(volume[INNER], clean_runs[CENTER][0][INNER]) < 0.04
    assert np.abs(steps_of(record)["alignment"]["across"] - across).max() < 0.2
    assert relative_error(run(shaken, recipe=record, rows=slice(0, 3))[0], volume[:3]) < ITERATED


def test_an_axis_along_x_is_noticed_and_read_transposed(run, clean_runs):
    sideways = CLEAN.transpose(0, 2, 1)
    assert prep.is_axis_along_x(sideways, HALF_TURN)
    assert not prep.is_axis_along_x(CLEAN, HALF_TURN)
    (volume, record), clean = run(sideways), clean_runs["auto"][0]
    assert (record["axis_along"], record["slices"]) == ("x", ROWS)
    assert relative_error(volume, clean) < 1e-4
    assert relative_error(run(sideways, recipe=record)[0], clean) < 1e-4
    with pytest.raises(ValueError, match="exchange y and x in --axes"):
        run(sideways, rows=slice(3, 5))


@pytest.mark.filterwarnings("ignore:the data fit no object")
def test_a_given_centre_or_direction_keeps_the_columns(run):
    sideways = CLEAN.transpose(0, 2, 1)
    with pytest.warns(UserWarning, match="give --axis-along x"):
        assert run(sideways, center=15.5, axis_tilt=0)[1]["slices"] == 64
    assert run(sideways, center=15.5, axis_tilt=0, axis_along="y")[1]["slices"] == 64
    assert run(sideways, center=CENTER, axis_along="x")[1]["slices"] == ROWS


def test_bands_of_light_on_a_round_object_are_no_axis_along_x():
    bands = np.random.default_rng(0).normal(0, 0.05, (60, ROWS, 1))
    ball = views_of(np.array([[0, 0, 5, 20, 0.02]]))
    assert not prep.is_axis_along_x(ball + bands, HALF_TURN)


def test_flats_and_workers_follow_an_axis_along_x(tmp_path, clean_runs):
    flat = np.random.default_rng(0).uniform(800, 1200, (1, 64, ROWS))
    counts = flat * np.exp(-CLEAN.transpose(0, 2, 1))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = counts, flat
        file["exchange/theta"] = np.degrees(HALF_TURN)
    with Scan(tmp_path / "a.h5") as scan:
        reconstruct_volume(scan, tmp_path / "v.npy", **{**MODEL, "values": None})
        assert scan.shape == counts.shape
        stored = Stored(scan)
        stored.transpose()
        with pickle.loads(pickle.dumps(stored.scan.reopening()))() as frames:
            assert np.array_equal(frames.read(), counts.transpose(0, 2, 1))
    assert relative_error(np.load(tmp_path / "v.npy"), clean_runs["auto"][0]) < 1e-3


def test_the_real_needle_lies_along_x_and_its_views_come_to_agree():
    with Scan(real_file("HAADF.mrc")) as scan:
        stack, angles = prep.bin_pixels(scan.read(), 3), scan.angles
    assert prep.is_axis_along_x(stack, angles)
    stack = stack.transpose(0, 2, 1) - np.median(stack)
    aligned = prep.align_views(stack, *prep.find_shifts(stack, angles))
    before, after = (views.sum(axis=2)[:, 8:-8].std(axis=0).mean() for views in (stack, aligned))
    assert after < before / 2
    assert not prep.check_consistency(aligned, angles).problem


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: prep.align_views(CLEAN, [1, 2]), "across must have shape"),
        (lambda: prep.align_views(CLEAN, along=np.full(60, 1e9)), "beyond the detector"),
        (lambda: prep.align_views(CLEAN, tilt=3), "radians"),
        (lambda: prep.find_shifts(CLEAN[:4], HALF_TURN[:4]), "at least 8 views"),
        (lambda: prep.find_shifts(CLEAN * np.nan, HALF_TURN), "usable views"),
        (lambda: prep.find_shifts(CLEAN, HALF_TURN, center=99), "center"),
        (lambda: prep.find_tilt(CLEAN, HALF_TURN[1:]), "angles"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("value", [0.0, 5.0, np.nan])
def test_blank_data_show_nothing(value):
    blank, angles = np.full((15, 24, 32), value), HALF_TURN[::4]
    assert prep.find_tilt(blank, angles) == 0
    assert not prep.is_axis_along_x(blank, angles)
    assert prep.check_consistency(blank, angles) == (0, "")
    if not np.isnan(value):
        assert np.abs(prep.find_shifts(blank, angles)[:2]).max() < 0.01
