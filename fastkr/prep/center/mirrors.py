"""Find the axis by matching views with their opposites, mirrored."""

import numpy as np
from scipy import fft, ndimage

from fastkr.backends.runtime.threads import parallel_map
from fastkr.prep.center.cleaning import MOST_ROWS, RANKING_VIEWS, noise_of, view_step

LEAST_OVERLAP = 8  # columns that a view shares with its mirror image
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
_MATCHED_LINES, _ROUGH_LINES = 512, 192  # bound the cost: the second finds the nearest column
_WIDEST_SEAM = np.radians(25)  # missing from a half turn, if the object is truncated
_NOISY_BLUR = 1 / 50  # of the width: a match that is poor through noise alone is good at this blur
# The axis is expected within this share of the width from the middle, by a Student's t whose
# logarithm falls with this power.
_USUAL_OFFSET, _OFFSET_POWER = 0.03, 2
_LEAST_DETAILS = 20  # across the detector: even a smooth shadow counts as so many
# Of a match, as log likelihoods: under the first it is no hint, and noise stays under the second.
_FAINT_EVIDENCE, _LEAST_EVIDENCE = 3, 8
_PLAIN_DETAIL = 5  # a view's variance over its noise's, from which a poor match is not the noise's

AT_EDGE = "it is at the edge of the search range"
POOR_MATCH = "opposite views match poorly"
# These two say that other centres would fit the views as well, and not that this one fits badly.
OPEN = "these views leave it open by a column or more"
UNSEEN = "a truncated object seen over less than a half turn hardly shows its axis"


def shortest_arc(angles: np.ndarray) -> tuple[int, int, float]:
    """The first and last view of the shortest arc that holds all views, and its length."""
    order = np.argsort(angles % (2 * np.pi))
    turned = angles[order] % (2 * np.pi)
    gaps = np.diff(turned, append=turned[0] + 2 * np.pi)
    widest = int(np.argmax(gaps))
    return order[(widest + 1) % len(order)], order[widest], 2 * np.pi - gaps[widest]


def has_opposites(angles: np.ndarray) -> bool:
    """Whether the views come near enough to a half turn to show a truncated object's axis."""
    return bool(shortest_arc(angles)[2] >= np.pi - _WIDEST_SEAM)


def rough_center(stack: np.ndarray, angles: np.ndarray) -> float:
    """Quickly, from finite data: where opposite views match best, or else the detector's middle."""
    width = stack.shape[2]
    facing = np.cos(angles - angles[:, None])
    views = np.flatnonzero(facing.min(axis=1) <= max(facing.min() + _SAME_ANGLE, -1))
    if not has_opposites(angles) or width < 4 * LEAST_OVERLAP:
        return (width - 1) / 2
    views = views[:: -(-len(views) // RANKING_VIEWS)]
    rows = stack[:, :: -(-stack.shape[1] // MOST_ROWS)].astype(np.float64)
    pairs = _blurred(np.stack([rows[views], rows[facing[views].argmin(axis=1)]]), 1.0)
    mismatch = np.mean([_mismatch(*row) for row in pairs.transpose(2, 0, 1, 3)], axis=0)
    overlap = LEAST_OVERLAP if shortest_arc(angles)[2] > 1.5 * np.pi else width // 2
    return (overlap - 1 + vertex(mismatch[overlap - 1 : 2 * width - overlap])) / 2


def opposite_pairs(stack: np.ndarray, angles: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """How many views have an opposite that was measured or lies between close neighbours. Then
    enough of them to match, and their opposites."""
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
    count = len(paired)
    paired = paired[:: max(1, count * stack.shape[1] // _MATCHED_LINES)]
    share = (behind / np.maximum(behind + ahead, 1e-12))[paired, None, None]
    after = after[paired]
    opposites = (1 - share) * stack[order[after - 1]] + share * stack[order[after]]
    return count, stack[paired], opposites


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


def _mismatch_of_rows(views: np.ndarray, opposites: np.ndarray, blur: float) -> np.ndarray:
    step = view_step(views, _ROUGH_LINES)

    def mismatch_in(row: int) -> np.ndarray:
        return _mismatch(*(_blurred(side[::step, row], blur) for side in (views, opposites)))

    return np.asarray(np.mean(parallel_map(mismatch_in, range(views.shape[1])), axis=0))


def match_mirrors(views: np.ndarray, opposites: np.ndarray) -> tuple[float, str]:
    width, views, opposites = views.shape[2], views.astype(float), opposites.astype(float)
    mismatch = _mismatch_of_rows(views, opposites, 1.0)
    low, high = LEAST_OVERLAP - 1, 2 * width - 1 - LEAST_OVERLAP
    best = low + int(np.argmin(mismatch[low : high + 1]))
    if best in (low, high):
        return best / 2, AT_EDGE
    poor = mismatch[best] > _POOR_MATCH
    if poor:
        poor = _mismatch_of_rows(views, opposites, max(2, _NOISY_BLUR * width))[best] > _POOR_MATCH
    return _refine_match(views, opposites, best) / 2, POOR_MATCH if poor else ""


def match_ends(ends: np.ndarray) -> tuple[float, str]:
    """From the first and the last view of a half turn, (2, rows, detector).

    Two views may show next to nothing, and short overlaps match by chance. So the evidence for each
    centre is weighed against its distance from the middle.
    """
    ends = ends.astype(float)
    _, rows, width = ends.shape
    likeness = np.clip(1 - _mismatch_of_rows(ends[:1], ends[1:], 1.0), 0, 0.9999)
    relief = _blurred(ends - ends.mean(axis=2, keepdims=True), 1.0)
    echoes = fft.irfft(np.abs(fft.rfft(relief, 2 * width)) ** 2)
    echoes /= echoes[..., :1] + 1e-300
    detail = np.clip(np.sum(echoes[0] * echoes[1]) / rows, 1, max(1, width / _LEAST_DETAILS))
    offsets = np.abs(np.arange(2 * width - 1) - (width - 1))  # doubled
    # Rows are partly alike, so they count as their number's root.
    evidence = -(width - offsets) / detail * np.sqrt(rows) * np.log1p(-(likeness**2)) / 2
    odds = evidence - _OFFSET_POWER * np.log1p((offsets / (2 * _USUAL_OFFSET * width)) ** 2)
    low = max(LEAST_OVERLAP, width // 4) - 1
    best = low + int(np.argmax(odds[low:-low]))
    if best in (low, len(odds) - 1 - low):
        return best / 2, AT_EDGE
    if evidence[best] > _LEAST_EVIDENCE:
        return _refine_match(ends[:1], ends[1:], best) / 2, ""
    plain = relief.var(axis=2).mean() > _PLAIN_DETAIL * noise_of(ends) ** 2
    doubt = POOR_MATCH if plain and 1 - likeness[best] > _POOR_MATCH else OPEN
    return (best if evidence[best] > _FAINT_EVIDENCE else width - 1) / 2, doubt


def _refine_match(views: np.ndarray, opposites: np.ndarray, rough: int) -> float:
    """The doubled centre, in a window of one size: the overlap's size biases the rough measure."""
    width = views.shape[2]
    half_overlap = min(rough, 2 * width - 2 - rough) / 2
    noisiness = noise_of(views) / (np.ptp(views) or 1)
    blur = max(1.0, min(_BLUR_PER_NOISE * noisiness * width, _WIDEST_BLUR * half_overlap))
    views, opposites = parallel_map(lambda side: _blurred(side, blur), (views, opposites))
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

    errors = np.array(parallel_map(squared_error, [rough + step * index for index in range(-2, 3)]))
    return rough + step * (vertex(errors) - 2)


def taper(offsets: np.ndarray, reach: float) -> np.ndarray:
    """1 near offset 0, falling smoothly to 0 at ±reach."""
    return np.sin(np.pi / 2 * np.clip((reach - np.abs(offsets)) / (_TAPER * reach), 0, 1)) ** 2


def vertex(costs: np.ndarray) -> float:
    """The fractional index of the least cost."""
    index = int(np.clip(np.argmin(costs), 1, len(costs) - 2))
    before, at, after = costs[index - 1 : index + 2]
    bend = before - 2 * at + after
    return index + (float(np.clip((before - after) / (2 * bend), -1, 1)) if bend > 0 else 0.0)
