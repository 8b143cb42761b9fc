"""Find the axis at which a half turn and its mirror image join most smoothly."""

from functools import cache

import numpy as np
from scipy import fft

from fastkr.backends.runtime.threads import parallel_map
from fastkr.prep.alignment.opposites import WIDEST_GAP, vertex
from fastkr.prep.alignment.view_model import disc_correlation, taper
from fastkr.prep.center.cleaning import noise_of
from fastkr.prep.center.mirrors import AT_EDGE, OPEN, USUAL_OFFSET, match_ends

SEAM_VIEWS = 48  # the size of each frequency's linear system
_BINS_PER_HARMONIC = 4  # to a radian: the fastest harmonic turns a quarter radian in a bin
_LEAST_SIGNAL = 0.2  # of a frequency's power: with less it is left out
_STRIPE_MARGIN = 1.5  # times the noise that the mean view keeps: only the excess is stripes
_JITTER = 1e-7  # of the signal, which keeps the covariance of noiseless data invertible
_MOST_FREQUENCIES, _DRIFT_FREQUENCIES = 192, 8  # in half cycles across the detector
_LEAST_AGREEMENT = 0.5  # 1 if every frequency favours the same centre, and near 0 by chance
_WIDEST_ERROR, _AMPLE_ERROR = 0.5, 0.07  # standard errors of the centre, in columns
_REFIT_COLUMNS, _REFIT_DIVISOR = 2, 200  # the last search's range: columns, plus width over this
# Assumed of a truncated object, in fields. What lies further out turns too fast, and biases it.
_TRUNCATED_RADIUS = 3.0
_RECENTERINGS, _CONVERGED_COLUMNS = 5, 0.03  # when to stop moving a truncated object's window
_RECENTERING_RANGE = 0.25  # of the window's half width
_LEAST_LEEWAY = 2.0  # columns by which the join may differ from the match of the two ends


def join_truncated(
    stack: np.ndarray, angles: np.ndarray, first: int, last: int, span: float
) -> tuple[float | None, str]:
    """Cut the data alike on both sides of a rough centre, so that the cut does not pull it."""
    width = stack.shape[2]
    if span > np.pi:
        last = int(np.argmin(np.cos(angles - angles[first])))
    rough, doubt = match_ends(stack[[first, last]])
    # The faint details of a plate that is face on at the seam hardly move: average its views.
    ends = [np.cos(angles - angles[end]) > np.cos(WIDEST_GAP / 5) for end in (first, last)]
    other, unsure = match_ends(np.stack([stack[views].mean(axis=0) for views in ends]))
    if doubt and (not unsure or (doubt == unsure == OPEN and rough == (width - 1) / 2)):
        rough, doubt = other, unsure
    elif not unsure and abs(other - rough) < 1:
        rough = (rough + other) / 2
    if doubt == AT_EDGE:
        return rough, doubt
    # The ends differ by what moves in the gap between them. A join that strays further has followed
    # its own window, as it does where the views are few or show little.
    gap = 0 if doubt else abs(np.sin(angles[last] - angles[first]))
    leeway, center, columns = max(_LEAST_LEEWAY, gap * width / 4), rough, np.arange(width)
    for _ in range(_RECENTERINGS):
        reach = min(center, width - 1 - center)
        window = taper(columns - center, reach)
        rim = window * (1 - window)
        level = stack.mean(axis=0) @ rim / rim.sum()
        cut = (stack - level[:, None]) * window
        near = center, _RECENTERING_RANGE * reach
        found, warning = join_halves(cut, angles, angles[first], near)
        if found is None or abs(found - rough) > leeway:
            return rough, doubt or OPEN
        center, moved = found, abs(found - center)
        if moved < _CONVERGED_COLUMNS:
            break
    # One that does not settle is creeping too, unless the ends lie too far apart to know better.
    if warning or (moved >= _CONVERGED_COLUMNS and leeway == _LEAST_LEEWAY):
        return rough, doubt or warning
    return center, doubt


def join_halves(
    stack: np.ndarray, angles: np.ndarray, seam: float, near: tuple[float, float] | None
) -> tuple[float | None, str]:
    """The likeliest centre for a random object of bounded size, within `near` = (column, range).

    Only a truncated object has `near`.

    At detector frequency ω and with the phase taken about the axis, the real part of a view's
    transform repeats after a half turn, and the imaginary part changes sign. So the negative log
    likelihood is a sum over ω of Re(z exp(2iωc)), with z a quadratic form of the data.
    """
    width = stack.shape[2]
    length = 2 * fft.next_fast_len(width, real=True)
    frequencies = 2 * np.pi / length * np.arange(min(length // 4, _MOST_FREQUENCIES))
    turned = (angles - seam + 1e-9) % (2 * np.pi)
    order = np.argsort(turned)
    by_row = parallel_map(
        lambda row: fft.rfft(stack[:, row], length)[order, : len(frequencies)].T,
        range(stack.shape[1]),
    )
    spectra = np.ascontiguousarray(np.stack(by_row, axis=2), complex)
    noise = noise_of(stack) ** 2
    stripes = max(
        noise_of(stack.mean(axis=0)[None]) ** 2 - _STRIPE_MARGIN * noise / len(stack), 0.0
    )
    terms = np.zeros(len(frequencies), complex)
    # The padding makes neighbours nearly alike, so of the higher ones each stands for two.
    for index in (*range(1, len(terms))[:SEAM_VIEWS], *range(SEAM_VIEWS + 1, len(terms), 2)):
        band = frequencies[index] * width / 2 * (1 if near is None else _TRUNCATED_RADIUS)
        terms[index] = (1 + (index > SEAM_VIEWS)) * _seam_term(
            spectra[index], turned[order], band, width * noise, width * stripes
        )
    if not terms.any():
        return None, "the data are blank"
    center, at_edge = _least_cost(terms, length, *(near or ((width - 1) / 2, (width - 1) / 2)))
    if at_edge:
        return center, AT_EDGE
    agreeing = -np.real(terms * np.exp(2j * frequencies * center))
    # The inverse variance of the centre, from each frequency upwards.
    precision = np.cumsum((agreeing * frequencies**2)[::-1])[::-1]
    if not near:  # drawn towards the middle as far as the views leave it open, with no jump
        firmness, middle = max(precision[0], 0) * (USUAL_OFFSET * width) ** 2, (width - 1) / 2
        drawn = float(middle + (center - middle) * firmness / (1 + firmness))
    if agreeing.sum() < _LEAST_AGREEMENT * np.abs(terms).sum():
        return center if near else drawn, "the two ends of the scan join poorly"
    if precision[0] < _WIDEST_ERROR**-2:
        return center if near else drawn, OPEN
    # A drifting beam spoils the lowest frequencies, so do without those that can be spared.
    terms[: np.flatnonzero(precision[:_DRIFT_FREQUENCIES] > _AMPLE_ERROR**-2).max(initial=0)] = 0
    return _least_cost(terms, length, center, _REFIT_COLUMNS + width / _REFIT_DIVISOR)[0], ""


def _least_cost(terms: np.ndarray, length: int, near: float, extent: float) -> tuple[float, bool]:
    """The best column within `extent` of `near`, and whether it is at an end of that range."""
    fine = 8  # samples to a column
    low, high = max(0, int(fine * (near - extent))), int(fine * (near + extent))
    costs = fft.ifft(terms, length * fine // 2).real[low : high + 1]
    return (low + float(vertex(costs))) / fine, np.argmin(costs) in (0, len(costs) - 1)


def _seam_term(
    values: np.ndarray, angles: np.ndarray, band: float, noise: float, stripes: float
) -> complex:
    """z for one frequency, from `values` (views, rows) with angular harmonics up to `band`.

    `noise` and `stripes` are the variances of the errors that change with the view, and do not.
    """
    # Average the views that cannot differ, and keep those that matter: the ones near the seam.
    bins = np.floor(angles * max(_BINS_PER_HARMONIC * band, SEAM_VIEWS / np.pi)).astype(np.int64)
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    sizes = np.diff(starts, append=len(angles))
    angles = np.add.reduceat(angles, starts) / sizes
    values = np.add.reduceat(values, starts) / sizes[:, None]
    power = np.mean(np.abs(values) ** 2)
    signal = power - noise * np.mean(1 / sizes) - stripes
    if signal <= _LEAST_SIGNAL * power:
        return 0j
    kept = np.argsort(np.abs(np.sin(angles)))[:SEAM_VIEWS]
    angles, values, sizes = angles[kept], values[kept], sizes[kept]
    pairs = _pairs(len(angles))
    halves = (angles[pairs[0]] - angles[pairs[1]]) / 2
    same, mirrored = (disc_correlation(2 * band * f(halves)) for f in (np.sin, np.cos))
    covariances = np.empty((2, len(angles), len(angles)))
    for covariance, half in zip(covariances, (same + mirrored, same - mirrored), strict=True):
        covariance[pairs] = covariance.T[pairs] = signal * half + stripes
    covariances += np.diag(noise / sizes + _JITTER * signal)
    even, odd = np.linalg.solve(covariances, values.view(float)).view(complex)
    return complex(np.sum(values * (even - odd)))


_pairs = cache(np.triu_indices)
