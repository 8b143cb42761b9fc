"""A rotation axis that runs along the image's X.

Turning an object moves no mass along the axis, so the profile along it is the same in every view.
"""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from fastkr._checks import warn
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.table import geometry_kind
from fastkr.options import Option, Values
from fastkr.prep.alignment.registration import profile_shifts
from fastkr.prep.alignment.thumbnails import (
    Thumbnails,
    binned_views,
    checked_stack,
    pixel_means,
    spread_views,
)
from fastkr.prep.detector.values import LINEAR, infer_values
from fastkr.prep.limits import LEAST_COLUMNS
from fastkr.prep.pipeline.passes import Shape
from fastkr.prep.pipeline.source import Source, Transposing
from fastkr.prep.pipeline.step import Step

# A constant with no derivation is empirical: benchmarks/prep/geometry_faults.py judges them.
_VIEWS, _SIDE = 7, 96  # of the thumbnails
_LEAST_VIEWS, _LEAST_RANGE = 5, np.radians(60)
_STRIPS_ACROSS = 16  # an edge strip is this many times narrower than the detector
_LEAST_CHANGE = 3e-4  # of the images' variance: a profile that changes less counts as steady
# How many times more the profile down the image must change than the one across it.
_CERTAIN, _DOUBTFUL = 12, 5
# An object cannot show the same lopsided profile across its axis from every side. One that is this
# many times more lopsided than changing, and this share of its variance, leaves no doubt.
_LOPSIDED, _LEAST_LOPSIDED = 25, 0.03


def _change(images: np.ndarray) -> tuple[float, np.ndarray]:
    """The variance of the profile along axis 1 from view to view, and its mean.

    Shifts, gains, levels and bands of light do not count, since they have causes of their own.
    """
    strip, found = max(1, images.shape[2] // _STRIPS_ACROSS), []
    places = np.arange(images.shape[1])
    for level in (0, images[..., :strip].mean(axis=2), images[..., -strip:].mean(axis=2)):
        profiles = ndimage.gaussian_filter1d(images.mean(axis=2) - level, 1.0, mode="nearest")
        for shifts in (np.zeros(len(images)), profile_shifts(profiles)):
            kept = places[(places + shifts.min() >= 0) & (places + shifts.max() <= places[-1])]
            if len(kept) < len(places) / 2:
                continue
            same = profiles.copy()
            if shifts.any():
                pairs = zip(profiles, shifts, strict=True)
                same = np.array([ndimage.shift(p, -s, mode="nearest")[kept] for p, s in pairs])
            same -= same.mean(axis=1, keepdims=True)
            mean = same.mean(axis=0)
            gains = same @ mean / (mean @ mean + 1e-30)
            found.append((float(np.mean((same - gains[:, None] * mean) ** 2)), mean))
    return min(found, key=lambda pair: pair[0])


def _lopsidedness(profile: np.ndarray, full_turn: bool) -> float:
    """The least variance of the profile's odd part, about any place where an axis could be."""
    count = len(profile)
    overlap = 4 if full_turn else count // 2
    odd = []
    for doubled in range(overlap - 1, 2 * count - overlap):
        part = profile[max(0, doubled - count + 1) : doubled + 1]
        odd.append(np.mean((part - part[::-1]) ** 2) / 4)
    return float(min(odd))


def _evidence(small: Thumbnails) -> tuple[bool, bool]:
    """Whether the axis is along X beyond doubt, and whether it may be."""
    images = small.data.astype(np.float64)
    if len(images) < _LEAST_VIEWS or np.ptp(small.angles) < _LEAST_RANGE:
        return False, False
    down, least = _change(images)[0], _LEAST_CHANGE * images.var(axis=(1, 2)).mean()
    # Noise alone changes the profile that has the fewer pixels in each value more.
    if down <= (by_noise := small.noise**2 / min(images.shape[1:]) / 2):
        return False, False
    across, profile = _change(images.transpose(0, 2, 1))
    across = max(across, by_noise)
    odd = _lopsidedness(profile, np.ptp(small.angles) > 1.5 * np.pi)
    if odd > max(_LOPSIDED * across, _LEAST_LOPSIDED * profile.var(), least) and down > across:
        return True, True
    return down > max(_CERTAIN * across, least), down > max(_DOUBTFUL * across, least)


def is_axis_along_x(stack: ArrayLike, angles: ArrayLike) -> bool:
    """Tell whether the rotation axis runs along the rows, beyond doubt.

    If it does, ``stack.transpose(0, 2, 1)`` is the stack to reconstruct.

    Parameters
    ----------
    stack : array_like, shape (views, rows, detector)
        Line integrals. NaN marks a missing ray.
    angles : array_like, shape (views,)
        Radians.

    Returns
    -------
    bool
    """
    scan, radians = checked_stack(stack, angles)
    if min(scan.shape[1:]) < LEAST_COLUMNS:
        return False
    with thread_scope():
        views = spread_views(radians, _VIEWS)
        return _evidence(Thumbnails.read(scan, radians, views, _SIDE, _SIDE))[0]


def _rough_thumbnails(source: Source, values: str | None) -> Thumbnails:
    """From stored values, without the later steps, which take the rows to lie across the axis."""
    views, scan = np.sort(spread_views(source.angles, _VIEWS)), source.scan
    data, height, width = binned_views(source, views, _SIDE, _SIDE)
    flat, dark = (
        frame if frame is None else pixel_means(frame[None], height, width)
        for frame in (scan.flat, scan.dark)
    )
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if values in (None, "counts") and flat is not None and np.ptp(flat):
            dark = np.zeros_like(flat) if dark is None else dark
            data = -np.log((data - dark) / (flat - dark))
        elif (values or infer_values(data)) not in LINEAR:
            data = -np.log(data)
    data[~np.isfinite(data)] = np.nan
    return Thumbnails.of(data, views, source.angles, height, width)


@dataclass(frozen=True)
class Orientation(Transposing, Step):
    name = "orientation"
    options = (
        Option(
            "axis_along",
            "the direction of the axis in a projection (default: y, unless the data show x)",
            choices=lambda: ("x", "y"),
        ),
    )

    reason: str

    @classmethod
    def check(cls, shape: Shape, values: Values) -> Shape:
        return (shape[0], shape[2], shape[1]) if values["axis_along"] == "x" else shape

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        if values["axis_along"] == "x":
            if source.shape[1] < 2:
                raise ValueError("axis_along 'x' needs projections of more than one row")
            return cls("as given")
        if (
            values["axis_along"]
            or min(source.shape[1:]) < LEAST_COLUMNS
            or not (geometry_kind(values).has_parallel_views or values["cone"])
        ):
            return None
        certain, possible = _evidence(_rough_thumbnails(source, values["values"]))
        if certain and source.given_center(values) is None:  # which is a column as stored
            return cls("since the mass in each column is constant; see --axis-along")
        if possible:
            warn(
                "the rotation axis may lie along X, since the mass in each column changes far less "
                "than that in each row: give --axis-along x, or y if it does not"
            )
        return None

    def describe(self) -> str:
        return f"axis: along X ({self.reason}): rows and columns are exchanged"

    def summary(self) -> dict[str, Any]:
        return {"axis_along": "x"}

    def record(self) -> dict[str, Any]:
        return {"reason": self.reason}
