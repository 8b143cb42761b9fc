"""Project an image of pixels onto a fan scan's own rays, and back."""

import math

import numpy as np

from fastkr.backends.runtime.threads import parallel_map
from fastkr.geometry.interpolation import sinc_taps, windowed_sinc
from fastkr.geometry.layout import LineLayout
from fastkr.geometry.rays import Rays
from fastkr.operators.parallel import ParallelProjector, radius_of

# Parallel directions in a half turn for each pixel of the ball's radius: π would just hold the
# finest detail at its rim. Each ray is interpolated from this many of them on either side.
_DIRECTIONS_PER_PIXEL, _REACH, _KAISER_SHAPE = 3.4, 3, 3.5
_SPARE_COLUMNS = 8


def _direction_count(layout: LineLayout) -> int:
    return math.ceil(_DIRECTIONS_PER_PIXEL * layout.rays.radius / layout.pitch) + 4 * _REACH


class FanProjector:
    """As `ParallelProjector`. The rays are interpolated from parallel ones that miss no detail."""

    def __init__(
        self,
        layout: LineLayout,
        inside: np.ndarray,
        width: float,
        dtype: np.dtype,
        backend: str,
        rough: bool = True,
    ) -> None:
        from scipy.sparse import csr_array

        def rows_of(shares: np.ndarray, sources: np.ndarray, count: int) -> csr_array:
            starts = np.arange(0, shares.size + 1, shares.shape[-1], dtype=np.int32)
            parts = shares.astype(dtype).ravel(), sources.astype(np.int32).ravel(), starts
            return csr_array(parts, shape=(len(starts) - 1, count))

        assert layout.rays.skews is not None
        directions, self._shape = _direction_count(layout), layout.rays.shape
        places = (layout.angles[:, None] - layout.rays.skews) * (directions / np.pi)
        floors = np.floor(places)
        nodes = np.arange(1 - _REACH, _REACH + 1)
        shares = windowed_sinc(nodes - np.linspace(0, 1, 1025)[:, None], _REACH, _KAISER_SHAPE)
        shares = shares.astype(dtype)[np.rint(1024 * (places - floors)).astype(int)]
        turns, views = np.divmod(floors.astype(np.int32)[..., None] + nodes, directions)
        used = np.bincount(views.ravel(), minlength=directions) > 0
        # A view past the half turn is reversed, so each offset is wanted with either sign.
        offsets = np.stack([layout.mesh, -layout.mesh]) / layout.pitch
        needed = np.zeros(offsets.shape, bool)
        columns = np.arange(self._shape[1])[:, None]
        needed[turns % 2, columns] = True
        distinct, owner = np.unique(np.round(offsets[needed], 6), return_inverse=True)
        lines = np.zeros(offsets.shape, int)
        lines[needed] = owner
        half = math.ceil(radius_of(inside)) + _SPARE_COLUMNS
        mesh = np.arange(-half, half) + 0.5
        firsts, taps = sinc_taps(distinct - mesh[0], np.ones(len(distinct)), len(mesh))
        self._across = rows_of(taps, firsts[:, None] + np.arange(taps.shape[1]), len(mesh))
        sources = lines[turns % 2, columns] * used.sum() + (np.cumsum(used) - 1)[views]
        # Column by column, the rays read and write their memory in order.
        by_column = shares.swapaxes(0, 1), sources.swapaxes(0, 1)
        self._around = rows_of(*by_column, len(distinct) * used.sum())
        angles = np.flatnonzero(used) * np.pi / directions
        rays = Rays.planar(angles, mesh, half)
        parallel = LineLayout(rays, 1.0, half, angles, 1.0)
        self._parallel = ParallelProjector(parallel, inside, width, dtype, backend, rough)
        self.inside, self.batch = inside, self._parallel.batch

    @staticmethod
    def memory(layout: LineLayout) -> float:
        """Peak bytes to set up."""
        return 60.0 * _REACH * layout.rays.count + 40.0 * _direction_count(layout) * len(
            layout.mesh
        )

    def project(self, images: np.ndarray) -> np.ndarray:

        def sampled(views: np.ndarray) -> np.ndarray:
            rays = self._around @ (self._across @ views.T).ravel()
            return np.asarray(rays.reshape(self._shape[::-1]).T)

        return np.array(parallel_map(sampled, self._parallel.project(images)), order="C")

    def backproject(self, rays: np.ndarray) -> np.ndarray:

        def spread(own: np.ndarray) -> np.ndarray:
            lines = (self._around.T @ own.T.ravel()).reshape(self._across.shape[0], -1)
            return np.asarray((self._across.T @ lines).T)

        return self._parallel.backproject(np.array(parallel_map(spread, rays), order="C"))
