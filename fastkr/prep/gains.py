"""What a pixel's wrong gain adds to every view.

It is the same in each sector of the scan, and the object's shadow is not. It mostly differs from
row to row, and the object's shadow mostly does not.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fastkr.geometry.planar import fill_missing
from fastkr.prep.stacks import mean_of_known, robust_deviation

# benchmarks/raw_scans.py judges these constants together.
ROWS_AROUND = 4  # on each side of a row, to which it is compared
_SECTORS = 8
_BAND_WIDTHS = (1.5, 6.0, 24.0)  # columns: the object leaks most into the widest band
_DOUBT = 1.0  # the weight of the sectors' disagreement against what they share
_TREND_WIDTH = 3.0  # columns over which the object's change from row to row is averaged
_EDGE_REACH = 4  # columns each way that give the slope on which a band's edge stands
_EDGE_SIGMAS = 4
_FAINTEST_EDGE = 0.001  # of the contrast, for data with next to no noise
_EDGE_CLARITY = 3  # its height over the sectors' disagreement, and over the change of slope at it
_UNEVEN_EDGES = 1.6  # the most by which the two edges of a band differ in height
_HIGHEST_WIDE = 0.15  # of the contrast: more is a rod on the axis, or a tube's wall
_SEEN_SIGMAS = 3  # times what noise leaves in a mean over the views
_SEEN_OVER_NOISE = 0.25  # fainter stripes than this share of a ray's noise hardly show
_SEEN_OVER_CONTRAST = 0.002


class _Edge(NamedTuple):
    column: int  # the first beyond it
    steps: np.ndarray  # from that column on, where the edge is blurred


def running_median(lines: np.ndarray, window: int) -> np.ndarray:
    """Along each line. SciPy's median is several times faster on one axis than on two."""
    reach, width = window // 2, lines.shape[-1]
    padded = np.pad(lines.reshape(-1, width), ((0, 0), (reach, reach)), "symmetric")
    medians = ndimage.median_filter(padded.ravel(), window).reshape(padded.shape)
    return medians[:, reach : reach + width].reshape(lines.shape)


def sector_means(stack: np.ndarray) -> np.ndarray:
    """(sectors, rows, detector), with gaps filled in. A row with no ray is 0."""
    parts = np.array_split(stack, min(_SECTORS, len(stack)))
    means = np.stack([mean_of_known(part, 0) for part in parts], axis=1).astype(float)
    return fill_missing(means, ~np.isnan(means)).swapaxes(0, 1)


def _shared(sectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median over the sectors, and their deviation from it."""
    middle = np.median(sectors, axis=0)
    return middle, 1.4826 * np.median(np.abs(sectors - middle), axis=0)


def _beyond(means: np.ndarray) -> np.ndarray:
    """Rows before the first, nearest first: mirrored, but with the object's trend carried on."""
    pairs = combinations(range(ROWS_AROUND + 1), 2)
    trend = np.median([(means[:, b] - means[:, a]) / (b - a) for a, b in pairs], axis=0)
    trend = ndimage.gaussian_filter1d(trend, _TREND_WIDTH)[:, None]
    rows = np.arange(1, ROWS_AROUND + 1)
    return np.asarray(means[:, rows] - 2 * rows[:, None] * trend)


def offsets_by_rows(means: np.ndarray) -> np.ndarray:
    """(rows, detector): how each pixel differs, in all sectors, from those above and below it."""
    offsets = np.zeros(means.shape[1:])
    if means.shape[1] <= ROWS_AROUND or len(means) < 3:
        return offsets
    padded = np.concatenate([_beyond(means)[:, ::-1], means, _beyond(means[:, ::-1])], axis=1)
    along = running_median(padded.swapaxes(1, 2), 2 * ROWS_AROUND + 1).swapaxes(1, 2)
    rest = means - along[:, ROWS_AROUND:-ROWS_AROUND]
    # What is wider than the widest band is a layer of the object.
    rest -= running_median(rest, 4 * int(_BAND_WIDTHS[-1]) + 1)
    for width in (*_BAND_WIDTHS, None):
        smooth = ndimage.gaussian_filter1d(rest, width) if width else 0 * rest
        shared, spread = _shared(rest - smooth)
        power, doubt = (
            ndimage.gaussian_filter1d(x**2, 2 * (width or _BAND_WIDTHS[-1]))
            for x in (shared, spread)
        )
        offsets += shared * np.clip(1 - _DOUBT * doubt / np.maximum(power, 1e-300), 0, 1)
        rest = smooth
    return offsets


def wide_offsets(means: np.ndarray, widest: int) -> np.ndarray:
    """(rows, detector): low bands, up to `widest` columns, between two steps in all sectors."""
    steps = np.zeros(means.shape[1:])
    if len(means) < 3 or means.shape[2] < 8 * _EDGE_REACH:
        return steps
    slopes, spread = _shared(np.diff(means, prepend=means[..., :1]))
    for row, own in enumerate(steps):
        contrast = float(np.ptp(means[:, row].mean(axis=0)))
        edges = dict(enumerate(_edges(slopes[row], spread[row], contrast)))
        gaps = {(a, b): edges[b].column - edges[a].column for a, b in combinations(edges, 2)}
        for a, b in sorted((pair for pair in gaps if gaps[pair] <= widest), key=gaps.__getitem__):
            if a not in edges or b not in edges:
                continue
            rise, fall = edges[a].steps.sum(), -edges[b].steps.sum()
            height = (rise + fall) / 2
            if 1 / _UNEVEN_EDGES < rise / fall < _UNEVEN_EDGES:
                pair = (edges.pop(a), rise), (edges.pop(b), fall)
                for (column, parts), total in (
                    pair if abs(height) < _HIGHEST_WIDE * contrast else ()
                ):
                    own[column : column + len(parts)] += parts * height / total
    return np.cumsum(steps, axis=1)


def _edges(slopes: np.ndarray, spread: np.ndarray, contrast: float) -> list[_Edge]:
    """Steps after which a row goes on as before. At the object's own edges its slope changes."""
    jumps = slopes - running_median(slopes, 2 * _EDGE_REACH + 1)
    least = max(_EDGE_SIGMAS * robust_deviation(jumps), _FAINTEST_EDGE * contrast)
    edges = []
    for sign in (1, -1):
        for (run,) in ndimage.find_objects(ndimage.label(sign * jumps > least)[0]):
            before = slopes[max(run.start - _EDGE_REACH, 0) : run.start]
            after = slopes[run.stop : run.stop + _EDGE_REACH]
            if len(before) and len(after):
                doubt = max(abs(np.median(after) - np.median(before)), spread[run].sum())
                if abs(jumps[run].sum()) > _EDGE_CLARITY * doubt:
                    edges.append(_Edge(run.start, jumps[run]))
    return sorted(edges, key=lambda edge: edge.column)


def stripe_strength(sample: np.ndarray) -> tuple[float, float]:
    """The root mean square of the stripes in some rows, and the least that would show."""
    if len(sample) < 2 * _SECTORS or sample.shape[2] < 32:
        return 0.0, np.inf
    means = sector_means(sample)
    # Fourth differences leave stripes, noise, and the edges of what is centred on the axis.
    shared = np.median(np.diff(means, 4), axis=0) / np.sqrt(70)
    pairs = sample[: 2 * _SECTORS]
    noise = robust_deviation(np.diff(pairs[1::2] - pairs[::2], 4)) / np.sqrt(140)
    # Those edges are few, so the largest few values of each row do not count.
    ranked = np.sort(shared**2, axis=1)
    strength = float(np.sqrt(np.mean(ranked[:, : -max(16, ranked.shape[1] // 50)])))
    # Strong stripes are few too, but a row goes on beyond them as it did before.
    bands = wide_offsets(means, sample.shape[2] // 8)
    strength = max(strength, float(np.sqrt(np.mean(bands**2))))
    faintest = max(_SEEN_SIGMAS / np.sqrt(len(sample)), _SEEN_OVER_NOISE) * noise
    return strength, max(faintest, _SEEN_OVER_CONTRAST * np.ptp(means))
