"""Resample projections onto another flat detector that sees the same rays."""

import numpy as np
from scipy import sparse

# Pixels read each way. Along a row the filter is long, since a short one would colour the noise and
# so mislead tuning. Across rows each costs a row of halo.
_COLUMNS_EACH_WAY, ROWS_EACH_WAY = 6, 3


def mapped(matrix: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(2, ...): the columns and rows to which a (3, 3) homography takes these."""
    x, y, depth = (a * columns + b * rows + c for a, b, c in matrix)
    return np.stack([x / depth, y / depth])


def displacements(matrix: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """The most columns and the most rows by which it moves a pixel."""
    places = np.stack(np.meshgrid(np.linspace(0, columns - 1, 17), np.linspace(0, rows - 1, 17)))
    return np.asarray(np.abs(mapped(matrix, *places) - places).max(axis=(1, 2)))


def resampled(stack: np.ndarray, held: range, matrix: np.ndarray, rows: range) -> np.ndarray:
    """These `rows` of the other detector, from a stack that has the rows `held`.

    `matrix` takes a pixel of the other detector to its place on this one. Beyond the stack its edge
    goes on, and a ray is missing if the nearest one is.
    """
    views, height, width = stack.shape
    columns, lines = np.arange(width), np.arange(height)[:, None]
    # First along each row, to where it crosses the other detector's columns. Then down those.
    to_column, _, to_depth = np.linalg.inv(matrix)
    a, b, c = to_column[:, None] - to_depth[:, None] * columns
    crossings = -(b * (lines + held.start) + c) / a
    heights = mapped(matrix, columns, np.array(rows)[:, None])[1] - held.start
    rays = np.ascontiguousarray(stack.reshape(views, -1).T)  # so that one weight serves all views
    rays = _interpolated(rays, crossings, width, lines * width, 1, _COLUMNS_EACH_WAY)
    rays = _interpolated(rays, heights, height, columns, width, ROWS_EACH_WAY)
    return rays.T.reshape(views, len(rows), width)


def _interpolated(
    rays: np.ndarray, places: np.ndarray, count: int, starts: np.ndarray, stride: int, reach: int
) -> np.ndarray:
    """By Lanczos's filter, on lines of `count` rays that begin at `starts` and go by `stride`."""
    places = np.clip(places, 0, count - 1)
    near = np.floor(places).astype(np.int32)[..., None] + np.arange(1 - reach, reach + 1)
    apart = (places[..., None] - near).astype(np.float32)
    weights = np.sinc(apart) * np.sinc(apart / np.float32(reach))
    weights /= weights.sum(axis=-1, keepdims=True)
    taken = starts[..., None] + stride * np.clip(near, 0, count - 1)
    parts = weights.ravel(), taken.ravel(), 2 * reach * np.arange(places.size + 1)
    result = np.asarray(sparse.csr_array(parts, shape=(places.size, len(rays))) @ rays)
    if (lost := np.isnan(result)).any():
        nearest = (starts + stride * np.rint(places).astype(int)).ravel()
        pixels, views = np.nonzero(lost)
        result[pixels, views] = rays[nearest[pixels], views]
    return result
