"""Flats, darks, bad pixels and the logarithm."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from fastkr._checks import one_of, real_array
from fastkr.io.references import mean_frame
from fastkr.prep.stacks import float_stack, mean_of_known, median_of_known
from fastkr.prep.values import VALUES

# A view or a flat's pixel with under this share of the usual light is behind a shutter or a slit.
_LEAST_LIGHT = 0.005


def to_attenuation(
    data: ArrayLike,
    values: str = "counts",
    *,
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
) -> np.ndarray:
    """Turn counts or transmission into line integrals, −log((data − dark) / (flat − dark)).

    A ray is missing if its count is not above the dark, or its flat is next to dark. So is every
    ray of a view with next to no light, and of a pixel that is stuck, or that often reads nothing
    while its neighbours see light.

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
    values : {"counts", "transmission", "attenuation"}, optional
        What `data` holds; see `infer_values`.
    flat, dark : array_like, optional
        For counts only: one frame, in the shape of ``data[0]``, or several to average. With no
        flat, each row is normalised by the air at the detector's edges.

    Returns
    -------
    ndarray
        float32, in the shape of `data`, with NaN for missing rays.
    """
    if one_of(values, "values", VALUES) != "counts" and (flat is not None or dark is not None):
        raise ValueError(f"flat and dark apply to counts, not to {values}")
    stack, shape = float_stack(data)
    if values == "attenuation":
        return stack.reshape(shape)
    offset = 0 if dark is None else _frame(dark, "dark", shape[1:])
    beam = None if flat is None else _frame(flat, "flat", shape[1:]) - offset
    stuck = _stuck_pixels(stack)
    if dark is not None:
        stack -= offset
    dead = ~(stack > 0)
    stack[dead] = 0
    stack[_unlit(stack.sum(axis=2), 0, 0.5)] = np.nan
    stack[dead] = np.nan
    stack[:, stuck | _flickering_pixels(dead)] = np.nan
    if beam is not None:
        stack /= np.where(_unlit(np.nan_to_num(beam), -1, 0.9), np.nan, beam)
    elif values == "counts":
        stack /= _air(stack)[..., None]
    np.log(stack, out=stack)
    return np.negative(stack, out=stack).reshape(shape)


def _frame(frames: ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = real_array(frames, name)
    if array.shape not in (shape, (*array.shape[:1], *shape)) or array.size == 0:
        raise ValueError(f"{name} must have shape {shape}, or be several such, not {array.shape}")
    mean = mean_frame([array.reshape(-1, *shape)])
    return np.where(np.isfinite(mean), mean, np.nan)


def _unlit(light: np.ndarray, axis: int, usual: float) -> np.ndarray:
    """Where there is next to no light, beside the quantile `usual` along an axis."""
    level = np.quantile(light, usual, axis=axis, keepdims=True)
    return np.asarray(light <= _LEAST_LIGHT * np.maximum(level, 0))


def _stuck_pixels(stack: np.ndarray) -> np.ndarray:
    """Those that never change, between neighbours that both do."""
    still = stack.max(axis=0) == stack.min(axis=0)
    stuck = np.zeros_like(still)
    if len(stack) >= 8:
        stuck[:, 1:-1] = still[:, 1:-1] & ~still[:, :-2] & ~still[:, 2:]
    return stuck


def _flickering_pixels(dead: np.ndarray) -> np.ndarray:
    """Those that read nothing far more often than their neighbours: what else they read is wrong.

    Behind an opaque object the neighbours read nothing too.
    """
    if not dead.any():
        return dead[0]
    count = dead.sum(axis=0)
    around = ndimage.median_filter(count, (1, 7), mode="mirror")
    return count > 5 * around + max(3, 0.05 * len(dead))


def _air(counts: np.ndarray) -> np.ndarray:
    """The open beam, (views, rows). It follows the source in the views whose edges are clear."""
    width = int(np.clip(counts.shape[2] // 32, 1, 16))
    ends = np.concatenate([counts[..., : 2 * width], counts[..., -2 * width :]], axis=2)
    ends = ends.reshape(*counts.shape[:2], -1, width)
    strips = median_of_known(ends, 3)
    steps = np.abs(np.diff(ends.reshape(*counts.shape[:2], -1)))
    noise = median_of_known(median_of_known(steps, 2), 0)
    level = mean_of_known(strips, 2)
    spread = np.fmax.reduce(strips, 2) - np.fmin.reduce(strips, 2)
    clear = spread <= 6 * noise / np.sqrt(width) + 0.002 * level
    # Elsewhere the object or a slit covers an edge, and the brightest steady columns are air.
    runs = counts[..., : counts.shape[2] // width * width].reshape(*counts.shape[:2], -1, width)
    steady = np.fmax.reduce(median_of_known(mean_of_known(runs, 3), 0), 1)
    clear &= median_of_known(np.where(clear, level, np.nan), 0) > 0.8 * steady
    return np.where(clear, level, steady)
