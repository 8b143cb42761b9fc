"""Views at any angles, carried onto an even circle by interpolation in the angle.

Each direction of the circle is the best linear prediction from the nearest views (kriging), for a
sinogram that is smooth over a few steps and a little noisy. Views that nearly coincide are then
averaged, where a spline through them would amplify their noise.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import split
from fastkr.geometry.circle import ROUNDING, circular_gaps
from fastkr.transforms.lanes import smooth_length

# These three were fitted to golden, jittered and random scans of 60 and 200 views at 193 columns.
_CORRELATION_STEPS = 1.2
_NUGGET = 0.02  # the noise's variance over the signal's
_NEIGHBOURS = 6  # for each view that a direction has on average
_MOST_NEIGHBOURS = 64
WIDEST_BRIDGE = 3.5  # steps: across a wider gap the circle stays empty
_ON_THE_CIRCLE = 0.01  # steps: views this near a direction are simply averaged
_SAME_VIEW = 0.3  # of the typical gap: views this near each other count once for the circle's size
# Views are nearly even if this share of their steps is this near the usual one.
_LEAST_USUAL_STEPS, _MOST_STEP_SCATTER = 0.8, 0.35
_COUNT_SLACK = 0.03  # jittered repeats may be miscounted by this share
_CIRCLE_SURPLUS = 1.25  # directions for each uneven view: more gain little, and cost in proportion
_PHASES_AT_ONCE = 2048
# A ray with under this share of the largest weight may hold any value, so it is not interpolated.
FAINTEST_WEIGHT = 1e-3


def _coherence(orders: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """|Σ exp(i · order · phase)| for consecutive orders. Each is a coarse one plus a fine one, so
    the sums are one matrix product, with far fewer exponentials."""
    fine = np.arange(math.isqrt(len(orders)) + 1)
    coarse = orders[:: len(fine)]
    sums = np.zeros((len(coarse), len(fine)), complex)
    for some in split(len(phases), _PHASES_AT_ONCE):
        sums += np.exp(1j * np.outer(coarse, phases[some])) @ np.exp(
            1j * np.outer(phases[some], fine)
        )
    return np.abs(sums.ravel()[: len(orders)])


def circle_size_for(angles: np.ndarray, turn: float, resolution: float) -> int:
    """The count of directions that suits these views. A smaller circle would lose their detail.

    Views count as repeats if, on the whole, they differ by less than the angle `resolution`.
    """
    gaps = circular_gaps(angles, turn)
    # The gap that a direction typically lies in, which neither repeats nor a wedge sway.
    ordered = np.sort(gaps)[: max(1, len(gaps) - 1)]
    if (typical := ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]) < ROUNDING:
        return 1
    repeat = gaps < _SAME_VIEW * typical
    steps = gaps[~repeat]
    step = np.median(steps)
    usual = np.abs(steps / step - 1) <= _MOST_STEP_SCATTER
    distinct = np.sum(gaps[repeat] ** 2) > resolution**2 * len(steps)
    if usual.mean() >= _LEAST_USUAL_STEPS and not distinct:
        # The views keep their own directions, and dropped ones are counted in.
        bridged = steps <= WIDEST_BRIDGE * step
        count = np.maximum(np.floor(steps[bridged] / step + _MOST_STEP_SCATTER), 1).sum()
        rough = count * turn / (turn - steps[~bridged].sum())
        sizes = np.arange(
            max(1, int(rough * (1 - _COUNT_SLACK))), int(rough * (1 + _COUNT_SLACK)) + 2
        )
        return int(sizes[_coherence(sizes, 2 * np.pi / turn * angles).argmax()])
    bridged = (gaps <= WIDEST_BRIDGE * typical) & (gaps > ROUNDING)
    return smooth_length(max(1, round(_CIRCLE_SURPLUS * turn / gaps[bridged].mean())))


def _correlation(steps: np.ndarray) -> np.ndarray:
    """Matérn's, of order 5/2."""
    x = np.sqrt(5) / _CORRELATION_STEPS * np.abs(steps)
    return (1 + x + x**2 / 3) * np.exp(-x)


def _kriging(offsets: np.ndarray) -> np.ndarray:
    """The shares of views at (places, neighbours) offsets, in steps. They sum to 1."""
    places, count = offsets.shape
    system = np.ones((places, count + 1, count + 1))
    system[:, :count, :count] = _correlation(offsets[:, :, None] - offsets[:, None])
    system[:, :count, :count] += _NUGGET * np.eye(count)
    system[:, count, count] = 0
    wanted = np.column_stack([_correlation(offsets), np.ones(places)])
    return np.linalg.solve(system, wanted[..., None])[:, :count, 0]


@dataclass(frozen=True, eq=False)
class Regridding:
    """The view at angles[j] is Σ shares[j, t] · view sources[j, t] // 2, reversed if odd."""

    given: np.ndarray  # the angles of the scan's views
    mirrored: bool  # whether a view also stands for its opposite
    step: float
    angles: np.ndarray
    sources: np.ndarray
    shares: np.ndarray

    @classmethod
    def onto(cls, directions: int, given: np.ndarray, mirrored: bool) -> "Regridding":
        step = (np.pi if mirrored else 2 * np.pi) / directions
        start = np.angle(np.exp(2j * np.pi * given / step).sum()) * step / (2 * np.pi)
        return cls._at(start + step * np.arange(directions), step, given, mirrored)

    @classmethod
    def _at(
        cls, circle: np.ndarray, step: float, given: np.ndarray, mirrored: bool
    ) -> "Regridding":
        """Those of the circle's angles that the views reach."""
        turn, views = np.pi if mirrored else 2 * np.pi, len(given)
        order = np.argsort(given % turn, kind="stable")
        ordered = given[order] % turn
        after = np.searchsorted(ordered, circle % turn)

        def nearest(count: int) -> tuple[np.ndarray, np.ndarray]:
            """The views on both sides of each direction, and how many steps away they are."""
            laps, index = np.divmod(after[:, None] + np.arange(count) - count // 2, views)
            return order[index], (ordered[index] + laps * turn - circle[:, None] % turn) / step

        beside = nearest(2)[1]
        gaps = circular_gaps(given, turn) / step
        # Views that miss the circle are at random, and leave wider gaps than dropped frames do.
        bridge = WIDEST_BRIDGE * max(
            1, 2 * np.subtract(*np.quantile(gaps[gaps >= min(_SAME_VIEW, gaps.max())], [0.9, 0.1]))
        )
        kept = (np.ptp(beside, axis=1) <= bridge) | (np.abs(beside).min(axis=1) <= 0.5)
        circle, after = circle[kept], after[kept]
        count = 2 * round(
            min(_NEIGHBOURS * max(1, views / max(len(circle), 1)), _MOST_NEIGHBOURS) / 2
        )
        index, offsets = nearest(count)
        exact = np.abs(offsets) <= _ON_THE_CIRCLE
        if exact.sum() >= views:  # every view is on the circle
            shares, empty = (
                exact / np.maximum(exact.sum(axis=1, keepdims=True), 1),
                ~exact.any(axis=1),
            )
            shares[empty] = _kriging(offsets[empty])
        else:
            shares = _kriging(offsets / max(1, np.median(np.ptp(beside[kept], axis=1))))
        largest = np.argsort(shares == 0, axis=1, kind="stable")[
            :, : np.count_nonzero(shares, axis=1).max(initial=1)
        ]
        flipped = mirrored & (np.cos(given[index] - circle[:, None] - offsets * step) < 0)
        sources, shares = (np.take_along_axis(a, largest, 1) for a in (2 * index + flipped, shares))
        return cls(given, mirrored, step, circle, sources, shares)

    @property
    def multiplicity(self) -> float:
        """The weight of a view on the circle, if each of the scan's has 1."""
        return len(self.given) / len(self.angles)

    @property
    def unevenness(self) -> float:
        """The mean square of the steps from a direction to the nearest view."""
        return float(np.mean(np.abs(self._offsets).min(axis=1) ** 2)) / self.step**2

    @property
    def _offsets(self) -> np.ndarray:
        views, flipped = np.divmod(self.sources, 2)
        offsets = self.given[views] + np.pi * flipped - self.angles[:, None]
        return np.asarray(offsets - 2 * np.pi * np.rint(offsets / (2 * np.pi)))

    def of_views(self, seen: np.ndarray) -> "Regridding":
        """From only these of the scan's views. It leaves out the directions that they miss."""
        part = self._at(self.angles, self.step, self.given[seen], self.mirrored)
        sources = 2 * np.flatnonzero(seen)[part.sources // 2] + part.sources % 2
        return replace(part, given=self.given, sources=sources)

    def _mix(self, loops: Loops, views: np.ndarray, shares: np.ndarray, out: np.ndarray) -> None:
        shares = np.ascontiguousarray(shares, loops.dtype)
        loops.run("mix_views", views, views.shape[1], self.sources, shares, *shares.shape, out)

    def apply(
        self, loops: Loops, data: np.ndarray, weights: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Finite (slices, views, mesh) data and their weights, on the circle."""
        shape = len(data), len(self.angles), data.shape[2]
        result = loops.empty(*shape)
        if weights is None:
            for views, out in zip(data, result, strict=True):
                self._mix(loops, views, self.shares, out)
            return result, None
        circle_weights, part, last_seen = (
            np.zeros(shape, loops.dtype),
            self,
            np.ones(data.shape[1], bool),
        )
        result[:] = 0
        for index, (views, own) in enumerate(zip(data, weights, strict=True)):
            if not (seen := own.any(axis=1)).any():
                continue
            if not np.array_equal(seen, last_seen):
                part, last_seen = self.of_views(seen), seen
            places = np.searchsorted(self.angles, part.angles)
            result[index, places], circle_weights[index, places] = part._weighted(loops, views, own)
        return result, circle_weights

    def _weighted(
        self, loops: Loops, views: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The data and their weights on the circle. Near a ray of little weight, the others are
        averaged, since interpolation would carry its value to them."""
        data, mixed, faint = (loops.empty(len(self.angles), views.shape[1]) for _ in range(3))
        closeness = self.shares**2 / np.sum(self.shares**2, axis=1, keepdims=True)
        self._mix(loops, views, self.shares, data)
        top = weights.max()
        self._mix(loops, top - weights, closeness, mixed)  # so that full weights stay exactly full
        np.maximum(top - mixed, 0, out=mixed)
        if (weak := weights < FAINTEST_WEIGHT * top).any():
            self._mix(loops, weak.astype(loops.dtype), closeness, faint)
            near = faint > 0
            self._mix(loops, views * weights, closeness, faint)
            total = np.empty_like(faint)
            self._mix(loops, weights, closeness, total)
            np.divide(faint, total, out=data, where=near & (total > 0))
            mixed[near] = np.minimum(total[near], top)
        return data, mixed

    def responses(self, harmonics: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For waves in the angle: the share of each that reaches the circle, its relative squared
        error there, and the variance with which white noise on the views appears in it."""
        waves = self.shares * np.exp(1j * harmonics[:, None, None] * self._offsets)
        errors = np.mean(np.abs(waves.sum(axis=2) - 1) ** 2, axis=1)
        gathered = np.zeros((len(self.given), len(harmonics)), complex)
        np.add.at(gathered, self.sources // 2, waves.transpose(1, 2, 0))
        return (
            waves.sum(axis=2).real.mean(axis=1),
            errors,
            np.sum(np.abs(gathered) ** 2, axis=0) / len(self.angles),
        )
