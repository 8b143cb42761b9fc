"""Parallel-beam scans in the plane."""

import copy
import math
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import (
    integer,
    nonnegative_number,
    positive_integer,
    positive_number,
    read_only,
    real_number,
)
from fastkr.geometry.angles import checked_angles, warn_of_wrong_unit
from fastkr.geometry.base import RowGeometry
from fastkr.geometry.circle import ROUNDING, Circle, circular_gaps, find_circle
from fastkr.geometry.domain import Domain
from fastkr.geometry.grid import Grid
from fastkr.geometry.planar import PlanarLayout
from fastkr.geometry.rays import Rays
from fastkr.geometry.regridding import Regridding, circle_size_for
from fastkr.geometry.vectors import ViewVectors
from fastkr.options import Values

# Large scans get a ball this many kernel widths wider than the field, which makes imaging an
# ordinary backprojection. Small scans and wide kernels are quick to image without the gap.
GAP_WIDTHS = 5.0
_WIDEST_GAPPED_PIXELS = 2.1
_LEAST_GAPPED_DETECTOR = 300
# With support=None, views are moved onto an even grid if no ray moves further, in pixels.
_SNAP_PIXELS = 0.05
# Views whose rays stay this many kernel widths apart can be averaged. At twice that, 10 % was lost.
_REPEAT_WIDTHS, _USUAL_KERNEL_PIXELS = 0.45, 0.7


class ParallelBeam(RowGeometry):
    """A parallel-beam scan of a plane.

    A point x columns right of and y rows above the axis falls on detector column
    ``center + x cos(angle) + y sin(angle)``.

    Parameters
    ----------
    angles : array_like, shape (views,)
        Radians, in any order, range or direction.
    n_detectors : int
        The detector's width in columns.
    center : float, optional
        The column of the rotation axis. By default ``(n_detectors - 1) / 2``.
    pixel_size : float
        The detector's pitch, in the unit of length of the line integrals.
    support : float, optional
        The radius of the ball that holds the object, in half detector widths. A number means
        exactly that model on the rays as given. None lets fastkr choose the ball, and pad or shift
        the mesh to suit.
    regrid : bool or int
        Interpolate the views onto evenly spaced directions, for the quickest solver. A number is
        their count in a half turn, or in a full turn for half-acquisition. It needs
        ``support=None``. `tune` sets it where that should cost no accuracy.

    Attributes
    ----------
    angles, n_detectors, center, pixel_size, support
        The arguments, checked and read-only.
    regrid : int
        The count of directions that the views are interpolated onto, or 0.
    shape : tuple of int
        ``(views, n_detectors)``.
    field_size : int
        The side of an image that shows the whole field of a half-acquisition scan. For other
        scans, `n_detectors`.
    """

    name = "ParallelBeam"
    has_parallel_views = True
    half_fan = 0.0
    angles: np.ndarray = read_only("_angles")
    n_detectors: int = read_only("_width")
    center: float = read_only("_center")
    pixel_size: float = read_only("_pixel_size")
    image_pixel_size: float = read_only("_pixel_size")
    support: float | None = read_only("_support")

    def __init__(
        self,
        angles: ArrayLike,
        n_detectors: int,
        center: float | None = None,
        pixel_size: float = 1.0,
        support: float | None = None,
        *,
        regrid: bool | int = False,
    ) -> None:
        self._angles = checked_angles(angles)
        self._angles.flags.writeable = False
        self._width = positive_integer(n_detectors, "n_detectors")
        self._center = (self._width - 1) / 2 if center is None else real_number(center, "center")
        if not -0.5 <= self._center <= self._width - 0.5:
            raise ValueError(
                f"center must be on the detector, in columns 0 to {self._width - 1}, not {center}"
            )
        self.pitch = 2 / self._width  # of the image's pixels, in the model's unit of length
        self._pixel_size = positive_number(pixel_size, "pixel_size")
        self._support = None if support is None else positive_number(support, "support")
        warn_of_wrong_unit(self._angles)
        if isinstance(regrid, bool | np.bool_):
            self.circle_size = self.suited_circle_size(_USUAL_KERNEL_PIXELS) if regrid else None
        elif integer(regrid, "regrid"):
            self.circle_size = positive_integer(regrid, "regrid")
        if self.circle_size and support is not None:
            raise ValueError("a support keeps the views as given, so regrid needs support=None")

    @classmethod
    def from_options(cls, angles: np.ndarray, detector: tuple[int, int], values: Values) -> Self:
        return cls(angles, detector[1], values["center"], values["pixel_size"], values["support"])

    @property
    def parallel_proxy(self) -> "ParallelBeam":
        return self

    def as_parallel(self, finest: bool) -> tuple["ParallelBeam", None]:
        return self, None

    def fan_angles(self, columns: ArrayLike) -> np.ndarray:
        return np.zeros(np.shape(columns))

    def offsets_at(self, columns: ArrayLike) -> np.ndarray:
        return np.asarray(columns)

    @property
    def vectors(self) -> ViewVectors:
        return ViewVectors.on_circle(self._angles, (1, self._width), self._center, 0)

    def grid(self, rows: int, side: int) -> Grid:
        return Grid.centred((rows, side, side), self._pixel_size)

    def describe(self) -> list[str]:
        own = self.circle(mirrored=not self.two_sided)
        even = own is not None and own.directions == self.circle_size and own.counts.all()
        regridded = bool(self.circle_size) and not even  # even views are only shifted or averaged
        return [f"views: regridded onto {self.circle_size} even directions"] * regridded

    @property
    def regrid(self) -> int:
        return self.circle_size or 0

    @property
    def turn(self) -> float:
        """The angle after which views repeat."""
        return 2 * np.pi if self.two_sided else np.pi

    def suited_circle_size(self, kernel_pixels: float) -> int:
        """For images with detail down to a Gaussian of that width."""
        resolution = _REPEAT_WIDTHS * kernel_pixels / (max(self.sides) + 0.5)
        return circle_size_for(self._angles, self.turn, resolution)

    def regridding(self, circle_size: int) -> Regridding:
        return Regridding.onto(circle_size, self._angles, not self.two_sided)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._angles), self._width

    @property
    def field_size(self) -> int:
        whole = math.ceil(2 * max(self.sides) + 1)
        return whole if self.is_half_acquisition else self._width

    def __repr__(self) -> str:
        return (
            f"ParallelBeam({len(self._angles)} angles, n_detectors={self._width}, "
            f"center={self._center:g}, pixel_size={self._pixel_size:g}, support={self._support}"
            + (f", regrid={self.regrid}" if self.regrid else "")
            + (")" if self.domain == Domain() else f", domain={self.domain})")
        )

    @property
    def sides(self) -> tuple[float, float]:
        """Columns from the axis to the first and to the last."""
        return self._center, self._width - 1 - self._center

    @property
    def field_radius(self) -> float:
        return (max(self.sides) + 0.5) * self.pitch

    @property
    def mesh(self) -> np.ndarray:
        return (np.arange(self._width) - self._center) * self.pitch

    def circle(self, mirrored: bool) -> Circle | None:
        return find_circle(
            self._angles, mirrored, max(ROUNDING, _SNAP_PIXELS / (max(self.sides) + 1))
        )

    @property
    def _far_off_centre(self) -> bool:
        return max(self.sides) > 0.55 * self._width

    @property
    def is_half_acquisition(self) -> bool:
        return self.two_sided and self._far_off_centre

    @cached_property
    def two_sided(self) -> bool:
        """Whether the axis is off centre and opposite views cover each other's short side."""
        if abs(self.sides[0] - self.sides[1]) <= 1 or len(self._angles) < 3:
            return False
        if self.circle(mirrored=False) is not None:
            return True
        widest_gap = circular_gaps(self._angles, 2 * np.pi).max()
        if self._far_off_centre:
            return bool(widest_gap < 0.8 * np.pi)
        return bool(widest_gap < np.pi / 2 and self.circle(mirrored=True) is None)

    def part(self, views: np.ndarray | slice, columns: slice) -> "ParallelBeam":
        """Some views and columns, in the whole scan's units. Lost views leave it as two-sided."""
        part = copy.copy(self)
        part._center, part._width = self._center - columns.start, columns.stop - columns.start
        part.domain = replace(self.domain, air_beyond=None)
        vars(part).pop("two_sided", None)
        part.two_sided, part._angles = part.two_sided, self._angles[views]
        return part

    def remeshed(self, angles: np.ndarray, columns: int) -> "ParallelBeam":
        """Other views on a centred detector of another width, in this scan's units."""
        other = copy.copy(self)
        other._angles, other._width, other._center = angles, columns, (columns - 1) / 2
        other.two_sided = False
        return other

    @property
    def shadow(self) -> slice:
        """The columns that may see the object. The others see only air."""
        if (pixels := self.domain.air_beyond) is None:
            return slice(0, self._width)
        first, last = math.floor(self._center - pixels), math.ceil(self._center + pixels)
        return slice(max(first, 0), min(last + 1, self._width))

    @property
    def has_air(self) -> bool:
        return self.shadow != slice(0, self._width)

    def layout(self, widths: tuple[float, ...]) -> PlanarLayout:
        regridding = self.regridding(self.circle_size) if self.circle_size else None
        angles = regridding.angles if regridding else self._angles
        circle = None if regridding or self._support else self.circle(mirrored=not self.two_sided)
        if circle is not None and np.abs(np.sin(circle.angles - angles)).max() > 1e-13:
            angles = circle.angles
        center, lead, width, field, radius = self._placement(widths)
        rays = Rays.planar(angles, (np.arange(width) - lead - center) * self.pitch, radius)
        unit, continued = self._pixel_size / self.pitch, self.domain.object_radius is not None
        mesh = lead, center - self._center, self._width, continued
        return PlanarLayout(rays, unit, field, angles, self.pitch, *mesh, regridding)

    def unrebinned_layout(self) -> None:
        return None

    @property
    def ball_radius(self) -> float:
        """Before any gap that a kernel may add."""
        return self._placement(())[-1]

    def _placement(self, widths: tuple[float, ...]) -> tuple[float, int, int, float, float]:
        """The mesh's centre, lead and width, and the radii of the field and of the ball."""
        if support := self._support:
            return self._center, 0, self._width, min(support, self.field_radius), support
        whole = self.domain.object_radius is None
        gap = self.gap(widths)
        padding = int(gap) if whole else 0
        first, last = self.shadow.start, self.shadow.stop - 1
        if self.two_sided:
            center = self._center
            reach = max(center - first, last - center)
            # The short side is padded only where the object ends before it.
            long_left = self.sides[0] > self.sides[1]
            lead = (padding if long_left or first else 0) - first
            width = lead + last + 1 + (padding if not long_left or last < self._width - 1 else 0)
        else:
            # A half turn sees the long side's extra columns from half the directions only, so the
            # short side is padded to match.
            center = min(max(round(2 * self._center) / 2, 0), self._width - 1)
            reach = max(center - first, last - center)
            lead, width = round(reach - center) + padding, round(2 * reach) + 1 + 2 * padding
        field = (reach + 0.5) * self.pitch
        radius = max(field + gap * self.pitch, self.domain.object_radius or 0)
        return center, lead, width, field, radius

    def gap(self, widths: tuple[float, ...]) -> float:
        """Pixels from the field to the rim of the ball, for Gaussians of these widths."""
        if self.domain.margin is not None:
            return self.domain.margin
        widest = max(_WIDEST_GAPPED_PIXELS, self._width / 250)
        narrow = [w / self.pitch for w in widths if w / self.pitch <= widest]
        large = self.shadow.stop - self.shadow.start >= _LEAST_GAPPED_DETECTOR
        return GAP_WIDTHS * max(narrow) if narrow and large else 0.0

    def rays_at(self, orientations: Any, radius: float) -> Rays:
        return Rays.planar(checked_angles(orientations), self.mesh, radius)

    def record(self) -> dict[str, Any]:
        return {
            "type": self.name,
            "angles": self._angles,
            "n_detectors": self._width,
            "center": self._center,
            "pixel_size": self._pixel_size,
            "support": self._support,
            "domain": asdict(self.domain),
            "ring_size": self.circle_size,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "ParallelBeam":
        geometry = cls(
            *(record[k] for k in ("angles", "n_detectors", "center", "pixel_size", "support"))
        )
        sizes = {
            name: nonnegative_number(size, name)
            for name, size in record["domain"].items()
            if size is not None
        }
        circle_size = record["ring_size"] and positive_integer(record["ring_size"], "ring_size")
        return geometry.with_model(Domain(**sizes), circle_size)
