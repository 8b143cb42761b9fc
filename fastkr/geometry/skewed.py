"""The model of a fan scan on its own rays."""

from dataclasses import dataclass, replace

from fastkr.geometry.layout import LineLayout
from fastkr.geometry.planar import PlanarLayout


@dataclass(frozen=True, eq=False)
class SkewedLayout(LineLayout):
    """Lines in the plane: ray (i, j) has the angle angles[i] − skews[j] and the offset mesh[j]."""

    @property
    def mirrored(self) -> bool:
        return False

    @property
    def parallel_equivalent(self) -> PlanarLayout:
        rays, columns = replace(self.rays, skews=None), len(self.mesh)
        return PlanarLayout(
            rays, self.unit, self.field_radius, self.angles, self.pitch, 0, 0.0, columns, False
        )
