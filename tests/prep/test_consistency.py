"""The check that the data fit some object, and the causes that it names."""

import numpy as np
import pytest
from scan_support import real_file
from solid_scans import CENTER, HALF_TURN, balls, jitter, saved, views_of

from fastkr import phantoms, prep
from fastkr.io import Scan
from fastkr.volume import reconstruct_volume

BALLS, WIDE = balls(), balls(reach=40, count=50, body=50)
CLEAN, TILTS = views_of(BALLS), np.radians(np.arange(-60, 61, 2))
OUTWARDS = TILTS[np.argsort(np.abs(TILTS - 0.01))]
ACROSS, ALONG = jitter(1.5)
FAULTS = {
    "jitter": (lambda: views_of(BALLS, across=ACROSS), HALF_TURN, "shifted by about 1.*--align"),
    "truncated jitter": (lambda: views_of(WIDE, across=ACROSS), HALF_TURN, "give --align"),
    "jitter along": (lambda: views_of(BALLS, along=ALONG), HALF_TURN, "give --align"),
    "drift": (
        lambda: views_of(BALLS, across=np.linspace(-2, 2, 60)),
        HALF_TURN,
        "about 4.*--align",
    ),
    "dose-symmetric": (lambda: views_of(BALLS, OUTWARDS), TILTS, "dose-symmetric"),
    "sorted": (lambda: views_of(BALLS, TILTS), OUTWARDS, "sorted by angle"),
    "shuffled": (lambda: np.random.default_rng(0).permutation(CLEAN), HALF_TURN, "stack's order"),
    "a shuffled full turn": (
        lambda: np.random.default_rng(0).permutation(views_of(BALLS, 2 * HALF_TURN)),
        2 * HALF_TURN,
        "stack's order",
    ),
    "a full turn": (lambda: views_of(BALLS, 2 * HALF_TURN), HALF_TURN, "about 360°, and not 180°"),
    "a half turn": (lambda: CLEAN, 2 * HALF_TURN, "about 180°, and not 360°"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_cause_is_named(fault):
    make, angles, cause = FAULTS[fault]
    with pytest.warns(UserWarning, match=f"fit no object.*{cause}"):
        assert prep.check_consistency(make(), angles).problem


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("parts", [BALLS, WIDE, BALLS[:1]], ids=["whole", "truncated", "round"])
@pytest.mark.parametrize("angles", [HALF_TURN, HALF_TURN[::5], OUTWARDS, 2 * HALF_TURN], ids=len)
def test_sound_scans_pass(parts, angles, noise):
    found = prep.check_consistency(views_of(parts, angles, noise=noise), angles)
    assert found.misfit < 0.02
    assert not found.problem


@pytest.mark.parametrize("turn", [HALF_TURN, 2 * HALF_TURN], ids=["half", "full"])
@pytest.mark.parametrize("length", [80, 200])
def test_a_plate_wider_than_the_detector_passes(length, turn):
    plate = phantoms.Phantom([[1, length / 48, 0.2, 0.02, 0.03, 10], [2, 0.1, 0.1, 0.4, 0, 0]])
    sinogram = phantoms.gaussian_noise(plate.sinogram(turn, 96), 0.1, seed=0)
    assert not prep.check_consistency(sinogram, turn).problem


def test_few_views_of_a_box_far_larger_than_the_field_pass():
    angles, offsets = np.arange(24) * np.pi / 24, np.arange(-80, 80)
    a, b = 160 * abs(np.cos(angles[:, None])) + 1e-6, 120 * abs(np.sin(angles[:, None])) + 1e-6
    chords = np.clip(a + b - abs(offsets), 0, 2 * np.minimum(a, b)) / (a * b)
    assert not prep.check_consistency(phantoms.gaussian_noise(chords, 0.005, 0), angles).problem


def test_the_real_tooth_passes_until_it_is_shaken():
    with Scan(real_file("tooth.h5")) as scan:
        stack = prep.to_attenuation(scan.read(), flat=scan.flat, dark=scan.dark)
    assert not prep.check_consistency(stack, scan.angles).problem
    shifts = np.random.default_rng(0).normal(0, 1.5, len(stack))
    with pytest.warns(UserWarning, match="give --align"):
        prep.check_consistency(prep.align_views(stack, shifts), scan.angles)


def test_a_run_warns_even_if_nothing_is_tuned_and_of_a_wrong_centre(tmp_path):
    model = {"values": "attenuation", "gamma": 500.0, "nu": 1e-3, "rows": slice(0, 1)}
    shaken = saved(tmp_path / "shaken.npz", views_of(BALLS, across=ACROSS))
    with pytest.warns(UserWarning, match="give --align"):
        reconstruct_volume(shaken, tmp_path / "a.npy", center=CENTER, **model)
    clean = saved(tmp_path / "clean.npz", CLEAN)
    with pytest.warns(UserWarning, match="at 32.3, 4 columns from where --center"):
        record = reconstruct_volume(clean, tmp_path / "b.npy", center=CENTER - 4, **model)
    assert record["center"] == pytest.approx(CENTER - 4)
