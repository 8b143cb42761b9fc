"""A cone-beam scan as a stack of parallel ones, which are called its planes.

Plane p is a parallel scan of the surface that lies `p - center_row` voxels above the source's plane
on the axis, and √(1 − r²/D²) times as far at the radius r, where D is the distance to the source.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from fastkr._checks import free_memory
from fastkr.backends import taps
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.select import require_numba
from fastkr.backends.runtime.threads import parallel_slices
from fastkr.geometry.base import Geometry, places
from fastkr.geometry.fan import FanBeam
from fastkr.geometry.grid import Grid
from fastkr.geometry.line_integrals import LineIntegrals, Rows
from fastkr.geometry.parallel import ParallelBeam
from fastkr.geometry.planes.bands import Band, bands_of, misplacement
from fastkr.geometry.planes.levelling import hull, overlap
from fastkr.geometry.planes.sample import UnlevelledPlanes
from fastkr.geometry.planes.stack import PlaneStack
from fastkr.geometry.planes.turn import Cone, Turn, with_missing

_BLOCKS_AT_ONCE = 256  # of pixels, between looks for an interrupt
_MOST_BLUR = 1  # slices: more is worth a warning


class LevelledCone(Geometry):
    """What a run asks of a cone beam."""

    dropped: tuple[int, ...] = ()  # views that hold no data

    @property
    @abstractmethod
    def detector_shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def middle_plane(self) -> FanBeam: ...

    @property
    @abstractmethod
    def center_row(self) -> float: ...

    @property
    @abstractmethod
    def roll(self) -> float: ...

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached."""
        return {
            name: value for name, value in vars(self).items() if not hasattr(type(self), name)
        } | {"dropped": self.dropped}

    @cached_property
    def _turn(self) -> Turn:
        require_numba("a cone beam")
        cone = Cone(self.middle_plane, self.detector_shape[0], self.center_row, self.roll)
        return Turn(cone, np.delete(np.arange(self.n_views), self.dropped))

    @cached_property
    def _bands(self) -> list[Band]:
        return bands_of(self._turn)

    @cached_property
    def _planes(self) -> ParallelBeam:
        pitch = self.middle_plane.image_pixel_size
        return ParallelBeam(self._turn.angles, len(self._turn.offsets), pixel_size=pitch)

    def _bands_for(self, planes: range) -> list[Band]:
        return [band for band in self._bands if overlap(band.planes, planes)]

    @property
    def n_views(self) -> int:
        return self.middle_plane.n_views

    @property
    def default_size(self) -> int:
        return self.detector_shape[1]

    @property
    def planes(self) -> ParallelBeam:
        return self._planes

    def grid(self, rows: int, side: int) -> Grid:
        whole = super().grid(rows, side)
        return Grid(whole.shape, whole.voxel, (-self.center_row, *whole.origin[1:]))

    def surveyed(self, sample: Callable[[], Rows]) -> Self:
        """Without the views that have no ray, whose lines other views may have."""
        blank = ~np.isfinite(with_missing(sample())).any(axis=(0, 2))
        if blank.all() or not blank.any():
            return self
        geometry = copy.copy(self)
        geometry.dropped = tuple(np.flatnonzero(blank).tolist())
        return geometry

    def as_planes(self, scan: LineIntegrals) -> LineIntegrals:
        return UnlevelledPlanes(self._turn, scan)

    def rows_needed(self, planes: range) -> range:
        return hull([band.rows for band in self._bands_for(planes)])

    def plane_reader(
        self, planes: range, memory: float, folder: Path | None = None, in_order: bool = True
    ) -> PlaneStack:
        return PlaneStack(self._turn, self._bands_for(planes), memory, folder, in_order)

    def to_planes(self, scan: Rows, rows: range, planes: range) -> Rows:
        reader = self.plane_reader(planes, free_memory() / 2)
        return reader.read(planes, lambda some: scan.take(places(some, rows)))

    def cautions(self, slices: range, rows: int) -> list[str]:
        share = misplacement(self._turn)
        height = max(abs(slices[0] - self.center_row), abs(slices[-1] - self.center_row))
        return (
            [
                "the cone is so wide and tall that, at the field's edge, the outermost slices are "
                f"blurred by up to {share * height:.1f} slices up and down. That is under "
                f"{_MOST_BLUR} only within {int(_MOST_BLUR / share)} slices of the source's plane"
            ]
            if share * height > _MOST_BLUR
            else []
        )

    def _stretches(self, squared_radii: np.ndarray) -> np.ndarray:
        """A plane's height on the axis over that at these radii, or else at the field's rim."""
        squared = np.minimum(squared_radii, self._turn.radius**2)
        return np.asarray(1 / np.sqrt(1 - squared / self.middle_plane.focal_length**2))

    def planes_needed(self, slices: range) -> range:
        heights, reach = np.array([slices[0], slices[-1]]) - self.center_row, taps.SINC_TAPS // 2
        ends = self.center_row + np.outer(heights, self._stretches(np.array([0, np.inf])))
        ends = np.clip(ends, 0, self.detector_shape[0] - 1)
        return range(math.floor(ends.min()) + 1 - reach, math.floor(ends.max()) + 1 + reach)

    def to_slices(self, images: np.ndarray, planes: range, slices: range) -> np.ndarray:
        loops, side = Loops("numba", images.dtype), images.shape[1]
        line, block = (np.arange(side) - (side - 1) / 2) ** 2, taps.BLOCK * loops.lanes
        stretches = self._stretches(line[:, None] + line).ravel()
        images = images.reshape(len(images), -1)
        if lacking := max(block - side**2, 0):  # the loop takes whole blocks
            stretches = np.pad(stretches, (0, lacking), "edge")
            images = np.pad(images, [(0, 0), (0, lacking)])
        heights, pixels = np.array(slices) - self.center_row, len(stretches)
        images, stretches, heights, terms = (
            np.ascontiguousarray(each, loops.dtype)
            for each in (images, stretches, heights, taps.sinc_terms())
        )
        out = np.empty((len(slices), pixels), loops.dtype)

        def work(some: slice) -> None:
            loops.run(
                "restack_slices", some.start, some.stop, images, len(images), pixels, stretches,
                heights, len(slices), self.center_row - planes.start, terms, out,
                loops.empty(len(images) + taps.SINC_TAPS + 1, block),
            )  # fmt: skip

        parallel_slices(work, -(-pixels // block), _BLOCKS_AT_ONCE)
        return out[:, : side**2].reshape(-1, side, side)
