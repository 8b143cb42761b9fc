"""Project a box of voxels along any rays that meet flat detectors, and back."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.select import require_numba
from fastkr.backends.runtime.threads import active_threads, parallel_map, split
from fastkr.backends.voxels import Frames, warped, warped_adjoint
from fastkr.geometry.grid import Grid
from fastkr.geometry.vectors import ViewVectors

# Each batch of views costs one pass over the volume, which takes as long as about four views.
_LEAST_VIEWS_AT_ONCE, FRAME_BYTES_AT_ONCE = 64, 1.5e8


def batches_of_views(shape: tuple[int, int, int], dtype: np.dtype) -> list[slice]:
    fitting = int(FRAME_BYTES_AT_ONCE / (shape[1] * shape[2] * dtype.itemsize))
    return split(shape[0], max(fitting, _LEAST_VIEWS_AT_ONCE, active_threads()))


def add_backprojection(
    loops: Loops,
    frame_of: Callable[[int], np.ndarray],
    vectors: ViewVectors,
    grid: Grid,
    inside: np.ndarray,
    volume: np.ndarray,
    footprints: bool,
) -> None:
    """For upright detectors, whose frames are made on all threads as they are needed."""
    batches, matrices = batches_of_views(vectors.shape, loops.dtype), vectors.matrices_for(grid)
    frames = Frames(loops, max(b.stop - b.start for b in batches), *vectors.detector_shape)

    def fill(pair: tuple[int, int]) -> None:
        frames.pixels[pair[0]] = frame_of(pair[1])

    for views in batches:
        parallel_map(fill, enumerate(range(views.start, views.stop)))
        frames.backproject(matrices[views], volume, inside, footprints)


class DirectProjector:
    """Line integrals by Joseph's method, with lengths in the unit of the grid's voxel.

    `project` and `backproject` are each other's adjoints. Only a slice's pixels `inside` count.
    Rays should climb by no more than 45°, beyond which they step over slices.
    """

    def __init__(
        self,
        vectors: ViewVectors,
        grid: Grid,
        inside: np.ndarray | None = None,
        dtype: DTypeLike = np.float32,
    ) -> None:
        self._loops = Loops(require_numba("projecting a volume"), dtype)
        self._vectors, self._upright, self._grid = vectors, vectors.upright(), grid
        self._warps = None if self._upright is vectors else vectors.onto(self._upright)
        self.inside = np.ones(grid.shape[1:], bool) if inside is None else inside

    def _steps(self, view: int) -> np.ndarray:
        """The length of each pixel's ray while it goes one voxel in the plane of a slice."""
        rows, columns = self._vectors.detector_shape
        directions = self._vectors.directions[view].astype(self._loops.dtype)
        row, column = (np.arange(count, dtype=self._loops.dtype) for count in (rows, columns))
        x, y, z = (a * column + (b * row[:, None] + c) for a, b, c in directions)
        return np.asarray(np.sqrt(1 + z * z / (x * x + y * y)) * float(self._grid.voxel))

    def _projected(self, volume: np.ndarray) -> Iterator[list[tuple[int, np.ndarray]]]:
        matrices = self._upright.matrices_for(self._grid)
        for views in batches_of_views(self._upright.shape, self._loops.dtype):
            frames = Frames(self._loops, views.stop - views.start, *self._upright.detector_shape)
            frames.add_projection(matrices[views], volume, self.inside)
            yield list(enumerate(frames.pixels, views.start))

    def project(self, volume: np.ndarray) -> np.ndarray:
        """The grid's voxels to (views, rows, columns)."""
        _require_shape(volume, self._grid.shape, "volume")
        stack = np.empty(self._vectors.shape, self._loops.dtype)

        def finish(pair: tuple[int, np.ndarray]) -> None:
            view, frame = pair
            if self._warps is not None:
                frame = warped(self._loops, frame, self._warps[view], self._vectors.detector_shape)
            np.multiply(frame, self._steps(view), out=stack[view])

        for batch in self._projected(np.require(volume, self._loops.dtype, ["C", "A"])):
            parallel_map(finish, batch)
        return stack

    def backproject(self, stack: np.ndarray) -> np.ndarray:
        """(views, rows, columns) to the grid's voxels."""
        _require_shape(stack, self._vectors.shape, "stack")

        def frame_of(view: int) -> np.ndarray:
            frame = np.asarray(stack[view] * self._steps(view))
            if self._warps is None:
                return frame
            return warped_adjoint(
                self._loops, frame, self._warps[view], self._upright.detector_shape
            )

        volume = np.zeros(self._grid.shape, self._loops.dtype)
        add_backprojection(
            self._loops, frame_of, self._upright, self._grid, self.inside, volume, True
        )
        return volume


def _require_shape(array: np.ndarray, shape: tuple[int, ...], name: str) -> None:
    if array.shape != tuple(shape):
        raise ValueError(f"the {name} must have shape {tuple(shape)}, not {array.shape}")
