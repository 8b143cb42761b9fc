"""Each view's level: the dose that it had, or an offset in its line integrals."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import flag, warn
from fastkr.options import Option, Values
from fastkr.prep.air.dose import dose_changes, least_squares
from fastkr.prep.air.margins import Margins, flat_margins
from fastkr.prep.air.slivers import edge_level, sliver_margins
from fastkr.prep.air.tilted_plate import are_tilts, plate_fading, plate_levels
from fastkr.prep.detector.logarithm import Logarithm
from fastkr.prep.judging.judge import CURE, Judge, judged
from fastkr.prep.judging.sample import Sample
from fastkr.prep.judging.sampling import sample_of
from fastkr.prep.limits import LEAST_COLUMNS, SIGMAS
from fastkr.prep.pipeline.passes import Pass, Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.stacks import (
    block_means,
    checked_angles,
    float_stack,
    mean_of_known,
    median_of_known,
)
from fastkr.prep.pipeline.step import Step

# benchmarks/prep/raw_scans.py judges these constants together.
_LEAST_LEVEL = 0.004  # of the contrast: less changes the image's error by under 2 %
_STRIPS_ACROSS = 32
# A plate's misfit over that with a fading beam, from which the fading is likely, and beyond doubt.
_LIKELY_FADING, _CERTAIN_FADING = 2.5, 4
_AGREEMENT = 0.4  # the share by which the ends and the mass may differ about a plate or its fading
_MISSED_DOSE = 0.15  # of its changes: what the mass of a plate may fail to show
_HALF_TURN_HARMONICS = 8
_MISFIT = 0.2  # of the level's variation; harmonics leave 0.27 of a steady drift
_NEGATIVE_EDGE = 0.05  # of the contrast


def level_air(data: ArrayLike, angles: ArrayLike, *, force: bool = False) -> np.ndarray:
    """Subtract from each view what a change of dose, or an offset, has added to all of it.

    Where the detector's ends are flat and nothing is clearer, they are air and are brought to 0.
    Elsewhere only jumps, flicker and fading go, which the views' total mass shows. The level of a
    truncated object or of a plate stays, and data that need nothing come back as they are.

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals. NaN marks a missing ray, and stays.
    angles : array_like, shape (views,)
        Radians.
    force : bool, optional
        Take the lower end of each view to be air, whatever it looks like.

    Returns
    -------
    ndarray
        float32, in the shape of `data`.
    """
    stack, shape = float_stack(data)
    step = Air.of(stack, checked_angles(angles, len(stack)), flag(force, "force"))
    return (stack if step is None else step.apply(Slab.whole(stack)).data).reshape(shape)


@dataclass(frozen=True)
class Air(Step):
    name = "air"
    options = (
        Option(
            "air",
            "bring each view's air to 0 and even out the dose (default: where the data show it)",
            flag,
            parse=None,
        ),
    )

    levels: np.ndarray  # to subtract from each view
    seen_in: str

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        if values["air"] is False:
            return None
        # Counts with no flat are measured from their brightest columns, and some are brighter.
        relative = source.preparation.summary()["values"] == "counts" and source.scan.flat is None
        step = cls.of(source.sample(), source.angles, bool(values["air"]), relative)
        if step is None and relative and (level := _unseen_level(sample_of(source, values))):
            seen_in = "the shadow's curve: with no flat and no air, the level is a guess"
            return cls(np.full(source.shape[0], -level), seen_in)
        if step is None or values["air"] or step._helps(source, values):
            return step
        # The ends' changes are not the dose's, but a level that dwarfs them is still an offset.
        offset = np.full_like(step.levels, np.median(step.levels))
        return replace(step, levels=offset) if abs(offset[0]) > np.ptp(step.levels) else None

    def _helps(self, source: Source, values: Values) -> bool:
        """A plate's shadow may pass for air, but levelling by it makes the views agree no better.

        A level that is the same in every view, or changes slowly over an arc, cannot be judged.
        """
        if not np.ptp(self.levels) or are_tilts(source.angles):
            return True
        sample = sample_of(source, values)
        levelled = sample.with_data(sample.data - self.levels.astype(np.float32)[:, None, None])
        judge = Judge(sample, (verdict := judged(levelled)).center, levels=True)
        return verdict.whole or judge.error_of(levelled) < judge.verdict.error / np.sqrt(CURE)

    @classmethod
    def of(
        cls, stack: np.ndarray, angles: np.ndarray, force: bool, relative: bool = False
    ) -> Self | None:
        profiles = mean_of_known(stack, 0)
        lit = np.flatnonzero(~np.isnan(profiles).all(axis=0))  # between any slits
        if not len(lit):
            return None
        stack, profiles = stack[..., lit[0] : lit[-1] + 1], profiles[:, lit[0] : lit[-1] + 1]
        width = max(1, stack.shape[2] // _STRIPS_ACROSS)
        coarse = block_means(profiles, width)
        contrast = float(np.nanmax(np.fmax.reduce(coarse, 1) - np.fmin.reduce(coarse, 1)))
        if force:
            tight = sliver_margins(stack, contrast) or edge_level(stack, contrast)
            return cls(
                np.nan_to_num(_lower_ends(stack, 1 if tight else width)), "the detector's ends"
            )
        if not contrast > 0:
            return None
        least = _LEAST_LEVEL * contrast
        mass = mean_of_known(block_means(stack, stack.shape[2])[..., 0], 1)
        margins = flat_margins(stack, profiles, contrast) or sliver_margins(stack, contrast)
        dose = dose_changes(stack, angles, least)
        ends = mean_of_known(np.concatenate([stack[..., :width], stack[..., -width:]], 2), (1, 2))
        dose = dose + _fading_over_plate(mass - dose, ends - dose, angles)
        if margins:
            levels = _air_levels(margins, mass, dose, angles, least, relative)
            if levels is not None:
                return cls(levels, "the detector's ends") if levels.any() else None
        elif not relative:
            # The lower of two noisy ends would be too low in every view.
            sides = (mean_of_known(stack[..., ::way][..., :width], (1, 2)) for way in (1, -1))
            edge = float(np.fmin(*(mean_of_known(side - dose, 0) for side in sides)))
            _warn_of_offset(stack, edge, float(np.nanmedian(coarse)), contrast)
        return cls(dose, "the views' mass") if dose.any() else None

    def apply(self, slab: Slab) -> Slab:
        levels = self.levels[slab.views].astype(np.float32)
        return replace(slab, data=slab.data - levels[:, None, None])

    def write(self, slab: Slab, rows: range, out: np.ndarray) -> None:
        levels = self.levels[slab.views].astype(np.float32)
        np.subtract(slab.cropped(rows).data, levels[:, None, None], out=out)

    def joined(self, earlier: Pass) -> Pass | None:
        return replace(earlier, levels=self.levels) if isinstance(earlier, Logarithm) else None

    def describe(self) -> str:
        low, high = (
            f"{end:.{5 if abs(end) > 100 else 3}g}" for end in np.sort(self.levels)[[0, -1]]
        )
        size = f"{low} from every view" if low == high else f"{low} to {high}, view by view"
        return f"air: subtracted {size}, as seen in {self.seen_in} (see --no-air)"

    def record(self) -> dict[str, Any]:
        return {"levels": self.levels.tolist(), "seen_in": self.seen_in}

    @classmethod
    def from_record(cls, record: dict[str, Any], source: Source) -> Self:
        levels = np.array(record["levels"], float).reshape(source.shape[0])
        return cls(levels, record["seen_in"])


def _unseen_level(sample: Sample) -> float:
    """The least that the detector's ends attenuate, if a round object covers both in every view.

    Left at 0 they would pass for air, and all that crosses them for noise.
    """
    moving, columns = sample.moving_columns(), sample.data.shape[2]
    if columns < LEAST_COLUMNS or not np.isin([0, columns - 1], moving).all():
        return 0.0
    profile = mean_of_known(sample.data, (0, 1))
    left, right, middle, quarter, other = np.quantile(
        range(columns), [0, 1, 0.5, 0.25, 0.75], method="nearest"
    )
    sag, inner = (
        profile[middle] - profile[[*pair]].mean() for pair in ((left, right), (quarter, other))
    )
    unsteady = np.nanstd(mean_of_known(sample.data, (1, 2))) + abs(profile[left] - profile[right])
    # Halfway out, a disc of 1.5 fields or more has sunk by 0.22 to 0.25 of its sag, and a disc that
    # just fits by 0.13. At the ends the first still has 2.9 times its sag.
    return float(2.9 * sag) if sag > 2 * unsteady and inner > 0.19 * sag else 0.0


def _lower_ends(stack: np.ndarray, width: int) -> np.ndarray:
    ends = (stack[..., :width], stack[..., -width:])
    left, right = (median_of_known(end.reshape(len(stack), -1), 1).astype(float) for end in ends)
    return np.fmin(left, right)


def _warn_of_offset(stack: np.ndarray, edge: float, usual: float, contrast: float) -> None:
    if edge < min(usual, -_NEGATIVE_EDGE * contrast):
        warn(
            f"the line integrals are {edge:.3g} at the detector's ends, which do not look like "
            "air: the flats may have had another dose. --air brings the ends to 0"
        )
    elif (found := edge_level(stack, contrast)) and found.is_offset:
        warn(
            f"the object seems to end just at the detector's ends, but the line integrals are "
            f"{found.level:.3g} there: they may have an offset. --air brings the ends to 0"
        )


def _fading_over_plate(
    mass: np.ndarray, ends: np.ndarray, angles: np.ndarray
) -> np.ndarray | float:
    """What it has added to each view, where that is beyond doubt.

    The mass has the least noise, but details that leave the field change it too. So the detector's
    ends must show the same plate and the same fading.
    """
    found = plate_fading(mass, angles), plate_fading(ends, angles)
    if found[0] is None or found[1] is None:
        return 0.0
    best, other = sorted((found[0], found[1]), key=lambda fading: -fading.gain)
    if best.gain < _LIKELY_FADING or abs(other.thickness / best.thickness - 1) > _AGREEMENT:
        return 0.0
    if best.gain > _CERTAIN_FADING and abs(other.levels[-1] / best.levels[-1] - 1) < _AGREEMENT:
        return best.levels
    warn(
        f"the views' level changes by {best.levels[-1]:.2g} from the first to the last, beyond "
        "what a tilted plate explains: the beam may have faded. --air levels each view, which "
        "takes away the plate's own level too"
    )
    return 0.0


def _air_levels(
    margins: Margins,
    mass: np.ndarray,
    dose: np.ndarray,
    angles: np.ndarray,
    least: float,
    relative: bool,
) -> np.ndarray | None:
    """The part of the margins' levels that is not the object's. None if they are not air."""
    clear = ~np.isnan(margins.levels)
    seen, slow = angles[clear], (margins.levels - dose)[clear]
    noise = max(least, 2 * margins.error)

    if slow.std() <= noise:
        offset = slow.mean()
        return dose + (offset if abs(offset) > max(least, SIGMAS * margins.error) else 0)
    tilts = are_tilts(angles)
    # The mass shows the dose only roughly where the object is truncated, and the ends show it well.
    error = float(np.hypot(margins.error, _MISSED_DOSE * dose.std()))
    if tilts and (plate := plate_levels(slow, seen, error)) is not None:
        levels = dose + plate.offset
        if dose.any():
            levels[clear] += slow - plate.levels
        return levels
    # A plate's flat shadow covers the ends in some views: taking it away unsettles the mass.
    in_view, floor = (mass - dose)[clear], np.quantile(slow, 0.1)
    time = np.flatnonzero(clear) / len(clear)
    drift = least_squares([time**0, time, time**2], slow)[0]
    drifting = not tilts and _explains(drift, slow, margins.error)
    unsettling = np.std(in_view - slow) - np.std(in_view)
    # Or it is what the mass missed of the dose.
    missed = slow.std() < dose.std() * (1 if unsettling < noise else 2 * _MISSED_DOSE)
    if not (drifting or missed) and unsettling > 0:
        return dose + floor if floor < -noise else None
    raised = (relative or floor > SIGMAS * noise) and not (missed and slow.std() < dose.std() / 2)
    if not tilts and raised and _repeats_each_half_turn(slow, seen, margins.error):
        return None
    order = np.argsort(seen)
    return np.where(clear, margins.levels, dose + np.interp(angles, seen[order], slow[order]))


def _repeats_each_half_turn(levels: np.ndarray, angles: np.ndarray, error: float) -> bool:
    """As an object's shadow does, and a drifting beam does not."""
    orders = range(2, 2 * min(_HALF_TURN_HARMONICS, len(levels) // 6) + 1, 2)
    waves = [wave(k * angles) for k in orders for wave in (np.cos, np.sin)]
    fit = least_squares([np.ones_like(levels), *waves], levels)[0]
    return _explains(fit, levels, error)


def _explains(fit: np.ndarray, levels: np.ndarray, error: float) -> bool:
    return bool(np.var(levels - fit) < error**2 + (_MISFIT * levels.std()) ** 2)
