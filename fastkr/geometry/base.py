"""What a run asks of a geometry, and what the engine asks of one whose rows are slices."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from fastkr.geometry.domain import Domain
from fastkr.geometry.grid import Grid
from fastkr.geometry.layout import Layout
from fastkr.geometry.line_integrals import LineIntegrals, PlaneReader, Rows
from fastkr.geometry.rays import Rays
from fastkr.geometry.vectors import ViewVectors
from fastkr.options import Option, Values

_Place = TypeVar("_Place", float, np.ndarray)


def clipped(rows: range, count: int) -> range:
    return range(max(rows.start, 0), min(rows.stop, count))


def places(some: range, among: range) -> slice:
    """Where some rows lie in an array of others."""
    return slice(some.start - among.start, some.stop - among.start)


def binned(place: _Place, scale: int) -> _Place:
    """A column or a row, counted in pixels that each span `scale` of its own."""
    return (place + 0.5) / scale - 0.5


def unbinned(place: _Place, scale: int) -> _Place:
    return (place + 0.5) * scale - 0.5


class Geometry(ABC):
    """A scanner. A new kind is a subclass, and a line in `table.GEOMETRIES`.

    The engine solves for planes, each from a sinogram of its own. So a geometry carries its
    detector's rows to such sinograms, and the images of the planes to the slices of a volume.
    """

    name: ClassVar[str]
    options: ClassVar[tuple[Option, ...]] = ()  # its own: giving any of them chooses this kind
    # Whether a scan's angles are the directions of parallel views, as the steps assume that compare
    # views with each other before there is a geometry.
    has_parallel_views: ClassVar[bool] = False

    @classmethod  # noqa: B027  (most geometries have nothing to add)
    def check(cls, values: Values) -> None:
        """Refuse options that are each valid but do not go together."""

    @classmethod
    def from_options(cls, angles: np.ndarray, detector: tuple[int, int], values: Values) -> Self:
        """For a detector of (rows, columns), from its own options and center, pixel_size and
        support."""
        raise ValueError(f"a geometry of the kind {cls.name} is not described by angles")

    @property
    @abstractmethod
    def n_views(self) -> int: ...

    @property
    @abstractmethod
    def detector_shape(self) -> tuple[int | None, int]:
        """Its rows, or None if it may have any number, and its columns."""

    @property
    def center(self) -> float | None:
        """The detector's column that the axis falls on, if there is an axis."""
        return self.planes.center

    @property
    def magnification(self) -> float:
        """The detector's pitch over that of the image."""
        return 1.0

    @property
    @abstractmethod
    def planes(self) -> "RowGeometry":
        """The rays of each plane's sinogram."""

    @property
    def default_size(self) -> int:
        """The side of an image, unless the caller gives one."""
        return self.planes.default_size

    @property
    def field_size(self) -> int:
        """The side of an image that shows the whole field."""
        return self.planes.field_size

    def surveyed(self, sample: Callable[[], Rows]) -> Self:
        """This scan, with what it must learn from a sample of its rows to lay out its planes."""
        return self

    @property
    def vectors(self) -> ViewVectors:
        """The source and the detector in each view. If it may have any rows, for one at z = 0."""
        raise ValueError(f"{self!r} has no flat detector")

    def tuned(self, planes: "RowGeometry") -> "Geometry":
        """This scan, once tuning has chosen a model for its planes."""
        return self

    def plane_count(self, rows: int) -> int:
        return rows

    def grid(self, rows: int, side: int) -> Grid:
        """The whole volume from a detector of so many rows, in slices of that side."""
        return self.planes.grid(self.plane_count(rows), side)

    def whole_bins(self, rows: range, height: int) -> range:
        """The rows to bin, if only these are wanted. Bins are counted from the detector's first."""
        return range(rows.start - rows.start % height, rows.stop + -rows.stop % height)

    def planes_needed(self, slices: range) -> range:
        """Those that these slices are made from. Any that do not exist are left out later."""
        return slices

    def rows_needed(self, planes: range) -> range:
        """Likewise, the detector's rows that these planes are made from."""
        return planes

    def to_planes(self, scan: Rows, rows: range, planes: range) -> Rows:
        """The sinograms of some planes, from the `rows` that they need, or from more."""
        return scan.take(places(planes, rows))

    def plane_reader(
        self, planes: range, memory: float, folder: Path | None = None, in_order: bool = True
    ) -> PlaneReader | None:
        """A reader of these planes, if so many share their rows that slabs would repeat its work.

        What does not fit in `memory` bytes goes to files in the `folder`. If the planes are read
        `in_order` it may ask for the rows of any of them, and otherwise for those of each read.
        """
        return None

    def to_slices(self, images: np.ndarray, planes: range, slices: range) -> np.ndarray:
        """Some slices, from the images of the `planes` that they need."""
        return images

    def as_planes(self, scan: LineIntegrals) -> LineIntegrals:
        """What tuning takes for the sinograms of all planes, each made when it is read."""
        return _Planes(self, scan)

    def describe(self) -> list[str]:
        """A line for each thing that a user may want to check."""
        return []

    def cautions(self, slices: range, rows: int) -> list[str]:
        """What this model of the scanner does wrong in these slices, for a detector so tall."""
        return []

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """JSON data and arrays, with its name under "type" and the scan's own "angles"."""

    @classmethod
    @abstractmethod
    def from_record(cls, record: dict[str, Any]) -> "Geometry":
        """The inverse of `record`."""


class _Planes:
    def __init__(self, geometry: Geometry, scan: LineIntegrals) -> None:
        self._geometry, self._scan, (views, columns) = geometry, scan, geometry.planes.shape
        self.shape = views, geometry.plane_count(scan.shape[1]), columns

    def rows(self, rows: Sequence[int]) -> Rows:
        bands = [range(row, row + 1) for row in rows]
        stacks, weights = zip(*self.projections(np.arange(self.shape[0]), bands), strict=True)
        return Rows(np.concatenate(stacks), None if weights[0] is None else np.concatenate(weights))

    def projections(self, views: np.ndarray, bands: Sequence[range]) -> Iterator[Rows]:
        needed = [clipped(self._geometry.rows_needed(band), self._scan.shape[1]) for band in bands]
        read = self._scan.projections(np.arange(self._scan.shape[0]), needed)
        for own in zip(read, needed, bands, strict=True):
            yield self._geometry.to_planes(*own).take(np.s_[:, views])


class RowGeometry(Geometry):
    """Each row of the detector gives one image by itself. A plan is made for such a geometry."""

    domain = Domain()
    circle_size: int | None = None  # the count of even directions that the views are regridded onto

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The shape of one row's data: (views, detector)."""

    @property
    def n_views(self) -> int:
        return self.shape[0]

    @property
    def detector_shape(self) -> tuple[None, int]:
        return None, self.shape[1]

    @property
    def center(self) -> float | None:
        return None

    @property
    def support(self) -> float | None:
        """The ball's radius, unless tuning may choose it."""
        return 1.0

    @property
    def default_size(self) -> int:
        return self.shape[1]

    @property
    def field_size(self) -> int:
        return self.default_size

    @property
    def planes(self) -> Self:
        return self

    def tuned(self, planes: "RowGeometry") -> "RowGeometry":
        return planes

    @abstractmethod
    def grid(self, rows: int, side: int) -> Grid: ...

    def whole_bins(self, rows: range, height: int) -> range:
        return rows  # no row's rays depend on where it lies, so bins may start at any

    def as_planes(self, scan: LineIntegrals) -> LineIntegrals:
        return scan

    def with_model(self, domain: Domain, circle_size: int | None) -> Self:
        if (domain, circle_size) == (self.domain, self.circle_size):
            return self
        geometry = copy.copy(self)
        geometry.domain, geometry.circle_size = domain, circle_size
        return geometry

    def with_domain(self, domain: Domain) -> Self:
        """The same scan of an object of another extent."""
        return self.with_model(domain, self.circle_size)

    def with_object_radius(self, radius: float | None) -> Self:
        """The same scan of an object that reaches beyond the detector, or (None) is in view."""
        return (
            self if self.support else self.with_domain(replace(self.domain, object_radius=radius))
        )

    @abstractmethod
    def layout(self, widths: tuple[float, ...]) -> Layout:
        """The model for a kernel that sums Gaussians of these widths (none if it is another)."""

    @abstractmethod
    def rays_at(self, orientations: Any, radius: float) -> Rays:
        """The detector's own mesh at a user's new orientations, checked."""
