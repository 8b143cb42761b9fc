"""What scans of a plane by one turning row of detectors have in common."""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr.geometry.base import Geometry
from fastkr.options import Values

if TYPE_CHECKING:
    from fastkr.geometry.parallel import ParallelBeam
    from fastkr.geometry.planar import PlanarLayout
    from fastkr.geometry.rebinning import Rebinning
    from fastkr.geometry.skewed import SkewedLayout


class Beam(Geometry):
    """Column j of the view at β measures the line with the angle β − `fan_angles`(j − center) and
    the offset `offsets_at`(j − center). The defaults are those of a source at infinity."""

    pitch: float  # of the image's pixels, in the model's unit of length
    focal_length = math.inf  # the source's distance from the axis, in those pixels

    @property
    @abstractmethod
    def angles(self) -> np.ndarray: ...

    @property
    @abstractmethod
    def n_detectors(self) -> int: ...

    @property
    @abstractmethod
    def center(self) -> float: ...

    @property
    @abstractmethod
    def support(self) -> float | None: ...

    @property
    @abstractmethod
    def stand_in(self) -> "ParallelBeam": ...

    @property
    def beam(self) -> Self:
        return self

    @property
    def half_fan(self) -> float:
        """The angle between the ray through the axis and the detector's further edge."""
        return 0.0

    @property
    def diverges(self) -> bool:
        return self.half_fan > 0

    def fan_angles(self, columns: ArrayLike) -> np.ndarray:
        """Of the rays so many columns from the centre."""
        return np.zeros(np.shape(columns))

    def offsets_at(self, columns: ArrayLike) -> np.ndarray:
        """How many pixels from the axis those rays pass."""
        return np.asarray(columns)

    def as_parallel(self, finest: bool) -> "tuple[ParallelBeam, Rebinning | None]":
        """Parallel views of the same lines, and what carries the data there if they must move.

        The `finest` also hold what is added by lines that are seen from both sides.
        """
        return self.stand_in, None

    def unrebinned_layout(self) -> "SkewedLayout | None":
        """The scan's own diverging rays, unless its model is a parallel scan that lacks none."""
        return None

    def with_views(self, angles: np.ndarray, center: float) -> "Beam":
        """The same scanner, with nothing tuned."""
        return self.from_options(angles, self.n_detectors, {**self.record(), "center": center})

    @abstractmethod
    def layout(self, widths: tuple[float, ...]) -> "PlanarLayout | SkewedLayout": ...

    @classmethod
    @abstractmethod
    def from_options(cls, angles: np.ndarray, n_detectors: int, values: Values) -> "Beam": ...
