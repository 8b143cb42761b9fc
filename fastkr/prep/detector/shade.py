"""Views in which something else, such as a grid bar or a holder, came into the beam."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from fastkr._checks import flag
from fastkr.options import Option, Values
from fastkr.prep.alignment.thumbnails import spread_views
from fastkr.prep.detector.dropping import in_words
from fastkr.prep.judging.judge import CURE, judged
from fastkr.prep.judging.sample import Sample
from fastkr.prep.judging.sampling import sample_of
from fastkr.prep.limits import LEAST_SERIES
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.stacks import (
    block_means,
    checked_angles,
    float_stack,
    mean_of_known,
    median_of_known,
    robust_deviation,
)
from fastkr.prep.pipeline.step import Step
from fastkr.tuning.survey import spread_rows

# benchmarks/prep/raw_scans.py judges these constants together.
_BLOCKS = 32
_CLEAREST = 0.05  # the quantile of a view's blocks that follows its dose
_LEAST_EXCESS = 0.05  # of the usual mass
_ABRUPTNESS = 6  # a shade's first step over those before it; a plate turning edge on reaches 3
_STEPS_BEFORE = 4
_MOST_SHADED = 0.3  # of the views
_LEAST_DEPTH = 0.15  # of the contrast
_LEAST_COVER = 0.02  # of the blocks
_NOISE_RATIO = 4  # a view with this many times the usual noise has a sixteenth of the light


def mask_shaded(data: ArrayLike, angles: ArrayLike) -> np.ndarray:
    """Make missing what a grid bar or a holder hides in a few views.

    Such a view gains mass abruptly, and unevenly across the detector, or else it is far noisier
    than the rest. The shaded columns go, or the whole view if they are most of it.

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals. NaN marks a missing ray.
    angles : array_like, shape (views,)
        Radians.

    Returns
    -------
    ndarray
        float32, in the shape of `data`, with NaN for those rays.
    """
    stack, shape = float_stack(data)
    step = Shade.of(stack[:, spread_rows(stack.shape[1])], checked_angles(angles, len(stack)))
    return (stack if step is None else step.apply(Slab.whole(stack)).data).reshape(shape)


@dataclass(frozen=True)
class Shade(Step):
    name = "shade"
    options = (
        Option("mask_shaded", "leave out what a grid bar hides in a few views", flag, True, None),
    )

    spans: list[list[int]]  # a view, its first shaded column, and the one after its last

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        if not values["mask_shaded"]:
            return None
        sample, step = sample_of(source, values), cls.of(source.sample(), source.angles)
        if len(views := _beside_a_whole_object(sample)) > 2 * len(step.spans if step else ()):
            return cls([[view, 0, source.shape[2]] for view in views.tolist()])
        return step if step and step._helps(sample) else None

    def _helps(self, sample: Sample) -> bool:
        """Whether the views fit better without these, as they do not without a plate's edge."""
        order = np.argsort(sample.angles, kind="stable")
        shaded = np.isin(order, [span[0] for span in self.spans])
        borders = np.flatnonzero(np.convolve(np.diff(shaded), [1, 1]))[:LEAST_SERIES]
        places = np.union1d(spread_views(sample.angles[order], 5 * LEAST_SERIES), borders)
        before = judged(sample.of_views(order[places]))
        after = judged(sample.of_views(order[places[~shaded[places]]]))
        return after.cures(before) or after.error < before.error / CURE

    @classmethod
    def of(cls, stack: np.ndarray, angles: np.ndarray) -> Self | None:
        columns = stack.shape[2]
        width = max(1, columns // _BLOCKS)
        blocks = block_means(stack, width)
        seen = np.flatnonzero(~np.isnan(blocks).all(axis=(1, 2)))
        if len(seen) < LEAST_SERIES or columns < _BLOCKS:
            return None
        order = seen[np.argsort(angles[seen], kind="stable")]
        blocks = blocks[order]
        blocks = np.where(np.isnan(blocks), median_of_known(blocks, 0), blocks)
        ranked = np.sort(blocks.reshape(len(order), -1), axis=1)
        ranked = ranked[:, ~np.isnan(ranked[0])]
        clearest = ranked[:, int(_CLEAREST * ranked.shape[1])]
        contrast = float(np.median(ranked[:, -1] - clearest))
        total = ranked.mean(axis=1)
        least = _LEAST_EXCESS * float(np.median(total - clearest))
        # A shade may cover all the air, so the dose is read where a view is clearest for its place.
        unusual = (blocks - np.median(blocks, axis=0)).reshape(len(order), -1)
        dose = np.quantile(unusual[:, ~np.isnan(unusual[0])], _CLEAREST, axis=1)
        ends = np.nan_to_num(mean_of_known(unusual.reshape(blocks.shape), 1))
        ends = ends[:, np.flatnonzero(~np.isnan(blocks[0]).all(axis=0))[[0, -1]]]
        blocks -= dose[:, None, None]

        spans = {}
        heavy = _abrupt_excess(total - dose, total, least, ends)
        for (run,) in ndimage.find_objects(ndimage.label(heavy)[0]):
            places = range(run.start, run.stop)
            parts = {place: _hidden_blocks(blocks, place, heavy, contrast) for place in places}
            # It comes in from one side. What grows in the middle is the object, turning edge on.
            if not any(np.isin([0, blocks.shape[2] - 1], part).any() for part in parts.values()):
                continue
            for place, hidden in parts.items():
                if not len(hidden):
                    continue
                first, stop = (hidden[0] - 1) * width, (hidden[-1] + 2) * width
                first, stop = (0, stop) if first < columns - stop else (first, columns)
                spans[place] = (first, stop) if stop - first <= columns / 2 else (0, columns)
        middle = stack[order, stack.shape[1] // 2]
        noise = np.nan_to_num(median_of_known(np.abs(np.diff(middle, 2)), 1))
        noisy = noise > max(_NOISE_RATIO * np.median(noise), _LEAST_EXCESS * contrast)
        for place in np.flatnonzero(
            noisy & _abrupt_excess(noise, noise, np.median(noise))
        ).tolist():
            spans[place] = (0, columns)
        found = sorted([int(order[place]), *map(int, span)] for place, span in spans.items())
        return cls(found) if found else None

    def apply(self, slab: Slab) -> Slab:
        data = slab.data.copy()
        for view, first, stop in self.spans:
            data[slab.views == view, :, first:stop] = np.nan
        return replace(slab, data=data)

    def describe(self) -> str:
        views = in_words([span[0] for span in self.spans])
        widest = max(stop - first for _, first, stop in self.spans)
        return f"shade: up to {widest} columns of {views} are left out (see --no-mask-shaded)"

    def record(self) -> dict[str, Any]:
        return asdict(self)


def _beside_a_whole_object(sample: Sample) -> np.ndarray:
    """The views that something far outside the field crosses, such as a load frame's pillar.

    Most views show an object that is all in view, and so has one mass. These have more.
    """
    mass = mean_of_known(sample.data, (1, 2))
    views = sample.measured_views()
    views = views[np.argsort(sample.angles[views], kind="stable")]
    if len(views) < LEAST_SERIES:
        return views[:0]
    mass, air = mass[views], np.fmin.reduce(mean_of_known(sample.data[views], 1), 1)
    # A change of dose lifts the clearest part of a view too.
    excess, uneven = (
        (each - np.median(each)) / max(np.median(mass - air), 1e-30) for each in (mass, mass - air)
    )
    runs = ndimage.label(excess > _LEAST_EXCESS / 2)[0]
    heavy = (runs > 0) & np.isin(runs, runs[uneven > 0.5])
    if not heavy.any() or np.quantile(np.abs(excess[~heavy]), 0.75) > _LEAST_EXCESS:
        return views[:0]
    heavy = ndimage.binary_dilation(heavy)
    rest = judged(sample.of_views(views[~heavy]))
    if not rest.whole or rest.is_suspect or judged(sample).whole:
        return views[:0]
    return np.sort(views[heavy])


def _abrupt_excess(
    series: np.ndarray, total: np.ndarray, least: float, ends: np.ndarray | None = None
) -> np.ndarray:
    """The short runs that a series climbs into by a step over `least`, and far over those before.

    `total` must jump with it. The mass over a view's clearest part also climbs where that part
    clears, as when a plate's corner comes into view. Nor does it count if both of the detector's
    `ends`, (views, 2), jump as well: that is the dose.
    """
    floor = max(least, _ABRUPTNESS * robust_deviation(np.diff(series)))
    found = np.zeros(len(series), bool)
    for way in (1, -1):
        values, marks = series[::way], found[::way]
        steps, gains = np.diff(values), np.diff(total[::way])
        doses = 0 if ends is None else np.diff(ends[::way], axis=0).min(axis=1).clip(0)
        for start in np.flatnonzero((steps > floor) & (gains - doses > steps / 2)):
            before = slice(max(start - _STEPS_BEFORE, 0), start)
            if start < 2 or steps[start] < _ABRUPTNESS * np.sort(np.abs(steps[before]))[-2]:
                continue
            if gains[start] < _ABRUPTNESS * abs(np.median(gains[before])):
                continue
            back = np.flatnonzero(values[start + 1 :] < values[start] + steps[start] / 2)
            length = back[0] if len(back) else len(values) - start - 1
            if length <= _MOST_SHADED * len(values):
                marks[start + 1 : start + 1 + length] = True
    return found & (series > np.median(series) + floor / 2)


def _hidden_blocks(
    blocks: np.ndarray, place: int, heavy: np.ndarray, contrast: float
) -> np.ndarray:
    """Those of a view that are darker than anything near them in the nearest clear views."""
    clear = np.flatnonzero(~heavy)
    nearest = clear[np.argsort(np.abs(clear - place), kind="stable")[:4]]
    usual = ndimage.maximum_filter1d(np.nan_to_num(blocks[nearest]).max(axis=0), 3)
    deep = blocks[place] - usual > _LEAST_DEPTH * contrast
    if deep.mean() < _LEAST_COVER:
        return np.zeros(0, int)
    excess = mean_of_known(blocks[place] - blocks[nearest[0]], 0)
    touched = deep.any(axis=0)
    parts = ndimage.label(touched | (excess > np.nanmax(excess[touched]) / 3))[0]
    return np.flatnonzero(np.isin(parts, parts[touched]))
