"""Volumes and their scans, for the benchmarks of coupled rows.

A volume is (rows, n, n), and a scan (views, rows, n). Real volumes are the TIFF stacks in the
folder `volumes` under FASTKR_TEST_DATA.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
from scipy import ndimage, sparse

from benchmarks.support.cases import BLURS, disc
from fastkr import phantoms

_FINER = 2  # objects are projected on a grid this much finer than they are reconstructed on


def real_volumes():
    folder = Path(os.environ.get("FASTKR_TEST_DATA", "."), "volumes")
    return {path.stem.split("_")[0]: path for path in sorted(folder.glob("*.tif"))}


def _coarse(fine, axes):
    for axis in axes:
        shape = (*fine.shape[:axis], -1, _FINER, *fine.shape[axis + 1 :])
        fine = fine.reshape(shape).mean(axis=axis + 1)
    return fine


def _projected(fine, angles):
    """By Joseph's method, onto a fine detector whose columns are then averaged."""
    side = fine.shape[-1]
    y, x = np.nonzero(disc(side, 0.99))
    pixels, middle = np.ascontiguousarray(fine[:, y, x].T, np.float32), (side - 1) / 2
    views, starts = [], np.arange(0, 2 * len(x) + 1, 2)
    for angle in angles:
        column, part = np.divmod(
            middle + (x - middle) * np.cos(angle) - (y - middle) * np.sin(angle), 1
        )
        step = max(abs(np.cos(angle)), abs(np.sin(angle)))
        shares = np.maximum(1 - np.column_stack([part, 1 - part]) / step, 0) / step
        shares = shares.astype(np.float32).ravel()
        columns = (column.astype(np.int32)[:, None] + [0, 1]).ravel()
        views.append((sparse.csc_array((shares, columns, starts), (side, len(x))) @ pixels).T)
    return _coarse(np.array(views), [2]) / _FINER


def ellipsoid_slices(size, rows, seed):
    """A large ellipsoid that holds others, which lean. Gives the phantom at any height."""
    rng = np.random.default_rng(seed)
    table = phantoms.random_ellipses(30, rng).ellipses
    heights = np.sqrt(table[:, 1] * table[:, 2]) * rng.uniform(0.6, 1.6, len(table))
    levels = rng.uniform(-0.8, 0.8, len(table)) * rows / size
    leans = rng.normal(0, 0.15, (len(table), 2))
    heights[0], levels[0], leans[0] = 1.1 * rows / size, 0, 0

    def at(row):
        above = (row - (rows - 1) / 2) * 2 / size - levels
        scales = np.sqrt(np.maximum(1 - (above / heights) ** 2, 0))
        own = table.copy()
        own[:, 1:3] *= scales[:, None]
        own[:, 3:5] += leans * above[:, None]
        return phantoms.Phantom(own[scales > 0])

    return at


def foam(size, rows, seed):
    """A cylinder with bubbles of 1.5 to 5 pixels in radius, on the fine grid."""
    rng, side = np.random.default_rng(seed), _FINER * size
    solid = np.repeat(disc(side, 0.85)[None], _FINER * rows, axis=0)
    for _ in range(size**2 * rows // 400):
        centre, radius = rng.random(3) * solid.shape, _FINER * rng.uniform(1.5, 5)
        box = tuple(
            slice(max(0, int(c - radius)), min(n, int(c + radius) + 2))
            for c, n in zip(centre, solid.shape, strict=True)
        )
        squared = sum((axis - c) ** 2 for axis, c in zip(np.ogrid[box], centre, strict=True))
        solid[box] &= squared > radius**2
    return _coarse(solid.astype(np.float32), [0])


@cache
def _fine(name, size, rows):
    if name.startswith("foam"):
        return foam(size, rows, int(name.partition("-")[2] or 0))
    import tifffile

    volume = tifffile.imread(real_volumes()[name]).astype(np.float32) / 255
    first = max(0, (len(volume) - rows) // 2)
    zoom = _FINER * size / volume.shape[-1]
    fine = [
        ndimage.zoom(image, zoom, mode="nearest", grid_mode=True)
        for image in volume[first : first + rows]
    ]
    return np.array(fine) * disc(_FINER * size, 0.95)


@cache
def scan(name, views, size=128, rows=128):
    """The true volume, its clean scan, and the angles.

    The name is "ellipsoids-SEED", whose rays are exact, "foam-SEED", or that of a real volume.
    """
    angles = phantoms.even_angles(views)
    if not name.startswith("ellipsoids"):
        fine = _fine(name, size, rows)
        return _coarse(fine, [1, 2]), _projected(fine, angles), angles
    at = ellipsoid_slices(size, rows, int(name.partition("-")[2] or 0))
    parts = (-1 / 3, 0, 1 / 3)
    truth = [np.mean([at(row + part).image(size, 3) for part in parts], 0) for row in range(rows)]
    clean = np.stack([at(row).sinogram(angles, size) for row in range(rows)], axis=1)
    return np.array(truth, np.float32), clean.astype(np.float32), angles


def rod_with_voids(radius, size=160, rows=32, views=180):
    """A rod of attenuation 1, its clean scan, the angles, and the voxels wholly inside a void."""
    angles, side = phantoms.even_angles(views), _FINER * size
    line = (np.arange(side) - (side - 1) / 2) / _FINER
    heights = (np.arange(_FINER * rows)[:, None, None] + 0.5) / _FINER
    rod = np.hypot(line - 3, line[:, None] + 2) < 0.35 * size
    hollow = np.zeros((len(heights), side, side), bool)
    for i in range(7):
        x, z = 12 * i - 36.5, 6.5 + 7 * i % (rows - 12)
        hollow |= (line - x) ** 2 + (line[:, None] - 15.5) ** 2 + (heights - z) ** 2 < radius**2
    fine = _coarse((rod & ~hollow).astype(np.float32), [0])
    cores = _coarse(hollow.astype(np.float32), [0, 1, 2]) == 1
    return _coarse(fine, [1, 2]), _projected(fine, angles), angles, cores


def noisy(clean, share, blur=0.0, seed=0):
    """Add noise of `share` of the peak, blurred along the rows and the columns."""
    noise = np.random.default_rng(seed).standard_normal(clean.shape, np.float32)
    noise = ndimage.gaussian_filter(noise, (0, blur, blur), mode="wrap")
    return clean + noise * np.float32(share * clean.max() / noise.std())


def rmse(volume, truth):
    return float(np.sqrt(np.mean((volume - truth)[:, disc(truth.shape[-1])] ** 2)))


def best_blurred_rmse(volume, truth):
    """The error after the 3-D Gaussian blur that is best given the truth."""
    best = np.inf
    for blur in sorted({*BLURS, 0.5, 0.6, 0.72, 0.9, 1.1, 1.35}):
        error = rmse(ndimage.gaussian_filter(volume, blur), truth)
        if error > 1.01 * best:
            break
        best = min(best, error)
    return best
