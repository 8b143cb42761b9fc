"""Live cuts from raw frames."""

import runpy
import threading
import tracemalloc
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import fastkr
from fastkr.geometry.solids import solid
from fastkr.geometry.vectors import ViewVectors
from fastkr.live.counts import References, zingers_in
from fastkr.live.filtering import Filter

pytest.importorskip("numba")

SHAPE, PLACE, LIGHT, SCALE = (24, 48), (14, 20, 27), 4000, 0.04
FLAT, DARK = np.full(SHAPE, LIGHT + 100, np.uint16), np.full(SHAPE, 100, np.uint16)
HALF, FULL = np.arange(64) * np.pi / 64, np.arange(96) * np.pi / 48
BODY, LENGTHS = (
    solid("body", 0),
    {"source_to_axis": 150, "source_to_detector": 300, "pixel_size": 2},
)
GEOMETRIES = {
    "half turn": fastkr.ParallelBeam(HALF, 48),
    "offset": fastkr.ParallelBeam(FULL, 48, center=12.3),
    "cone": fastkr.ConeBeam(FULL, SHAPE, **LENGTHS),
    "short and rolled": fastkr.ConeBeam(FULL[:58], SHAPE, center=24.2, roll=0.04, **LENGTHS),
}


def parallel_views(angles, center=23.5):
    return ViewVectors.on_circle(angles, SHAPE, center, 11.5)


def frames_of(vectors, unit=22, light=LIGHT):
    rays = SCALE * BODY.line_integrals(vectors, unit, 2)
    return (100 + np.random.default_rng(0).poisson(light * np.exp(-rays))).astype(np.uint16)


@cache
def scan(name, unit=22):
    geometry = GEOMETRIES[name]
    rows = geometry.detector_shape[0]
    views = geometry.vectors if rows else parallel_views(geometry.angles, geometry.center)
    return geometry, frames_of(views, unit)


def cut(volume):
    return volume[PLACE[0]], volume[:, PLACE[1]], volume[:, :, PLACE[2]]


@cache
def truth(unit=22):
    line = np.arange(48) - 23.5
    return cut(SCALE * BODY.voxels(line, -line, line[12:36], unit))


def errors(cuts, others=None):
    pairs = zip(cuts, truth() if others is None else others, strict=True)
    return np.array([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs])


def pushed(live, frames, angles):
    for frame, angle in zip(frames, angles, strict=True):
        live.push(frame, angle)
    return live.cuts(*PLACE)


def integrals(frames):
    return -np.log((frames - 100.0) / LIGHT)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_after_a_turn_the_cuts_are_about_as_true_as_the_coupled_volume(name):
    geometry, frames = scan(name)
    cuts = pushed(fastkr.Live(geometry, FLAT, DARK), frames, geometry.angles)
    whole = fastkr.reconstruct(integrals(frames), geometry, couple_rows=True)
    assert [each.dtype for each in cuts] == [np.float32] * 3
    np.testing.assert_array_less(errors(cuts), 1.2 * errors(cut(whole)))


def test_an_object_wider_than_the_detector_gets_no_bright_rim():
    geometry, frames = scan("half turn", 40)
    front = pushed(fastkr.Live(geometry, FLAT, DARK), frames, HALF)[1]
    plain = fastkr.fbp(integrals(frames), geometry)[:, PLACE[1]]
    assert np.abs(front - truth(40)[1]).mean() < 0.5 * np.abs(plain - truth(40)[1]).mean()


@pytest.mark.parametrize("name", ["half turn", "cone"])
def test_during_the_first_turn_they_are_no_worse_than_fbp(name):
    geometry, frames = scan(name)
    live, angles = fastkr.Live(geometry, FLAT, DARK), geometry.angles
    assert not any(each.any() for each in live.cuts(*PLACE))
    for seen in (1, 2, 10, 30, 56):
        cuts = pushed(live, frames[live.views : seen], angles[live.views : seen])
        if seen > 10:
            part = type(geometry).from_record({**geometry.record(), "angles": angles[:seen]})
            plain = cut(fastkr.fbp(integrals(frames[:seen]), part))
            np.testing.assert_array_less(errors(cuts), errors(plain))


def test_views_that_are_too_few_to_tune_on_give_plain_fbp():
    geometry, frames = scan("half turn")
    across = pushed(fastkr.Live(geometry, FLAT, DARK), frames[::8], HALF[::8])[0]
    gaps = np.abs(np.arange(-1, 49)[:, None] - np.arange(48))
    ramp = np.where(gaps % 2, -1 / (np.pi * np.maximum(gaps, 1)) ** 2, 0.25 * (gaps == 0))
    down, right = np.indices((48, 48)) - 23.5
    direct = sum(
        np.interp(right * np.cos(b) - down * np.sin(b), np.arange(-1, 49) - 23.5, ramp @ rays)
        for b, rays in zip(HALF[::8], integrals(frames[::8, PLACE[0]]), strict=True)
    )
    direct *= np.pi / 8 * (np.hypot(down, right) <= 24)
    np.testing.assert_allclose(across, direct, atol=1e-4 * direct.max())


@pytest.mark.parametrize("name", ["half turn", "cone"])
def test_no_frame_is_lost_or_counted_twice_whatever_the_order_and_the_threads(name):
    geometry, frames = scan(name)
    angles, given = geometry.angles, {"center": geometry.center}
    live, ended = fastkr.Live(geometry, FLAT, DARK, **given), threading.Event()

    def camera(seed):
        for turn in range(3):
            for view in np.random.default_rng(turn).permutation(len(angles))[seed::2]:
                live.push(frames[view], angles[view])
                ended.wait(0.002)

    cameras = [threading.Thread(target=camera, args=(seed,)) for seed in (0, 1)]
    for thread in cameras:
        thread.start()
    while any(thread.is_alive() for thread in cameras):
        live.cuts(*PLACE)
    expected = pushed(fastkr.Live(geometry, FLAT, DARK, **given), frames, angles)
    assert errors(live.cuts(*PLACE), expected).max() < 1e-4  # one frame would be 1e-2


def test_push_does_not_wait_for_cuts_and_an_interrupt_loses_nothing(monkeypatch):
    geometry, frames = scan("half turn")
    live = fastkr.Live(geometry, FLAT, DARK)

    def interrupted(*_):
        camera = threading.Thread(target=live.push, args=(frames[-1], HALF[-1]))
        camera.start()
        camera.join(20)
        assert not camera.is_alive()
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Filter, "write", interrupted)
        pushed(live, frames[:-1], HALF[:-1])
    expected = pushed(fastkr.Live(geometry, FLAT, DARK), frames, HALF)
    assert errors(live.cuts(*PLACE), expected).max() < 1e-4


def test_a_stage_that_goes_on_with_jitter_and_lost_frames_and_flat_memory():
    geometry, frames = scan("half turn")
    random, live = np.random.default_rng(1), fastkr.Live(geometry, FLAT, DARK)
    sound = errors(pushed(fastkr.Live(geometry, FLAT, DARK), frames, HALF))
    angles = np.append(HALF, HALF + np.pi) + random.normal(0, 0.003, 128)
    frames, sizes = frames_of(parallel_views(angles)), []
    for turn in range(7):
        kept = (random.random(128) > 0.1) & (np.arange(128) % 64 != 9)
        cuts = pushed(live, frames[kept], angles[kept] + 2 * np.pi * turn)
        sizes.append(tracemalloc.get_traced_memory()[0]) if turn > 3 else tracemalloc.start()
    tracemalloc.stop()
    assert np.ptp(sizes) < frames.nbytes / 8
    assert live.views == 63
    np.testing.assert_array_less(errors(cuts), 1.1 * sound)


def test_cuts_may_move_and_they_meet_in_one_volume():
    geometry, frames = scan("cone")
    live = fastkr.Live(geometry, FLAT, DARK)
    first = pushed(live, frames, FULL)
    across, front, side = live.cuts(3, -10, 7)
    for one, other in (
        (across[-10], front[3]),
        (across[:, 7], side[3]),
        (front[:, 7], side[:, -10]),
    ):
        np.testing.assert_allclose(one, other, atol=1e-4 * across.max())
    across[:] = 0
    assert live.cuts(3, 0, 0)[0].any()
    assert not errors(live.cuts(*PLACE), first).any()


@pytest.mark.parametrize("name", ["half turn", "cone"])
def test_the_centre_is_found_and_may_be_changed(name):
    geometry = GEOMETRIES[name]
    distance = 300 if geometry.detector_shape[0] else np.inf
    frames = frames_of(ViewVectors.on_circle(geometry.angles, SHAPE, 24.8, 11.5, distance=distance))
    live = fastkr.Live(geometry, FLAT, DARK)
    found = pushed(live, frames, geometry.angles)
    assert live.center == pytest.approx(24.8, abs=0.15)
    live.center = 22
    assert errors(live.cuts(*PLACE))[0] > 1.5 * errors(found)[0]
    live.center = None
    assert not errors(live.cuts(*PLACE), found).any()
    live.clear()
    assert (live.views, live.center, live.cuts(*PLACE)[0].any()) == (0, 23.5, False)


def test_a_centre_that_was_in_doubt_is_sought_again_before_the_turn_is_whole(monkeypatch):
    frames = frames_of(parallel_views(FULL[:48], 24.8))
    live = fastkr.Live(fastkr.ParallelBeam(FULL, 48), FLAT, DARK)
    with monkeypatch.context() as patch:
        patch.setattr("fastkr.live.findings.found_center", lambda *_: None)
        pushed(live, frames[:47], FULL[:47])
    pushed(live, frames[47:], FULL[47:48])
    assert live.center == pytest.approx(24.8, abs=0.15)


def test_sharpness_acts_at_once():
    geometry, frames = scan("half turn")
    live, roughness = fastkr.Live(geometry, FLAT, DARK), []
    pushed(live, frames, HALF)
    for live.sharpness in (-2, 0, 2):
        roughness.append(np.linalg.norm(np.diff(live.cuts(*PLACE)[0], 2)))
    assert roughness[0] < roughness[1] < roughness[2]


def test_a_recipe_gives_its_smoothing_and_its_centre(tmp_path):
    frames = frames_of(parallel_views(HALF, 24.8))
    np.savez(tmp_path / "scan.npz", data=integrals(frames), theta=np.degrees(HALF))
    record = fastkr.volume.reconstruct_volume(
        tmp_path / "scan.npz", tmp_path / "v.npy", sharpness=-2
    )
    live = fastkr.Live(GEOMETRIES["half turn"], FLAT, DARK, recipe=tmp_path / "v.npy")
    assert (live.center, live.sharpness) == pytest.approx((record["center"], -2))
    final, own = cut(np.load(tmp_path / "v.npy")), fastkr.Live(GEOMETRIES["half turn"], FLAT, DARK)
    agreement = errors(pushed(live, frames, HALF), final)
    np.testing.assert_array_less(agreement, errors(pushed(own, frames, HALF), final) / 2)
    with pytest.raises(ValueError, match="48 columns after any binning, not 40"):
        fastkr.Live(fastkr.ParallelBeam(HALF, 40), FLAT[:, :40], recipe=record)


def test_broken_pixels_zingers_a_shutter_and_a_new_flat_leave_the_cuts_sound():
    geometry, frames = scan("half turn")
    sound = pushed(fastkr.Live(geometry, FLAT, DARK), frames, HALF)
    faulty, flats, random = frames.copy(), np.array([FLAT] * 5), np.random.default_rng(2)
    faulty[32:] = 100 + 2 * (faulty[32:] - 100)
    faulty[random.random(faulty.shape) < 0.002] = 30000
    flats[2, 14, 30] = faulty[5, 13:15, 20:22] = 30000
    for stack in (faulty, flats):
        stack[:, 14, 10], stack[:, 14, 25] = 0, 65535
    live = fastkr.Live(geometry, flats, DARK)
    for view, frame in enumerate(faulty):
        if view == 32:
            live.set_flat(2.0 * flats - 100)
        live.push(frame, HALF[view])
    live.push(DARK + random.integers(-3, 4, SHAPE), HALF[3])
    np.testing.assert_array_less(errors(live.cuts(*PLACE)), 1.1 * errors(sound))


def test_noise_and_a_small_void_are_no_zingers():
    rays = 1 + 0.01 * np.random.default_rng(0).standard_normal((2, 64, 64), np.float32)
    rays[0, 30, 30] = rays[1, 30, 31] = rays[0, 10, 5] = 0.5
    assert zingers_in(*rays).tolist() == [10 * 64 + 5]


def test_lost_rays_are_interpolated():
    true = np.tile(np.linspace(0.1, 1, 10, dtype=np.float32), (4, 1))
    frame, out = np.exp(-true), np.empty_like(true)
    frame[0, 3:6], frame[1, -1], frame[2, 0], frame[3] = 0, np.nan, -1, np.inf
    References.of(np.ones((4, 10)), None).write(frame, out)
    true[1, -1], true[2:, 0] = 0.9, 0.2
    np.testing.assert_allclose(out, true, atol=1e-5)


def test_bad_input_is_named():
    geometry = GEOMETRIES["short and rolled"]
    live = fastkr.Live(geometry, FLAT, DARK)
    for words, call in {
        "ParallelBeam or a ConeBeam": lambda: fastkr.Live(HALF, FLAT),
        "flat has frames of": lambda: fastkr.Live(geometry, FLAT.T),
        "flat must be": lambda: live.set_flat(FLAT[0]),
        "swapped": lambda: live.set_flat(DARK, FLAT),
        "frame must have shape": lambda: live.push(FLAT[1:], 0),
        "angle": lambda: live.push(FLAT, np.nan),
        "y must be from 0 to 47": lambda: live.cuts(0, 48, 0),
        "center must be": lambda: setattr(live, "center", 48),
        "sharpness must be": lambda: setattr(live, "sharpness", 99),
    }.items():
        with pytest.raises((TypeError, ValueError), match=words):
            call()
    with pytest.warns(UserWarning, match="outside the geometry's arc"):
        live.push(FLAT, 5.0)
    assert live.views == 0


def test_a_turn_of_air_is_blank():
    for noise in (0, 30):
        frames = FLAT + noise * np.random.default_rng(0).standard_normal((64, *SHAPE))
        cuts = pushed(fastkr.Live(GEOMETRIES["half turn"], FLAT, DARK), frames, HALF)
        assert np.abs(cuts[0]).max() < 0.02 * truth()[0].max()


def test_the_example_runs():
    left = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/live_camera.py"))
    assert left["live"].center == pytest.approx(left["CENTER"], abs=0.15)
    assert left["error"] < 0.2
