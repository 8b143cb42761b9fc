"""Faults of intensity are mended, and clean scans are left alone."""

import logging

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scan_support import project, random_discs, real_file, relative_error

from fastkr import phantoms, prep
from fastkr.cli import main
from fastkr.io import Scan
from fastkr.prep.analysis import findings_of
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.table import calibrated
from fastkr.recipe.raw import file_options
from fastkr.volume.run import reconstruct_volume

VIEWS, ROWS, WIDTH, BEAM = 120, 6, 96, 20_000
ANGLES = np.arange(VIEWS) * np.pi / VIEWS
TILTS = np.radians(np.linspace(-60, 60, VIEWS))
DIP = np.where(np.arange(VIEWS) // 8 == 5, 0.9, 0.0)
FLICKER = np.random.default_rng(1).normal(0, 0.1, VIEWS)
FADING = np.linspace(0, 0.25, VIEWS)


def shadow(radius=36, angles=ANGLES, seed=0):
    discs = random_discs(np.random.default_rng(seed), radius) * [1, 1, 1, 0.8 / radius]
    return project(discs, angles, WIDTH, 48.25)[:, None].repeat(ROWS, 1)


def slab():
    return 0.3 * shadow(20, TILTS) + 0.4 / np.cos(TILTS - 0.1)[:, None, None]


def noisy(exact):
    return (exact + np.random.default_rng(2).normal(0, 0.008, exact.shape)).astype("f4")


def counted(light, frames=VIEWS, seed=3):
    counts = np.random.default_rng(seed).poisson(BEAM * light, (frames, ROWS, WIDTH))
    return (100 + counts).astype("u2")


EXACT = shadow()
COUNTS, FLATS, DARKS = counted(np.exp(-EXACT)), counted(1, 10, 4), counted(1e-4, 10, 5)


def write(path, data=COUNTS, flats=FLATS, darks=DARKS):
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = data, np.degrees(ANGLES)
        file["exchange/data_white"], file["exchange/data_dark"] = flats, darks
    return path


def prepared(path, **options):
    with Scan(path) as scan:
        source = calibrated(Source.of(scan, scan.angles), file_options(options))
        return source.sample(), [step.name for step in source.preparation.steps]


def examined(path, **options):
    with Scan(path) as scan:
        return findings_of(Source.of(scan, scan.angles), file_options(options))


@pytest.mark.parametrize("added", [0.05, -0.7, DIP, FLICKER, FADING + 0.1])
@pytest.mark.parametrize("columns", [slice(None), slice(35, None)])
def test_air_is_brought_to_zero(added, columns):
    clean = noisy(EXACT)[..., columns]
    spoilt = clean + np.reshape(added, (-1, 1, 1))
    assert_allclose(prep.level_air(spoilt, ANGLES), clean, atol=0.008)


@pytest.mark.parametrize("added", [DIP, FLICKER, FADING])
def test_the_mass_shows_the_dose_of_a_truncated_object(added):
    clean = noisy(shadow(90))
    left = prep.level_air(clean + added[:, None, None], ANGLES) - clean
    assert np.sqrt(np.mean(left**2)) < 0.35 * added.std()


TOP_UPS = 0.1 * (np.arange(VIEWS) % 40) / 40
ORDERS = {
    "in turn": ANGLES,
    "interlaced": ANGLES.reshape(-1, 4).T.ravel(),
    "golden": np.arange(VIEWS) * 1.94161 % np.pi,
}


@pytest.mark.parametrize("added", [DIP, FADING, TOP_UPS], ids=["dip", "fading", "top-ups"])
@pytest.mark.parametrize("order", ORDERS)
def test_the_dose_is_followed_whatever_the_order_of_the_angles(order, added):
    clean = noisy(shadow(90, ORDERS[order]))
    assert_array_equal(prep.level_air(clean, ORDERS[order]), clean)
    left = prep.level_air(clean + added[:, None, None], ORDERS[order]) - clean
    assert left.std() < 0.35 * added.std()
    assert abs(left.mean()) < 0.6 * np.ptp(added)
    whole = noisy(shadow(36, ORDERS[order]))
    spoilt = whole + 0.7 + added[:, None, None]
    assert_allclose(prep.level_air(spoilt, ORDERS[order]), whole, atol=0.008)


def test_the_air_beside_a_faint_object_is_found():
    clean = noisy(0.03 * shadow(26))
    assert_allclose(prep.level_air(clean + 0.7, ANGLES), clean, atol=0.003)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("radius", [8, 36, 50, 70, 150])
def test_clean_line_integrals_are_left_alone(radius, seed):
    clean = noisy(shadow(radius, seed=seed))
    for function in (prep.level_air, prep.mask_shaded, prep.remove_zingers):
        assert_array_equal(function(clean, ANGLES), clean)


def test_a_slab_keeps_its_level_and_loses_an_offset():
    clean = noisy(slab())
    assert_array_equal(prep.level_air(clean, TILTS), clean)
    assert_allclose(prep.level_air(clean - 3, TILTS), clean, atol=0.01)
    forced = prep.level_air(clean, TILTS, force=True)
    assert_allclose(forced, noisy(0.3 * shadow(20, TILTS)), atol=0.01)


@pytest.mark.parametrize("added", [0.2 * DIP, FLICKER])
def test_a_slab_keeps_its_level_when_the_dose_changes(added):
    clean = noisy(slab())
    left = prep.level_air(clean + added[:, None, None], TILTS) - clean
    assert np.sqrt(np.mean(left**2)) < 0.25 * added.std()


def test_a_sliver_of_air_at_one_end_is_enough():
    clean = noisy(project([[0, 0, 46, 0.01]], ANGLES, WIDTH, 49.5)[:, None].repeat(ROWS, 1))
    assert_allclose(prep.level_air(clean + 0.7, ANGLES), clean, atol=0.008)


def filling(air):
    """A cylinder that leaves so many columns of air at each end."""
    return noisy(project([[0, 0, 48 - air, 0.01]], ANGLES, WIDTH, 47.5)[:, None].repeat(ROWS, 1))


@pytest.mark.parametrize("offset", [0, 0.3, -0.1])
def test_air_of_two_columns_shows_by_the_edge_beside_it(offset):
    assert_allclose(prep.level_air(filling(2) + offset, ANGLES), filling(2), atol=0.003)


def test_an_offset_with_next_to_no_air_is_warned_of_and_can_be_removed():
    for air in (-3, 0, 1):
        assert_array_equal(prep.level_air(filling(air), ANGLES), filling(air))
    with pytest.warns(UserWarning, match="may have an offset. --air"):
        prep.level_air(filling(0) + 0.5, ANGLES)
    forced = prep.level_air(filling(1) + 0.5, ANGLES, force=True)
    assert abs(np.mean(forced - filling(1))) < 0.01


@pytest.mark.parametrize("added", [FADING, -np.log(np.linspace(1, 1.15, VIEWS))])
def test_a_leaning_slab_is_told_from_a_fading_beam(added):
    clean = noisy(slab())
    left = prep.level_air(clean + added[:, None, None], TILTS) - clean
    assert np.sqrt(np.mean(left**2)) < 0.1 * np.abs(added).max()


def test_a_plate_that_covers_the_ends_in_some_views_is_left_alone():
    x, y = np.mgrid[-100:101:2, -6:7:2].reshape(2, -1)
    plate = noisy(project(np.c_[x, y, 0 * x + 4, 0 * x + 1e-3], ANGLES, WIDTH, 48)[:, None])
    for function in (prep.level_air, prep.mask_shaded):
        assert_array_equal(function(plate, ANGLES), plate)


def test_negative_ends_that_are_not_air_are_warned_of():
    with pytest.warns(UserWarning, match="--air"):
        prep.level_air(noisy(shadow(90)) - 2, ANGLES)


def test_bad_flats_and_darks_are_told_from_good():
    flats, darks = FLATS.copy(), DARKS.copy()
    flats[0], flats[3], flats[8:] = DARKS[0], 0.85 * FLATS[3], COUNTS[-1]
    darks[1], darks[2], darks[5] = FLATS[0], 0, DARKS[5] + 1000
    good_flats, good_darks = prep.select_references(COUNTS, flats, darks)
    assert np.flatnonzero(~good_flats).tolist() == [0, 8, 9]
    assert np.flatnonzero(~good_darks).tolist() == [1, 2, 5]
    assert all(good.all() for good in prep.select_references(COUNTS, FLATS, DARKS))


def test_flats_are_interpolated_in_time(tmp_path):
    def beam(time):
        return 1 + 0.1 * np.sin(np.arange(WIDTH) / 3) * (time[:, None, None] / VIEWS)

    places, times = np.repeat([0, 50, VIEWS], 4), np.arange(VIEWS) + 0.5
    light, flats = beam(times) * np.exp(-EXACT), beam(places).repeat(ROWS, 1)
    assert_allclose(prep.to_attenuation(light, flat=flats, flat_places=places), EXACT, atol=1e-5)
    order = np.argsort(np.r_[times, places])
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/definition"] = "NXtomo"
        frames = np.concatenate([counted(light), counted(flats, 12)]) - 100
        file["entry/instrument/detector/data"] = frames[order]
        file["entry/instrument/detector/image_key"] = np.repeat([0, 1], [VIEWS, 12])[order]
        file["entry/sample/rotation_angle"] = np.r_[np.degrees(ANGLES), 0 * places][order]
    assert np.std(prepared(tmp_path / "a.nxs")[0] - EXACT) < 0.012
    assert np.std(prepared(tmp_path / "a.nxs", interpolate_flats=False)[0] - EXACT) > 0.02


@pytest.mark.parametrize("size", [1, 2])
def test_zingers_go_and_a_thin_pore_stays(size):
    clean = noisy(EXACT + project([[20, 5, 0.8, -0.3]], ANGLES, WIDTH, 48.25)[:, None])
    hits = np.random.default_rng(6).random(clean.shape) < 0.002
    spots = sum(np.roll(hits, (i, j), (1, 2)) for i in range(size) for j in range(size))
    mended = prep.remove_zingers(clean - spots, ANGLES)
    assert np.mean(np.abs(mended - clean)[spots > 0] < 0.1) > 0.97
    part = prep.remove_zingers((clean - spots)[:, :1], ANGLES)
    assert np.mean(np.abs(part - clean[:, :1])[spots[:, :1] > 0] < 0.1) > 0.85  # with no rows
    assert np.mean(mended[spots == 0] != clean[spots == 0]) < 1e-4


@pytest.mark.parametrize(
    ("kind", "mark"), [("u2", 65535), ("u4", 2**32 - 1), ("f4", 2**32), ("f4", np.finfo("f4").max)]
)
@pytest.mark.parametrize("width", [1, 20])
def test_marked_gaps_are_missing(tmp_path, kind, mark, width):
    data, flats, gap = COUNTS.astype(kind), FLATS.astype(kind), np.zeros(COUNTS.shape, bool)
    data[..., 60 : 60 + width] = flats[..., 60 : 60 + width] = mark
    gap[..., 60 : 60 + width] = True
    assert_array_equal(np.isnan(prep.mask_gaps(data)), gap)
    result = prepared(write(tmp_path / "a.h5", data, flats))[0]
    assert_allclose(result, np.where(gap, np.nan, EXACT), atol=0.07)


def test_a_gap_along_rows_and_saturation_are_warned_of():
    data = COUNTS.copy()
    data[:, 2] = 65535
    with pytest.warns(UserWarning, match="row 2.*blank"):
        assert_array_equal(np.isnan(prep.mask_gaps(data)), data == 65535)
    clipped = np.minimum(COUNTS, 16383)
    with pytest.warns(UserWarning, match="saturated at 16383"):
        assert_array_equal(prep.mask_gaps(clipped), clipped)
    exact = np.rint(65535 * np.exp(-EXACT)).astype("u2")
    assert_array_equal(prep.mask_gaps(exact), exact)


def test_starved_rays_are_bounds_and_dead_ones_are_missing():
    rod = project([[12, 10, 6, 1.5]], ANGLES, WIDTH, 48.25)[:, None].repeat(ROWS, 1)
    counts, flat = counted(np.exp(-EXACT - rod)) - 100, FLATS - 100
    counts[7, :, 5] = counts[9, :, :4] = 0
    result = prep.to_attenuation(prep.bound_starved(counts, flat=flat), flat=flat)
    assert np.isnan(result).sum() == 5 * ROWS
    assert_allclose(result[rod > 17], np.log(BEAM / 0.5), atol=0.3)
    shut = np.where((np.arange(VIEWS) == 7)[:, None, None], DARKS[0], COUNTS)
    assert_array_equal(prep.bound_starved(shut, flat=FLATS, dark=DARKS), shut)


@pytest.mark.parametrize(("first", "least_kept"), [(70, 60), (20, 0)])
def test_a_grid_bar_is_left_out(first, least_kept):
    data = noisy(slab())
    data[-3:, :, first:] += 2
    missing = np.isnan(prep.mask_shaded(data, TILTS))
    assert missing[-3:, :, first:].all()
    assert not missing[:-3].any()
    assert not missing[..., :least_kept].any()


def test_a_shade_over_all_the_air_is_found_and_raises_no_other_alarm():
    data = noisy(EXACT)[..., :70]
    data[40:44, :, :20] += 2
    masked = prep.mask_shaded(data, ANGLES)
    assert np.flatnonzero(np.isnan(masked).any(axis=(1, 2))).tolist() == [40, 41, 42, 43]
    assert np.isnan(masked[40:44, :, :20]).all()
    assert not prep.check_consistency(masked, ANGLES).problem


def test_flicker_on_a_thin_shell_is_no_shade():
    shell = phantoms.Phantom(phantoms.shepp_logan().ellipses * [1, 0.85, 0.85, 0.85, 0.85, 1])
    data = noisy(shell.sinogram(2 * ANGLES, WIDTH, 48.7) / 20 + FLICKER[:, None])
    assert_array_equal(prep.mask_shaded(data, 2 * ANGLES), data)


def changing_rows(rows=12):
    """Discs that swell from row to row, around a rod on the axis."""
    discs = random_discs(np.random.default_rng(8), 36) * [1, 1, 1, 0.8 / 36]
    discs = np.vstack([discs, [0, 0, 9, 0.01]])
    sections = [discs * [1, 1, 1 + 0.005 * row, 1] for row in range(rows)]
    return noisy(np.stack([project(each, ANGLES, WIDTH, 48.25) for each in sections], 1))


@pytest.mark.parametrize("kind", ["narrow", "soft", "band in every row"])
def test_stripes_go_by_the_rows_or_by_their_edges(kind):
    clean, rng, line = changing_rows(), np.random.default_rng(9), np.arange(WIDTH)
    gains = {
        "narrow": rng.normal(0, 0.04, clean.shape[1:]),
        "soft": 0.1 * np.exp(-(((line - rng.uniform(10, 86, (12, 1))) / 4) ** 2)),
        "band in every row": 0.06 * (abs(line - 66) < 7),
    }[kind]
    left = (prep.remove_stripes(clean + gains) - clean).mean(axis=0)
    assert np.sqrt(np.mean(left**2)) < 0.45 * np.sqrt(np.mean(gains**2))


def test_stripes_are_named_and_their_removal_does_not_depend_on_the_slab(tmp_path):
    gains = np.random.default_rng(9).normal(0, 0.02, (12, WIDTH))
    striped = (changing_rows() + gains).astype("f4")
    np.savez(tmp_path / "a.npz", data=striped, theta=np.degrees(ANGLES))
    with pytest.warns(UserWarning, match="--remove-stripes"):
        examined(tmp_path / "a.npz")
    by_row = prepared(tmp_path / "a.npz", stripes=11)[0]
    assert_allclose(by_row, prep.remove_stripes(striped), atol=1e-6)


def look_at(folder, data):
    np.savez(folder / "a.npz", data=data, theta=np.degrees(ANGLES))
    examined(folder / "a.npz", values="attenuation")


@pytest.mark.parametrize("height", [0.03, -0.5])
def test_one_stripe_of_four_columns_is_warned_of(tmp_path, height):
    with pytest.warns(UserWarning, match="--remove-stripes"):
        look_at(tmp_path, noisy(EXACT) + height * np.isin(range(WIDTH), np.r_[70:74]))


@pytest.mark.parametrize("height", [0.05, -0.5])
def test_a_tube_is_no_stripe(tmp_path, height):
    look_at(tmp_path, noisy(EXACT) + height * np.isin(range(WIDTH), np.r_[23:27, 70:74]))


@pytest.mark.parametrize(("columns", "radius"), [([50], 0.7), ([49, 50], 1.5), (range(49, 53), 3)])
def test_a_stripe_beside_the_axis_is_warned_of_and_a_pin_is_not(tmp_path, columns, radius):
    with pytest.warns(UserWarning, match="--remove-stripes"):
        look_at(tmp_path, noisy(EXACT) + 0.3 * np.isin(range(WIDTH), columns))
    pin = project([[0, 0, radius, 0.15 / radius]], ANGLES, WIDTH, 48.25)
    look_at(tmp_path, noisy(EXACT) + pin[:, None])


def test_a_stripe_in_a_tilt_series_is_warned_of(tmp_path):
    data = noisy(slab()) + 0.1 * np.isin(range(WIDTH), [60, 61])
    np.savez(tmp_path / "a.npz", data=data, theta=np.degrees(TILTS))
    with pytest.warns(UserWarning, match="--remove-stripes"):
        examined(tmp_path / "a.npz", values="attenuation")


def test_views_are_dropped_by_index_and_by_angle(tmp_path, capsys):
    path = write(tmp_path / "a.h5")
    result = prepared(path, drop_views=[-1, 3], drop_degrees=[(30, 33)])[0]
    assert np.flatnonzero(np.isnan(result).all(axis=(1, 2))).tolist() == [3, 20, 21, 22, 119]
    run = ["reconstruct", str(path), "-o", str(tmp_path / "v.npy"), "--rows", "0"]
    run += ["--gamma", "1000", "--nu", "0.01", "--center", "48.25"]
    assert main([*run, "--drop-views", "3,10:12", "--drop-degrees", "90"]) == 0
    assert "dropped: views 3, 10 to 11, 60" in capsys.readouterr().out
    for wrong in ({"drop_views": [VIEWS]}, {"drop_degrees": [(200, 210)]}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            reconstruct_volume(path, tmp_path / "w.npy", **wrong)


def test_many_faults_together_are_mended_told_and_replayed(tmp_path, caplog):
    data, darks = counted(0.5 * np.exp(-EXACT - DIP[:, None, None])), DARKS.copy()
    data[np.random.default_rng(7).random(data.shape) < 0.003] += 30_000
    data[..., 70], darks[0] = 65535, FLATS[0]
    path = write(tmp_path / "bad.h5", data, darks=darks)
    assert prepared(write(tmp_path / "clean.h5"))[1] == ["logarithm"]
    off = {"air": False, "remove_zingers": False, "mask_gaps": False, "select_references": False}
    assert not {"air", "zingers", "gaps", "references"} & set(prepared(path, **off)[1])
    reconstruct_volume(tmp_path / "clean.h5", tmp_path / "clean.npy")
    with caplog.at_level(logging.INFO, "fastkr"):
        record = reconstruct_volume(path, tmp_path / "a.npy")
    told = {message.split(":")[0] for message in caplog.messages}
    assert told >= {"references", "gaps", "zingers", "air"}
    volume = np.load(tmp_path / "a.npy")
    assert relative_error(volume, np.load(tmp_path / "clean.npy")) < 0.08
    reconstruct_volume(path, tmp_path / "b.npy", recipe=record, rows=slice(3, 4), threads=1)
    assert relative_error(np.load(tmp_path / "b.npy"), volume[3:4]) < 1e-3


def test_a_real_clean_scan_is_left_alone():
    assert prepared(real_file("tooth.h5"))[1] == ["logarithm"]
