"""Find the axis by matching views with their opposites, mirrored."""

import numpy as np
from scipy import fft, ndimage

from fastkr.prep.alignment.opposites import LEAST_OVERLAP, WIDEST_GAP, mismatch_of, vertex
from fastkr.prep.alignment.view_model import taper
from fastkr.prep.center.cleaning import noise_of

_POOR_MATCH = 0.6  # the mismatch is 0 for equal views and 1 for unrelated ones
_MATCHED_LINES = 512  # bounds the cost
# The axis is expected within this share of the width from the middle, by a Student's t whose
# logarithm falls with this power.
USUAL_OFFSET, _OFFSET_POWER = 0.03, 2
_LEAST_DETAILS = 20  # across the detector: even a smooth shadow counts as so many
# Of a match, as log likelihoods: under the first it is no hint, and noise stays under the second.
_FAINT_EVIDENCE, _LEAST_EVIDENCE = 3, 8
_PLAIN_DETAIL = 5  # a view's variance over its noise's, from which a poor match is not the noise's

AT_EDGE = "it is at the edge of the search range"
POOR_MATCH = "opposite views match poorly"
# These two say that other centres would fit the views as well, and not that this one fits badly.
OPEN = "these views leave it open by a column or more"
UNSEEN = "a truncated object seen over less than a half turn hardly shows its axis"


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
    # Linear interpolation errs as the product of the two distances. The better pairs are kept,
    # with their ties, and all whose error is negligible.
    error = behind * ahead
    limit = np.clip(1.01 * np.quantile(error, 0.7), 1e-3, WIDEST_GAP**2 / 4)
    near = np.minimum(behind, ahead) < 1e-3
    paired = np.flatnonzero(near | ((behind + ahead <= WIDEST_GAP) & (error <= limit)))
    count = len(paired)
    paired = paired[:: max(1, count * stack.shape[1] // _MATCHED_LINES)]
    share = (behind / np.maximum(behind + ahead, 1e-12))[paired, None, None]
    after = after[paired]
    opposites = (1 - share) * stack[order[after - 1]] + share * stack[order[after]]
    return count, stack[paired], opposites


def match_mirrors(views: np.ndarray, opposites: np.ndarray) -> tuple[float, str]:
    width = views.shape[2]
    some = [side[:: max(1, side[..., 0].size * 3 // _MATCHED_LINES)] for side in (views, opposites)]
    mismatch = mismatch_of(some[0], some[1], 1.0)
    low, high = LEAST_OVERLAP - 1, 2 * width - 1 - LEAST_OVERLAP
    best = low + int(np.argmin(mismatch[low : high + 1]))
    if best in (low, high):
        return best / 2, AT_EDGE
    # A match that is poor through noise alone is good once it is blurred.
    poor = mismatch[best] > _POOR_MATCH
    poor = poor and mismatch_of(some[0], some[1], max(2, width / 50))[best] > _POOR_MATCH
    return _refine_match(views, opposites, best) / 2, POOR_MATCH * bool(poor)


def match_ends(ends: np.ndarray) -> tuple[float, str]:
    """From the first and the last view of a half turn, (2, rows, detector).

    Two views may show next to nothing, and short overlaps match by chance. So the evidence for each
    centre is weighed against its distance from the middle.
    """
    ends = ends.astype(float)
    _, rows, width = ends.shape
    likeness = np.clip(1 - mismatch_of(ends[:1], ends[1:], 1.0), 0, 0.9999)
    relief = ndimage.gaussian_filter1d(ends - ends.mean(axis=2, keepdims=True), 1, mode="nearest")
    echoes = fft.irfft(np.abs(fft.rfft(relief, 2 * width)) ** 2)
    echoes /= echoes[..., :1] + 1e-300
    detail = np.clip(np.sum(echoes[0] * echoes[1]) / rows, 1, max(1, width / _LEAST_DETAILS))
    offsets = np.abs(np.arange(2 * width - 1) - (width - 1))  # doubled
    # Rows are partly alike, so they count as their number's root.
    evidence = -(width - offsets) / detail * np.sqrt(rows) * np.log1p(-(likeness**2)) / 2
    odds = evidence - _OFFSET_POWER * np.log1p((offsets / (2 * USUAL_OFFSET * width)) ** 2)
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
    blur = max(1.0, min(noisiness * width / 4, half_overlap / 8))
    views, opposites = ndimage.gaussian_filter1d([views, opposites], blur, mode="nearest")
    step = round(blur)

    def squared_error(doubled: int) -> float:
        columns = np.arange(max(0, doubled - width + 1), min(width, doubled + 1))
        weights = taper(columns - doubled / 2, half_overlap - 1.5 * blur)  # clear of the padding
        shared = np.s_[..., columns[0] : columns[-1] + 1]
        difference = views[shared] - opposites[shared][..., ::-1]
        # A beam that has drifted leaves a level and a slope, the same in every view.
        trends = np.vander(columns - doubled / 2, 2) * np.sqrt(weights)[:, None]
        drift = (difference.mean(axis=0) * np.sqrt(weights)) @ np.linalg.qr(trends)[0]
        error = np.mean(difference**2, axis=(0, 1)) @ weights - np.sum(drift**2, axis=1).mean()
        return float(error / weights.sum())

    errors = np.array([squared_error(rough + step * index) for index in range(-2, 3)])
    return rough + step * float(vertex(errors) - 2)
