"""A cone-beam scan as a stack of parallel ones, which are called its planes.

Plane p is a parallel scan of the surface that lies `p - center_row` voxels above the source's plane
on the axis, and √(1 − r²/D²) times as far at the radius r, where D is the distance to the source.
"""

import math

import numpy as np

from fastkr.backends import taps
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.select import require_numba
from fastkr.backends.runtime.threads import parallel_slices
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.parallel import ParallelBeam
from fastkr.geometry.planes.bands import Band, bands_of, unlevelled
from fastkr.geometry.planes.levelling import Read, hull, in_memory, levelled, within
from fastkr.geometry.planes.turn import Turn

_BLOCKS_AT_ONCE = 256  # of pixels, between looks for an interrupt


def overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


class ConePlanes:
    def __init__(self, cone: ConeBeam, used: np.ndarray | None = None) -> None:
        """`used` lists the views that hold data, if some do not."""
        require_numba("a cone beam")
        self.cone, self.count = cone, cone.detector_shape[0]
        self.turn = Turn(cone, np.arange(len(cone.angles)) if used is None else used)
        self.beam = ParallelBeam(
            self.turn.angles, len(self.turn.offsets), pixel_size=cone.image_pixel_size
        )
        self._bands = bands_of(cone, self.turn)

    def bands_for(self, planes: range) -> list[Band]:
        return [band for band in self._bands if overlap(band.planes, planes)]

    def rows_needed(self, planes: range) -> range:
        return hull([band.rows for band in self.bands_for(planes)])

    def to_planes(self, data: np.ndarray, rows: range, planes: range) -> np.ndarray:
        """From the line integrals of `rows`, which include those that are needed."""
        bands = self.bands_for(planes)
        stack = levelled(self.turn, bands, lambda some: data[:, within(some, rows)], in_memory)
        return stack[:, within(planes, hull([band.planes for band in bands]))]

    def sample(self, read: Read, planes: range) -> np.ndarray:
        """The rays that pass the axis at these planes' heights, as if they were level. They need
        few rows, and have about the planes' detail and noise."""
        bands = [unlevelled(self.cone, self.turn, plane) for plane in planes]
        return levelled(self.turn, bands, read, in_memory)[:, :]

    def _stretches(self, squared_radii: np.ndarray) -> np.ndarray:
        """A plane's height on the axis over that at these radii, or else at the field's rim."""
        squared = np.minimum(squared_radii, (self.turn.offsets[-1] + 0.5) ** 2)
        return np.asarray(1 / np.sqrt(1 - squared / self.cone.focal_length**2))

    def planes_needed(self, slices: range) -> range:
        heights = np.array([slices[0], slices[-1]]) - self.cone.center_row
        places = self.cone.center_row + np.outer(heights, self._stretches(np.array([0, np.inf])))
        first, last = math.floor(places.min()) + 1, math.floor(places.max())
        first, last = np.clip(
            [first - taps.SINC_TAPS // 2, last + taps.SINC_TAPS // 2], 0, self.count - 1
        )
        return range(first, last + 1)

    def to_slices(
        self,
        images: np.ndarray,
        planes: range,
        slices: range,
        limits: tuple[float, float] = (-math.inf, math.inf),
    ) -> np.ndarray:
        """From the images of `planes`, which include those that are needed. Interpolation may
        overshoot, so the values are held within the `limits`."""
        loops, side = Loops("numba", images.dtype), images.shape[1]
        block = taps.BLOCK * loops.lanes
        line = (np.arange(side) - (side - 1) / 2) ** 2
        stretches, images = (
            self._stretches(line[:, None] + line).ravel(),
            images.reshape(len(images), -1),
        )
        if lacking := max(block - side**2, 0):  # the loop takes whole blocks
            stretches, images = (
                np.pad(stretches, (0, lacking), "edge"),
                np.pad(images, [(0, 0), (0, lacking)]),
            )
        heights, pixels = np.array(slices) - self.cone.center_row, len(stretches)
        images, stretches, heights, terms = (
            np.ascontiguousarray(each, loops.dtype)
            for each in (images, stretches, heights, taps.sinc_terms())
        )
        out = np.empty((len(slices), pixels), loops.dtype)

        def work(some: slice) -> None:
            loops.run(
                "restack_slices", some.start, some.stop, images, len(images), pixels, stretches,
                heights, len(slices), self.cone.center_row - planes.start, terms, *limits, out,
                loops.empty(len(images) + taps.SINC_TAPS + 1, block),
            )  # fmt: skip

        parallel_slices(work, -(-pixels // block), _BLOCKS_AT_ONCE)
        return out[:, : side**2].reshape(-1, side, side)
