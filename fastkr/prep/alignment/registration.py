"""Where each view roughly lies: by its moments if they hold, and otherwise by its neighbours."""

import numpy as np
from scipy import fft, ndimage

from fastkr.prep.alignment.opposites import rough_center, vertex
from fastkr.prep.alignment.resampling import shifted_along
from fastkr.prep.alignment.thumbnails import Thumbnails
from fastkr.prep.alignment.view_model import Window, taper

_DETAIL_COLUMNS = 8  # averaged in looking for detail
_LEAST_DETAIL = 1.5  # the power of the changes from row to row, over that of noise alone
_LONGEST_SHIFT = 0.3  # of the detector's side
_PROFILE_PASSES = 3
_FINE_BLUR, _COARSE_BLUR = 1.0, 0.06  # the band that neighbours are matched in: pixels, and sides
_TREND_DEGREE = 3  # of the slow motion that matching neighbours takes from the object's turning


def has_vertical_detail(small: Thumbnails) -> bool:
    """Whether anything would show a shift along the axis."""
    views, rows, columns = small.data.shape
    count = min(_DETAIL_COLUMNS, columns)
    coarse = (
        small.data[..., : columns // count * count].reshape(views, rows, -1, count).mean(axis=3)
    )
    gap = max(1, rows // 16)
    changes = np.mean((coarse[:, gap:] - coarse[:, :-gap]) ** 2)
    return bool(changes > _LEAST_DETAIL * 2 * small.noise**2 / count + 1e-12)


def profile_shifts(profiles: np.ndarray) -> np.ndarray:
    """How far each of (views, places) lies beyond the others, if all are one profile shifted.

    Slopes are matched, so that a profile may run off either end, and have any level.
    """
    length = profiles.shape[1]
    reach = max(1, int(_LONGEST_SHIFT * length))
    slopes = ndimage.gaussian_filter1d(profiles, max(1, length / 128), order=1, mode="nearest")
    spectra = fft.rfft(slopes, 2 * length)
    frequencies, lags = 2 * np.pi * fft.rfftfreq(2 * length), np.arange(-reach, reach + 1)
    reference = spectra[len(spectra) // 2]
    for _ in range(_PROFILE_PASSES):
        shifts = vertex(-fft.irfft(spectra * reference.conj())[:, lags]) - reach
        shifts -= shifts.mean()
        reference = np.mean(spectra * np.exp(1j * np.outer(shifts, frequencies)), axis=0)
    return shifts


def _neighbour_shifts(small: Thumbnails, along: bool) -> tuple[np.ndarray, np.ndarray]:
    """Columns and rows, summed from each view's match to the one before it in angle."""
    order, (_, rows, columns) = np.argsort(small.angles, kind="stable"), small.data.shape
    weights = taper(np.arange(columns) - (columns - 1) / 2, columns / 2)[None]
    if along:
        weights = weights * taper(np.arange(rows) - (rows - 1) / 2, rows / 2)[:, None]
    lags = [np.arange(-n, n + 1) for n in (int(_LONGEST_SHIFT * side) for side in (rows, columns))]
    steps, before = np.zeros((len(order), 2)), None
    for place, view in enumerate(order):
        fine, coarse = (
            ndimage.gaussian_filter(small.data[view], (blur * along, blur), mode="nearest")
            for blur in (_FINE_BLUR, 2 * _FINE_BLUR + _COARSE_BLUR * columns)
        )
        spectrum = fft.rfft2((fine - coarse) * weights)
        if before is not None:
            match = fft.irfft2(spectrum * before.conj(), (rows, columns))
            match = match[lags[0] if along else [0]][:, lags[1]]
            row, column = np.unravel_index(match.argmax(), match.shape)
            steps[place, 0] = vertex(-match[[row]])[0] + lags[1][0]
            steps[place, 1] = vertex(-match.T[[column]])[0] + lags[0][0] if along else 0
        before = spectrum
    shifts = np.empty_like(steps)
    shifts[order] = np.cumsum(steps, axis=0)
    angles = small.angles
    degrees = np.arange(_TREND_DEGREE + 1)
    slow = np.hstack([f(np.outer(angles, degrees)) for f in (np.cos, np.sin)] + [angles[:, None]])
    if np.ptp(angles) < 0.9 * np.pi:  # over a short arc, so many terms would fit any motion
        slow = np.stack([angles**0, np.cos(angles), np.sin(angles)], axis=1)
    across = shifts[:, 0] - slow @ np.linalg.lstsq(slow, shifts[:, 0])[0]
    return across, shifts[:, 1] - shifts[:, 1].mean()


def first_guess(
    small: Thumbnails, along: bool, shaky: bool
) -> tuple[np.ndarray, np.ndarray, Window]:
    """The axis's column in each view, how many rows too low the view lies, and a window."""
    count, width = len(small.angles), small.data.shape[2]
    rows, level = np.zeros(count), small
    if along and small.shadows is not None:
        rows = profile_shifts(small.shadows.mean(axis=2))  # each row's mass is constant
        cut = min(int(np.ceil(np.abs(rows).max())), small.data.shape[1] // 4)
        level = small.with_data(shifted_along(small.data, rows, 0)[:, cut : -cut or None])
    if (found := level.centroids) is not None:
        return found[0], rows, Window((width - 1) / 2, found[1], True)
    across = np.zeros(count)
    if shaky:
        across, rows = _neighbour_shifts(small, along)
    center = rough_center(small.data, small.angles)
    reach = min(center, width - 1 - center)
    reach = max(reach - float(across.std()), reach / 2)
    return center + across, rows, Window(center, reach, False, (width - 1 - reach) / reach)
