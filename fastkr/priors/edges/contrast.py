"""Give back the contrast that total variation takes from clear edges.

Total variation pulls on a high edge as hard as on a ripple of noise. A penalty that grows more
slowly for large details does not, and it is total variation less a smooth, convex part. With that
part replaced by its tangent at a first volume, the problem is as easy as before.
"""

import numpy as np

from fastkr.backends.runtime.threads import parallel_map
from fastkr.priors.edges.surfaces import POINT_BLOB

_ALONG_Y, _ALONG_X = (np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])
# Blobs, in pixels, between which sharpening turns from a gain to a loss. The last is the widest
# that tuning chooses, so the object's edges may be wider yet.
_CRISP_BLOB, _SOFT_BLOB = 0.38, 0.43
# The damping follows the noise over the height of the edges. With this much of it for each view,
# the top of the spectrum sinks into the noise, and the measured blob becomes a matter of chance.
_DOUBTFUL_DAMPING = 0.6


def crispness(blob: float) -> float:
    """1 if the data show edges as sharp as their pixels, and 0 if soft ones, which must stay so."""
    return float(np.interp(blob, (_CRISP_BLOB, _SOFT_BLOB), (1, 0)))


def believed_blob(blob: float, damping_per_view: float) -> float:
    """The measured blob, unless noise hides how sharp the edges are. They are then taken for crisp.

    That costs soft edges little, since the noise's error is the larger and the linear estimate is
    mixed in. Crisp edges that are taken for soft lose much of their contrast.
    """
    return blob if damping_per_view < _DOUBTFUL_DAMPING else min(blob, POINT_BLOB)


def _cubes(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the squared detail of each cube between two planes."""
    sums, squares = lower + upper, (lower - upper) ** 2 / 2
    for voxels, (one, other) in ((4, _ALONG_Y), (8, _ALONG_X)):
        squares = squares[one] + squares[other] + (sums[one] - sums[other]) ** 2 / voxels
        sums = sums[one] + sums[other]
    return sums / 8, squares


def _at_corners(of_cubes: np.ndarray) -> np.ndarray:
    """For each voxel of a plane, the sum over the four cubes that it is a corner of."""
    sums = np.pad(of_cubes, 1)
    for one, other in (_ALONG_Y, _ALONG_X):
        sums = sums[one] + sums[other]
    return sums


def edge_pull(volume: np.ndarray, clear: float) -> np.ndarray:
    """The gradient of Σ (detail − clear · arctan(detail / clear)) over the cubes.

    That is total variation's own gradient where details are well above `clear`, and nothing where
    they are well below.
    """
    pull = np.zeros_like(volume)

    def add_cubes(plane: int) -> None:
        means, squares = _cubes(volume[plane], volume[plane + 1])
        slopes = np.sqrt(squares) / (squares + (clear**2 + 1e-30))
        of_own, of_means = _at_corners(slopes), _at_corners(slopes * means)
        pull[plane : plane + 2] += of_own * volume[plane : plane + 2] - of_means

    for first in (0, 1):  # pairs of planes that share no voxel
        parallel_map(add_cubes, range(first, len(volume) - 1, 2))
    return pull
