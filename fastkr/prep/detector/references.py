"""Which flats and darks to use, and when."""

import math
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import flag, real_array, require_memory
from fastkr.io.frames import Frames, as_slice
from fastkr.io.references import mean_frame
from fastkr.io.scan import Scan
from fastkr.options import Option, Values
from fastkr.prep.detector.correction import flats_in_time
from fastkr.prep.detector.dropping import in_words
from fastkr.prep.limits import CERTAIN_SIGMAS
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.stacks import float_stack, median_of_known, robust_deviation
from fastkr.prep.pipeline.step import Step
from fastkr.tuning.survey import spread_rows

# benchmarks/prep/raw_scans.py judges these constants together.
_BLOCKS = 24  # across the detector
_VIEWS_COMPARED = 24
_LEAST_LEAK = 0.01  # of the beam, into a dark
_SHUT_SHARE = 0.5  # of the usual light
_FAINTEST_SHADOW = 0.03  # in a flat, if it looks like the sample's
_PLAIN_SHADOW = 0.4  # whatever it looks like
_LIKENESS = 0.7  # the correlation of a flat's shadow with some view's
_LEAST_DRIFT = 0.003  # of the beam
_DRIFT_OVER_NOISE = 1.5  # under this the mean of all flats is better, since it has less noise
_MOST_TIMES = 32  # each is a whole frame in memory


def select_references(
    data: ArrayLike, flats: ArrayLike | None = None, darks: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Tell the good flats and darks from the bad.

    A dark is bad if it saw the beam or is blank. A flat is bad if the shutter was closed, or if it
    shows the sample.

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
        Counts.
    flats, darks : array_like, optional
        Frames in the shape of ``data[0]``, along a first axis.

    Returns
    -------
    good_flats, good_darks : ndarray of bool
        One for each frame given.
    """
    stack, shape = float_stack(data)
    rows = spread_rows(stack.shape[1])

    def sampled(frames: ArrayLike | None, name: str) -> np.ndarray:
        array = np.empty((0, *shape[1:])) if frames is None else real_array(frames, name)
        if array.shape[1:] != shape[1:]:
            raise ValueError(f"{name} must be frames of shape {shape[1:]}, not {array.shape}")
        return array.reshape(len(array), *stack.shape[1:])[:, rows]

    return _good_frames(stack[:, rows], sampled(flats, "flats"), sampled(darks, "darks"))


def _blocks(frames: np.ndarray) -> np.ndarray:
    """(frames, blocks) of medians, which no zinger moves."""
    count, rows, columns = frames.shape
    width = max(1, columns // _BLOCKS)
    runs = frames[..., : columns // width * width].reshape(count, rows * (columns // width), width)
    return np.nan_to_num(median_of_known(runs.astype(float), 2), posinf=0, neginf=0)


def _good_frames(
    data: np.ndarray, flats: np.ndarray, darks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    views = _blocks(data[:: -(-len(data) // _VIEWS_COMPARED)])
    light, dark = _blocks(flats), _blocks(darks)
    good_darks = np.ones(len(darks), bool)
    if len(darks) > 1:
        good_darks = _good_darks(dark, float(np.quantile(views, 0.75)))
    offset = np.median(dark[good_darks], axis=0) if len(darks) else 0
    if len(flats) < 2:
        return np.ones(len(flats), bool), good_darks
    return _good_flats(light - offset, views - offset), good_darks


def _good_darks(blocks: np.ndarray, bright: float) -> np.ndarray:
    levels = np.median(blocks, axis=1)
    # A frame that was never written is 0, and so are a photon counter's good darks.
    offset = np.median(levels)
    blank = ~blocks.any(axis=1) & (0 < offset < bright / 4) & (np.mean(levels > 0) > 0.5)
    darkest = blocks[~blank][np.argmin(blocks[~blank].mean(axis=1))]
    excess = blocks - darkest
    noise = np.median([robust_deviation(np.diff(frame)) for frame in excess]) / np.sqrt(2)
    least = max(
        _LEAST_LEAK * (bright - np.median(darkest)), CERTAIN_SIGMAS * noise, 1e-6 * abs(bright)
    )
    return np.asarray(~blank & (np.quantile(excess, 0.9, axis=1) <= least))


def _good_flats(light: np.ndarray, views: np.ndarray) -> np.ndarray:
    levels = np.median(light, axis=1) if np.median(light) > 0 else light.mean(axis=1)
    if not levels.max() > 0:
        return np.ones(len(light), bool)
    opened = levels > _SHUT_SHARE * np.median(levels[levels > 0.2 * levels.max()])
    totals = light.mean(axis=1)
    brighter = opened & (totals >= np.quantile(totals[opened], 0.7))
    usual = np.median(light[brighter], axis=0)
    lit = usual > 0.1 * np.median(usual[usual > 0.1 * np.median(usual)])
    if lit.sum() < 4:
        return opened
    shadows, samples = (
        -np.log(np.maximum(frames[:, lit] / usual[lit], 1e-3)) for frames in (light, views)
    )
    low, high = np.quantile(shadows, [0.05, 0.98], axis=1)
    noise = np.median([robust_deviation(np.diff(frame)) for frame in shadows[opened]])
    depth = np.where(high - low > CERTAIN_SIGMAS * noise, high - low, 0)
    likeness = (_unit(shadows) @ _unit(samples).T).max(axis=1)
    shaded = (depth > _PLAIN_SHADOW) | ((depth > _FAINTEST_SHADOW) & (likeness > _LIKENESS))
    good = opened & ~(shaded & (high > depth / 2))
    return good if good.any() else opened


def _unit(lines: np.ndarray) -> np.ndarray:
    centred = lines - lines.mean(axis=1, keepdims=True)
    return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-12)


def _drift(light: np.ndarray, groups: list[np.ndarray]) -> float:
    """How far groups of flats differ, as a share of the beam. 0 if noise could explain it."""
    light = light.reshape(len(light), -1)
    usual = np.median(light[np.concatenate(groups)], axis=0)
    lit = usual > 0.1 * max(np.nanmedian(usual), 0)
    if lit.sum() < 4:
        return 0.0
    ratios = light[:, lit] / usual[lit]
    means = np.array([ratios[group].mean(axis=0) for group in groups])
    levels, own = np.median(means, axis=1), np.median(ratios, axis=1)
    shapes = means / levels[:, None]
    shapes -= shapes.mean(axis=0)
    size = np.mean([len(group) for group in groups])
    if pairs := [(a, b) for group in groups for a, b in pairwise(group)]:
        first, second = np.transpose(pairs)
        steps = ratios[first] / own[first, None] - ratios[second] / own[second, None]
        noise = robust_deviation(steps) / np.sqrt(2 * size) * np.sqrt(1 - 1 / len(groups))
        flicker = float(np.sqrt(np.mean((own[first] - own[second]) ** 2) / (2 * size)))
    else:
        noise, flicker = robust_deviation(np.diff(shapes)) / np.sqrt(2), 0.0
    # A change in a tenth of the field counts, and a few zingers do not.
    change = float(np.quantile(np.abs(shapes), 0.95)) / 1.96
    fading = float(levels.std())
    beyond = [change * (change > _DRIFT_OVER_NOISE * noise), fading * (fading > 3 * flicker)]
    return math.hypot(*beyond) if max(beyond) > _LEAST_DRIFT else 0.0


@dataclass(frozen=True)
class References(Step):
    name = "references"
    options = (
        Option(
            "select_references",
            "leave out darks that saw the beam, and flats that were shut or show the sample",
            flag,
            True,
            None,
        ),
        Option(
            "interpolate_flats",
            "follow the beam between flats taken at several times, if it drifts",
            flag,
            True,
            None,
        ),
    )

    bad_flats: list[int]
    bad_darks: list[int]
    groups: list[list[int]]  # of flats that were taken together; none unless the beam drifts
    places: list[float]  # how many views came before each group
    drift: float

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        scan = source.scan
        select = values["select_references"]
        places = scan.flat_places if values["interpolate_flats"] else None
        several = any(f is not None and len(f) > 1 for f in (scan.flat_frames, scan.dark_frames))
        if values["values"] not in (None, "counts") or not several:
            return None
        if not select and places is None:
            return None
        rows = as_slice(spread_rows(scan.shape[1]))
        data = source.sample()
        flats, darks = (
            data[:0] if frames is None else frames.read(rows=rows)
            for frames in (scan.flat_frames, scan.dark_frames)
        )
        good_flats, good_darks = np.ones(len(flats), bool), np.ones(len(darks), bool)
        if select:
            good_flats, good_darks = _good_frames(data, flats, darks)
        bad_flats, bad_darks = (np.flatnonzero(~good).tolist() for good in (good_flats, good_darks))
        step = cls(bad_flats, bad_darks, [], [], 0)
        if places is not None and len(times := np.unique(places[good_flats])) > 1:
            spells = np.array_split(times, min(len(times), _MOST_TIMES))
            groups = [np.flatnonzero(good_flats & np.isin(places, spell)) for spell in spells]
            offset = darks[good_darks].mean(axis=0) if len(darks) else 0
            if drift := _drift(flats.astype(float) - offset, groups):
                when = [float(places[group].mean()) for group in groups]
                step = replace(step, groups=[g.tolist() for g in groups], places=when, drift=drift)
        return step if step.bad_flats or step.bad_darks or step.groups else None

    def references(self, scan: Scan) -> tuple[np.ndarray | None, np.ndarray | None]:
        flat, dark, flats, darks = scan.flat, scan.dark, scan.flat_frames, scan.dark_frames
        if self.bad_darks and darks is not None:
            dark = _mean(darks, np.setdiff1d(np.arange(len(darks)), self.bad_darks).tolist())
        if self.groups and flats is not None:
            need = 8.0 * len(self.groups) * scan.shape[1] * scan.shape[2]
            require_memory(need, "following the flats in time", "give --no-interpolate-flats")
            flat = np.stack([_mean(flats, group) for group in self.groups])
        elif self.bad_flats and flats is not None:
            flat = _mean(flats, np.setdiff1d(np.arange(len(flats)), self.bad_flats).tolist())
        return flat, dark

    def apply(self, slab: Slab) -> Slab:
        if not self.groups or slab.flat is None:
            return slab
        return replace(slab, flat=flats_in_time(slab.flat, np.array(self.places), slab.views))

    def describe(self) -> str:
        parts = [
            f"{len(bad)} left out, which {fault}: {in_words(bad, noun)}"
            for bad, noun, fault in (
                (self.bad_flats, "flat", "were shut or show the sample"),
                (self.bad_darks, "dark", "saw light or are blank"),
            )
            if bad
        ]
        if parts:
            parts[-1] += " (see --no-select-references)"
        if self.groups:
            parts.append(
                f"the beam drifts by {self.drift:.1%}, so flats are interpolated between "
                f"{len(self.groups)} times (see --no-interpolate-flats)"
            )
        return "references: " + "; ".join(parts)

    def record(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_record(cls, record: dict[str, Any], source: Source) -> Self:
        step, scan = cls(**record), source.scan
        flats = step.bad_flats + [flat for group in step.groups for flat in group]
        for named, frames in ((flats, scan.flat_frames), (step.bad_darks, scan.dark_frames)):
            if named and (frames is None or max(named) >= len(frames)):
                raise ValueError("it names flats or darks that this scan lacks")
        return step


def _mean(frames: Frames, chosen: list[int]) -> np.ndarray:
    """Read by whole chunks, so that none is decoded twice."""
    depth, indices = frames.grain[0], np.array(chosen)
    return mean_frame(
        frames.read(slice(chunk * depth, (chunk + 1) * depth))[
            indices[indices // depth == chunk] % depth
        ]
        for chunk in np.unique(indices // depth).tolist()
    )
