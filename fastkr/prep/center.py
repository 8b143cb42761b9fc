"""Where the rotation axis is.

The view at φ + π is the view at φ, mirrored about the axis. Where a scan holds both, they are
matched. Otherwise the mirrored half turn must join the measured one as smoothly as an object
of bounded size makes it.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage, special

from fastkr._checks import finite_array, warn
from fastkr._inputs import as_sinogram, as_stack, check_views
from fastkr.backends.threads import thread_scope
from fastkr.geometry.base import Geometry
from fastkr.geometry.fan import FanBeam
from fastkr.geometry.planar import fill_missing
from fastkr.prep.fan_center import fan_center

# A constant with no derivation is empirical. tests/test_centering.py holds them together to a
# quarter of a column, and no program calibrates them one by one.

# Choosing and cleaning rows. The counts bound the cost.
_MOST_ROWS, _RANKED_ROWS, _RANKING_VIEWS = 8, 64, 32
_MATCHED_LINES, _NOISE_LINES = 512, 256  # a line is one row of one view
_LEAST_ROW_CONTRAST = 0.2  # of the best row's: fainter rows add mostly noise
_LEAST_MEASURED = 0.5  # the share of its rays that a row or view needs
_SPIKE_CONTRAST, _SPIKE_SIGMAS = 0.15, 5  # a spike exceeds this share of the range, and the noise
_LEAST_DESPIKED = 0.5  # of the deviation: if less is left, the spikes were an object of thin wires
_MEDIAN_SECOND_DIFFERENCE = 1.652  # in size, of unit white noise: 0.6745 √6

# Telling air at the detector's edges, with tolerances in shares of the contrast.
_STRIPS_ACROSS = 100  # an edge strip is this many times narrower than the detector
_CONTRAST_COLUMNS = 5  # averaged, so that noise does not count as contrast
_AIR_LEVEL = 0.03  # edges under this are probably air, and get the looser tolerance
_LOOSE_TOLERANCE, _TIGHT_TOLERANCE = 0.02, 0.003
# In standard errors of a strip's mean. Noise alone gives about √2, 1 and √2.
_TILT_SIGMAS, _FLICKER_SIGMAS, _SLOPE_SIGMAS = 2, 1.5, 6

# Matching opposite views.
_LEAST_OVERLAP = 8  # columns that a view shares with its mirror image
_LEAST_PAIRED = 0.25  # the share of the views that need an opposite
_WIDEST_PAIRING = np.radians(25)  # between the two views that stand in for an opposite one
_SAME_ANGLE = 1e-3  # radians
_PAIRING_QUANTILE, _PAIRING_TIE = 0.7, 1.01  # the best-interpolated pairs are kept, with their ties
_NEGLIGIBLE_PAIRING_ERROR = 1e-3  # square radians: midway between views 3.6° apart
_VARIANCE_FLOOR = 1e-4  # of the largest, so that an overlap of blank air is no match
_POOR_MATCH = 0.6  # the mismatch is 0 for equal views and 1 for unrelated ones
_BLUR_PER_NOISE = 0.25  # in detector widths, for noise as large as the data's range
_WIDEST_BLUR = 1 / 8  # of half the overlap
_BLUR_MARGIN = 1.5  # blur widths left out at each end of the overlap, where the padding shows
_TAPER = 0.4  # the share of a window's half width over which it falls

# Joining the ends of a half turn.
_WIDEST_SEAM = np.radians(25)  # missing from a half turn, if the object is truncated
_SEAM_VIEWS = 48  # the size of each frequency's linear system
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

_AT_EDGE = "it is at the edge of the search range"


def find_center(sinogram_or_stack: ArrayLike, angles: ArrayLike | Geometry) -> float:
    """Find the detector column of the rotation axis.

    It takes half turns, full turns, half-acquisition scans and uneven angles, and warns if the
    result is doubtful.

    Parameters
    ----------
    sinogram_or_stack : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals, not counts. NaN marks a missing ray. Of a stack, the rows that show the
        most are used.
    angles : array_like, shape (views,), (views, 1) or (1, views), or a ParallelBeam or FanBeam
        Radians. A geometry's own centre is at most a first guess.

    Returns
    -------
    float
        The column, counted from 0.

    Examples
    --------
    >>> import fastkr
    >>> angles, head = fastkr.phantoms.even_angles(60), fastkr.phantoms.shepp_logan()
    >>> round(fastkr.prep.find_center(head.sinogram(angles, 64, center=33), angles))
    33
    """
    data, fan = as_sinogram(sinogram_or_stack), angles if isinstance(angles, FanBeam) else None
    if isinstance(angles, Geometry):
        if (beam := angles.stand_in) is None:
            raise ValueError(f"only a ParallelBeam or a FanBeam has an axis, not {angles!r}")
        as_stack(data, beam.shape)
        angles = beam.angles
    angles = finite_array(angles, "angles")
    if angles.ndim == 2 and 1 in angles.shape:
        angles = angles.ravel()
    if angles.ndim != 1:
        raise ValueError(f"angles must be one row or column, not shape {angles.shape}")
    check_views(data, len(angles))
    with thread_scope():
        center, warning = _locate(data.reshape(len(data), -1, data.shape[-1]), angles, fan)
    if center is None:
        center, warning = (data.shape[-1] - 1) / 2, f"{warning}, so this is the detector's middle"
    if warning:
        warn(f"the centre {center:.2f} is doubtful: {warning}. Give the centre if you know it")
    return float(center)


def _locate(
    stack: np.ndarray, angles: np.ndarray, fan: FanBeam | None = None
) -> tuple[float | None, str]:
    """The centre, if there is one to find, and any warning about it."""
    stack, kept = _clean(stack)
    if len(stack) < 3 or stack.shape[2] < 2 * _LEAST_OVERLAP:
        return None, "the data are blank or too few"
    if fan is not None:
        return fan_center(stack, fan.with_views(angles[kept], fan.center), _locate_in_clean)
    return _locate_in_clean(stack, angles[kept])


def _locate_in_clean(stack: np.ndarray, angles: np.ndarray) -> tuple[float | None, str]:
    if contained := _is_contained(stack):
        stack = _without_background(stack)
    views, opposites = _opposite_pairs(stack, angles)
    if len(views) >= _LEAST_PAIRED * len(stack) and (len(stack) > _SEAM_VIEWS or not contained):
        return _match_mirrors(views, opposites, _LEAST_OVERLAP)
    first, last, span = _arc(angles)
    if contained:
        return _join_halves(stack, angles, angles[first], None)
    if not has_opposites(angles):
        return None, "a truncated object seen over less than a half turn does not show its axis"
    return _join_truncated(stack, angles, first, last, span)


def has_opposites(angles: np.ndarray) -> bool:
    """Whether the views come near enough to a half turn to show a truncated object's axis."""
    return bool(_arc(angles)[2] >= np.pi - _WIDEST_SEAM)


def rough_center(stack: np.ndarray, angles: np.ndarray) -> float:
    """Quickly, from finite data: where opposite views match best, or else the detector's middle."""
    width = stack.shape[2]
    facing = np.cos(angles - angles[:, None])
    views = np.flatnonzero(facing.min(axis=1) <= max(facing.min() + _SAME_ANGLE, -1))
    if not has_opposites(angles) or width < 4 * _LEAST_OVERLAP:
        return (width - 1) / 2
    views = views[:: -(-len(views) // _RANKING_VIEWS)]
    rows = stack[:, :: -(-stack.shape[1] // _MOST_ROWS)].astype(np.float64)
    pairs = _blurred(np.stack([rows[views], rows[facing[views].argmin(axis=1)]]), 1.0)
    mismatch = np.mean([_mismatch(*row) for row in pairs.transpose(2, 0, 1, 3)], axis=0)
    overlap = _LEAST_OVERLAP if _arc(angles)[2] > 1.5 * np.pi else width // 2
    return (overlap - 1 + _vertex(mismatch[overlap - 1 : 2 * width - overlap])) / 2


def _clean(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that show the most, scaled and with gaps filled, and which views are left."""
    step = -(-stack.shape[1] // _RANKED_ROWS)
    shown = {}
    for row in range(step // 2, stack.shape[1], step):
        if np.isfinite(stack[:, row]).mean() > _LEAST_MEASURED:
            sinogram = _filled(stack[:: -(-len(stack) // _RANKING_VIEWS), [row]])[:, 0]
            shown[row] = _median_of_three(sinogram).std(axis=1).mean()
    best = sorted(shown, key=lambda row: -shown[row])[:_MOST_ROWS]
    stack = stack[:, [row for row in best if shown[row] > _LEAST_ROW_CONTRAST * shown[best[0]]]]
    if stack.size == 0:
        return stack[:0], np.array([], dtype=int)
    kept = np.flatnonzero(np.isfinite(stack).mean(axis=(1, 2)) > _LEAST_MEASURED)
    stack = _filled(stack[kept])
    return _without_spikes(stack / (np.abs(stack).max() or 1)), kept


def _filled(stack: np.ndarray) -> np.ndarray:
    sinograms = stack.swapaxes(0, 1).astype(np.float64)
    known = np.isfinite(sinograms)
    return (sinograms if known.all() else fill_missing(sinograms, known)).swapaxes(0, 1)


def _median_of_three(lines: np.ndarray) -> np.ndarray:
    """Along the detector, whose ends are mirrored. SciPy's filter takes five times as long."""
    padded = np.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(1, 1)], "reflect")
    before, after = padded[..., :-2], padded[..., 2:]
    return np.minimum(np.maximum(lines, np.minimum(before, after)), np.maximum(before, after))


def _view_step(stack: np.ndarray, lines: int) -> int:
    """The step through the views that leaves at least so many lines, if there are."""
    return max(1, stack.shape[0] * stack.shape[1] // lines)


def _without_spikes(stack: np.ndarray) -> np.ndarray:
    """Zingers and hot columns stay put while the object turns, and would pull the centre."""
    smooth = _median_of_three(stack)
    limit = max(_SPIKE_CONTRAST * np.ptp(smooth), _SPIKE_SIGMAS * _noise(stack))
    if not (spikes := np.abs(stack - smooth) > limit).any():
        return stack
    cleaned = np.where(spikes, smooth, stack)
    return cleaned if cleaned.std() > _LEAST_DESPIKED * stack.std() else stack


def _noise(stack: np.ndarray) -> float:
    """The deviation of white noise, from second differences along the detector."""
    if stack.shape[2] < 3:
        return 0.0
    some = stack[:: _view_step(stack, _NOISE_LINES)]
    return float(np.median(np.abs(np.diff(some, 2))) / _MEDIAN_SECOND_DIFFERENCE)


def _edge_strips(stack: np.ndarray) -> tuple[np.ndarray, int]:
    """The means of the two outermost strips at the left, the two at the right, and their width."""
    width = max(2, stack.shape[2] // _STRIPS_ACROSS)
    ends = np.concatenate([stack[..., : 2 * width], stack[..., -2 * width :]], axis=2)
    return ends.reshape(*stack.shape[:2], 4, width).mean(axis=3), width


def _is_contained(stack: np.ndarray) -> bool:
    """Whether both edges are level and still, as air is."""
    strips, width = _edge_strips(stack)
    standard_error = _noise(stack) / np.sqrt(width)
    contrast = np.ptp(ndimage.uniform_filter1d(stack, _CONTRAST_COLUMNS, axis=2))
    level = np.abs(strips.mean(axis=0)).max()
    tilt = strips[..., 0] - strips[..., 3]
    slopes = np.abs((strips[..., 1::2] - strips[..., ::2]).mean(axis=0)).max()
    tolerance = contrast * (_LOOSE_TOLERANCE if level < _AIR_LEVEL * contrast else _TIGHT_TOLERANCE)
    return bool(
        np.sqrt(np.mean(tilt**2)) < _TILT_SIGMAS * standard_error + tolerance
        and strips[..., ::3].std(axis=0).max() < _FLICKER_SIGMAS * standard_error + 2 * tolerance
        and slopes < _SLOPE_SIGMAS * standard_error / np.sqrt(len(stack)) + tolerance
    )


def _without_background(stack: np.ndarray) -> np.ndarray:
    return stack - _edge_strips(stack)[0][..., ::3].mean(axis=(0, 2))[:, None]


def _arc(angles: np.ndarray) -> tuple[int, int, float]:
    """The first and last view of the shortest arc that holds all views, and its length."""
    order = np.argsort(angles % (2 * np.pi))
    turned = angles[order] % (2 * np.pi)
    gaps = np.diff(turned, append=turned[0] + 2 * np.pi)
    widest = int(np.argmax(gaps))
    return order[(widest + 1) % len(order)], order[widest], 2 * np.pi - gaps[widest]


def _opposite_pairs(stack: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The views whose opposite was measured or lies between close neighbours, and that opposite."""
    order = np.argsort(angles % (2 * np.pi))
    turned = angles[order] % (2 * np.pi)
    circle = np.concatenate([turned[-1:] - 2 * np.pi, turned, turned[:1] + 2 * np.pi])
    order = np.concatenate([order[-1:], order, order[:1]])
    wanted = (angles + np.pi) % (2 * np.pi)
    after = np.clip(np.searchsorted(circle, wanted, side="right"), 1, len(circle) - 1)
    behind, ahead = wanted - circle[after - 1], circle[after] - wanted
    # Linear interpolation errs as the product of the two distances.
    error = behind * ahead
    typical = _PAIRING_TIE * np.quantile(error, _PAIRING_QUANTILE)
    limit = np.clip(typical, _NEGLIGIBLE_PAIRING_ERROR, _WIDEST_PAIRING**2 / 4)
    near = np.minimum(behind, ahead) < _SAME_ANGLE
    paired = np.flatnonzero(near | ((behind + ahead <= _WIDEST_PAIRING) & (error <= limit)))
    share = (behind / np.maximum(behind + ahead, 1e-12))[paired, None, None]
    after = after[paired]
    return stack[paired], (1 - share) * stack[order[after - 1]] + share * stack[order[after]]


def _mismatch(views: np.ndarray, opposites: np.ndarray) -> np.ndarray:
    """For each doubled centre, the mirrored difference's share of the variance in the overlap."""
    width = views.shape[-1]
    length = fft.next_fast_len(2 * width, real=True)
    products = (fft.rfft(views, length) * fft.rfft(opposites, length)).mean(axis=0)
    shared = np.convolve(np.ones(width), np.ones(width))

    def overlap_mean(values: np.ndarray) -> np.ndarray:
        return np.convolve(values.mean(axis=0), np.ones(width)) / shared

    means = overlap_mean(views), overlap_mean(opposites)
    variance = overlap_mean(views**2 + opposites**2) - means[0] ** 2 - means[1] ** 2
    covariance = fft.irfft(products, length)[: 2 * width - 1] / shared - means[0] * means[1]
    return 1 - 2 * covariance / (
        np.maximum(variance, 0) + _VARIANCE_FLOOR * variance.max() + 1e-300
    )


def _blurred(stack: np.ndarray, columns: float) -> np.ndarray:
    return ndimage.gaussian_filter1d(stack, columns, axis=-1, mode="nearest")


def _match_mirrors(views: np.ndarray, opposites: np.ndarray, overlap: int) -> tuple[float, str]:
    width, step = views.shape[2], _view_step(views, _MATCHED_LINES)
    views, opposites = views[::step], opposites[::step]
    rows = _blurred(np.stack([views, opposites]), 1.0).transpose(2, 0, 1, 3)
    mismatch = np.mean([_mismatch(*row) for row in rows], axis=0)
    low, high = overlap - 1, 2 * width - 1 - overlap
    best = low + int(np.argmin(mismatch[low : high + 1]))
    if best in (low, high):
        return best / 2, _AT_EDGE
    warning = "opposite views match poorly" if mismatch[best] > _POOR_MATCH else ""
    return _refine_match(views, opposites, best) / 2, warning


def _refine_match(views: np.ndarray, opposites: np.ndarray, rough: int) -> float:
    """The doubled centre, in a window of one size: the overlap's size biases the rough measure."""
    width = views.shape[2]
    half_overlap = min(rough, 2 * width - 2 - rough) / 2
    noisiness = _noise(views) / (np.ptp(views) or 1)
    blur = max(1.0, min(_BLUR_PER_NOISE * noisiness * width, _WIDEST_BLUR * half_overlap))
    views, opposites = _blurred(views, blur), _blurred(opposites, blur)
    step = round(blur)

    def squared_error(doubled: int) -> float:
        columns = np.arange(max(0, doubled - width + 1), min(width, doubled + 1))
        weights = taper(columns - doubled / 2, half_overlap - _BLUR_MARGIN * blur)
        shared = np.s_[..., columns[0] : columns[-1] + 1]
        difference = views[shared] - opposites[shared][..., ::-1]
        # A beam that has drifted leaves a level and a slope, the same in every view.
        trends = np.vander(columns - doubled / 2, 2) * np.sqrt(weights)[:, None]
        drift = (difference.mean(axis=0) * np.sqrt(weights)) @ np.linalg.qr(trends)[0]
        error = np.mean(difference**2, axis=(0, 1)) @ weights - np.sum(drift**2, axis=1).mean()
        return float(error / weights.sum())

    errors = np.array([squared_error(rough + step * index) for index in range(-2, 3)])
    return rough + step * (_vertex(errors) - 2)


def taper(offsets: np.ndarray, reach: float) -> np.ndarray:
    """1 near offset 0, falling smoothly to 0 at ±reach."""
    return np.sin(np.pi / 2 * np.clip((reach - np.abs(offsets)) / (_TAPER * reach), 0, 1)) ** 2


def _vertex(costs: np.ndarray) -> float:
    """The fractional index of the least cost."""
    index = int(np.clip(np.argmin(costs), 1, len(costs) - 2))
    before, at, after = costs[index - 1 : index + 2]
    bend = before - 2 * at + after
    return index + (float(np.clip((before - after) / (2 * bend), -1, 1)) if bend > 0 else 0.0)


def _join_truncated(
    stack: np.ndarray, angles: np.ndarray, first: int, last: int, span: float
) -> tuple[float | None, str]:
    """Cut the data alike on both sides of a rough centre, so that the cut does not pull it."""
    width = stack.shape[2]
    if span > np.pi:
        last = int(np.argmin(np.cos(angles - angles[first])))
    center, warning = _match_mirrors(stack[[first]], stack[[last]], max(_LEAST_OVERLAP, width // 4))
    if warning == _AT_EDGE:
        return center, warning
    columns = np.arange(width)
    for _ in range(_RECENTERINGS):
        reach = min(center, width - 1 - center)
        window = taper(columns - center, reach)
        rim = window * (1 - window)
        level = stack.mean(axis=0) @ rim / rim.sum()
        cut = (stack - level[:, None]) * window
        near = center, _RECENTERING_RANGE * reach
        found, warning = _join_halves(cut, angles, angles[first], near)
        if found is None or abs(found - center) < _CONVERGED_COLUMNS:
            return found, warning
        center = found
    return center, warning


def _join_halves(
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
    spectra = fft.rfft(stack, length)[order, :, : len(frequencies)]
    noise = _noise(stack) ** 2
    stripes = max(_noise(stack.mean(axis=0)[None]) ** 2 - _STRIPE_MARGIN * noise / len(stack), 0.0)
    terms = np.zeros(len(frequencies), complex)
    for index in range(1, len(terms)):
        band = frequencies[index] * width / 2 * (1 if near is None else _TRUNCATED_RADIUS)
        terms[index] = _seam_term(
            spectra[..., index], turned[order], band, width * noise, width * stripes
        )
    if not terms.any():
        return None, "the data are blank"
    center, at_edge = _least_cost(terms, length, *(near or ((width - 1) / 2, (width - 1) / 2)))
    if at_edge:
        return center, _AT_EDGE
    agreeing = -np.real(terms * np.exp(2j * frequencies * center))
    if agreeing.sum() < _LEAST_AGREEMENT * np.abs(terms).sum():
        return center, "the two ends of the scan join poorly"
    # The inverse variance of the centre, from each frequency upwards.
    precision = np.cumsum((agreeing * frequencies**2)[::-1])[::-1]
    if precision[0] < _WIDEST_ERROR**-2:
        return center, "these views leave it open by a column or more"
    # A drifting beam spoils the lowest frequencies, so do without those that can be spared.
    terms[: np.flatnonzero(precision[:_DRIFT_FREQUENCIES] > _AMPLE_ERROR**-2).max(initial=0)] = 0
    return _least_cost(terms, length, center, _REFIT_COLUMNS + width / _REFIT_DIVISOR)[0], ""


def _least_cost(terms: np.ndarray, length: int, near: float, extent: float) -> tuple[float, bool]:
    """The best column within `extent` of `near`, and whether it is at an end of that range."""
    fine = 8  # samples to a column
    low, high = max(0, int(fine * (near - extent))), int(fine * (near + extent))
    costs = fft.ifft(terms, length * fine // 2).real[low : high + 1]
    return (low + _vertex(costs)) / fine, np.argmin(costs) in (0, len(costs) - 1)


def _seam_term(
    values: np.ndarray, angles: np.ndarray, band: float, noise: float, stripes: float
) -> complex:
    """z for one frequency, from `values` (views, rows) with angular harmonics up to `band`.

    `noise` and `stripes` are the variances of the errors that change with the view, and do not.
    """
    # Average the views that cannot differ, and keep those that matter: the ones near the seam.
    bins = np.floor(angles * max(_BINS_PER_HARMONIC * band, _SEAM_VIEWS / np.pi)).astype(np.int64)
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    sizes = np.diff(starts, append=len(angles))
    angles = np.add.reduceat(angles, starts) / sizes
    values = np.add.reduceat(values, starts) / sizes[:, None]
    power = np.mean(np.abs(values) ** 2)
    signal = power - noise * np.mean(1 / sizes) - stripes
    if signal <= _LEAST_SIGNAL * power:
        return 0j
    kept = np.argsort(np.abs(np.sin(angles)))[:_SEAM_VIEWS]
    angles, values, sizes = angles[kept], values[kept], sizes[kept]
    halves = (angles[:, None] - angles) / 2
    same, mirrored = (disc_correlation(2 * band * f(halves)) for f in (np.sin, np.cos))
    errors = np.diag(noise / sizes + _JITTER * signal) + stripes
    even = np.linalg.solve(signal * (same + mirrored) + errors, values)
    odd = np.linalg.solve(signal * (same - mirrored) + errors, values)
    return complex(np.sum(values * (even - odd)))


def disc_correlation(distance: np.ndarray) -> np.ndarray:
    """Between two points of the transform of white noise on the unit disc."""
    distance = np.maximum(np.abs(distance), 1e-9)
    return 2 * special.j1(distance) / distance
