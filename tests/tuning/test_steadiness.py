"""The choice moves smoothly with the data."""

from functools import cache

import numpy as np

import fastkr
from fastkr import phantoms

WIDTH, ANGLES = 96, phantoms.even_angles(100)
BEAM = fastkr.ParallelBeam(ANGLES, WIDTH)


def rod(radius):
    parts = [(1, radius, radius, 0, 0, 0), (-1, 0.1, 0.2, 0.3, 0.1, 0)]
    return phantoms.gaussian_noise(phantoms.Phantom(parts).sinogram(ANGLES, WIDTH), 0.5, seed=0)


def test_the_image_does_not_jump_when_an_object_outgrows_the_detector():
    within, beyond = 0.98, 1.1
    assert fastkr.tune(rod(within), BEAM).kernel.object_radius is None
    while np.linalg.norm(rod(beyond) - rod(within)) > 5e-4 * np.linalg.norm(rod(within)):
        middle = (within + beyond) / 2
        cut = fastkr.tune(rod(middle), BEAM).kernel.object_radius
        within, beyond = (within, middle) if cut else (middle, beyond)
    assert fastkr.tune(rod(beyond), BEAM).kernel.object_radius
    one, other = (fastkr.reconstruct(rod(own), BEAM)[20:-20, 20:-20] for own in (within, beyond))
    assert np.linalg.norm(one - other) < 0.01 * np.linalg.norm(one)


def test_the_kernel_follows_the_noise_without_steps():
    """Bisection follows the largest change. A choice from a list would leave a whole step of it."""
    clean = phantoms.random_ellipses(seed=3).sinogram(ANGLES, WIDTH)

    @cache
    def width(noise):
        return fastkr.tune(phantoms.gaussian_noise(clean, noise, seed=0), BEAM).resolution.in_plane

    def change(ends):
        return abs(width(ends[1]) / width(ends[0]) - 1)

    low, high = 1.0, 1.5
    while high - low > 1e-3:
        low, high = max((low, (low + high) / 2), ((low + high) / 2, high), key=change)
    assert change((1.0, 1.5)) > 0.05
    assert change((low, high)) < 0.01
