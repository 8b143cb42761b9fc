"""Turn the volume that total variation finds into the object's means over voxels.

Data that are sharper than voxels give edges that are too. A slanted surface then climbs in steps,
where the means would change gradually along it. Softer data give edges that are too steep.
"""

import itertools

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter

from fastkr.backends.runtime.threads import parallel_map

MEAN_BLOB, POINT_BLOB = 12**-0.5, 0.2  # pixels: those that suit means and point samples
# For point samples: the shares of the second differences along a surface, and between rows, that
# are added. Both are empirical: benchmarks/priors/coupling.py judges them.
_ALONG_SURFACES, _BETWEEN_ROWS = 0.1, 0.02
_STEP_SIZE = 1.0  # voxels: a curvature that lasts over a Gaussian this wide is the object's own


def _shifted(block: np.ndarray, *moves: tuple[int, int]) -> np.ndarray:
    """All but the block's outer voxels, moved by each (axis, step)."""
    steps = dict(moves)
    return block[
        tuple(
            slice(1 + steps.get(i, 0), n - 1 + steps.get(i, 0)) for i, n in enumerate(block.shape)
        )
    ]


def _slope(block: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray((_shifted(block, (axis, 1)) - _shifted(block, (axis, -1))) / 2)


def _averaged(block: np.ndarray) -> np.ndarray:
    """Of three planes, by 1, 2, 1 along each axis. The outer voxels are lost."""
    plane = block[0] + 2 * block[1] + block[2]
    plane = plane[:-2] + 2 * plane[1:-1] + plane[2:]
    return np.asarray(plane[:, :-2] + 2 * plane[:, 1:-1] + plane[:, 2:])


def bends_along_surfaces(volume: np.ndarray) -> np.ndarray:
    """The Laplacian, less the second derivative along the direction of the nearby slopes."""
    padded, bends = np.pad(volume, 2, "symmetric"), np.empty_like(volume)

    def fill(plane: int) -> None:
        block = padded[plane : plane + 5]
        near, slopes = _shifted(block), [_slope(block, axis) for axis in range(3)]
        laplacian = across = total = np.zeros_like(volume[plane])
        for one, other in itertools.combinations_with_replacement(range(3), 2):
            weight = _averaged(slopes[one] * slopes[other])
            if one == other:
                sides = _shifted(near, (one, 1)) + _shifted(near, (one, -1))
                second = (sides - 2 * _shifted(near))[0]
                laplacian, total = laplacian + second, total + weight
            else:
                second = 2 * _slope(slopes[one], other)[0]
            across = across + weight * second
        bends[plane] = laplacian - across / (total + 1e-30)

    parallel_map(fill, range(len(volume)))
    return bends


def to_voxel_means(volume: np.ndarray, blob: float) -> None:
    """In place, for the weights of blobs this wide. Point samples are taken to be so both ways."""
    if blob >= MEAN_BLOB:
        side = (blob**2 - MEAN_BLOB**2) / 2
        for axis in (1, 2):
            correlate1d(volume, [side, 1 - 2 * side, side], axis, volume)
    else:
        share = float(np.interp(blob, (POINT_BLOB, MEAN_BLOB), (1, 0)))
        bends = bends_along_surfaces(volume)
        bends -= gaussian_filter(bends, _STEP_SIZE, truncate=2)  # or small features would shrink
        bends *= share * _ALONG_SURFACES
        side = share * _BETWEEN_ROWS
        correlate1d(volume, [side, 1 - 2 * side, side], 0, volume)
        volume += bends
