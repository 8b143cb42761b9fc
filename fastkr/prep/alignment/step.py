"""The step that stands a tilted axis upright, and shifts views back."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import finite_array, flag, real_number, warn
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.table import geometry_kind
from fastkr.options import Option, Values, number
from fastkr.prep.alignment.axis import (
    STEEPEST,
    check_size,
    checked_center,
    checked_radians,
    found_shifts,
    found_tilt,
)
from fastkr.prep.alignment.resampling import ROWS_EACH_WAY, move_views
from fastkr.prep.judging.judge import judged
from fastkr.prep.judging.sampling import sample_of
from fastkr.prep.pipeline.passes import Shape, Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.stacks import float_stack
from fastkr.prep.pipeline.step import Step


def _checked_tilt(value: Any, name: str) -> float | str:
    if isinstance(value, str) and value == "auto":
        return value
    if isinstance(value, str) or abs(real_number(value, name)) > STEEPEST:
        raise ValueError(f"{name} must be 'auto', or within ±{STEEPEST} degrees, not {value!r}")
    return float(value)


@dataclass(frozen=True)
class Alignment(Step):
    name = "alignment"
    needs_whole_bins = True
    options = (
        Option(
            "axis_tilt",
            "the axis's lean, positive if its column grows with the row; 0 turns nothing "
            "(default: auto, unless --center is given)",
            _checked_tilt,
            parse=lambda text: text if text == "auto" else number(text),
            metavar="DEGREES|auto",
        ),
        Option("align", "find and undo a shift of each view", flag, False, parse=None),
    )

    # Lengths are in the pixels that reach this step, after any binning.
    degrees: float
    pivot: list[float]  # the row and the column about which the projections are turned
    across: list[float]  # for each view, or empty
    along: list[float]
    size: list[int]  # rows and columns

    @classmethod
    def check(cls, shape: Shape, values: Values) -> Shape:
        if values["align"]:
            check_size(shape)
        asked = "align" if values["align"] else "axis_tilt 'auto'"
        seeks_tilt = values["axis_tilt"] == "auto" and not values["cone"]
        if (values["align"] or seeks_tilt) and not is_parallel(values):
            raise ValueError(f"{asked} is for parallel beams")
        return shape

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        if values["cone"]:  # its geometry takes the tilt as a roll
            return None
        asked, (_, rows, columns) = values["axis_tilt"], source.shape
        tilt = None if asked in (None, "auto") else math.radians(asked)
        center = source.given_center(values)
        across = along = np.zeros(0)
        # A centre that is given holds for every row, unless a tilt is asked for too.
        keeps_rows = center is not None and asked is None
        if values["align"]:
            found = found_shifts(source, source.angles, 0.0 if keeps_rows else tilt, center)
            across, along, tilt, center = found
        if is_parallel(values) and (tilt is None or keeps_rows):
            tilt, axis = found_tilt(source, source.angles) or (0.0, center)
            if tilt and keeps_rows:
                turned = cls(
                    math.degrees(tilt), [(rows - 1) / 2, axis or 0], [], [], [rows, columns]
                )
                if turned._helps(source, values):
                    warn(
                        f"the axis is tilted by {turned.degrees:.2f}°, so no one centre suits "
                        "every row: give --axis-tilt auto, with --center for the middle row"
                    )
                tilt = 0.0
            center = axis if center is None else center
        if not tilt and not values["align"]:
            return None
        pivot = [(rows - 1) / 2, (columns - 1) / 2 if center is None else round(center, 3)]
        right, down = np.round(across, 3).tolist(), np.round(along, 3).tolist()
        step = cls(round(math.degrees(tilt or 0), 4), pivot, right, down, [rows, columns])
        return step if asked or values["align"] or step._helps(source, values) else None

    def _helps(self, source: Source, values: Values) -> bool:
        """Whether the rows then fit an object, and no worse than before."""
        sample = sample_of(source, values)
        before, after = judged(sample), judged(sample.like(source.trying(self).sample()))
        return after.error < before.error and not after.fails

    @property
    def halo(self) -> int:  # type: ignore[override]
        furthest = max(self.pivot[1], self.size[1] - 1 - self.pivot[1])
        turned = abs(math.sin(math.radians(self.degrees))) * furthest
        shifted = max(map(abs, self.along), default=0)
        return sum(math.ceil(reach) + ROWS_EACH_WAY for reach in (turned, shifted) if reach)

    @property
    def center(self) -> float | None:
        return self.pivot[1] if self.across else None

    def apply(self, slab: Slab) -> Slab:
        return self.rows_of(slab, slab.rows)

    def rows_of(self, slab: Slab, rows: range) -> Slab:
        data = np.empty((len(slab.views), len(rows), slab.data.shape[2]), np.float32)
        self.write(slab, rows, data)
        return replace(slab.cropped(rows), data=data)

    def write(self, slab: Slab, rows: range, out: np.ndarray) -> None:
        across, along = (
            np.array(shifts)[slab.views] if shifts else np.zeros(len(slab.views))
            for shifts in (self.across, self.along)
        )
        pivot = self.pivot[0] - slab.rows.start, self.pivot[1]
        own = slab.places_of(rows)
        move_views(slab.data, out, own, across, along, math.radians(self.degrees), pivot)

    def describe(self) -> str:
        lines = []
        if self.degrees:
            columns = abs(math.tan(math.radians(self.degrees))) * (self.size[0] - 1)
            lines.append(
                f"axis: tilted by {self.degrees:.2f}°, or {columns:.1f} columns over the rows: "
                "the projections are turned (see --axis-tilt)"
            )
        if self.across:
            across, along = (
                f"{np.sqrt(np.mean(np.square(shifts))):.2f} (at most {np.abs(shifts).max():.1f})"
                for shifts in (self.across, self.along)
            )
            lines.append(f"aligned: views moved by {across} pixels across the axis, {along} along")
        return "\n".join(lines)

    def summary(self) -> dict[str, Any]:
        return {"axis_tilt": self.degrees}

    def record(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_record(cls, record: dict[str, Any], source: Source) -> Self:
        step = cls(**record)
        _checked_tilt(real_number(step.degrees, "its tilt"), "its tilt")
        for shifts in (step.across, step.along):
            if shifts:
                _checked_shifts(shifts, "its shifts", source.shape)
        return step


def is_parallel(values: Values) -> bool:
    return geometry_kind(values).has_parallel_views


def _checked_shifts(shifts: ArrayLike | None, name: str, shape: tuple[int, ...]) -> np.ndarray:
    values = np.zeros(shape[0]) if shifts is None else finite_array(shifts, name)
    if values.shape != shape[:1]:
        raise ValueError(f"{name} must have shape ({shape[0]},), one a view, not {values.shape}")
    if np.abs(values).max() > max(shape[1:]):
        raise ValueError(f"{name} reach {np.abs(values).max():g} pixels, beyond the detector")
    return values


def align_views(
    stack: ArrayLike,
    across: ArrayLike | None = None,
    along: ArrayLike | None = None,
    tilt: float = 0.0,
    center: float | None = None,
) -> np.ndarray:
    """Undo a shift of each view, and then turn the projections so that the axis stands upright.

    What comes from beyond the detector repeats its edge.

    Parameters
    ----------
    stack : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals. NaN marks a missing ray, and moves with its view.
    across, along : array_like, shape (views,), optional
        The columns and the rows by which each view lies too far on.
    tilt : float
        Radians, as from `find_tilt`.
    center : float, optional
        The column of the middle row that the turn leaves in place. By default the middle one.

    Returns
    -------
    ndarray
        float32, in the shape of `stack`.
    """
    data, shape = float_stack(stack)
    right, down = (_checked_shifts(*s, data.shape) for s in ((across, "across"), (along, "along")))
    tilt, center = checked_radians(tilt), checked_center(center, data.shape[2])
    pivot = (data.shape[1] - 1) / 2, (data.shape[2] - 1) / 2 if center is None else center
    with thread_scope():
        move_views(data, data, slice(None), right, down, tilt, pivot)
    return data.reshape(shape)
