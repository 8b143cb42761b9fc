"""Volumes of uniform balls, whose rows are slices of one object."""

from functools import cache

import numpy as np
from scipy import ndimage

from fastkr import phantoms

WIDTH, ROWS = 48, 40
ANGLES = phantoms.even_angles(60)


def ball_slices(rows=ROWS, seed=0):
    """A phantom for each row: a cylinder that holds balls."""
    rng = np.random.default_rng(seed)
    count, height = rows // 2, rows / WIDTH
    places = 0.5 * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    levels, radii = rng.uniform(-height, height, count), rng.uniform(0.12, 0.35, count)
    values = rng.uniform(0.3, 1, count)

    def at(level):
        cut = np.sqrt(np.maximum(radii**2 - (level - levels) ** 2, 0))
        discs = np.column_stack([values, cut, cut, places.real, places.imag, 0 * cut])[cut > 0]
        return phantoms.Phantom(np.vstack([[0.3, 0.88, 0.88, 0, 0, 0], discs]))

    return [at(level) for level in (np.arange(rows) - (rows - 1) / 2) * 2 / WIDTH]


@cache
def ball_scan(rows=ROWS, seed=0):
    """The volume and its clean (views, rows, detector) scan."""
    slices = ball_slices(rows, seed)
    clean = np.stack([own.sinogram(ANGLES, WIDTH) for own in slices], axis=1)
    return np.array([own.image(WIDTH) for own in slices]), clean.astype(np.float32)


def noisy(clean, share=0.05, blur=(0, 0), seed=1):
    """`blur` is along the rows and along the detector."""
    noise = np.random.default_rng(seed).standard_normal(clean.shape)
    noise = ndimage.gaussian_filter(noise, (0, *blur), mode="wrap")
    return (clean + noise * share * clean.max() / noise.std()).astype(np.float32)


def rmse(volume, truth):
    return float(np.sqrt(np.mean((volume - truth) ** 2)))
