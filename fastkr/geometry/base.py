"""What the engine asks of a geometry."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkr.geometry.rays import Rays


@dataclass(frozen=True, eq=False)
class Layout:
    """The model of a scan: the rays that are solved for, and how data and pixels map to them."""

    rays: Rays
    unit: float  # the solver sees the data divided by this
    field_radius: float  # pixels further from the axis are 0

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
        self, data: np.ndarray, weights: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Carry finite (slices, views, detector) data and their weights onto the model's rays."""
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


class Geometry(ABC):
    """A set of measured rays."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The shape of one slice's data: (views, detector)."""

    @property
    @abstractmethod
    def default_size(self) -> int:
        """The side of an image, unless the caller gives one."""

    @abstractmethod
    def layout(self, widths: tuple[float, ...]) -> Layout:
        """The model for a kernel that sums Gaussians of these widths (none if it is another)."""

    @abstractmethod
    def rays_at(self, orientations: Any, radius: float) -> Rays:
        """The detector's own mesh at a user's new orientations, checked."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """The geometry for a saved plan: JSON data and arrays, with its class under "type"."""

    @classmethod
    @abstractmethod
    def from_record(cls, record: dict[str, Any]) -> "Geometry":
        """The inverse of `record`."""
