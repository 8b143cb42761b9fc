"""The one measure of how far a sample is from being any object's.

Each view is held out and predicted from the others, at the lowest frequencies of the detector.
That holds the data to the moment conditions, to their opposite rays, and to the speed at which
parts of an object can cross the detector. No image is made, and it takes milliseconds.
"""

from dataclasses import dataclass, replace

import numpy as np

from fastkr.prep.alignment.opposites import has_opposites, rough_center
from fastkr.prep.alignment.view_model import ViewModel, Window
from fastkr.prep.judging.sample import Sample, Views
from fastkr.prep.limits import SIGMAS

# benchmarks/prep/corpus.py judges these constants.
_FREQUENCIES = 10
_EXTENTS = (1.5, 3.0, 7.0)  # the radii, in fields, that are tried for an object that is cut off
_PREDICTABLE = 0.3  # a view counts as far as the others should explain all but this share of it
_STEADINESS = 0.003  # of the data's power: a smaller change between views may be the instrument's
_FAINT = 0.01  # of the contrast: a fainter shadow passes for air
SUSPECT = 0.04  # a misfit that is worth explaining
_FAILED = 0.15  # and one that is worth a warning, even if nothing explains it
CURE = 2  # what an explanation takes away must be this many times what it leaves


@dataclass(frozen=True)
class Verdict:
    """Errors are root mean squares, as shares of how much the views vary."""

    misfit: float = 0.0  # what is left unexplained beyond the noise, and beyond doubt
    expected: float = 0.0  # what noise and the gaps between views would leave
    excess: float = 0.0  # the square of what is left, less that of `expected`
    error: float = np.inf  # all that is left, even where no prediction was hoped for
    seam: float = 0.0  # the squared errors of the first and last views, over the usual ones
    center: float = np.nan  # the scan's column that the axis was put at
    whole: bool = False  # whether the object stays on the detector

    @property
    def is_suspect(self) -> bool:
        return self.misfit > max(SUSPECT, self.expected / CURE)

    @property
    def fails(self) -> bool:
        return self.misfit > max(_FAILED, self.expected)

    def beats(self, other: "Verdict") -> bool:
        """Whether it is plainly the better. What predicts nothing has no excess, but much error."""
        least = max(SUSPECT, min(self.expected, self.error) / SIGMAS)
        return self.expected > 0 and self._gain(other) > least**2

    def cures(self, other: "Verdict") -> bool:
        least = max(min(self.expected, self.error) / CURE, (CURE + self.fails) * self.misfit)
        return self.beats(other) and self._gain(other) > least**2

    def _gain(self, other: "Verdict") -> float:
        excess = other.excess if other.expected else np.inf
        return min(excess - self.excess, other.error**2 - self.error**2)


def judged(sample: Sample, center: float | None = None, static: bool = False) -> Verdict:
    """With the axis at the scan's column `center`, or else where it fits best.

    With `static`, whatever is the same in every view is allowed, such as an uneven beam.
    """
    return Judge(sample, center, static).verdict


class Judge:
    """A model of the views that suits one sample. Corrections of it are held to the same."""

    def __init__(
        self,
        sample: Sample,
        center: float | None = None,
        static: bool = False,
        levels: bool = False,
        cut_off: bool = False,
    ) -> None:
        """With `levels` only the views' mean levels are judged, which otherwise do not count.

        With `cut_off` the object is taken to leave the detector, whatever its ends look like.
        """
        self.verdict, self._views = Verdict(), sample.parallel_views()
        if (views := self._views) is None:
            return
        self._static, self._levels = static, levels
        self._scale = float(np.ptp(views.data))
        self._noise = views.noise() / self._scale**2
        self._air = np.isin(range(len(self._noise)), [0, len(self._noise) - 1]).astype(np.float32)
        data = self._scaled(views.data)
        # A plate's flat shadow passes for air in some views, which then lose their mass.
        mass = views.data.mean(axis=(1, 2)) - views.data[..., [0, -1]].mean(axis=(1, 2))
        blur = np.sqrt(self._noise[[0, -1]].mean() / data.shape[1]) * self._scale
        steady = static or mass.std() < abs(mass.mean()) / SIGMAS + blur
        lit = None if levels or cut_off or not steady else _shadow(data, self._noise)
        self._whole = lit is not None
        if lit is not None:
            self._air = (1 / (self._noise + _FAINT**4)).astype(np.float32)
            self._air[lit[0] : lit[1] + 1] = 0
            data = self._scaled(views.data)
        if center is None:
            axis = self._start(data, views.angles)
        else:
            axis = sample.column_here(center) - views.first
        self._choose(views, self._windows(axis, lit, data.shape[2]))
        if center is None and (self._whole or has_opposites(views.angles)):
            moved = self._centred(views)
            if abs(moved - axis) > 1:
                self._choose(views, self._windows(moved, lit, data.shape[2]))
                moved = self._centred(views)
            axis = moved
        center = sample.column_in_scan(axis + views.first)
        self.verdict = replace(self._verdict(views), center=center, whole=self._whole)

    def error_of(self, sample: Sample) -> float:
        """All that is left of a corrected sample, in the unit of the verdict's `error`."""
        if self._views is None or (views := sample.parallel_views()) is None:
            return np.inf
        if not np.array_equal(views.views, self._views.views):
            return np.inf
        return self._verdict(views).error

    def _scaled(self, data: np.ndarray) -> np.ndarray:
        if self._static:
            data = data - data.mean(axis=0)
        air = data.mean(axis=1) @ (self._air / self._air.sum())
        level = data.mean() if self._levels else air[:, None, None]
        return np.asarray((data - level) / np.float32(self._scale))

    def _start(self, data: np.ndarray, angles: np.ndarray) -> float:
        profiles, last = data.mean(axis=1, dtype=float), data.shape[2] - 1
        mass = profiles.sum(axis=1)
        if not self._whole or mass.std() * SIGMAS >= abs(mass.mean()):
            return rough_center(data, angles)
        paths = np.stack([angles**0, np.cos(angles), np.sin(angles)], axis=1) * mass[:, None]
        axis = np.linalg.lstsq(paths, profiles @ np.arange(last + 1))[0][0]
        return float(axis) if 0 < axis < last else last / 2

    def _windows(self, axis: float, lit: tuple[int, int] | None, width: int) -> list[list[Window]]:
        """The rivals, each of which looks through one window or two."""
        if lit is not None:
            return [[Window(axis, max(axis - lit[0], lit[1] - axis) + 2, True)]]
        reach = max(min(axis, width - 1 - axis), 4)
        windows = [Window(axis, reach, False, e * (width - 1 - reach) / reach) for e in _EXTENTS]
        return [[own, *filter(None, [own.beside(width)])] for own in windows]

    def _model(self, views: Views, window: Window) -> ViewModel:
        band = range(0 if self._levels else _FREQUENCIES)
        return ViewModel(views.angles, window, views.data.shape[2], band)

    def _choose(self, views: Views, rivals: list[list[Window]]) -> None:
        """Take the likeliest, of rivals that ascend in size."""
        data, least = self._scaled(views.data), np.inf
        for windows in rivals:
            models, precisions, scales, cost = [self._model(views, w) for w in windows], [], [], 0.0
            for model in models:
                channels = model.channels(data)
                doubt = np.mean(model.channels(views.doubt / self._scale) ** 2, axis=(1, 2))
                noise = model.noises(self._noise) + doubt
                precisions.append(own := model.precisions(channels, noise, float(self._static)))
                scales.append(model.variation(channels) + _STEADINESS * model.power(channels))
                if len(rivals) > 1:
                    cost += np.sum(channels * (own @ channels)) / data.shape[1]
                    cost -= np.linalg.slogdet(own)[1].sum()
            if cost >= least:
                break
            least, self._models, self._precisions = cost, models, np.concatenate(precisions)
            # Backprojection weighs each frequency by its size.
            self._weights = np.concatenate([np.tile(m.frequencies, 2) for m in models])[:, None]
            self._variation = np.concatenate(scales)[:, None] + 1e-12

    def _centred(self, views: Views) -> float:
        """Move the window about the axis to where the views agree best, by Gauss–Newton steps."""
        data, model = self._scaled(views.data), self._models[0]
        slopes, own = np.gradient(data, axis=2), self._precisions[: 2 * len(model.frequencies)]
        for _ in range(SIGMAS):
            weighted = own @ (slope := model.channels(slopes))
            step = -np.sum(weighted * model.channels(data))
            step = np.clip(step / (np.sum(weighted * slope) + 1), -2, 2)
            center = float(np.clip(model.window.center + step, 0, data.shape[2] - 1))
            self._models[0] = model = self._model(views, replace(model.window, center=center))
            if abs(step) < _FAINT:
                break
        return model.window.center

    def _verdict(self, views: Views) -> Verdict:
        data = self._scaled(views.data)
        channels = np.concatenate([model.channels(data) for model in self._models])
        expected = 1 / np.einsum("cvv->cv", self._precisions)
        errors = np.mean((self._precisions @ channels) ** 2, axis=2) * expected**2
        error = np.sum(self._weights * errors.mean(axis=1, keepdims=True))
        error = float(np.sqrt(error / np.sum(self._weights * self._variation)))
        weights = self._weights * np.clip(1 - expected / (_PREDICTABLE * self._variation), 0, 1)
        if np.count_nonzero(weights) < min(SIGMAS, len(weights) // 2) * len(data):
            return Verdict(error=error)  # too few or too noisy to tell
        weights /= np.sum(weights * self._variation)
        chance = SIGMAS * np.linalg.norm(weights * expected) * np.sqrt(2 / data.shape[1])
        excess, usual = float(np.sum(weights * (errors - expected))), np.sum(weights * expected)
        by_view = np.mean(errors / expected, axis=0)[np.argsort(views.angles, kind="stable")]
        seam = float(by_view[[0, -1]].mean() / (np.median(by_view) + 1e-30))
        return Verdict(
            max(excess - float(chance), 0) ** 0.5, float(usual) ** 0.5, excess, error, seam
        )


def _shadow(shadows: np.ndarray, noise: np.ndarray) -> tuple[int, int] | None:
    """The first and last column that the object ever reaches, if air lies beyond both.

    The `shadows` are the data less the level of their ends, and `noise` is each column's variance.
    """
    views, rows, _ = shadows.shape
    floor = (noise + noise[[0, -1]].mean() / rows) * (1 + SIGMAS * np.sqrt(2 / views)) + _FAINT**2
    lit = np.flatnonzero((np.mean(shadows**2, axis=0) > floor).any(axis=0))
    if not len(lit) or lit[0] < 2 or lit[-1] > shadows.shape[2] - 3:
        return None
    return int(lit[0]), int(lit[-1])
