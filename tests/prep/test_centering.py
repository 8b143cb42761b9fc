import logging

import numpy as np
import pytest
from scan_support import project, random_discs

from fastkr.phantoms import Phantom
from fastkr.prep import find_center
from fastkr.volume import reconstruct_volume

WIDTH = 192
HALF, FULL = np.arange(150) * np.pi / 150, np.arange(150) * np.pi / 75
TILTS = np.radians(np.arange(-60, 61, 3))
RANDOM = np.random.default_rng(0).random(150)
SCANS = {  # angles, the object's radius, the centre
    "half turn": (HALF, 80, 99.3),
    "half turn, descending, with its end": (np.linspace(1, 1 - np.pi, 91), 80, 90.6),
    "half turn, far off centre": (HALF, 45, 50.2),
    "half turn, truncated": (HALF, 150, 101.7),
    "sparse": (HALF[::5], 80, 93.1),
    "200 degrees": (HALF * 200 / 180, 80, 97.85),
    "full turn": (FULL, 80, 88.4),
    "full turn, truncated": (FULL, 150, 110.25),
    "half-acquisition": (FULL, 160, 175.35),
    "half-acquisition, odd": (np.arange(121) * 2 * np.pi / 121, 160, 14.7),
    "half-acquisition, random": (2 * np.pi * RANDOM, 160, 168.9),
    "random": (np.pi * RANDOM[:60], 80, 92.2),
    "golden, many turns": (np.arange(90) * 1.94161, 80, 100.6),
}


def noisy(angles, radius, center, seed=0):
    rng = np.random.default_rng(seed)
    sinogram = project(random_discs(rng, radius), angles, WIDTH, center)
    return sinogram + rng.normal(0, 0.02 * sinogram.max(), sinogram.shape)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", SCANS)
def test_within_a_quarter_pixel(name, seed):
    angles, _, center = SCANS[name]
    assert find_center(noisy(*SCANS[name], seed), angles) == pytest.approx(center, abs=0.25)


@pytest.mark.parametrize("fields", [2.2, 3.5])
def test_grains_far_outside_the_field_do_not_pull_a_half_turn(fields):
    x, y, size = (
        np.random.default_rng(0).uniform([-0.65, -0.65, 0.01], [0.65, 0.65, 0.04], (150, 3)).T
    )
    grains = np.column_stack([np.ones(150), size, size, x, y, np.zeros(150)])
    phantom = Phantom([[0.3, 1, 1, 0, 0, 0], *grains])
    sinogram = phantom.sinogram(HALF, int(fields * WIDTH), 101.3)[:, :WIDTH]
    assert find_center(sinogram, HALF) == pytest.approx(101.3, abs=0.25)


@pytest.mark.parametrize("angles", [HALF, FULL])
def test_a_stack_with_empty_rows_and_bad_pixels(angles):
    stack = np.random.default_rng(2).normal(0, 1, (150, 20, WIDTH))
    stack[:, 13] = noisy(angles, 80, 98.6)
    stack[:, 13, 30] += 90
    stack[:, :, 120] = stack[40] = stack[:, 3] = np.nan
    stack.flags.writeable = False
    assert find_center(1e-12 * stack + 3e-11, angles) == pytest.approx(98.6, abs=0.25)


def test_noise_does_not_make_a_good_match_doubtful():
    sinogram = noisy(FULL, 150, 101.3)
    sinogram += np.random.default_rng(1).normal(0, 3 * sinogram.std(), sinogram.shape)
    assert find_center(sinogram, FULL) == pytest.approx(101.3, abs=1)


@pytest.mark.filterwarnings("ignore:the centre .* leave it open")
@pytest.mark.parametrize("seed", range(4))
def test_a_plate_that_shows_little_face_on_does_not_send_the_centre_astray(seed):
    angles = HALF[::6]
    sinogram = Phantom([[1, 3, 0.2, 0, 0, 0]]).sinogram(angles, WIDTH)
    sinogram += np.random.default_rng(seed).normal(0, 0.02 * sinogram.max(), sinogram.shape)
    assert find_center(sinogram, angles) == pytest.approx(95.5, abs=0.03 * WIDTH)


def beads_in_a_slab(center):
    rng = np.random.default_rng(0)
    beads = rng.uniform([-70, -15, 1.5, 0.02], [70, 15, 4, 0.05], (8, 4))
    sinogram = project(beads, TILTS, WIDTH, center) + 0.3 / np.cos(TILTS)[:, None]
    return sinogram + rng.normal(0, 0.01, sinogram.shape)


@pytest.mark.parametrize(("center", "error"), [(95.5, 0), (101.2, 1.5), (75, 1.5)])
def test_the_beads_of_a_slab_show_its_axis(center, error):
    with pytest.warns(UserWarning, match="less than a half turn"):
        found = find_center(beads_in_a_slab(center), TILTS)
    assert found == pytest.approx(center, abs=error)


def test_a_run_on_a_slab_notes_the_doubt_and_does_not_warn(tmp_path, caplog):
    np.savez(tmp_path / "a.npz", data=beads_in_a_slab(95.5), theta=np.degrees(TILTS))
    model = {"values": "attenuation", "gamma": 500.0, "nu": 1e-3, "size": 8}
    with caplog.at_level(logging.INFO, "fastkr"):
        reconstruct_volume(tmp_path / "a.npz", tmp_path / "v.npy", **model)
    assert "(see --center)" in caplog.text
    assert "centre: 95.5 (the detector's middle)" in caplog.messages


@pytest.mark.parametrize("value", [0, 5, np.nan])
def test_blank_data_give_the_middle(value):
    with pytest.warns(UserWarning, match="doubtful.*blank"):
        assert find_center(np.full((150, WIDTH), value), HALF) == 95.5


@pytest.mark.parametrize(
    ("scan", "reason"),
    [
        ((FULL, 160, 189.0), "edge of the search range"),
        ((HALF[:100], 150, 99.0), "less than a half turn"),
        ((HALF[:70], 80, 99.0), "a column or more"),
    ],
)
def test_doubt_is_reported(scan, reason):
    with pytest.warns(UserWarning, match=f"doubtful.*{reason}"):
        find_center(noisy(*scan), scan[0])


@pytest.mark.parametrize("angles", [HALF, FULL])
def test_noise_alone_is_doubtful(angles):
    with pytest.warns(UserWarning, match="doubtful"):
        find_center(np.random.default_rng(0).normal(size=(150, WIDTH)), angles)


def test_swapped_axes():
    with pytest.raises(ValueError, match="swapped"):
        find_center(noisy(HALF, 80, 95).T, HALF)


@pytest.mark.parametrize("shape", [(-1, 1), (1, -1)])
def test_angles_may_be_a_column_or_a_row(shape):
    sinogram = noisy(*SCANS["half turn"])
    assert find_center(sinogram, HALF.reshape(shape)) == pytest.approx(99.3, abs=0.25)
    with pytest.raises(ValueError, match=r"one row or column, not shape \(2, 75\)"):
        find_center(sinogram, HALF.reshape(2, -1))
