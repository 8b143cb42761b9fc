"""What a file says of its scanner, in the same terms for every vendor."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fastkr.io.frames import BadFileError

STEEPEST = 5.0  # degrees of a detector's roll or an axis's tilt that count as a misalignment


@dataclass(frozen=True, eq=False)
class Scanner:
    """Places are in the stored images' columns and rows, from 0, and lengths in millimetres.

    The central ray leaves the source square to the axis, and meets it. The ideal detector is square
    to that ray, with its columns along the axis, and is met by it in the same pixel.
    """

    pitch: float  # from column to column
    distances: tuple[float, float] | None  # along the central ray, to the axis and the detector
    center: float | None  # the central ray's column: a first guess, or None if none was measured
    center_row: float
    # The column and row nearest to the source, if the file tells. Else the central ray's.
    foot: tuple[float, float] | None = None
    roll: float = 0.0  # radians, positive if the axis's column grows with the row
    aspect: float = 1.0  # a pixel's height over its width
    shifts: np.ndarray | None = None  # (views, 2): the columns and rows that each lies too far on

    def from_column(self, first: int) -> "Scanner":
        """Of images that have lost the columns before this one."""
        center = None if self.center is None else self.center - first
        return replace(self, center=center, foot=self.foot and (self.foot[0] - first, self.foot[1]))

    def tilts(self, center: float) -> tuple[float, float]:
        """Radians by which the detector is turned about the axis, and leans towards it."""
        x, y, _ = self._ahead(center)
        return math.asin(x), math.asin(y)

    def from_ideal(self, center: float) -> np.ndarray:
        """(3, 3): takes an ideal pixel's (column, row, 1) to a multiple of the stored one's."""
        ahead, shadow = self._ahead(center), np.array([math.sin(self.roll), math.cos(self.roll), 0])
        along = shadow - (shadow @ ahead) * ahead
        along /= np.linalg.norm(along)
        across, (column, row) = np.cross(along, ahead), self.foot or (center, self.center_row)
        rays = np.stack(
            [across, along, self._length * ahead - center * across - self.center_row * along], 1
        )
        height = self._length * ahead[2]
        onto = np.array([[height, 0, column], [0, height / self.aspect, row], [0, 0, 1]])
        return np.asarray(onto @ rays / height)

    @property
    def _length(self) -> float:
        """Of the central ray, in columns. Any serves a parallel beam, which has no foot."""
        return self.distances[1] / self.pitch if self.distances else 1.0

    def _ahead(self, center: float) -> np.ndarray:
        """The central ray's direction: along the columns, the rows, and the detector's normal."""
        column, row = self.foot or (center, self.center_row)
        x, y = np.array([center - column, (self.center_row - row) * self.aspect]) / self._length
        return np.array([x, y, math.sqrt(1 - x * x - y * y)])

    def check(self, path: Path, image: tuple[int, ...]) -> None:
        """Refuse what no scanner has, or what is not modelled."""
        if not 1e-9 < self.pitch < 1e3 or not 0.5 <= self.aspect <= 2:
            raise BadFileError(
                f"{path} gives a pixel of {self.pitch:g} by {self.pitch * self.aspect:g} mm"
            )
        if self.distances and not 0 < self.distances[0] <= self.distances[1] < math.inf:
            raise BadFileError(
                f"{path} puts the axis {self.distances[0]:g} mm from the source and the detector "
                f"{self.distances[1]:g} mm: the axis must lie between them"
            )
        if self.distances and self._length < max(image) / 2:
            raise BadFileError(
                f"{path} puts a detector of {max(image) * self.pitch:g} mm at only "
                f"{self.distances[1]:g} mm from the source: is a unit wrong?"
            )
        center = (image[1] - 1) / 2 if self.center is None else self.center
        places = np.array([(center, self.center_row), self.foot or (center, self.center_row)])
        if (
            not np.all(np.abs(places) <= 4 * max(image))
            or np.ptp(places, 0).max() > self._length / 2
        ):
            raise BadFileError(
                f"{path} puts the central ray at column {center:g} and row {self.center_row:g}, "
                f"far from where it can be on a detector of {image[0]} × {image[1]}"
            )
        if self.shifts is not None and not np.abs(self.shifts).max() < max(image) / 2:
            raise BadFileError(f"{path} has a view shifted by {np.abs(self.shifts).max():g} pixels")
        check_tilt(path, "a rolled detector", math.degrees(self.roll))


def check_tilt(path: Path, what: str, degrees: float) -> None:
    if not abs(degrees) <= STEEPEST:
        raise unmodelled(path, what, f"{degrees:.3g}°, where up to {STEEPEST:g}° is undone")


def unmodelled(path: Path, what: str, sign: str) -> BadFileError:
    return BadFileError(
        f"{path} describes {what} ({sign}), which fastkr cannot reconstruct: "
        "it takes one circle about an upright axis, on one detector"
    )


def middle(count: int) -> float:
    return (count - 1) / 2
