"""Whether a scan has stripes that would show as rings."""

import numpy as np
from scipy import ndimage

from fastkr.prep.center import has_opposites, rough_center
from fastkr.prep.detector.medians import running_median
from fastkr.prep.pipeline.stacks import robust_deviation
from fastkr.prep.stripes.gains import SECTORS, sector_means, shared_jumps, wide_offsets

# benchmarks/prep/raw_scans.py judges these constants together.
_SEEN_SIGMAS = 3  # times what noise leaves in a mean over the views
_SEEN_OVER_NOISE = 0.25  # fainter stripes than this share of a ray's noise hardly show
_SEEN_OVER_CONTRAST = 0.002
_LONE_SHARE = 0.5  # of its height: a single stripe shows as much as many of this deviation
_WIDEST_STRONG = 8  # columns: a band of any height may be a stripe if it is no wider
_MIRROR_SHARE, _MIRROR_COLUMNS = 0.5, 3  # of a band's height, and the error of a rough centre
_NARROWEST_BACKGROUND, _SLOPE_COLUMNS = 31, 9  # columns
_MIRROR_STEP = 0.3  # of a band's sharpest step: its mirror image may be sampled less sharply
# A stripe's steps lie at its two edges, to this share, and the sectors agree on them to that.
_SQUARENESS, _UNSTEADINESS = 0.8, 0.25
_FOOT = 0.15  # of its height: lower columns at its sides are the object's
_ON_AXIS = 0.6  # columns: a pin that is further off moves as it turns


def stripe_strength(sample: np.ndarray, angles: np.ndarray) -> tuple[float, float]:
    """The size of the stripes in some rows, and the least that would show."""
    if len(sample) < 2 * SECTORS or sample.shape[2] < 32:
        return 0.0, np.inf
    means = sector_means(sample)
    # Fourth differences leave stripes, noise, and the edges of what is centred on the axis.
    shared = np.median(np.diff(means, 4), axis=0) / np.sqrt(70)
    pairs = sample[: 2 * SECTORS]
    noise = robust_deviation(np.diff(pairs[1::2] - pairs[::2], 4)) / np.sqrt(140)
    # Those edges are few, so the largest few values of each row do not count.
    ranked = np.sort(shared**2, axis=1)
    strength = float(np.sqrt(np.mean(ranked[:, : -max(16, ranked.shape[1] // 50)])))
    faintest = max(_SEEN_SIGMAS / np.sqrt(len(sample)), _SEEN_OVER_NOISE) * noise
    least = max(faintest, _SEEN_OVER_CONTRAST * np.ptp(means))
    return max(strength, _LONE_SHARE * _highest_band(sample, angles, means, least)), least


def _highest_band(sample: np.ndarray, angles: np.ndarray, means: np.ndarray, least: float) -> float:
    """Strong stripes are few too, but a row goes on beyond them as it did before."""
    bands = wide_offsets(means, sample.shape[2] // 8)
    bands = np.where(np.abs(bands) > least, bands, wide_offsets(means, _WIDEST_STRONG, np.inf))
    if not (np.abs(bands) > least).any():
        return 0.0
    center, highest = rough_center(np.nan_to_num(sample - bands), angles), 0.0
    for row, sectors in zip(bands, means.swapaxes(0, 1), strict=True):
        for (run,) in ndimage.find_objects(ndimage.label(np.abs(row) > least)[0]):
            height = float(row[run][np.abs(row[run]).argmax()])
            high = run.start + np.flatnonzero(row[run] / height > _FOOT)
            core = slice(high[0], high[-1] + 1)
            lasting = has_opposites(angles) or _is_in_every_sector(sectors, core, height)
            if abs(height) > highest and lasting and not _is_object(sectors, core, height, center):
                highest = abs(height)
    return highest


def _is_in_every_sector(sectors: np.ndarray, run: slice, height: float) -> bool:
    """Over a short arc a bead may stay put in most of the views, though not in all."""
    sides = sectors[:, [max(run.start - 1, 0), min(run.stop, sectors.shape[1] - 1)]].mean(axis=1)
    shares = (sectors[:, run].mean(axis=1) - sides) / height
    return bool(shares.min() > _MIRROR_SHARE and np.ptp(shares) < 2 * _UNSTEADINESS)


def _is_object(sectors: np.ndarray, run: slice, height: float, center: float) -> bool:
    """Whether a band is a rod on the axis, or a tube about it."""
    first, stop = (round(2 * center + 1) - column for column in (run.stop, run.start))
    mirror = slice(max(0, first - _MIRROR_COLUMNS), max(0, stop + _MIRROR_COLUMNS))
    (jumps, spread), edges = shared_jumps(sectors), slice(run.start, run.stop + 1)
    own, jumps[edges] = np.abs(jumps[edges]), 0
    up, down = ((way * jumps[mirror.start : mirror.stop + 1]).max(initial=0) for way in (1, -1))
    if _MIRROR_SHARE * own.max() < min(up, down) and _MIRROR_SHARE * max(up, down) < own.max():
        return True
    if not _has_mirror(sectors, run, height, mirror):
        return False
    if max(up, down) > _MIRROR_STEP * own.max():
        return True
    if mirror.start >= run.stop or mirror.stop <= run.start:
        return False  # what stands out on the other side is smooth
    # It is its own mirror image. A rod is round, and moves unless it is right on the axis.
    width, middle = run.stop - run.start, (run.start + run.stop - 1) / 2
    square = width <= _WIDEST_STRONG and own[0] + own[-1] > _SQUARENESS * own.sum()
    steady = spread[edges].max() < _UNSTEADINESS * abs(height)
    return not (square and steady) or (width <= 2 and abs(middle - center) < _ON_AXIS)


def _has_mirror(sectors: np.ndarray, run: slice, height: float, mirror: slice) -> bool:
    """Whether the columns across the axis stand out too, in most sectors."""
    window = max(_NARROWEST_BACKGROUND, 4 * (run.stop - run.start) + 1)
    # On a flank a running median would follow the band, so the flank's slope is taken out first.
    slopes = np.diff(sectors, prepend=sectors[:, :1])
    level = np.cumsum(slopes - running_median(slopes, _SLOPE_COLUMNS), axis=1)
    reliefs = np.array([each - running_median(each, window) for each in (sectors, level)])
    own, other = (
        np.median(reliefs[..., place] / height, axis=1).max(initial=0) for place in (run, mirror)
    )
    # A stripe may lie on a rim of the object, which has its own mirror image.
    return bool(other > _MIRROR_SHARE and own - other < _MIRROR_SHARE)
