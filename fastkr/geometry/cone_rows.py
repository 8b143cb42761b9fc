"""A cone beam for a method that follows its rays itself."""

from typing import Any

from fastkr.geometry.base import Geometry
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.fan import FanBeam
from fastkr.geometry.grid import Grid
from fastkr.geometry.vectors import ViewVectors


class ConeRows(Geometry):
    """Its planes are the detector's rows as they are, and their images are the slices."""

    name = ConeBeam.name

    def __init__(self, cone: ConeBeam) -> None:
        self.cone = cone

    @property
    def n_views(self) -> int:
        return self.cone.n_views

    @property
    def detector_shape(self) -> tuple[int, int]:
        return self.cone.detector_shape

    @property
    def magnification(self) -> float:
        return self.cone.magnification

    @property
    def planes(self) -> FanBeam:
        return self.cone.middle_plane

    @property
    def vectors(self) -> ViewVectors:
        return self.cone.vectors

    def grid(self, rows: int, side: int) -> Grid:
        return self.cone.grid(rows, side)

    def describe(self) -> list[str]:
        return self.cone.describe()

    def record(self) -> dict[str, Any]:
        return self.cone.record()

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "ConeRows":
        return cls(ConeBeam.from_record(record))
