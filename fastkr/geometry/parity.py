"""Even and odd parts of views on a mirrored mesh, which an isotropic kernel never couples."""

import numpy as np


def half_scales(width: int) -> np.ndarray:
    """For the mesh's upper half: √2 for each point, and 1 for a centre that is its own mirror."""
    scales = np.full((width + 1) // 2, np.sqrt(2))
    scales[0] = 1 if width % 2 else np.sqrt(2)
    return scales


def fold(views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal even and odd parts of the last axis. A centre point's odd part is 0."""
    width = views.shape[-1]
    upper, lower = views[..., width // 2 :], views[..., (width - 1) // 2 :: -1]
    scales = (half_scales(width) / 2).astype(views.dtype)
    return (upper + lower) * scales, (upper - lower) * scales


def unfold(even: np.ndarray, odd: np.ndarray, width: int) -> np.ndarray:
    """The inverse of `fold`."""
    scales = 1 / half_scales(width)
    views = np.empty((*even.shape[:-1], width), even.dtype)
    views[..., (width - 1) // 2 :: -1] = (even - odd) * scales
    views[..., width // 2 :] = (even + odd) * scales
    return views
