"""Shift and turn projections. A missing ray stays missing, in the pixel nearest to its place."""

import math

import numpy as np
from scipy import fft

from fastkr.geometry.planar import fill_missing

ROWS_EACH_WAY = 2  # that cubic interpolation reads
_BLEND_COLUMNS = 16  # over which the padding passes from a row's last value to its first
_NEGLIGIBLE_STRETCH = 0.05  # pixels at the detector's end


def shifted_across(stack: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Column x takes the value at x + shift, for `shifts` that broadcast to (views, rows).

    It is done by Fourier transform, since any short filter would colour the noise, and so mislead
    tuning. Beyond the detector a row keeps its last value.
    """
    width, reach = stack.shape[2], math.ceil(np.abs(shifts).max())
    missing = np.isnan(stack)
    if lacking := missing.any():
        # Each row of each view by itself, so that nothing depends on what else is in the slab.
        stack = fill_missing(stack.reshape(-1, 1, width), ~missing.reshape(-1, 1, width))
        stack = stack.reshape(missing.shape)
    length = fft.next_fast_len(width + 2 * reach + _BLEND_COLUMNS, real=True)
    blend = np.clip((np.arange(length - width) - reach) / (length - width - 2 * reach), 0, 1)
    blend = (np.sin(np.pi / 2 * blend) ** 2).astype(np.float32)
    padding = stack[..., -1:] + blend * (stack[..., :1] - stack[..., -1:])
    spectra = fft.rfft(np.concatenate([stack, padding], axis=2))
    phases = (shifts[..., None] * (2 * np.pi * fft.rfftfreq(length))).astype(np.float32)
    spectra *= np.cos(phases) + 1j * np.sin(phases)
    moved = fft.irfft(spectra, length, overwrite_x=True)[..., :width]
    if lacking:
        nearest = np.clip(np.arange(width) + np.rint(shifts)[..., None].astype(int), 0, width - 1)
        moved[np.take_along_axis(missing, nearest, axis=2)] = np.nan
    return moved


def _between_rows(stack: np.ndarray, whole: int, part: np.ndarray) -> np.ndarray:
    """Row r takes the value at r + whole + part, by Keys's cubic. The end rows go on for ever."""
    count, t = stack.shape[1], part.astype(np.float32)
    rows = stack[:, np.clip(np.arange(-1, count + 2) + whole, 0, count - 1)]
    result = rows[:, :count] * (-t * (1 - t) ** 2 / 2)
    result += rows[:, 1 : count + 1] * (1 + t * t * (1.5 * t - 2.5))
    result += rows[:, 2 : count + 2] * (t * (0.5 + t * (2 - 1.5 * t)))
    result += rows[:, 3:] * (-t * t * (1 - t) / 2)
    if (lost := np.isnan(result)).any():
        result[lost] = np.where(t < 0.5, rows[:, 1 : count + 1], rows[:, 2 : count + 2])[lost]
    return result


def shifted_along(stack: np.ndarray, shifts: np.ndarray, axis: int) -> np.ndarray:
    """Row r takes the value at r + shift, with a shift for each view (axis 0) or column (2)."""
    result, whole = np.empty_like(stack), np.floor(shifts).astype(int)
    starts = [0, *(np.flatnonzero(np.diff(whole)) + 1), len(shifts)]
    for run in map(slice, starts, starts[1:]):
        key, part = (run if axis == 0 else np.s_[..., run]), shifts[run] - whole[run]
        part = part[:, None, None] if axis == 0 else part
        result[key] = _between_rows(stack[key], whole[run.start], part)
    return result


def moved(
    stack: np.ndarray,
    across: np.ndarray,
    along: np.ndarray,
    tilt: float,
    pivot: tuple[float, float],
    aspect: float = 1.0,
) -> np.ndarray:
    """Undo each view's shifts, and then stand up an axis that passes through `pivot`, a (row,
    column), and gains tan(tilt) pixels across for each pixel down. A row is `aspect` columns high.
    """
    if along.any():
        stack = shifted_along(stack, along, 0)
    if not tilt:
        return shifted_across(stack, across[:, None]) if across.any() else stack
    down = (np.arange(stack.shape[1]) - pivot[0])[None] * aspect
    right = np.arange(stack.shape[2]) - pivot[1]
    first = across[:, None] if across.any() else 0
    # Three shears make a turn. Two make it with a stretch of 1 / cos(tilt), which seldom matters.
    if (1 - math.cos(tilt)) * np.abs(right).max() < _NEGLIGIBLE_STRETCH:
        stack = shifted_across(stack, first + math.tan(tilt) * down)
        return shifted_along(stack, -math.sin(2 * tilt) / 2 * right / aspect, 2)
    half = math.tan(tilt / 2) * down
    stack = shifted_along(shifted_across(stack, first + half), -math.sin(tilt) * right / aspect, 2)
    return shifted_across(stack, half)
