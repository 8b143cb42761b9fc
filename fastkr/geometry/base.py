"""What the engine asks of a geometry."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from fastkr.geometry.domain import Domain
from fastkr.geometry.rays import Rays
from fastkr.options import Option, Values

if TYPE_CHECKING:
    from fastkr.geometry.beam import Beam
    from fastkr.geometry.parallel import ParallelBeam
    from fastkr.geometry.planar import PlanarLayout
    from fastkr.geometry.skewed import SkewedLayout


@dataclass(frozen=True, eq=False)
class Layout:
    """The model of a scan: the rays that are solved for, and how data and pixels map to them."""

    rays: Rays
    unit: float  # the solver sees the data divided by this
    field_radius: float  # pixels further from the axis are 0

    @property
    def planar(self) -> "PlanarLayout | None":
        """This layout, if it is of lines in the plane on a uniform mesh."""
        return None

    @property
    def skewed(self) -> "SkewedLayout | None":
        """This layout, if it is of a fan scan's own rays."""
        return None

    @property
    def multiplicity(self) -> float:
        """How many of the scan's rays each of the model's stands for."""
        return 1.0

    @property
    def noise_unit(self) -> float:
        """The noise of the scan's rays, over this, is that of the model's."""
        return self.unit * math.sqrt(self.multiplicity)

    def of_views(self, views: np.ndarray) -> Self:
        return replace(self, rays=self.rays.of_views(views))

    @property
    def mirrored(self) -> bool:
        """Whether the mesh, reversed, is its own negative."""
        points = self.rays.points
        return bool(np.abs(points + points[::-1]).max() <= 1e-14)

    @property
    def measured(self) -> slice:
        """The mesh points that the detector has, as opposed to padding."""
        return slice(None)

    def to_model(
        self, data: np.ndarray, weights: np.ndarray | None, backend: str
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Carry finite (slices, views, detector) data and their weights onto the model's rays."""
        return data, weights

    @property
    def margins(self) -> tuple[int, int]:
        """The rays of 0 that `to_model` begins by adding to each view, before it and after."""
        return 0, 0

    def padded_to_model(
        self, data: np.ndarray, weights: np.ndarray | None, backend: str
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """`to_model` for arrays that have their `margins` already, and may be overwritten."""
        return self.to_model(data, weights, backend)

    def pixel_pitch(self, size: int) -> float:
        return 2 * self.field_radius / size

    def pixel_axes(self, size: int) -> list[np.ndarray]:
        """The coordinates x, y, z, ... of an image's pixels, each shaped to broadcast.

        x runs along the last axis, y up the one before it, and the others along the rest.
        """
        line = (np.arange(size) - (size - 1) / 2) * self.pixel_pitch(size)
        axes = [
            (-line if i == 1 else line).reshape(-1, *[1] * i) for i in range(self.rays.dimension)
        ]
        return axes

    def inside(self, size: int) -> np.ndarray:
        """Which pixels of an image lie in the field."""
        squared = sum(axis**2 for axis in self.pixel_axes(size))
        return np.asarray(squared <= self.field_radius**2 * (1 + 1e-12))

    def pixel_points(self, size: int) -> np.ndarray:
        """The (count, n) coordinates of the pixels inside."""
        inside = self.inside(size)
        return np.stack(
            [np.broadcast_to(a, inside.shape)[inside] for a in self.pixel_axes(size)], 1
        )


class Geometry(ABC):
    """A set of measured rays. A new kind is a subclass, and a line in `table.GEOMETRIES`."""

    name: ClassVar[str]
    options: ClassVar[tuple[Option, ...]] = ()  # its own: giving any of them chooses this kind
    # Whether a scan's angles are the directions of parallel views, as the steps assume that compare
    # views with each other before there is a geometry.
    has_parallel_views: ClassVar[bool] = False
    domain = Domain()
    ring_size: int | None = None  # the count of even directions that the views are regridded onto

    @classmethod  # noqa: B027  (most geometries have nothing to add)
    def check(cls, values: Values) -> None:
        """Refuse options that are each valid but do not go together."""

    @classmethod
    def from_options(cls, angles: np.ndarray, n_detectors: int, values: Values) -> "Geometry":
        """The geometry of a scan, from its own options and center, pixel_size and support."""
        raise ValueError(f"a geometry of the kind {cls.name} is not described by angles")

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The shape of one slice's data: (views, detector)."""

    @property
    @abstractmethod
    def default_size(self) -> int:
        """The side of an image, unless the caller gives one."""

    @property
    def field_size(self) -> int:
        """The side of an image that shows the whole field."""
        return self.default_size

    @property
    def parallel(self) -> "ParallelBeam | None":
        """The same rays as a parallel scan, if they are one. Tuning and priors then know more."""
        return None

    @property
    def beam(self) -> "Beam | None":
        """The same rays as a parallel or a fan scan, if they are one."""
        return self.parallel

    @property
    def stand_in(self) -> "ParallelBeam | None":
        """A parallel scan with the same views and columns, and with pixels of the image's size.

        It serves whatever reads the data without following a ray: the object's shadow, the noise.
        """
        return beam.stand_in if (beam := self.beam) else None

    @property
    def magnification(self) -> float:
        """The detector's pitch over that of the image."""
        return 1.0

    def describe(self) -> list[str]:
        """A line for each thing that a user may want to check."""
        return [f"views: regridded onto {self.ring_size} even directions"] * bool(self.ring_size)

    def rows_needed(self, slices: range) -> range:
        """The detector rows that these slices are made from. They may lie off the detector."""
        return slices

    def with_model(self, domain: Domain, ring_size: int | None) -> Self:
        if (domain, ring_size) == (self.domain, self.ring_size):
            return self
        geometry = copy.copy(self)
        geometry.domain, geometry.ring_size = domain, ring_size
        return geometry

    def with_domain(self, domain: Domain) -> Self:
        """The same scan of an object of another extent."""
        return self.with_model(domain, self.ring_size)

    def with_object_radius(self, radius: float | None) -> Self:
        """The same scan of an object that reaches beyond the detector, or (None) is in view."""
        beam = self.stand_in
        if beam is None or beam.support is not None:
            return self
        return self.with_domain(replace(self.domain, object_radius=radius))

    @abstractmethod
    def layout(self, widths: tuple[float, ...]) -> Layout:
        """The model for a kernel that sums Gaussians of these widths (none if it is another)."""

    @abstractmethod
    def rays_at(self, orientations: Any, radius: float) -> Rays:
        """The detector's own mesh at a user's new orientations, checked."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """The geometry as JSON data and arrays, with its name under "type"."""

    @classmethod
    @abstractmethod
    def from_record(cls, record: dict[str, Any]) -> "Geometry":
        """The inverse of `record`."""
