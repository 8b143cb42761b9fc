"""Tuning measures the noise and the object, and not the scanner's mistakes."""

import numpy as np
import pytest
from scipy.ndimage import shift

import fastkr
from fastkr import phantoms
from fastkr.tuning.symmetry import Stripes

WIDTH, MIDDLE = 160, 79.5
ARCS = {
    "half": phantoms.even_angles(160),
    "over half": np.radians(np.arange(0.0, 230)),
    "full": 2 * phantoms.even_angles(240),
}
BODY = phantoms.random_ellipses(seed=3)
LAYERS = zip(np.linspace(0.85, 0.15, 15), [1, -0.6] + [0.6, -0.6] * 7, strict=False)
WOUND = phantoms.Phantom([(value, radius, radius, 0, 0, 0) for radius, value in LAYERS])


def scan(phantom, angles, share):
    """Means over the columns, and the noise's deviation."""
    clean = phantom.sinogram(angles, 2 * WIDTH).reshape(len(angles), WIDTH, 2).mean(axis=2)
    return phantoms.gaussian_noise(clean, share * clean.max(), seed=1), share * clean.max()


def tuned(data, angles, center=MIDDLE, **options):
    return fastkr.tune(data, fastkr.ParallelBeam(angles, WIDTH, center), **options)


def assert_alike(choice, sound):
    assert choice.resolution[:2] == pytest.approx(sound.resolution[:2], rel=0.2)
    assert choice.noise == pytest.approx(sound.noise, rel=0.1)


@pytest.mark.parametrize("arc", ARCS)
@pytest.mark.parametrize("phantom", [BODY, WOUND], ids=["body", "wound"])
def test_a_wrong_centre_is_neither_noise_nor_stripes(arc, phantom):
    data, _ = scan(phantom, ARCS[arc], 0.005)
    assert_alike(tuned(data, ARCS[arc], MIDDLE + 2), tuned(data, ARCS[arc]))


def test_an_object_that_creeps_is_not_noise():
    """By two pixels in a turn."""
    angles = ARCS["full"]
    still, _ = scan(BODY, angles, 0.003)
    moves = angles / np.pi * np.cos(angles)
    data = np.array([shift(view, by, order=5) for view, by in zip(still, moves, strict=True)])
    assert_alike(tuned(data, angles), tuned(still, angles))


@pytest.mark.parametrize("arc", ARCS)
def test_stripes_are_not_detail(arc):
    data, noise = scan(BODY, ARCS[arc], 0.03)
    stripes = np.random.default_rng(0).normal(0, noise, WIDTH)
    assert_alike(tuned(data + stripes, ARCS[arc]), tuned(data, ARCS[arc]))


def test_stripes_do_not_keep_the_rows_apart():
    angles, rng = ARCS["full"], np.random.default_rng(0)
    clean = BODY.sinogram(angles, WIDTH)[:, None]
    data = clean + rng.normal(0, 0.05 * clean.max(), (len(angles), 16, WIDTH))
    stripes = rng.normal(0, 0.05 * clean.max(), (16, WIDTH))
    sound, striped = (tuned(own, angles, couple_rows=True) for own in (data, data + stripes))
    assert sound.resolution.along_axis > 2
    assert_alike(striped, sound)


@pytest.mark.parametrize("arc", ARCS)
@pytest.mark.parametrize("center", [MIDDLE, MIDDLE + 1.3])
def test_layers_about_the_axis_are_not_stripes(arc, center):
    data, noise = scan(WOUND, ARCS[arc], 0.01)
    finder = Stripes(fastkr.ParallelBeam(ARCS[arc], WIDTH, center), 0.0, True)
    assert finder.of(finder.profiles(data[None])).std() < 0.2 * noise
