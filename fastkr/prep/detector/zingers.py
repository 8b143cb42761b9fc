"""Zingers: spots where a stray gamma ray struck the camera in one view."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import flag
from fastkr.backends.rays import find_pits
from fastkr.options import Option, Values
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.stacks import (
    checked_angles,
    float_stack,
    median_of_known,
    robust_deviation,
)
from fastkr.prep.pipeline.step import Step
from fastkr.tuning.survey import spread_rows

# benchmarks/prep/raw_scans.py judges these constants together.
_SIGMAS = 5.5
_LEAST_DEPTH = 0.02  # of the range of the values, for data with next to no noise
_LOOKED_AT = 0.7  # of a spot's least depth, under the rays two columns away
_REACH = 3  # columns each way of the median, so spots up to this wide go
_ROWS_AWAY = 2  # the rows that a spot does not reach, and the object does
_ECHO = 0.4  # of a spot's depth: what is this deep in the views or rows on both sides is real
_ECHO_UNDER_AIR = 0.6  # for a spot that is brighter than the clearest part, as only a fringe is
_FURTHEST_MOVE = 16  # columns from one view to the next that are searched
_NOISE_LEVELS = 6
_SHARED_NOISE = 1.6  # how far noise that neighbours share may exceed what fourth differences show
_RAYS_LOOKED_AT = 600_000
_LEAST_SPOTS, _PLAIN_DEPTH = 4, 0.15  # so many must be this share of the range deep
_BRIGHT_OVER_DARK = 3  # an object's own specks, and noise, are dark at least as often as bright
# Of the spots: so many must be brighter than the clearest part of the scan, as no object is.
_LEAST_BRIGHTEST = 0.1
_LEAST_POWER = 0.02  # of the noise's

Index = tuple[np.ndarray, np.ndarray, np.ndarray]  # views, rows, columns


def remove_zingers(data: ArrayLike, angles: ArrayLike, *, force: bool = False) -> np.ndarray:
    """Replace bright spots, up to three pixels across, by what lies beside them.

    A spot stays if it goes on in the views, or in the rows, on both sides, as the object does.

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals, in which a zinger is a pit. NaN marks a missing ray, and stays.
    angles : array_like, shape (views,)
        Radians.
    force : bool, optional
        Replace every spot. By default data in which zingers are not plain come back as they are.

    Returns
    -------
    ndarray
        float32, in the shape of `data`.
    """
    stack, shape = float_stack(data)
    sample, radians = stack[:, spread_rows(stack.shape[1])], checked_angles(angles, len(stack))
    step = Zingers.of(sample, radians, flag(force, "force"))
    return (stack if step is None else step.apply(Slab.whole(stack)).data).reshape(shape)


@dataclass(frozen=True)
class Zingers(Step):
    name = "zingers"
    options = (
        Option(
            "remove_zingers",
            "replace bright spots that are in one view only (default: if the scan has some)",
            flag,
            parse=None,
        ),
    )
    halo = 2 * _ROWS_AWAY  # the rays that mend a spot must be known not to be spots

    angles: np.ndarray
    levels: list[float]  # line integrals, ascending
    depths: list[float]  # that a spot must have at each
    clearest: float  # the least line integral that is not a spot's
    share: float = 0.0  # of the rays looked at

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        if (asked := values["remove_zingers"]) is False:
            return None
        if (step := cls.of(source.sample(), source.angles, bool(asked))) is None or asked:
            return step
        rows = spread_rows(source.shape[1])[::2]
        changed = source.then(step).sample(rows) > source.sample(rows)
        # The sample has no neighbouring rows, which may yet show the spots to be the object's.
        return step if changed.mean() > step.share / 3 else None

    @classmethod
    def of(cls, sample: np.ndarray, angles: np.ndarray, force: bool) -> Self | None:
        sample = np.ascontiguousarray(sample[:, :: -(-sample.size // _RAYS_LOOKED_AT)])
        if (step := cls._for_noise_of(sample, angles)) is None:
            return None
        views = np.arange(len(sample))
        spots, _, depths = step._spots(sample, views, use_rows=False)
        if not force:
            power, noise = np.sum(depths**2), np.mean(np.square(step.depths)) / _SIGMAS**2
            span = _PLAIN_DEPTH * (step.levels[-1] - step.levels[0])
            plain = depths > max(span, 2 * step.depths[0])
            if plain.sum() < _LEAST_SPOTS or power < _LEAST_POWER * noise * sample.size:
                return None
            brightest = np.sum(plain & (step._is_under_air(sample[spots])))
            if brightest < max(_LEAST_SPOTS, _LEAST_BRIGHTEST * plain.sum()):
                return None
            levels = [-level for level in step.levels[::-1]]
            mirrored = cls(angles, levels, step.depths[::-1], -np.inf)
            dark = mirrored._spots(-sample, views, use_rows=False)[2]
            if power < _BRIGHT_OVER_DARK * np.sum(dark**2):
                return None
        return replace(step, share=len(depths) / sample.size)

    @classmethod
    def _for_noise_of(cls, sample: np.ndarray, angles: np.ndarray) -> Self | None:
        """None if the data are too few to tell."""
        some = sample[:: max(1, sample.size // 100_000)]
        before, own, after = some[..., :-4], some[..., 2:-2], some[..., 4:]
        level, bend = np.maximum(before, after).ravel(), (before + after - 2 * own).ravel()
        # The object's own curves add to either measure of the noise, so the smaller is taken.
        bends = np.stack(
            [bend / np.sqrt(6), _SHARED_NOISE * np.diff(some, 4).ravel() / np.sqrt(70)]
        )
        known = np.flatnonzero(~np.isnan(bends[1]))
        if len(known) < 20 * _NOISE_LEVELS or len(sample) < 3 or sample.shape[2] <= 4 * _REACH:
            return None
        # Even steps of level, since the few darkest rays are by far the noisiest.
        level, bends = level[known], bends[:, known]
        low, high = np.quantile(level, [0.02, 0.999])
        if not high > low:
            return None
        bins = np.clip((level - low) * (_NOISE_LEVELS / (high - low)), 0, _NOISE_LEVELS - 1)
        groups = [own for k in range(_NOISE_LEVELS) if (own := bins.astype(int) == k).any()]
        noise = np.array([min(map(robust_deviation, bends[:, group])) for group in groups])
        noise = np.minimum.accumulate(noise[::-1])[::-1]  # the middle levels are mostly edges
        depths = np.maximum(_SIGMAS * noise, _LEAST_DEPTH * (high - low))
        levels = [float(level[group].mean()) for group in groups]
        return cls(angles, levels, depths.tolist(), _clearest(some))

    def _is_under_air(self, values: np.ndarray) -> np.ndarray:
        return values < self.clearest - self.depths[0]

    def _spots(
        self, data: np.ndarray, views: np.ndarray, use_rows: bool = True
    ) -> tuple[Index, np.ndarray, np.ndarray]:
        """Where they are, the median around each, and their depths under it."""
        # One cheap pass leaves few rays to look at closely.
        found = find_pits(data, self.levels, [_LOOKED_AT * depth for depth in self.depths])
        # A spot hides another from that pass.
        view, row, column = np.unravel_index(found, data.shape)
        beside = _mirrored(column[:, None] + [-2, 0, 2], data.shape[2])
        found = np.unique((found - column)[:, None] + beside)
        view, row, column = np.unravel_index(found, data.shape)

        median = _median_around(data, view, row, column)
        depth = median - data[view, row, column]
        keep = depth > np.interp(median, self.levels, self.depths)
        view, row, column, median, depth = (x[keep] for x in (view, row, column, median, depth))

        spots = view, row, column
        echo = np.where(self._is_under_air(data[spots]), _ECHO_UNDER_AIR, _ECHO) * depth
        echoes = self._in_next_views(data, views, spots) > echo
        real = echoes.all(axis=0)
        if use_rows:
            across = _in_next_rows(data, spots)
            sides = np.sum(across > echo, axis=0)
            # At the detector's top and bottom, a view stands in for the row that is not there.
            real |= (sides == 2) | (
                (sides == 1) & np.isnan(across).any(axis=0) & echoes.any(axis=0)
            )
        return (view[~real], row[~real], column[~real]), median[~real], depth[~real]

    def _in_next_views(self, data: np.ndarray, views: np.ndarray, spots: Index) -> np.ndarray:
        """(2, spots): the deepest pit that each may have moved to, in the views on either side."""
        view, row, column = spots
        if len(views) < 3:
            return np.zeros((2, len(view)))
        angles = self.angles[views]
        order = np.argsort(angles, kind="stable")
        move = np.median(np.diff(angles[order])) * data.shape[2] / 2
        reach = int(min(np.ceil(move), _FURTHEST_MOVE))
        columns = _mirrored(column[:, None] + np.arange(-reach, reach + 1), data.shape[2])
        place, echoes = np.argsort(order)[view], []
        for side in (-1, 1):
            near = order[_mirrored(place + side, len(order))][:, None], row[:, None], columns
            echoes.append(np.fmax.reduce(_median_around(data, *near) - data[near], axis=1))
        return np.array(echoes)

    def apply(self, slab: Slab) -> Slab:
        spots, median, _ = self._spots(slab.data, slab.views)
        if not len(median):
            return slab
        data = slab.data.copy()
        data[spots] = np.nan
        orders = np.argsort(self.angles[slab.views], kind="stable"), *map(np.arange, data.shape[1:])
        # An edge of the object spoils the guess across it, and the median picks another.
        guesses = [_between(data, spots, axis, order) for axis, order in enumerate(orders)]
        guesses[2] = np.where(np.isnan(guesses[2]), median, guesses[2])
        data[spots] = median_of_known(np.array(guesses), 0)
        return replace(slab, data=data)

    def describe(self) -> str:
        return f"zingers: replaced in about {self.share:.3%} of the rays (see --no-remove-zingers)"

    def record(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "angles"}

    @classmethod
    def from_record(cls, record: dict[str, Any], source: Source) -> Self:
        return cls(source.angles, **record)


def _mirrored(index: np.ndarray, count: int) -> np.ndarray:
    return np.clip(count - 1 - np.abs(count - 1 - np.abs(index)), 0, count - 1)


def _clearest(sample: np.ndarray) -> float:
    width = 2 * _REACH + 1
    runs = sample[..., : sample.shape[2] // width * width].reshape(-1, width)
    return float(np.nanquantile(median_of_known(runs, 1), 0.01))


def _between(data: np.ndarray, spots: Index, axis: int, order: np.ndarray) -> np.ndarray:
    """On the line between the nearest good rays along an axis, whose indices are in `order`."""
    places, ends, away = np.argsort(order)[spots[axis]], [], []
    for side in (-1, 1):
        index = [each[:, None] for each in spots]
        steps = side * np.arange(1, _ROWS_AWAY + 1)
        index[axis] = order[_mirrored(places[:, None] + steps, len(order))]
        near = data[tuple(index)]
        away.append(np.argmax(~np.isnan(near), axis=1) + 1)
        ends.append(near[np.arange(len(near)), away[-1] - 1])
    return np.asarray((ends[0] * away[1] + ends[1] * away[0]) / (away[0] + away[1]))


def _median_around(
    data: np.ndarray, view: np.ndarray, row: np.ndarray, column: np.ndarray
) -> np.ndarray:
    middle = np.clip(column, _REACH, data.shape[2] - 1 - _REACH)
    columns = middle[..., None] + np.arange(-_REACH, _REACH + 1)
    return median_of_known(data[view[..., None], row[..., None], columns], -1)


def _in_next_rows(data: np.ndarray, spots: Index) -> np.ndarray:
    """(2, spots): the depth above and below each, or NaN off the detector."""
    view, row, column = spots
    echoes = []
    for other in (row - _ROWS_AWAY, row + _ROWS_AWAY):
        near = view, np.clip(other, 0, data.shape[1] - 1), column
        echoes.append(np.where(near[1] == other, _median_around(data, *near) - data[near], np.nan))
    return np.array(echoes)
