"""The step that undoes what a scanner's file states: shifts of the views, and a detector that is
rolled or tilted."""

import math
import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from fastkr._checks import finite_array, flag
from fastkr.io.scanners.description import Scanner
from fastkr.options import Option, Values
from fastkr.prep import homography
from fastkr.prep.alignment.registration import profile_shifts
from fastkr.prep.alignment.resampling import ROWS_EACH_WAY, move_views
from fastkr.prep.alignment.thumbnails import Thumbnails, spread_views
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.step import Step
from fastkr.prep.scanner import located, scanner_of, stored_center
from fastkr.tuning.survey import Survey

_LEAST_MOVE = 0.4  # pixels, as for a tilted axis: under it, resampling costs more than it mends
_VIEWS, _ROWS, _COLUMNS = 32, 1024, 128  # of the thumbnails that show which way views have moved
_LEAST_TELLING = 0.3  # pixels of the shifts that no turning object could mimic
_BETTER = 4  # times less squared misfit, for the data to overrule the file


@dataclass(frozen=True)
class Rectification(Step):
    name = "rectification"
    options = (
        Option(
            "rectify",
            "undo the shifts and the detector's tilt that a scanner's file states (default: yes)",
            flag,
            parse=None,
        ),
    )
    needs_whole_bins = True

    # Lengths are in the pixels that reach this step, after any binning.
    matrix: list[list[float]]  # from the ideal detector to the real one, or empty
    shifts: list[list[float]]  # the columns and rows by which each view lies too far on, or empty
    size: list[int]  # rows and columns
    degrees: list[float]  # the detector's roll, its turn about the axis and its lean
    overruled: list[str]  # "across" or "along", where the data reversed the file's shifts

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        scanner = scanner_of(values, source.scan)
        if scanner is None and values["rectify"]:
            raise ValueError(
                f"rectify is for a scanner's own file, which {source.scan.path} is not"
            )
        if scanner is None or values["rectify"] is False:
            return None
        step, scale = cls([], [], list(source.shape[1:]), [], []), source.preparation.pixel_scale
        if scanner.shifts is not None:
            shifts = scanner.shifts / scale
            signs = _signs(source, shifts)
            ways = [way for way, sign in zip(("across", "along"), signs, strict=True) if sign < 0]
            step = replace(step, shifts=np.round(shifts * signs, 3).tolist(), overruled=ways)
        if isinstance(center := values["center"], float):
            return step._facing(scanner, center, scale)
        if scanner.foot is None:
            return step._facing(scanner, (source.scan.shape[2] - 1) / 2, scale)
        # An axis off to one side turns the detector against the central ray, and the file may have
        # its side wrong. That turn misleads the search a little, so it is made twice.
        center = scanner.foot[0] if scanner.center is None else scanner.center
        sides = (
            step._facing(scanner, side, scale) for side in (center, 2 * scanner.foot[0] - center)
        )
        is_harmless = scanner.center is not None and not any(s and s.matrix for s in sides)
        for _ in range(0 if is_harmless else 2):
            trial, guess = step._facing(scanner, center, scale), center
            tried = source.then(trial) if trial else source
            with warnings.catch_warnings(action="ignore"):  # the last search gives them
                center = stored_center(located(tried, Survey(tried), values), scale)
            if abs(center - guess) < scale:
                break
        return step._facing(scanner, center, scale)

    def _facing(self, scanner: Scanner, center: float, scale: int) -> Self | None:
        """With the ideal detector of an axis at this stored column. None if nothing is to do."""
        binned = np.array([[scale, 0, (scale - 1) / 2], [0, scale, (scale - 1) / 2], [0, 0, 1]])
        matrix = np.linalg.solve(binned, scanner.from_ideal(center) @ binned)
        if homography.displacements(matrix, *self.size).max() <= _LEAST_MOVE:
            return self if self.shifts else None
        degrees = np.round(np.degrees([scanner.roll, *scanner.tilts(center)]), 3) + 0.0
        return replace(self, matrix=matrix.tolist(), degrees=degrees.tolist())

    @property
    def _moves(self) -> np.ndarray:
        """The most columns and rows by which the detector's tilt moves a pixel."""
        return homography.displacements(np.array(self.matrix), *self.size)

    @property
    def halo(self) -> int:  # type: ignore[override]
        tilted = math.ceil(self._moves[1]) + homography.ROWS_EACH_WAY if self.matrix else 0
        along = max((abs(shift[1]) for shift in self.shifts), default=0)
        return tilted + (math.ceil(along) + ROWS_EACH_WAY if along else 0)

    def apply(self, slab: Slab) -> Slab:
        return self.rows_of(slab, slab.rows)

    def rows_of(self, slab: Slab, rows: range) -> Slab:
        data = slab.data
        if self.shifts:
            kept = slab.rows if self.matrix else rows
            data = np.empty((len(slab.views), len(kept), data.shape[2]), np.float32)
            across, along = np.array(self.shifts)[slab.views].T
            move_views(slab.data, data, slab.places_of(kept), across, along, 0.0, (0.0, 0.0))
        if self.matrix:
            data = homography.resampled(data, slab.rows, np.array(self.matrix), rows)
        return replace(slab.cropped(rows), data=data)

    def describe(self) -> str:
        lines = []
        if self.shifts:
            across, along = np.abs(self.shifts).max(axis=0)
            lines.append(
                f"shifts: views moved back by up to {across:.2g} pixels across the axis and "
                f"{along:.2g} along, from the scanner's file (see --no-rectify)"
            )
        if self.overruled:
            ways = " and ".join(self.overruled)
            lines.append(f"shifts: the data overrule the file's sign {ways} the axis")
        if self.matrix:
            roll, turn, lean = self.degrees
            lines.append(
                f"detector: rolled by {roll:.2f}°, turned by {turn:.2f}° and leaning by "
                f"{lean:.2f}°, so pixels move by up to {self._moves.max():.1f} (see --no-rectify)"
            )
        return "\n".join(lines)

    def record(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_record(cls, record: dict[str, Any], source: Source) -> Self:
        step = cls(**record)
        for name, shape in (("matrix", (3, 3)), ("shifts", (source.shape[0], 2))):
            if record[name] and finite_array(record[name], f"its {name}").shape != shape:
                raise ValueError(f"its {name} must have shape {shape}")
        return step


def _signs(source: Source, shifts: np.ndarray) -> np.ndarray:
    """For the shifts across and along: −1 if the views plainly moved the other way, and else 1."""
    small = Thumbnails.read(
        source, source.angles, spread_views(source.angles, _VIEWS), _ROWS, _COLUMNS
    )
    if len(small.views) < _VIEWS / 2 or min(small.data.shape) < 8:
        return np.ones(2)
    masses = small.data.sum(axis=1, dtype=np.float64)
    across = masses @ np.arange(masses.shape[1]) / np.maximum(masses.sum(axis=1), 1e-30)
    seen = np.stack(
        [across * small.width, profile_shifts(small.data.mean(axis=2)) * small.height], 1
    )
    # A turning object moves both by the first harmonics of the angle, and a cone adds the second.
    phases = np.outer(small.angles, [0, 1, 2])
    turning = np.hstack([np.cos(phases), np.sin(phases[:, 1:])])
    seen, stated = (
        x - turning @ np.linalg.lstsq(turning, x)[0] for x in (seen, shifts[small.views])
    )
    as_stated, reversed_ = (np.mean((seen - sign * stated) ** 2, axis=0) for sign in (1, -1))
    is_wrong = (stated.std(axis=0) > _LEAST_TELLING) & (_BETTER * reversed_ < as_stated)
    return np.where(is_wrong, -1.0, 1.0)
