"""What may be wrong with a scan that fits no object. Each guess is tried, and judged."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from fastkr.geometry.fan import FanBeam
from fastkr.geometry.line_integrals import LineIntegrals
from fastkr.prep.alignment.motion import LEAST_ROWS, Fit, drift_rate, sinusoids
from fastkr.prep.alignment.resampling import shifted_across
from fastkr.prep.alignment.thumbnails import Thumbnails
from fastkr.prep.judging.judge import CURE, Verdict, judged
from fastkr.prep.judging.sample import Sample
from fastkr.prep.pipeline.stacks import mean_of_known

_SPANS = (180, 220, 270, 315, 360, 405, 450, 540, 720)  # degrees, to search from
_SHIFT_STAGES = ((4, 2), (10, 3))  # a short run of `--align`
_LEAST_DRIFT = 2.0  # columns


class Explanation(NamedTuple):
    verdict: Verdict  # on the data as it would have them
    words: str


@dataclass(frozen=True)
class Case:
    scan: LineIntegrals
    sample: Sample
    listed: Verdict  # on the sample as it is
    aligned: bool  # whether the views' shifts have been undone

    def explained(self) -> Explanation | None:
        """The first cure, from the fewest free parameters to the most, unless another cures it."""
        listed, best = self.listed, None
        kinds: list[Callable[[], Iterator[Explanation]]] = [self._sorted]
        if listed.is_suspect:
            kinds += [self._orders, self._beams]
        if listed.is_suspect or listed.seam > CURE:
            kinds += [self._spans]
        if listed.is_suspect:
            kinds += [self._fading, self._uneven_beam, self._shifts, self._half_turns]
        for kind in kinds:
            for found in kind():
                if found.verdict.cures(best.verdict if best else listed):
                    best = found
                    if not found.verdict.is_suspect:
                        return best
        return best or self._drift()

    def _tried(self, angles: np.ndarray) -> Verdict:
        return judged(self.sample.with_angles(angles))

    def _in_order(self, angles: np.ndarray, order: str) -> Explanation:
        return Explanation(
            self._tried(angles),
            f"they fit if the stack is {order}, and the list is not: "
            "give --angles in the stack's order",
        )

    def _sorted(self) -> Iterator[Explanation]:
        """Dealt to the two sides in turn, a sorted stack may be too jumbled to judge at all."""
        if np.ptp(np.sign(np.diff(self.sample.angles))) == 2:
            yield self._in_order(np.sort(self.sample.angles), "sorted by angle")

    def _orders(self) -> Iterator[Explanation]:
        ascending = np.sort(angles := self.sample.angles)
        middle, step = ascending[len(angles) // 2], np.ptp(angles) / (len(angles) - 1)
        for start in (middle - step / 4, middle + step / 4):
            outwards = ascending[np.argsort(np.abs(ascending - start))]
            yield self._in_order(outwards, "in dose-symmetric order")
        for count in (2, 3, 4):
            dealt = np.concatenate([angles[first::count] for first in range(count)])
            yield self._in_order(dealt, f"{count} interlaced sweeps")

    def _beams(self) -> Iterator[Explanation]:
        sample = self.sample
        if sample.fan is not None:
            yield Explanation(
                self._tried(-sample.angles),
                "they fit if the table turned in the other direction: negate the angles, as in "
                "--angle-range 0 -360",
            )
        elif np.ptp(sample.angles) > 1.5 * np.pi:
            columns = self.scan.shape[2]
            center = float(np.clip(self.listed.center, 0, columns - 1))
            for widths in (1.5, 3, 6):
                far = {"source_to_axis": widths * columns, "source_to_detector": 1.001}
                far["source_to_detector"] *= far["source_to_axis"]
                fan = FanBeam(sample.angles, columns, center=center, **far)  # type: ignore[arg-type]
                ways = [judged(replace(sample, fan=fan, angles=s * sample.angles)) for s in (1, -1)]
                worse, better = sorted(ways, key=lambda way: -way.error)
                # It must not win by smoothing the views, nor by letting the object leave the field.
                if better.cures(worse) and better.whole >= self.listed.whole:
                    yield Explanation(
                        better,
                        "they fit a beam that diverges: give --source-to-axis and "
                        "--source-to-detector",
                    )

    def _spans(self) -> Iterator[Explanation]:
        from scipy.optimize import minimize_scalar  # slow to import, and seldom needed

        angles = self.sample.angles
        listed = float(np.degrees(np.ptp(angles)) * len(angles) / (len(angles) - 1))

        @cache
        def tried(span: float) -> Verdict:
            return self._tried(angles * span / listed)

        spans = [listed * share for share in (0.96, 1.04, 2)]
        if self.listed.is_suspect:
            spans += [0.9 * listed, 1.1 * listed, *_SPANS]
        for side in (1,) if self._closes() else (1, -1):
            own = [span for span in spans if side * (span - listed) > 1]
            start = min(own, key=lambda span: tried(span).error)
            if tried(start).error > 0.97 * self.listed.error:
                continue
            low, high = sorted([listed, start * (1 + side / 8)])
            span = minimize_scalar(
                lambda span: min(tried(span).error, 1e9),
                bounds=(max(low, start * 7 / 8), min(high, start * 9 / 8)),
                options={"xatol": 0.5},
            ).x
            span = min(span, start, key=lambda own: tried(own).error)
            usual, span = min(_SPANS, key=lambda own: abs(own - span)), round(span)
            if abs(usual - span) < 0.02 * span and not tried(span).cures(tried(usual)):
                span = usual
            # A shorter arc has fewer opposite rays to disagree, so the list gets the same freedom.
            if side > 0 or tried(span).cures(self._in_arcs(span / listed)):
                yield Explanation(
                    tried(span),
                    f"they fit if the views span about {span}°, and not {listed:.0f}°: "
                    "check the range of the angles, or give --angle-range",
                )

    def _closes(self) -> bool:
        """Whether the last view leads back into the first, as only after whole turns."""
        views = self.sample.measured_views()
        data = self.sample.data[views[np.argsort(self.sample.angles[views], kind="stable")]]
        steps = mean_of_known((data - np.roll(data, 1, axis=0)) ** 2, (1, 2))
        return bool(steps[0] < CURE * np.median(steps))

    def _in_arcs(self, share: float) -> Verdict:
        """The worst of the arcs that each hold this share of the views, and are judged apart."""
        order = np.argsort(self.sample.angles, kind="stable")
        count = round(share * len(order))
        starts = np.linspace(0, len(order) - count, int(np.ceil(1 / share - 0.1))).astype(int)
        arcs = (self.sample.of_views(np.sort(order[first : first + count])) for first in starts)
        return max(map(judged, arcs), key=lambda verdict: verdict.excess)

    def _half_turns(self) -> Iterator[Explanation]:
        if (count := half_turns(self.sample.angles)) > 1:
            yield Explanation(
                self._in_arcs(1 / count),
                f"each of the {count} half turns fits one, but they differ, as they would if the "
                "object changed or its signal depends on the side that it is seen from",
            )

    def _fading(self) -> Iterator[Explanation]:
        if not self.listed.whole:
            return
        views = self.sample.measured_views()
        data = self.sample.data[views]
        data = data - np.nanmedian(data[..., [0, 1, -2, -1]])
        trend = np.polynomial.Polynomial.fit(views, np.nanmean(data, axis=(1, 2)), 2)(views)
        if (trend * trend[0] > 0).all():
            steady = data * (trend[0] / trend).astype(np.float32)[:, None, None]
            yield Explanation(
                judged(self.sample.of_views(views).with_data(steady)),
                f"they fit if the signal has {'faded' if trend[-1] / trend[0] < 1 else 'grown'} "
                f"by {abs(trend[-1] / trend[0] - 1):.0%} from the first view to the last",
            )

    def _uneven_beam(self) -> Iterator[Explanation]:
        # Over less than a full turn, much that is wrong passes for a fixed pattern.
        if half_turns(self.sample.angles) > 1:
            yield Explanation(
                judged(self.sample, static=True),
                "they fit but for a pattern that is the same in every view, as an uneven beam or "
                "a poor flat leaves",
            )

    def _thumbnails(self) -> Thumbnails | None:
        views = self.sample.parallel_views()
        if self.aligned or self.sample.fan is not None or views is None:
            return None
        return Thumbnails.of(views.data, views.views, self.sample.angles, 1, self.sample.width)

    def _shifts(self) -> Iterator[Explanation]:
        if (small := self._thumbnails()) is None:
            return
        motion = Fit(small, 0.0, along=False).run(_SHIFT_STAGES)
        paths = sinusoids(small.angles)
        shifts = motion.columns - paths @ np.linalg.lstsq(paths, motion.columns)[0]
        size = shifts.std() * small.width
        yield Explanation(
            judged(Sample.of(motion.undone(small), small.angles)),
            f"the views are shifted by about {size:.1f} columns: give --align",
        )
        if self.scan.shape[1] >= LEAST_ROWS:
            small = Thumbnails.read(self.scan, self.sample.angles, small.views, 64, 128)
            motion = Fit(small, 0.0).run(_SHIFT_STAGES)
            cut = min(int(np.ceil(np.abs(motion.rows).max())), small.data.shape[1] // 4)
            before, after = (
                judged(Sample.of(data[:, cut : -cut or None], small.angles))
                for data in (small.data, motion.undone(small))
            )
            if after.cures(before):
                yield Explanation(after, "the views have moved: give --align")

    def _drift(self) -> Explanation | None:
        """Most of a steady drift looks like an object that sits elsewhere. The rest is slight."""
        small = self._thumbnails() if self.listed.whole else None
        if small is None or small.centroids is None or small.shadows is None:
            return None
        centroids, radius = small.centroids
        rate, explained, rest = drift_rate(centroids, sinusoids(small.angles), small.views)
        drift = abs(rate) * np.ptp(small.views) * small.width
        # What changes the mass, such as hardening, moves the centroid by up to half its radius.
        mass = small.shadows.sum(axis=(1, 2))
        doubt = len(mass) * (radius / 2 * mass.std() / mass.mean()) ** 2
        if drift < _LEAST_DRIFT or explained < max(CURE**2 * rest, doubt):
            return None
        steady = shifted_across(small.data, rate * (small.views - small.views.mean())[:, None])
        after = judged(Sample.of(steady, small.angles))
        if after.fails or after.error >= self.listed.error:
            return None
        return Explanation(after, f"the views drift by about {drift:.0f} columns: give --align")


def half_turns(angles: np.ndarray) -> int:
    """How many the views go through in small steps."""
    steps = np.abs(np.diff(np.sort(angles)))
    if not len(steps) or np.median(steps) > np.pi / 4:
        return 1
    return int((np.ptp(angles) + np.median(steps)) / np.pi + 0.05)
