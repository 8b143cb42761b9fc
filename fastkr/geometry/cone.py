"""Cone-beam scans on a circle, with a flat detector."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import flag, positive_integer, real_number
from fastkr.backends.voxels import WARP_REACH
from fastkr.geometry.base import binned
from fastkr.geometry.fan import FanBeam
from fastkr.geometry.grid import Grid
from fastkr.geometry.planes.cone import LevelledCone
from fastkr.geometry.vectors import ViewVectors
from fastkr.options import Option, Values, number

STEEPEST_ROLL = math.pi / 4  # beyond it the axis is nearer to the rows than to the columns


class ConeBeam(LevelledCone):
    """A scan of a volume from a point source that circles it, onto a flat detector.

    In the plane of the source all is as in `FanBeam`. A voxel is a cube with the side
    `image_pixel_size`, and slice k lies ``k - center_row`` voxels above that plane.

    Parameters
    ----------
    angles : array_like, shape (views,)
        Radians, in any order, range or direction.
    detector_shape : tuple of int
        The detector's rows and columns.
    source_to_axis, source_to_detector : float
        Distances along the ray that meets the axis squarely, in the unit of `pixel_size`.
    center, center_row : float, optional
        The column and the row that this ray meets. By default the detector's middle.
    pixel_size : float
        The detector's pitch, in both directions.
    roll : float
        The detector's turn about that ray, in radians. It is positive if the axis's column grows
        with the row.

    Attributes
    ----------
    angles, detector_shape, source_to_axis, source_to_detector, center, center_row, pixel_size, roll
        The arguments, checked and read-only.
    image_pixel_size : float
        ``pixel_size * source_to_axis / source_to_detector``.
    field_size : int
        The side of a slice that shows the whole field of an offset detector. For other scans, the
        detector's width.
    """

    name = "ConeBeam"
    options = (
        Option("cone", "with the two distances: the rows make one cone", flag, False, parse=None),
        *(option for option in FanBeam.options if option.name.startswith("source_to")),
        Option(
            "center_row",
            "a cone's row in the plane of the source, from 0 (default: the middle)",
            real_number,
            None,
            number,
            "Y",
        ),
        Option(
            "direction",
            "of a cone's turn (default: as given, unless opposite rays show it reversed)",
            choices=lambda: ("given", "reversed"),
        ),
    )
    is_reversed = False  # whether the angles are the negatives of the scan's own

    def __init__(
        self,
        angles: ArrayLike,
        detector_shape: tuple[int, int],
        *,
        source_to_axis: float,
        source_to_detector: float,
        center: float | None = None,
        center_row: float | None = None,
        pixel_size: float = 1.0,
        roll: float = 0.0,
    ) -> None:
        self._rows, columns = _checked_shape(detector_shape)
        self._fan = FanBeam(
            angles,
            columns,
            source_to_axis=source_to_axis,
            source_to_detector=source_to_detector,
            center=center,
            pixel_size=pixel_size,
        )
        # It may lie off the detector, as it does when a part of the rows is cut out.
        self._center_row = (
            (self._rows - 1) / 2 if center_row is None else real_number(center_row, "center_row")
        )
        self._roll = real_number(roll, "roll")
        if abs(self._roll) > STEEPEST_ROLL:
            raise ValueError(f"roll is in radians, and must be within ±π/4, not {roll:g}")

    @classmethod
    def check(cls, values: Values) -> None:
        if not values["cone"]:
            given = "direction" if values["center_row"] is None else "center_row"
            raise ValueError(f"{given} is for a cone beam: give cone too")
        if values["source_to_axis"] is None or values["source_to_detector"] is None:
            raise ValueError("a cone beam needs both source_to_axis and source_to_detector")
        if values["support"] is not None:
            raise ValueError("a cone beam takes no support: its rays are always rebinned")
        FanBeam.check(values)

    @classmethod
    def from_options(cls, angles: np.ndarray, detector: tuple[int, int], values: Values) -> Self:
        row, tilt = values["center_row"], values.get("axis_tilt")
        own = {
            "angles": angles,
            "detector_shape": detector,
            "center_row": None if row is None else binned(row, values["pixel_scale"]),
            "roll": math.radians(tilt) if isinstance(tilt, float) else 0.0,
            "reversed": values["direction"] == "reversed",
        }
        return cls.from_record({**values, **own})

    @property
    def angles(self) -> np.ndarray:
        return self._fan.angles

    @property
    def detector_shape(self) -> tuple[int, int]:
        return self._rows, self._fan.n_detectors

    @property
    def source_to_axis(self) -> float:
        return self._fan.source_to_axis

    @property
    def source_to_detector(self) -> float:
        return self._fan.source_to_detector

    @property
    def center(self) -> float:
        return self._fan.center

    @property
    def center_row(self) -> float:
        return self._center_row

    @property
    def pixel_size(self) -> float:
        return self._fan.pixel_size

    @property
    def roll(self) -> float:
        return self._roll

    @property
    def image_pixel_size(self) -> float:
        return self._fan.image_pixel_size

    @property
    def magnification(self) -> float:
        return self._fan.magnification

    @property
    def field_size(self) -> int:
        return self._fan.field_size

    @property
    def focal_length(self) -> float:
        """From the source to the axis in voxels, which is to the detector in its pixels."""
        return self._fan.focal_length

    @property
    def middle_plane(self) -> FanBeam:
        """The rays in the plane of the source, on a row that is not rolled."""
        return self._fan

    @cached_property
    def vectors(self) -> ViewVectors:
        return ViewVectors.on_circle(
            self.angles,
            self.detector_shape,
            self.center,
            self._center_row,
            distance=self.focal_length,
            magnification=self.magnification,
            roll=self._roll,
        )

    def grid(self, rows: int, side: int) -> Grid:
        whole = self._fan.grid(rows, side)
        return Grid(whole.shape, whole.voxel, (-self._center_row, *whole.origin[1:]))

    def upright_rows(self, slices: range) -> range:
        """The rows, of a detector that is not rolled, between which the field's voxels in these
        slices fall. They may lie off the detector."""
        nearness = math.sin(self._fan.half_fan)
        heights = np.array([slices[0], slices[-1]]) - self._center_row
        rows = self._center_row + np.outer(heights, [1 / (1 - nearness), 1 / (1 + nearness)])
        return range(math.floor(rows.min()), math.floor(rows.max()) + 2)

    def rows_seen(self, slices: range) -> range:
        """The detector rows that these slices are seen in. They may lie off the detector."""
        upright = self.upright_rows(slices)
        if not self._roll:
            return upright
        along = np.array([upright[0], upright[-1]]) - self._center_row
        across = np.array([[0], [self._fan.n_detectors - 1]]) - self.center
        rows = self._center_row + along * math.cos(self._roll) - across * math.sin(self._roll)
        return range(math.floor(rows.min()) - WARP_REACH, math.ceil(rows.max()) + 1 + WARP_REACH)

    def describe(self) -> list[str]:
        across = math.degrees(self._fan.half_fan)
        furthest = max(self._center_row, self._rows - 1 - self._center_row) + 0.5
        lines = [
            f"cone: {across:.3g}° to the side and "
            f"{math.degrees(math.atan(furthest / self.focal_length)):.3g}° along the axis, from a "
            f"source {self.source_to_axis:g} from the axis and {self.source_to_detector:g} from "
            f"the detector; voxels of {self.image_pixel_size:.4g}"
        ]
        if self._roll:
            lines.append(
                f"axis: tilted by {math.degrees(self._roll):.2f}°, which is taken as the "
                "detector's roll (see --axis-tilt)"
            )
        return (
            lines + ["angles: the object turns the other way (see --direction)"] * self.is_reversed
        )

    def __repr__(self) -> str:
        return (
            f"ConeBeam({len(self.angles)} angles, detector_shape={self.detector_shape}, "
            f"source_to_axis={self.source_to_axis:g}, "
            f"source_to_detector={self.source_to_detector:g}, center={self.center:g}, "
            f"center_row={self._center_row:g}, pixel_size={self.pixel_size:g}, roll={self._roll:g})"
        )

    def changed(self, **arguments: Any) -> Self:
        """The same scanner, but for these arguments."""
        is_reversed = self.is_reversed and "angles" not in arguments
        return self.from_record(
            {**self.record(), "dropped": (), "reversed": is_reversed, **arguments}
        )

    def turned_back(self) -> Self:
        """The same scan, of an object that turned the other way."""
        return self.changed(reversed=not self.is_reversed)

    def record(self) -> dict[str, Any]:
        return {
            "type": self.name,
            "angles": -self.angles if self.is_reversed else self.angles,
            "reversed": self.is_reversed,
            "detector_shape": list(self.detector_shape),
            **{name: getattr(self, name) for name in (*_KEYWORDS, "dropped")},
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        angles, is_reversed = record["angles"], flag(record["reversed"], "reversed")
        keywords = {name: record[name] for name in _KEYWORDS}
        cone = cls(
            np.negative(angles) if is_reversed else angles, record["detector_shape"], **keywords
        )
        cone.dropped, cone.is_reversed = tuple(record.get("dropped", ())), is_reversed
        return cone


_KEYWORDS = "source_to_axis", "source_to_detector", "center", "center_row", "pixel_size", "roll"


def _checked_shape(shape: Any) -> tuple[int, int]:
    try:
        rows, columns = shape
    except (TypeError, ValueError) as error:
        raise type(error)(f"detector_shape must be (rows, columns), not {shape!r}") from None
    return (
        positive_integer(rows, "detector_shape's rows"),
        positive_integer(columns, "detector_shape's columns"),
    )
