"""Rays at the detector's ends that measured nothing: padding, and the shadows of slits."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from fastkr._checks import flag, warn
from fastkr.options import Option, Values
from fastkr.prep.judging.judge import SUSPECT, judged
from fastkr.prep.judging.sampling import sample_of
from fastkr.prep.limits import SIGMAS
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.stacks import mean_of_known
from fastkr.prep.pipeline.step import Step

_MASK_BORDERS = Option(
    "mask_borders", "leave out padding, and dark ends of a scan with no flat", flag, True, None
)


def _runs(data: np.ndarray, value: float) -> list[np.ndarray]:
    """(views, rows): for how many columns each line holds the value, from either end."""
    others = data != value
    blank = ~others.any(axis=2)
    return [np.where(blank, data.shape[2], others[..., ::way].argmax(axis=2)) for way in (1, -1)]


@dataclass(frozen=True)
class Padding(Step):
    """One value that runs in from the ends, and stops at a step that no object's edge makes."""

    name = "padding"
    options = (_MASK_BORDERS,)

    value: float
    share: float  # of the rays looked at

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        data = source.sample()
        views, _, columns = data.shape
        ends = data[..., [0, -1]]
        repeated = ends[ends == data[..., [1, -2]]] if columns > 4 * SIGMAS else ends[:0]
        if not values["mask_borders"] or not len(repeated) or views < SIGMAS:
            return None
        kinds, counts = np.unique(repeated, return_counts=True)
        value, steps, slopes = float(kinds[counts.argmax()]), [], []
        for way, run in zip((1, -1), runs := _runs(data, value), strict=True):
            padded = (run > 0) & (run < columns / 2)
            inside = run[padded][:, None] + np.arange(SIGMAS)
            beside = np.take_along_axis(data[..., ::way][padded], inside, 1).astype(float)
            steps += [np.abs(beside[:, 0] - value)]
            slopes += [np.ptp(beside, axis=1)]
        step, slope = np.concatenate(steps), np.concatenate(slopes)
        # Noise sets padding apart from the flat faces of a simulated object.
        if len(step) < views / SIGMAS or np.mean((step > SIGMAS * slope) & (slope > 0)) < 0.75:
            return None
        return cls(value, float(np.minimum(sum(runs), columns).mean() / columns))

    def apply(self, slab: Slab) -> Slab:
        left, right = (run[..., None] for run in _runs(slab.data, self.value))
        columns, data = np.arange(slab.data.shape[2]), slab.data.astype(np.float32)
        data[(columns < left) | (columns[::-1] < right)] = np.nan
        return replace(slab, data=data)

    def describe(self) -> str:
        return (
            f"padding: runs of {self.value:g} at the detector's ends, about {self.share:.1%} of "
            "the rays, are missing (see --no-mask-borders)"
        )

    def record(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class DarkEnds(Step):
    """With no flat, columns that are darker than the air further in, whatever the angle."""

    name = "dark ends"
    options = (_MASK_BORDERS,)

    first: int  # of the columns that stay
    stop: int

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        unflattened = source.preparation.summary()["values"] == "counts"
        if not (values["mask_borders"] and unflattened and source.scan.flat is None):
            return None
        data = source.sample()
        if len(data) < 2 * SIGMAS:
            return None
        profile, sample = mean_of_known(data, (0, 1)), sample_of(source, values)
        moving = [round(sample.column_in_scan(own)) for own in sample.moving_columns().tolist()]
        if not len(moving):
            return None
        least = SUSPECT * (np.nanmax(profile) - np.nanmin(profile)) / 2 + SUSPECT
        left, right = (
            _dark_columns(side, least)
            for side in (profile[: moving[0]], profile[: moving[-1] : -1])
        )
        if not (left or right):
            return None
        step = cls(left, len(profile) - right)
        masked = sample_of(source, values, step.apply(Slab.whole(data)).data)
        before, after = judged(sample), judged(masked)
        fits = after.expected and not after.is_suspect
        better = fits and (before.is_suspect or after.whole)
        if not better and ((left and right) or before.is_suspect):
            warn(
                "the detector's ends are darker than the columns further in, whatever the angle. "
                "If that is the beam's shape, the volume is wrong without a flat"
            )
        return step if better else None

    def apply(self, slab: Slab) -> Slab:
        data = slab.data.copy()
        data[..., : self.first] = data[..., self.stop :] = np.nan
        return replace(slab, data=data)

    def describe(self) -> str:
        return (
            f"dark ends: only columns {self.first} to {self.stop - 1} are used, since those beyond "
            "them are darker than the air (see --no-mask-borders)"
        )

    def record(self) -> dict[str, Any]:
        return asdict(self)


def _dark_columns(side: np.ndarray, least: float) -> int:
    """How many of these line integrals, from the end inwards, come before the clearest."""
    if np.isnan(side).all():
        return 0
    excess = side - np.nanmin(side)
    clear = int(np.argmax(excess < least / SIGMAS))
    return clear if np.nanmax(excess[: clear + 1]) > least else 0
