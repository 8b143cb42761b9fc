"""Find the axis of a tilt series as the one at which small details come out sharpest.

No view has an opposite, and a plate has no centre of mass. But about a wrong axis, each bead is
smeared into an arc.
"""

import numpy as np
from scipy import fft, ndimage

from fastkr.backends.runtime.threads import parallel_map
from fastkr.geometry.base import binned
from fastkr.prep.alignment.opposites import vertex
from fastkr.prep.alignment.view_model import taper
from fastkr.prep.limits import LEAST_COLUMNS, LEAST_SERIES
from fastkr.prep.pipeline.stacks import block_means

_MOST_VIEWS, _MOST_ROWS, _MOST_COLUMNS = 64, 4, 192  # bound the cost
_DETAIL, _GRID = 1.3, 1.5  # columns: the size of what is looked for, and the image's pixel
_FINE = 4  # samples to a column
# Axes are tried in steps that smear the image by a column, and then by a quarter of one.
_STEPS, _FINE_STEPS = np.arange(-7.0, 8), np.arange(-2, 3) / 4
_LEAST_SMEAR = 0.03  # columns for each column of the axis: a shorter arc shows nothing
_BLURRED_STEPS, _LEAST_PEAK = 3, 1.6  # so far to each side, the sharpness must fall by this factor
_OVER_NOISE = 8  # the sharpness over that of the difference between two halves of the views
_LEAST_GAIN = 1.03  # over the middle: large, soft details mislead by up to this


def sharpest_center(stack: np.ndarray, angles: np.ndarray) -> float | None:
    """For `cleaned_rows`. The detector's middle if that is about as sharp, or None if none is."""
    scale, middle = -(-stack.shape[2] // _MOST_COLUMNS), (stack.shape[2] - 1) / 2
    places = np.linspace(0, len(angles) - 1, min(len(angles), _MOST_VIEWS))
    views = np.argsort(angles, kind="stable")[places.round().astype(int)]
    data = block_means(stack[views, :_MOST_ROWS].astype(np.float32), scale)
    directions = np.stack([np.cos(angles[views]), np.sin(angles[views])], axis=1)
    # Most of what a wrong axis does is to move the object. This is the rest.
    smear = 1 - directions @ np.linalg.lstsq(directions, np.ones(len(views)))[0]
    step = float(np.sqrt(np.mean(smear**2)))
    if len(views) < LEAST_SERIES or data.shape[2] < LEAST_COLUMNS or step < _LEAST_SMEAR:
        return None
    details, axis = _details(data), binned(middle, scale)

    def sharpness(steps: np.ndarray) -> np.ndarray:
        return _sharpness(details, directions, axis + np.outer(smear / step, steps))

    rough, noise = sharpness(_STEPS)
    best = int(rough.argmax())
    sides = rough[np.clip([best - _BLURRED_STEPS, best + _BLURRED_STEPS], 0, len(rough) - 1)]
    if not rough[best] > max(_LEAST_PEAK * sides.max(), _OVER_NOISE * noise.mean()):
        return None
    steps = _STEPS[0] + vertex(-rough) + _FINE_STEPS
    fine = sharpness(steps)[0]
    found = np.interp(vertex(-fine), np.arange(len(steps)), steps) / step * scale
    if fine.max() < _LEAST_GAIN * rough[len(rough) // 2]:
        return middle
    return float(middle + found) if abs(found) < middle else None


def _details(data: np.ndarray) -> np.ndarray:
    """(views, fine columns, rows): what is small in each view, and then as much again of zeros."""
    width = data.shape[2]
    bends = ndimage.gaussian_filter1d(data, _DETAIL, order=2, mode="nearest")
    # A stripe, which nearly all views share, would pass for a bead on the axis.
    bends -= np.clip(0, *np.quantile(bends, [0.1, 0.9], axis=0))
    bends *= taper(np.arange(width) - (width - 1) / 2, width / 2 - 1) ** 0.25
    return fft.irfft(fft.rfft(bends, 2 * width), 2 * width * _FINE).transpose(0, 2, 1)


def _sharpness(details: np.ndarray, directions: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The summed fourth powers of the backprojection, and of its noise, for (views, tries) axes."""
    half = details.shape[1] // 4
    line = np.arange(-half, half, _GRID * _FINE)
    points = np.stack(np.meshgrid(line, line)).reshape(2, -1)
    points = points[:, np.hypot(*points) < half - 1]

    def backprojected(views: range) -> np.ndarray:
        image = np.zeros((points.shape[1], axes.shape[1], details.shape[2]), np.float32)
        for view in views:
            columns = np.arange(-half, half)[:, None] + np.rint(_FINE * axes[view]).astype(int)
            table = details[view].take(columns, axis=0, mode="wrap")
            image += table.take(np.rint(half + directions[view] @ points).astype(int), axis=0)
        return image

    even, odd = parallel_map(backprojected, [range(first, len(axes), 2) for first in (0, 1)])
    images = even + odd, even - odd
    return np.array([np.square(np.square(image)).sum(axis=(0, 2), dtype=float) for image in images])
