"""The rays of a model, in the paper's coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Rays:
    """Chords, or k-dimensional sections, of a ball: every mesh point in every view.

    Ray (i, j) is the set of rotations[i].T @ [points[j], t] inside the ball. A ray that misses
    the ball is allowed, and integrates to 0.
    """

    rotations: np.ndarray  # (views, n, n) float64
    points: np.ndarray  # (mesh, n - k) float64
    radius: float
    # In a fan scan of a plane, the ray of each mesh point is turned back by its own angle.
    skews: np.ndarray | None = None

    @classmethod
    def planar(
        cls, angles: np.ndarray, mesh: np.ndarray, radius: float, skews: np.ndarray | None = None
    ) -> "Rays":
        """The lines x cos(angle − skew) + y sin(angle − skew) = mesh point."""
        cos, sin = np.cos(angles), np.sin(angles)
        rotations = np.stack([cos, sin, -sin, cos], axis=-1).reshape(-1, 2, 2)
        return cls(rotations, np.ascontiguousarray(mesh, dtype=np.float64)[:, None], radius, skews)

    @property
    def angles(self) -> np.ndarray:
        """Of views in the plane."""
        return np.arctan2(self.rotations[:, 0, 1], self.rotations[:, 0, 0])

    def at_angles(self, angles: np.ndarray) -> "Rays":
        return self.planar(angles, self.points[:, 0], self.radius, self.skews)

    def columns(self) -> Iterator["Rays"]:
        """Each mesh point's lines in the plane, without skews."""
        skews, angles = (
            np.zeros(len(self.points)) if self.skews is None else self.skews,
            self.angles,
        )
        for point, skew in zip(self.points, skews, strict=True):
            yield self.planar(angles - skew, point, self.radius)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rotations), len(self.points)

    @property
    def count(self) -> int:
        return len(self.rotations) * len(self.points)

    @property
    def dimension(self) -> int:
        return self.rotations.shape[1]

    @property
    def section_dimension(self) -> int:
        """k: 1 for lines, 2 for planes."""
        return self.dimension - self.points.shape[1]

    @property
    def half_lengths(self) -> np.ndarray:
        """Half of each mesh point's chord, or the radius of its section."""
        return np.sqrt(np.maximum(self.radius**2 - np.sum(self.points**2, axis=1), 0.0))

    def of_views(self, views: slice | np.ndarray) -> "Rays":
        return replace(self, rotations=np.ascontiguousarray(self.rotations[views]))
