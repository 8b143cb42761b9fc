"""Shift and turn projections. A missing ray stays missing, in the pixel nearest to its place."""

import math

import numpy as np
from scipy import fft

from fastkr.backends.runtime.threads import parallel_slices
from fastkr.geometry.missing import fill_missing

ROWS_EACH_WAY = 2  # that cubic interpolation reads
_BLEND_COLUMNS = 16  # over which the padding passes from a row's last value to its first
_NEGLIGIBLE_STRETCH = 0.05  # pixels at the detector's end
_RAYS_AT_ONCE = 150_000  # stay in the cache through all the shears
_ALL = slice(None)


def shifted_across(stack: np.ndarray, shifts: np.ndarray, furthest: float = 0.0) -> np.ndarray:
    """Column x takes the value at x + shift, for `shifts` that broadcast to (views, rows).

    It is done by Fourier transform, since any short filter would colour the noise, and so mislead
    tuning. Beyond the detector a row keeps its last value. Parts of a stack are padded alike if
    they are given the `furthest` shift in the whole.
    """
    width, reach = stack.shape[2], math.ceil(max(np.abs(shifts).max(), furthest))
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


def shifted_along(
    stack: np.ndarray, shifts: np.ndarray, axis: int, kept: slice = _ALL
) -> np.ndarray:
    """Row r takes the value at r + shift, with a shift for each view (axis 0) or column (2).

    It is Keys's cubic. The end rows go on for ever, and only the `kept` rows are made.
    """
    views, height, width = stack.shape
    rows, whole = range(height)[kept], np.floor(shifts).astype(int)
    count, t = len(rows), (shifts - whole).astype(np.float32)
    wanted = np.clip(np.arange(rows.start - 1, rows.stop + 2)[:, None] + whole, 0, height - 1)
    if axis == 0:
        near, t = stack[np.arange(views)[:, None], wanted.T], t[:, None, None]
    else:
        near = stack.reshape(views, -1).take(wanted * width + np.arange(width), axis=1)
    result = near[:, :count] * (-t * (1 - t) ** 2 / 2)
    result += near[:, 1 : count + 1] * (1 + t * t * (1.5 * t - 2.5))
    result += near[:, 2 : count + 2] * (t * (0.5 + t * (2 - 1.5 * t)))
    result += near[:, 3:] * (-t * t * (1 - t) / 2)
    if (lost := np.isnan(result)).any():
        result[lost] = np.where(t < 0.5, near[:, 1 : count + 1], near[:, 2 : count + 2])[lost]
    return result


def moved(
    stack: np.ndarray,
    across: np.ndarray,
    along: np.ndarray,
    tilt: float,
    pivot: tuple[float, float],
    aspect: float = 1.0,
    kept: slice = _ALL,
    furthest: float = 0.0,
) -> np.ndarray:
    """Undo each view's shifts, and then stand up an axis that passes through `pivot`, a (row,
    column), and gains tan(tilt) pixels across for each pixel down. A row is `aspect` columns high.

    Only the `kept` rows are made. `furthest` is as for `shifted_across`.
    """
    if not tilt:
        stack = shifted_along(stack, along, 0, kept) if along.any() else stack[:, kept]
        return shifted_across(stack, across[:, None], furthest) if across.any() else stack
    if along.any():
        stack = shifted_along(stack, along, 0)
    down = (np.arange(stack.shape[1]) - pivot[0])[None] * aspect
    right = np.arange(stack.shape[2]) - pivot[1]
    first = across[:, None] if across.any() else 0
    # Three shears make a turn. Two make it with a stretch of 1 / cos(tilt), which seldom matters.
    if (1 - math.cos(tilt)) * np.abs(right).max() < _NEGLIGIBLE_STRETCH:
        stack = shifted_across(stack, first + math.tan(tilt) * down, furthest)
        return shifted_along(stack, -math.sin(2 * tilt) / 2 * right / aspect, 2, kept)
    half = math.tan(tilt / 2) * down
    stack = shifted_across(stack, first + half, furthest)
    stack = shifted_along(stack, -math.sin(tilt) * right / aspect, 2, kept)
    return shifted_across(stack, half[:, kept], furthest)


def move_views(
    stack: np.ndarray,
    out: np.ndarray,
    kept: slice,
    across: np.ndarray,
    along: np.ndarray,
    tilt: float,
    pivot: tuple[float, float],
) -> None:
    """`moved`, a few views at a time on all threads. `out` may be the stack."""
    lean = abs(math.tan(tilt)) * max(abs(pivot[0]), abs(stack.shape[1] - 1 - pivot[0]))
    furthest = float(np.abs(across).max()) + lean

    def move(views: slice) -> None:
        out[views] = moved(
            stack[views], across[views], along[views], tilt, pivot, 1, kept, furthest
        )

    parallel_slices(move, len(stack), most=max(1, _RAYS_AT_ONCE // stack[0].size))
