"""Integrals over the rays of a fan scan. Each of its columns alone is a parallel scan."""

from collections.abc import Callable

import numpy as np

from fastkr.backends.runtime.threads import check_interrupt
from fastkr.geometry.rays import Rays

_SAME_ANGLE = 1e-14  # radians
# Each function takes first the kernel's own one for rays without skews.
Unskewed = Callable[..., np.ndarray]


def cross_gram(
    entries: Unskewed, isotropic: bool, first: Rays, second: Rays, backend: str
) -> np.ndarray:
    out = np.empty((*first.shape, *second.shape))
    left, right, owner = first, second, np.arange(out[:, 0, :, 0].size)
    if isotropic:  # only the angle between two views counts, and even views repeat it
        between = np.subtract.outer(first.angles, second.angles).ravel()
        _, kept, owner = np.unique(
            np.rint(between / _SAME_ANGLE), return_index=True, return_inverse=True
        )
        left, right = first.at_angles(between[kept]), second.at_angles(np.zeros(1))
    others = list(right.columns())
    for j, column in enumerate(left.columns()):
        check_interrupt()
        for k in range(j if second is first else 0, len(others)):
            block = entries(column, others[k], backend).ravel()[owner]
            out[:, j, :, k] = block.reshape(len(out), -1)
            if second is first and k > j:
                out[:, k, :, j] = out[:, j, :, k].T
    return out.reshape(first.count, second.count)


def generators(unskewed: Unskewed, rays: Rays, points: np.ndarray, backend: str) -> np.ndarray:
    columns = [unskewed(column, points, backend) for column in rays.columns()]
    return np.stack(columns, axis=2).reshape(len(points), rays.count)


def backproject(
    unskewed: Unskewed, rays: Rays, coefficients: np.ndarray, points: np.ndarray, backend: str
) -> np.ndarray:
    total = np.zeros((len(coefficients), len(points)))
    for j, column in enumerate(rays.columns()):
        own = np.ascontiguousarray(coefficients[:, :, j : j + 1])
        total += unskewed(column, own, points, backend)
    return total
