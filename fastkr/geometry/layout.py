"""The model of a scan: the rays that are solved for, and how data and pixels map to them."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastkr.geometry.circle import Circle
from fastkr.geometry.missing import fill_in_place
from fastkr.geometry.rays import Rays


@dataclass(frozen=True, eq=False)
class Layout:
    """Any rays, in any dimension."""

    rays: Rays
    unit: float  # the solver sees the data divided by this
    field_radius: float  # pixels further from the axis are 0

    @property
    def parallel_equivalent(self) -> "Layout":
        """With the rays of each view parallel. W has the same series, and a like spectrum."""
        return self

    def resolves(self, width: float) -> bool:
        """Whether a Gaussian so narrow can be handled through its spectrum in the plane."""
        return False

    def circle(self, most_empty: float) -> Circle | None:
        """The even directions that the views are parallel to, if they fill enough of them."""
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

    @property
    def margins(self) -> tuple[int, int]:
        """The rays of 0 that `to_model` expects before each view and after it."""
        return 0, 0

    @property
    def inside_margins(self) -> slice:
        return slice(self.margins[0], -self.margins[1] or None)

    def to_model(
        self, data: np.ndarray, weights: np.ndarray | None, backend: str
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Carry finite (slices, views, detector) data and their weights onto the model's rays.

        Both have their `margins`, and may be overwritten.
        """
        return data, weights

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


@dataclass(frozen=True, eq=False)
class LineLayout(Layout):
    """Lines in the plane, in views at `angles`."""

    angles: np.ndarray
    pitch: float  # of the pixels

    @property
    def mesh(self) -> np.ndarray:
        return self.rays.points[:, 0]

    def of_views(self, views: np.ndarray) -> Self:
        return self.with_angles(self.angles[views])

    def with_angles(self, angles: np.ndarray) -> Self:
        return replace(self, angles=angles, rays=self.rays.at_angles(angles))

    def pixel_pitch(self, size: int) -> float:
        return self.pitch

    def to_model(
        self, data: np.ndarray, weights: np.ndarray | None, backend: str
    ) -> tuple[np.ndarray, np.ndarray | None]:
        if weights is not None:
            # Solvers ignore missing rays, but a shift would spread them, and iteration starts here.
            fill_in_place(data, weights, self.inside_margins)
        return data, weights
