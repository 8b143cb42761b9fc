"""The shifts of the views and the tilt of the axis that make a scan most consistent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage

from fastkr.backends.runtime.threads import check_interrupt, parallel_map, split
from fastkr.prep.alignment.opposites import has_opposites
from fastkr.prep.alignment.registration import first_guess, has_vertical_detail
from fastkr.prep.alignment.resampling import moved
from fastkr.prep.alignment.thumbnails import Thumbnails
from fastkr.prep.alignment.view_model import ViewModel, Window

# A constant with no derivation is empirical: benchmarks/prep/geometry_faults.py judges them.
LEAST_ROWS = 8  # that show a tilt, or a shift along the axis
_MOST_VIEWS_TOGETHER, _VIEWS_IN_A_GROUP = 128, 64  # a model's cost is the cube of its views
_ROW_BLUR = 1.0  # rows: noise that is smooth does not favour shifts by half a row
_ROW_NOISE_GAIN = 0.53  # of that blur, on the deviation of white noise
_MOST_FITTED_ROWS = 64
_CONTRAST_COLUMNS, _LEAST_CONTRAST = 5, 0.4  # a row of air has a fifth of the noise's variance
_INDEPENDENT_ROWS = 4  # neighbouring rows share the model's errors, so they count as no more
_LEAST_PREDICTED = 0.5  # of a channel's variance in its best-predicted views, or it is left out
_BANDS = 8  # of rows, whose disagreement gives the tilt's standard error
_STEEPEST_TILT, _TILT_STEP = np.radians(30), np.radians(4)  # in all, and in one step
_SETTLED = 0.01  # pixels of a thumbnail
_LEAST_SPREAD = 0.1  # pixels of a thumbnail: the least that the shifts are expected to vary
_LEAST_CENTROID_ERROR = 0.02
# The half width and half thickness, in fields, that are tried for an object that is cut off.
_SHAPES = ((1, 1), (1.4, 1.4), (2, 2), (3, 3), (1.4, 0.5), (1.4, 0.2), (2.2, 0.5), (2.2, 0.2))
# Without the moments, slow shifts would follow the object's own details: hold them back more.
_CUT_OFF_STIFFNESS = 4

Stages = Sequence[tuple[int, int]]  # frequencies, and the most steps to take with them
THOROUGH: Stages = ((4, 3), (8, 3), (16, 4), (40, 6))


@dataclass(frozen=True)
class Motion:
    """In the thumbnails' pixels. Moving the object only adds a sinusoid to `columns`."""

    columns: np.ndarray  # of the axis in each view, at the middle row
    rows: np.ndarray  # by which each view lies too low
    tilt: float
    window: Window
    tilt_error: float = np.inf

    def undone(self, small: Thumbnails) -> np.ndarray:
        pivot = (small.data.shape[1] - 1) / 2, self.window.center
        across, aspect = self.columns - self.window.center, small.height / small.width
        return moved(small.data, across, self.rows, self.tilt, pivot, aspect)


def sinusoids(angles: np.ndarray) -> np.ndarray:
    """The paths of a point: the first moment's condition."""
    return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)


def drift_rate(columns: np.ndarray, paths: np.ndarray, time: np.ndarray) -> tuple[float, ...]:
    """The steady drift that best explains what `paths` cannot, and the squares that it explains
    and leaves."""
    left, ramp = (v - paths @ np.linalg.lstsq(paths, v)[0] for v in (columns, time - time.mean()))
    rate = left @ ramp / (ramp @ ramp + 1e-9)
    return rate, rate**2 * (ramp @ ramp), np.sum((left - rate * ramp) ** 2)


def _groups(angles: np.ndarray) -> list[np.ndarray]:
    """Sparse sets of views, which see slow motion, and runs of neighbours, which tie them."""
    if len(angles) <= _MOST_VIEWS_TOGETHER:
        return [np.arange(len(angles))]
    order = np.argsort(angles % np.pi, kind="stable")
    runs = [order[run] for run in split(len(order), _VIEWS_IN_A_GROUP)]
    return runs + [order[start :: len(runs)] for start in range(len(runs))]


class Fit:
    """Gauss–Newton steps on the views' likelihood, from low frequencies to high."""

    def __init__(
        self, small: Thumbnails, tilt: float | None, along: bool = True, shaky: bool = True
    ) -> None:
        """`tilt` is fitted if it is None. Unless `shaky`, the views start where they are."""
        tall = along and small.data.shape[1] >= LEAST_ROWS
        self._fits_tilt = tall and tilt is None
        self._fits_rows = tall and has_vertical_detail(small)
        columns, rows, window = first_guess(small, self._fits_rows and shaky, shaky)
        self.motion = Motion(columns, rows, tilt or 0.0, window)
        self._centroids = columns if window.whole else 0  # which know slow shifts best
        self._shows_axis = window.whole or has_opposites(small.angles)
        data = small.shadows if window.whole and small.shadows is not None else small.data
        self._noise = small.noise * (_ROW_NOISE_GAIN if tall else 1)
        if tall:
            data = ndimage.gaussian_filter1d(data, _ROW_BLUR, axis=1, mode="nearest")
        # Rows of air would add only noise, and with much leverage.
        contrast = (
            ndimage.uniform_filter1d(data, _CONTRAST_COLUMNS, axis=2).var(axis=2).mean(axis=0)
        )
        self._shown = contrast > min(_LEAST_CONTRAST * self._noise**2, contrast.max() / 2)
        self._small, self._tall, self._groups = small.with_data(data), tall, _groups(small.angles)

    def run(self, stages: Stages) -> Motion:
        for frequencies, steps in stages:
            if not self.motion.window.whole and steps > 1:
                self._choose_shape(frequencies)
            windows = self.motion.window, self.motion.window.beside(self._small.data.shape[2])
            models = [
                (group, self._model(group, window, frequencies))
                for group in self._groups
                for window in filter(None, windows)
            ]
            for _ in range(steps):
                check_interrupt()
                if self._step(models) < _SETTLED:
                    break
        return self.motion

    def _model(self, group: np.ndarray, window: Window, frequencies: int) -> ViewModel:
        return ViewModel(
            self._small.angles[group], window, self._small.data.shape[2], range(frequencies)
        )

    def _fitted_rows(self) -> np.ndarray:
        """Those that every view has measured, or else the middle half."""
        small, motion = self._small, self.motion
        count = small.data.shape[1]
        if not self._tall:
            return np.arange(count)
        turned = abs(np.sin(motion.tilt)) * motion.window.reach * small.width / small.height
        first, last = (
            min(int(np.ceil(max(side, 0) + turned)) + 1, count // 4)
            for side in (-motion.rows.min(), motion.rows.max())
        )
        rows = np.arange(first, count - last)
        rows = rows[self._shown[rows]] if self._shown[rows].any() else rows
        return rows[:: -(-len(rows) // _MOST_FITTED_ROWS)]

    def _choose_shape(self, frequencies: int) -> None:
        """A plate's details move little between views, which a model can use only if it is told."""
        group = self._groups[-1]
        stack = self.motion.undone(self._small)[group][:, self._fitted_rows()]

        def cost(window: Window) -> float:
            model = self._model(group, window, frequencies)
            channels = model.channels(stack)
            precisions = model.precisions(channels, model.noises(self._noise**2))
            misfit = np.sum(channels * (precisions @ channels)) / stack.shape[1]
            return float(misfit - np.linalg.slogdet(precisions)[1].sum())

        window = self.motion.window
        least = (stack.shape[2] - 1 - window.reach) / window.reach
        windows = [replace(window, extent=least * e, thickness=t / e) for e, t in _SHAPES]
        self.motion = replace(self.motion, window=min(windows, key=cost))

    def _step(self, models: list[tuple[np.ndarray, ViewModel]]) -> float:
        """Improve the motion, and give the step's size."""
        small, motion, rows = self._small, self.motion, self._fitted_rows()
        count, aspect = len(small.angles), small.height / small.width
        whole = motion.undone(small)
        stack = whole[:, rows]
        slopes = [np.gradient(stack, axis=2)]
        if self._tall:
            downward = (whole[:, rows + 1] - whole[:, rows - 1]) / 2
            down = ((rows - rows.mean()) * aspect).astype(np.float32)[:, None]
            right = ((np.arange(whole.shape[2]) - motion.window.center) / aspect).astype(np.float32)
            slopes += [downward] * self._fits_rows
            slopes += [self._shows_axis * down * slopes[0] - right * downward] * self._fits_tilt
        shifts = count * (1 + self._fits_rows)
        size = shifts + self._fits_tilt
        curvature, scores = np.zeros((size, size)), np.zeros((size, len(rows)))
        leverage = np.zeros((size, len(rows)))  # the tilt's column of the curvature, by row

        def terms(pair: tuple[np.ndarray, ViewModel]) -> tuple[np.ndarray, ...]:
            group, model = pair
            return self._terms(model, stack[group], [slope[group] for slope in slopes])

        found = parallel_map(terms, models)
        for (group, _), (block, score, lever) in zip(models, found, strict=True):
            own = np.concatenate([group, group + count][: 1 + self._fits_rows])
            curvature[np.ix_(own, own)] += block
            own = np.append(own, shifts) if self._fits_tilt else own
            scores[own] += score
            leverage[own] += lever
        if self._fits_tilt:
            curvature[-1] = curvature[:, -1] = leverage.sum(axis=1)
        gradient = scores.sum(axis=1)
        self._add_priors(curvature, gradient, max(1, len(rows) / _INDEPENDENT_ROWS))
        factor = linalg.lu_factor(curvature, overwrite_a=True)
        step = -linalg.lu_solve(factor, gradient)
        turn, error = 0.0, np.inf
        if self._fits_tilt:
            influence = linalg.lu_solve(factor, (np.arange(size) == shifts).astype(float))
            error = _jackknife_error(influence, scores, leverage, step)
            turn = float(np.clip(step[-1], -_TILT_STEP, _TILT_STEP))
        across, along = step[:count], step[count:shifts] if self._fits_rows else np.zeros(count)
        if self._tall:  # the step turns about the fitted rows, and the motion about the middle
            across = across - turn * aspect * (rows.mean() - (whole.shape[1] - 1) / 2)
        cos, sin = np.cos(motion.tilt), np.sin(motion.tilt)
        lowered = motion.rows + (cos * along - sin * across / aspect) * self._fits_rows
        self.motion = Motion(
            motion.columns + cos * across + sin * along * aspect,
            lowered - lowered.mean(),
            float(np.clip(motion.tilt + turn, -_STEEPEST_TILT, _STEEPEST_TILT))
            if self._fits_tilt
            else motion.tilt,
            motion.window,
            error,
        )
        return float(max(np.sqrt(np.mean(step[:shifts] ** 2)), abs(turn) * motion.window.reach))

    def _terms(
        self, model: ViewModel, stack: np.ndarray, slopes: list[np.ndarray]
    ) -> tuple[np.ndarray, ...]:
        """A group's curvature in its shifts, and by row its gradient and the tilt's curvature."""
        channels = model.channels(stack)
        precisions = model.precisions(channels, model.noises(self._noise**2))
        best = np.quantile(np.einsum("cvv->cv", precisions), 0.8, axis=1)
        used = best * model.power(channels) * (1 - _LEAST_PREDICTED) > 1
        precisions, parts = precisions[used], [model.channels(slope)[used] for slope in slopes]
        shifts = parts[: 1 + self._fits_rows]
        block = np.block(
            [
                [np.einsum("cvw,cvw->vw", precisions, a @ b.transpose(0, 2, 1)) for b in shifts]
                for a in shifts
            ]
        )

        def against(values: np.ndarray) -> np.ndarray:
            weighted = precisions @ values
            sums = [np.einsum("cvr,cvr->vr", part, weighted) for part in parts]
            if self._fits_tilt:
                sums[-1] = sums[-1].sum(axis=0, keepdims=True)
            return np.concatenate(sums)

        score = against(channels[used])
        return block, score, against(parts[-1]) if self._fits_tilt else np.zeros_like(score)

    def _add_priors(self, curvature: np.ndarray, gradient: np.ndarray, weight: float) -> None:
        """Hold the object in its place, and keep motion that the model leaves open small."""
        motion, count = self.motion, len(self._small.angles)
        paths = linalg.orth(sinusoids(self._small.angles))
        held = linalg.orth(sinusoids(self._small.angles)[:, 1:]) if self._shows_axis else paths
        level = np.full((count, 1), count**-0.5)
        kinds = [(motion.columns - self._centroids, paths, held), (motion.rows, level, level)]
        for index, (values, free, fixed) in enumerate(kinds[: 1 + self._fits_rows]):
            own = slice(index * count, (index + 1) * count)
            wander = values - free @ (free.T @ values)
            least = _LEAST_SPREAD if index else _LEAST_CENTROID_ERROR
            stiffness = weight / max(np.mean(wander**2), least**2)
            if not motion.window.whole:
                white = np.mean(np.diff(wander[np.argsort(self._small.angles)], 2) ** 2) / 6
                stiffness = _CUT_OFF_STIFFNESS * weight / max(white, _LEAST_SPREAD**2)
            firm = np.trace(curvature[own, own]) / count + stiffness
            curvature[own, own] += stiffness * (np.eye(count) * 1.000001 - free @ free.T)
            curvature[own, own] += firm * fixed @ fixed.T
            gradient[own] += stiffness * wander
        if self._fits_tilt:
            curvature[-1, -1] += weight / _STEEPEST_TILT**2


def _jackknife_error(
    influence: np.ndarray, scores: np.ndarray, leverage: np.ndarray, step: np.ndarray
) -> float:
    """The tilt's standard error, from how far it moves when each band of rows is left out."""
    bands = np.array_split(np.arange(scores.shape[1]), min(_BANDS, scores.shape[1]))
    shares = np.array([influence @ leverage[:, band].sum(axis=1) for band in bands])
    pulls = np.array([influence @ scores[:, band].sum(axis=1) for band in bands])
    moves = (pulls + shares * step[-1]) / np.clip(1 - shares, 1 / _BANDS, 1)
    return float(np.sqrt(np.sum(moves**2) + influence[-1]))
