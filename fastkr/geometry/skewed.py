"""The model of a fan scan on its own rays."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastkr.geometry.base import Layout
from fastkr.geometry.planar import PlanarLayout, fill_missing
from fastkr.geometry.rays import Rays


@dataclass(frozen=True, eq=False)
class SkewedLayout(Layout):
    """Lines in the plane: ray (i, j) has the angle angles[i] − skews[j] and the offset mesh[j]."""

    angles: np.ndarray
    pitch: float  # of the pixels

    @property
    def skewed(self) -> Self:
        return self

    @property
    def mirrored(self) -> bool:
        return False

    @property
    def mesh(self) -> np.ndarray:
        return self.rays.points[:, 0]

    @property
    def skews(self) -> np.ndarray:
        assert self.rays.skews is not None
        return self.rays.skews

    @property
    def straightened(self) -> PlanarLayout:
        """Without the skews. It has the same series, and nearly the same spectrum."""
        rays, columns = replace(self.rays, skews=None), len(self.mesh)
        return PlanarLayout(
            rays, self.unit, self.field_radius, self.angles, self.pitch, 0, 0.0, columns, False
        )

    def of_views(self, views: np.ndarray) -> Self:
        return self.with_angles(self.angles[views])

    def with_angles(self, angles: np.ndarray) -> Self:
        rays = Rays.planar(angles, self.mesh, self.rays.radius, self.skews)
        return replace(self, angles=angles, rays=rays)

    def pixel_pitch(self, size: int) -> float:
        return self.pitch

    def to_model(
        self, data: np.ndarray, weights: np.ndarray | None, backend: str
    ) -> tuple[np.ndarray, np.ndarray | None]:
        # Solvers ignore missing rays, but iteration starts from them.
        return (data if weights is None else fill_missing(data, weights > 0)), weights
