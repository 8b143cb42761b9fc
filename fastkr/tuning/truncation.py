"""Notice an object that is wider than the detector, and size a ball for it."""

import numpy as np

from fastkr.backends.threads import split
from fastkr.geometry.parallel import ParallelBeam

# An end of the detector under this fraction of the peak is air with a poor flat field.
_FAINTEST_CUT = 0.03
# A disc that only touches the field's edge falls to under half over the columns compared.
_LEAST_CUT_RATIO = 0.62
# A ball that is too small costs far more than one that is too large.
_MARGIN, _LARGEST, _LARGEST_WITH_TAIL = 1.25, 4.0, 3.0


def _profiles(data: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means of runs of neighbouring views, and the error of each run's values at each column."""
    ordered = data[:, np.argsort(angles % (2 * np.pi))]
    runs = [ordered[:, run] for run in split(len(angles), max(4, len(angles) // 8))]
    steps = (
        np.mean(np.diff(ordered, axis=1) ** 2, axis=(0, 1))
        if len(angles) > 1
        else np.zeros(data.shape[2])
    )
    return np.concatenate([run.mean(axis=1) for run in runs]), np.sqrt(
        steps / (2 * runs[0].shape[1])
    )


def cut_ends(data: np.ndarray, geometry: ParallelBeam) -> tuple[tuple[bool, bool], float | None]:
    """Whether each end of the detector cuts the object's shadow, and a ball for it if it needs one.

    The ball is a little larger than the even disc whose shadow is as high at the detector's end.
    """
    width = data.shape[2]
    if width < 16:
        return (False, False), None
    profiles, errors = _profiles(data, geometry.angles)
    profiles *= np.sign(profiles.sum())
    peak, span = profiles.max(), max(2, width // 128)
    if peak <= 0:
        return (False, False), None
    own_peaks = np.maximum(profiles.max(axis=1), 0.3 * peak)
    cut, shares = [], []
    for columns, error in ((profiles, errors), (profiles[:, ::-1], errors[::-1])):
        outer, inner = columns[:, :span].mean(axis=1), columns[:, 2 * span : 4 * span].mean(axis=1)
        doubt = 4 * error[:span].mean() / span**0.25
        # No shadow is negative, so views under 0 tell how far a drifting beam lifts others.
        drift = 1.5 * max(-outer.min() - doubt, 0)
        clear = outer - np.maximum(_LEAST_CUT_RATIO * inner, _FAINTEST_CUT * peak) > doubt + drift
        # Noise can hide a cut in every run of views that shows in the mean of them all.
        overall = outer.mean() - max(_LEAST_CUT_RATIO * inner.mean(), _FAINTEST_CUT * peak)
        cut.append(bool(clear.any() or overall > doubt / np.sqrt(len(profiles) / len(data))))
        in_view = np.sqrt(1 - np.clip(outer / own_peaks, 0, 1) ** 2)
        # A shadow that climbs to the end is a dense wall, whose own climb goes as 1/√distance.
        climb = 2 * np.maximum(outer - inner - doubt / 2, 0) / own_peaks * width / (5 * span)
        in_view = np.maximum(in_view, climb / (1 + climb))
        shares.append((in_view.mean() + np.quantile(in_view, 0.75)) / 2 if cut[-1] else 1.0)
    if geometry.two_sided:
        shares[int(np.argmin(geometry.sides))] = 1.0  # opposite views see past the short side
    radii = [
        (side + 0.5) * geometry.pitch * min(np.ceil(10 * _MARGIN / max(share, 0.1)) / 10, _LARGEST)
        for side, share in zip(geometry.sides, shares, strict=True)
        if share < 1
    ]
    return (cut[0], cut[1]), float(max(radii)) if radii else None


def with_wide_kernel(ball: float, geometry: ParallelBeam) -> tuple[float, float]:
    """The ball for a kernel with wide Gaussians, which need less room, and the widest's width.

    The more of the object is unseen, the further its level has to be carried.
    """
    field = geometry.field_radius
    ball = min(ball, _LARGEST_WITH_TAIL * field)
    radius = round(max(0.85 * ball, min(ball, _MARGIN * field)), 6)
    return radius, radius * max(0.1, (ball / field / _LARGEST_WITH_TAIL) ** 6)
