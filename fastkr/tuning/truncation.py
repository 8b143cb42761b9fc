"""Notice an object that is wider than the detector, and size a ball for it."""

import numpy as np

from fastkr.backends.runtime.threads import split
from fastkr.geometry.parallel import ParallelBeam

Cut = tuple[float, float]  # from 0 to 1: that the object reaches past each end of the detector

# A constant with no derivation is empirical: benchmarks/priors/quality.py judges them.
_LEAST_WIDTH = 16  # columns: the strips that are compared take at least 8 at each end
_STRIPS_ACROSS = 128  # the outer strip is this many times narrower than the detector
_RUNS, _LEAST_RUN = 8, 4  # runs of neighbouring views that are averaged, and the views in each
_SIGMAS = 4  # standard errors by which a cut must show
# A strip's standard error falls as this power of its width: between the ½ of white noise and the 0
# of noise that its columns share.
_AVERAGING_POWER = 0.25
_DRIFT_FACTOR = 1.5  # how far a drifting beam may lift a view, over how far it sinks the lowest
_LEAST_RUN_PEAK = 0.3  # of the highest peak, so that a faint run's end does not look high
_STRIP_DISTANCE = 2.5  # in strips, from the middle of the outer strip to that of the inner one
_SHARE_QUANTILE = 0.75  # of the runs' shares in view; it is averaged with their mean
# A cut is believed by degrees, between the two values of each pair. An end of the detector under
# this fraction of the peak is air with a poor flat field.
_FAINT_CUTS = (0.025, 0.045)
# A disc that only touches the field's edge falls to under half over the columns compared.
_CUT_RATIOS = (0.56, 0.68)
# A ball that is too small costs far more than one that is too large.
_MARGIN, _LARGEST, _LARGEST_WITH_TAIL = 1.25, 4.0, 3.0  # over the object; over the field
_BALL_WITH_TAIL = 0.85  # of the ball that one Gaussian needs
# The widest Gaussian, in ball radii: this power of the ball over its largest size, or the least.
_TAIL_POWER, _LEAST_TAIL = 6, 0.1


def _profiles(data: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means of runs of neighbouring views, and their standard error at each column."""
    ordered = data[:, np.argsort(angles % (2 * np.pi))]
    runs = [ordered[:, run] for run in split(len(angles), max(_LEAST_RUN, len(angles) // _RUNS))]
    means = np.concatenate([run.mean(axis=1) for run in runs])
    if len(angles) == 1:
        return means, np.zeros(data.shape[2])
    steps = np.mean(np.diff(ordered, axis=1) ** 2, axis=(0, 1))
    return means, np.sqrt(steps / (2 * runs[0].shape[1]))


def _belief(outer: np.ndarray, inner: np.ndarray, peak: float) -> float:
    """From 0 to 1: that some shadow is cut, which has these heights at the end and further in."""
    ratios = outer / np.maximum(inner, 1e-9 * peak)
    high, level = (
        np.interp(outer / peak, _FAINT_CUTS, (0, 1)),
        np.interp(ratios, _CUT_RATIOS, (0, 1)),
    )
    return float(np.max(high * level))


def cut_ends(data: np.ndarray, geometry: ParallelBeam) -> tuple[Cut, float | None]:
    """How surely each end of the detector cuts the object's shadow, and a ball if it needs one.

    The ball is a little larger than the even disc whose shadow is as high at the detector's end.
    """
    width = data.shape[2]
    if width < _LEAST_WIDTH:
        return (0.0, 0.0), None
    profiles, errors = _profiles(data, geometry.angles)
    profiles *= np.sign(profiles.sum())
    peak, span = profiles.max(), max(2, width // _STRIPS_ACROSS)
    if peak <= 0:
        return (0.0, 0.0), None
    own_peaks = np.maximum(profiles.max(axis=1), _LEAST_RUN_PEAK * peak)
    cut, radii = [], []
    for columns, error in ((profiles, errors), (profiles[:, ::-1], errors[::-1])):
        outer, inner = columns[:, :span].mean(axis=1), columns[:, 2 * span : 4 * span].mean(axis=1)
        noise_bound = _SIGMAS * error[:span].mean() / span**_AVERAGING_POWER
        # No shadow is negative, so views under 0 tell how far a drifting beam lifts others.
        drift = _DRIFT_FACTOR * max(-outer.min() - noise_bound, 0)
        # Noise can hide a cut in every run of views that shows in the mean of them all.
        overall = outer.mean() - noise_bound / np.sqrt(len(profiles) / len(data))
        heights = np.append(outer - noise_bound - drift, overall)
        cut.append(_belief(heights, np.append(inner, inner.mean()), peak))
        in_view = np.sqrt(1 - np.clip(outer / own_peaks, 0, 1) ** 2)
        # A shadow that climbs to the end is a dense wall, whose own climb goes as 1/√distance.
        rise = np.maximum(outer - inner - noise_bound / 2, 0) / own_peaks
        climb = rise * width / (_STRIP_DISTANCE * span)
        in_view = np.maximum(in_view, climb / (1 + climb))
        share = (in_view.mean() + np.quantile(in_view, _SHARE_QUANTILE)) / 2
        radii.append(1 + cut[-1] * (_MARGIN / max(share, _MARGIN / _LARGEST) - 1))
    if geometry.two_sided:
        radii[int(np.argmin(geometry.sides))] = 1.0  # opposite views see past the short side
    balls = [(side + 0.5) * own for side, own in zip(geometry.sides, radii, strict=True) if own > 1]
    return (cut[0], cut[1]), float(max(balls) * geometry.pitch) if balls else None


def tail_share(ball: float, geometry: ParallelBeam) -> float:
    """The wide Gaussians grow from nothing with the ball."""
    return min((ball / geometry.field_radius - 1) / (_MARGIN - 1), 1.0)


def with_wide_kernel(ball: float, geometry: ParallelBeam) -> tuple[float, float]:
    """The ball for a kernel with wide Gaussians, which need less room, and the widest's width.

    The more of the object is unseen, the further its level has to be carried.
    """
    field = geometry.field_radius
    ball = min(ball, _LARGEST_WITH_TAIL * field)
    radius = round(max(_BALL_WITH_TAIL * ball, min(ball, _MARGIN * field)), 6)
    widest = radius * max(_LEAST_TAIL, (ball / field / _LARGEST_WITH_TAIL) ** _TAIL_POWER)
    return radius, widest * tail_share(ball, geometry)
