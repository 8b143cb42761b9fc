"""Projection and backprojection of voxels, for views that `loops/voxels.py` describes."""

from functools import cache

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import check_interrupt, parallel_slices, split

TILE_WIDTH, TILE_HEIGHT = 16, 8  # lines of voxels along z, which stay in the second cache
GUARD = 64  # zeros around a line, into which the widest vectors may read
WARP_REACH, _WARP_PHASES = 3, 1024  # pixels read each way, and the places told apart in one
_TILE_LINE_BYTES = 2048
_UPDATES_PER_CALL = 2e8  # about a tenth of a second, after which Ctrl-C is heard
_VIEWS_PER_SWEEP = 32  # that share the turning of each tile, when projecting
_LINES_AT_ONCE = 16  # of a thin volume: their sums stay in the first cache
_THIN_SLICES = 12  # up to which vectors along x are quicker than vectors along z
_MOST_PIXELS, _LONGEST_SIDE = 2**31 - 1, 2**18  # that the loops' indices can hold


class Frames:
    """Views in the layout of the loops: by columns, and inside a rim of zeros."""

    def __init__(self, loops: Loops, views: int, rows: int, columns: int) -> None:
        self.loops, self.rows, self.columns = loops, rows + 3, columns + 3
        # An odd count of vectors keeps neighbouring columns apart in the cache.
        height = (-(-self.rows // loops.lanes) | 1) * loops.lanes
        if self.columns * height > _MOST_PIXELS or height > _LONGEST_SIDE:
            raise ValueError(f"a detector of {rows} × {columns} pixels is too large")
        self.array = loops.empty(views, self.columns, height)
        self.array[:] = 0
        self.pixels = self.array[:, 1 : columns + 1, 1 : rows + 1].swapaxes(1, 2)

    def _arguments(
        self, matrices: np.ndarray, views: slice, first_slice: int
    ) -> tuple[object, ...]:
        own = matrices[views].astype(np.float64, order="C")
        own[:, :2] += own[:, 2:]  # the rim
        own[..., 3] += first_slice * own[..., 2]
        return own, self.array[views], len(own), self.columns, self.rows, self.array.shape[2]

    def _scratch(self, slices: int) -> tuple[np.ndarray, int, np.ndarray]:
        lanes = self.loops.lanes
        stride = (-(-(slices + GUARD) // lanes) | 1) * lanes
        tile = self.loops.empty(TILE_WIDTH * TILE_HEIGHT * stride + GUARD)
        line = self.loops.empty(self.array.shape[2] + 2 * GUARD)
        tile[:], line[:] = 0, 0
        return tile, stride, line

    def _checked(self, matrices: np.ndarray, volume: np.ndarray, inside: np.ndarray) -> np.ndarray:
        if matrices.shape[1:] != (3, 4) or len(matrices) > len(self.array):
            raise ValueError(f"matrices of shape {matrices.shape} do not fit the frames")
        if not (np.isfinite(matrices).all() and (matrices[:, 1, 2] > 0).all()):
            raise ValueError("the matrices must be finite, with rows that grow with z")
        if volume.ndim != 3 or inside.shape != volume.shape[1:]:
            raise ValueError(f"a mask of shape {inside.shape} does not fit {volume.shape}")
        return inside.astype(self.loops.dtype, order="C")

    def _layers(self, volume: np.ndarray) -> list[slice]:
        return split(len(volume), _TILE_LINE_BYTES // volume.itemsize)

    def add_projection(self, matrices: np.ndarray, volume: np.ndarray, inside: np.ndarray) -> None:
        """Add the shadows of the voxels `inside` to the first frames. It spoils their rims."""
        mask, tiles = self._checked(matrices, volume, inside), _tile_count(volume)

        def work(views: slice) -> None:
            for layer in self._layers(volume):
                own, frames = volume[layer], self._arguments(matrices, views, layer.start)
                scratch = self._scratch(len(own))
                for some in split(tiles, _tiles_per_call(len(own), views.stop - views.start)):
                    check_interrupt()
                    arguments = some.start, some.stop, own, *own.shape, mask, *frames, *scratch
                    self.loops.run("project_voxels", *arguments)

        parallel_slices(work, len(matrices), most=_VIEWS_PER_SWEEP)

    def backproject(
        self, matrices: np.ndarray, volume: np.ndarray, inside: np.ndarray, footprints: bool
    ) -> None:
        """Add the first frames to the voxels `inside`."""
        mask, views = self._checked(matrices, volume, inside), slice(len(matrices))
        if not footprints and len(volume) <= _THIN_SLICES and volume.shape[2] >= self.loops.lanes:
            whole = volume, *volume.shape, mask, *self._arguments(matrices, views, 0)

            def lines(some: slice) -> None:
                sums = self.loops.empty(some.stop - some.start, volume.shape[2] + self.loops.lanes)
                self.loops.run("backproject_slices", some.start, some.stop, *whole, sums)

            parallel_slices(lines, volume.shape[1], most=_LINES_AT_ONCE)
            return

        def work(layer: slice) -> None:
            own = volume[layer]
            shared = own, *own.shape, mask, *self._arguments(matrices, views, layer.start)

            def tiles(some: slice) -> None:
                arguments = some.start, some.stop, *shared, *self._scratch(len(own)), footprints
                self.loops.run("backproject_voxels", *arguments)

            parallel_slices(tiles, _tile_count(own), most=_tiles_per_call(len(own), len(matrices)))

        for layer in self._layers(volume):
            work(layer)


def _tile_count(volume: np.ndarray) -> int:
    return int(-(-volume.shape[1] // TILE_HEIGHT) * -(-volume.shape[2] // TILE_WIDTH))


def _tiles_per_call(slices: int, views: int) -> int:
    return 1 + int(_UPDATES_PER_CALL / (TILE_WIDTH * TILE_HEIGHT * (slices + GUARD) * views))


@cache
def _warp_taps(dtype: np.dtype) -> tuple[np.ndarray, int]:
    """Lanczos's. A cubic would blur enough to show, since backprojection interpolates again."""
    gaps = np.arange(1 - WARP_REACH, WARP_REACH + 1) - np.linspace(0, 1, _WARP_PHASES + 1)[:, None]
    taps = np.sinc(gaps) * np.sinc(gaps / WARP_REACH)
    return (taps / taps.sum(axis=1, keepdims=True)).astype(dtype), _WARP_PHASES


def warped(
    loops: Loops, frame: np.ndarray, matrix: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """Each pixel is interpolated from the frame, where the matrix takes its (column, row, 1)."""
    source, target = np.ascontiguousarray(frame, loops.dtype), np.empty(shape, loops.dtype)
    taps = _warp_taps(loops.dtype)
    loops.run("warp_frame", source, *source.shape, matrix, *taps, target, *shape, False)
    return target


def warped_adjoint(
    loops: Loops, frame: np.ndarray, matrix: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """The adjoint of `warped`, which was given a frame of this shape."""
    source, target = np.zeros(shape, loops.dtype), np.ascontiguousarray(frame, loops.dtype)
    taps = _warp_taps(loops.dtype)
    loops.run("warp_frame", source, *shape, matrix, *taps, target, *target.shape, True)
    return source
