"""Zingers: spots where a stray gamma ray struck the camera in one view."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import flag
from fastkr.backends.rays import find_pits
from fastkr.options import Option, Values
from fastkr.prep.detector.spots import REACH, Index, between, mirrored, pits_at
from fastkr.prep.judging.judge import Judge, judged
from fastkr.prep.judging.sampling import sample_of
from fastkr.prep.limits import CERTAIN_SIGMAS, FAINT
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
_LOOKED_AT = 0.7  # of a spot's least depth, under the rays two columns away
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
    sign: int = (
        1  # or −1 for peaks, in a signal that grows with the light; all else is then negated
    )

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        if (asked := values["remove_zingers"]) is False:
            return None
        data, kind = source.sample(), source.preparation.summary()["values"]
        # Line integrals that come ready may be of absorption or of emission.
        signs = {"emission": [-1], "attenuation": [1, -1]}.get(kind, [1])
        steps = [step for sign in signs if (step := cls.of(data, source.angles, False, sign))]
        if asked and not steps:
            return cls.of(data, source.angles, True, signs[0])
        if asked or not steps:
            return max(steps, key=lambda step: step.share, default=None)
        # The sample has no neighbouring rows, which may yet show the spots to be the object's.
        step = max(steps, key=lambda step: step.share)
        mended = source.trying(step).sample()
        if np.mean(np.abs(mended - data) > 0) < step.share / 3:
            return None
        judge = Judge(sample := sample_of(source, values))
        if step.sign > 0:  # nothing is clearer than air
            return step if judge.error_of(sample.like(mended)) <= judge.verdict.error else None
        # A dense particle is a peak too, and where views have moved it is not in the next.
        after = judged(sample.like(mended))
        helps = judge.error_of(sample.like(mended)) < 0.9 * judge.verdict.error
        return step if helps and after.expected and not after.is_suspect else None

    @classmethod
    def of(cls, sample: np.ndarray, angles: np.ndarray, force: bool, sign: int = 1) -> Self | None:
        sample = np.ascontiguousarray(sign * sample[:, :: -(-sample.size // _RAYS_LOOKED_AT)])
        if (step := cls._for_noise_of(sample, angles, sign)) is None:
            return None
        views = np.arange(len(sample))
        spots, _, depths = step._spots(sample, views, use_rows=False)
        if not force:
            power, noise = np.sum(depths**2), np.mean(np.square(step.depths)) / CERTAIN_SIGMAS**2
            span = _PLAIN_DEPTH * (step.levels[-1] - step.levels[0])
            plain = depths > max(span, 2 * min(step.depths))
            if plain.sum() < _LEAST_SPOTS or power < _LEAST_POWER * noise * sample.size:
                return None
            brightest = np.sum(plain & (step._is_under_air(sample[spots])))
            if brightest < max(_LEAST_SPOTS, _LEAST_BRIGHTEST * plain.sum()):
                return None
            levels = [-level for level in step.levels[::-1]]
            negated = cls(angles, levels, step.depths[::-1], -np.inf)
            dark = negated._spots(-sample, views, use_rows=False)[2]
            if power < _BRIGHT_OVER_DARK * np.sum(dark**2):
                return None
        return replace(step, share=len(depths) / sample.size)

    @classmethod
    def _for_noise_of(cls, sample: np.ndarray, angles: np.ndarray, sign: int) -> Self | None:
        """None if the data are too few to tell."""
        some = sample[:: max(1, sample.size // 100_000)]
        before, own, after = some[..., :-4], some[..., 2:-2], some[..., 4:]
        level, bend = np.maximum(before, after).ravel(), (before + after - 2 * own).ravel()
        # The object's own curves add to either measure of the noise, so the smaller is taken.
        bends = np.stack(
            [bend / np.sqrt(6), _SHARED_NOISE * np.diff(some, 4).ravel() / np.sqrt(70)]
        )
        known = np.flatnonzero(~np.isnan(bends[1]))
        if len(known) < 20 * _NOISE_LEVELS or len(sample) < 3 or sample.shape[2] <= 4 * REACH:
            return None
        # Even steps of level, since the few darkest rays are by far the noisiest.
        level, bends = level[known], bends[:, known]
        low, high = np.quantile(level, [0.02, 0.999])
        if not high > low:
            return None
        bins = np.clip((level - low) * (_NOISE_LEVELS / (high - low)), 0, _NOISE_LEVELS - 1)
        groups = [own for k in range(_NOISE_LEVELS) if (own := bins.astype(int) == k).any()]
        noise = np.array([min(map(robust_deviation, bends[:, group])) for group in groups])
        noise = np.minimum.accumulate(noise[::-sign])[::-sign]  # the middle levels are mostly edges
        depths = np.maximum(CERTAIN_SIGMAS * noise, FAINT * (high - low))
        levels = [float(level[group].mean()) for group in groups]
        return cls(angles, levels, depths.tolist(), _clearest(some), sign=sign)

    def _is_under_air(self, values: np.ndarray) -> np.ndarray:
        return values < self.clearest - self.depths[0]

    def _spots(
        self, data: np.ndarray, views: np.ndarray, use_rows: bool = True, rows: slice = slice(None)
    ) -> tuple[Index, np.ndarray, np.ndarray]:
        """Where they are, the median around each, and their depths under it."""
        # One cheap pass leaves few rays to look at closely.
        found = find_pits(data[:, rows], self.levels, [_LOOKED_AT * each for each in self.depths])
        view, row, column = np.unravel_index(found, data[:, rows].shape)
        found = np.ravel_multi_index((view, row + (rows.start or 0), column), data.shape)
        # A spot hides another from that pass.
        beside = mirrored(column[:, None] + [-2, 0, 2], data.shape[2])
        found = np.sort((found - column)[:, None] + beside, axis=None)
        found = found[np.diff(found, prepend=-1) > 0]  # far quicker than `np.unique`'s hashing
        view, row, column = np.unravel_index(found, data.shape)

        median, depth = pits_at(data, (view, row, column))
        keep = depth > np.interp(median, self.levels, self.depths)
        view, row, column, median, depth = (x[keep] for x in (view, row, column, median, depth))

        spots = view, row, column
        echo = np.where(self._is_under_air(data[spots]), _ECHO_UNDER_AIR, _ECHO) * depth
        real, lone = np.zeros((2, len(view)), bool)
        if use_rows:
            across = _in_next_rows(data, spots)
            sides = np.sum(across > echo, axis=0)
            # At the detector's top and bottom, a view stands in for the row that is not there.
            real, lone = sides == 2, (sides == 1) & np.isnan(across).any(axis=0)
        before = self._in_next_view(data, views, spots, -1) > echo
        open_ = np.flatnonzero(before | lone)
        after = self._in_next_view(data, views, (view[open_], row[open_], column[open_]), 1)
        real[open_] |= (after > echo[open_]) | (before & lone)[open_]
        return (view[~real], row[~real], column[~real]), median[~real], depth[~real]

    def _in_next_view(
        self, data: np.ndarray, views: np.ndarray, spots: Index, side: int
    ) -> np.ndarray:
        """The deepest pit that each may have moved to, in the view on one side."""
        view, row, column = spots
        if len(views) < 3 or not len(view):
            return np.zeros(len(view))
        angles = self.angles[views]
        order = np.argsort(angles, kind="stable")
        move = np.median(np.diff(angles[order])) * data.shape[2] / 2
        reach = int(min(np.ceil(move), _FURTHEST_MOVE))
        near = order[mirrored(np.argsort(order)[view] + side, len(order))]
        return pits_at(data, (near, row, column), reach)[1]

    def apply(self, slab: Slab) -> Slab:
        return self.rows_of(slab, slab.rows)

    def rows_of(self, slab: Slab, rows: range) -> Slab:
        data, own = np.multiply(slab.data, self.sign, order="C"), slab.places_of(rows)
        near = slice(max(own.start - _ROWS_AWAY, 0), own.stop + _ROWS_AWAY)
        spots, median, _ = self._spots(data, slab.views, rows=near)
        data[spots] = np.nan
        wanted = (spots[1] >= own.start) & (spots[1] < own.stop)
        spots, median = (spots[0][wanted], spots[1][wanted], spots[2][wanted]), median[wanted]
        orders = np.argsort(self.angles[slab.views], kind="stable"), *map(np.arange, data.shape[1:])
        # An edge of the object spoils the guess across it, and the median picks another.
        guesses = [between(data, spots, axis, own, _ROWS_AWAY) for axis, own in enumerate(orders)]
        guesses[2] = np.where(np.isnan(guesses[2]), median, guesses[2])
        data[spots] = median_of_known(np.array(guesses), 0)
        return replace(slab.cropped(rows), data=data[:, own] if self.sign > 0 else -data[:, own])

    def describe(self) -> str:
        return f"zingers: replaced in about {self.share:.3%} of the rays (see --no-remove-zingers)"

    def record(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "angles"}

    @classmethod
    def from_record(cls, record: dict[str, Any], source: Source) -> Self:
        return cls(source.angles, **record)


def _clearest(sample: np.ndarray) -> float:
    width = 2 * REACH + 1
    runs = sample[..., : sample.shape[2] // width * width].reshape(-1, width)
    return float(np.nanquantile(median_of_known(runs, 1), 0.01))


def _in_next_rows(data: np.ndarray, spots: Index) -> np.ndarray:
    """(2, spots): the depth above and below each, or NaN off the detector."""
    view, row, column = spots
    echoes = []
    for other in (row - _ROWS_AWAY, row + _ROWS_AWAY):
        near = view, np.clip(other, 0, data.shape[1] - 1), column
        echoes.append(np.where(near[1] == other, pits_at(data, near)[1], np.nan))
    return np.array(echoes)
