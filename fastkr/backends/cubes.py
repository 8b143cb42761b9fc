"""The proximal step of total variation in three dimensions."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_map

# Cubes of one row overlap by half, which allows steps under 1. Longer ones converge sooner.
_STEP = 0.8


class CubeFlattener:
    """Approaches the volume with the least ½‖volume − noisy‖² + threshold · Σ detail + the rest.

    A detail is the length of the seven Haar differences of a cube of 2 × 2 × 2 voxels. `confine` is
    the proximal step of the rest, which treats each slice alone and in place.

    Each call takes `sweeps` sweeps from where the last one ended, so it suits data that settle.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        threshold: float,
        confine: Callable[[np.ndarray], object],
        sweeps: int,
        loops: Loops,
    ) -> None:
        planes, rows, columns = shape
        stride = (columns // loops.lanes + 1) * loops.lanes
        self._loops, self._confine, self._sweeps = loops, confine, sweeps
        self._limits = np.where(np.arange(stride) < columns - 1, threshold, 0).astype(loops.dtype)
        self._volume = np.zeros((planes, rows, stride), loops.dtype)
        self._flow = np.zeros((planes - 1, rows - 1, 7, stride), loops.dtype)
        # The last call's data, and what `confine` took from the volume.
        self._noisy, self._taken = np.zeros((2, *shape), loops.dtype)
        self._image = self._volume[..., :columns]

    def _take(self, noisy: np.ndarray, plane: int) -> None:
        self._image[plane] += noisy[plane] - self._noisy[plane]
        self._noisy[plane] = noisy[plane]

    def _sweep(self, plane: int) -> None:
        _, rows, stride = self._volume.shape
        scratch = np.zeros((12, stride + self._loops.lanes), self._loops.dtype)
        given = plane, plane + 1, self._volume, rows, stride, self._limits, _STEP
        self._loops.run("flatten_cubes", *given, self._flow, scratch)

    def _restore(self, plane: int) -> None:
        image, taken = self._image[plane], self._taken[plane]
        taken += image
        image[...] = taken
        self._confine(image)
        taken -= image

    def __call__(self, noisy: np.ndarray) -> np.ndarray:
        """The result is overwritten by the next call."""
        planes = range(len(noisy))
        parallel_map(partial(self._take, noisy), planes)
        for _ in range(self._sweeps):
            # Pairs of planes that share no voxel, so the result does not depend on the threads.
            parallel_map(self._sweep, planes[:-1:2])
            parallel_map(self._sweep, planes[1:-1:2])
        parallel_map(self._restore, planes)
        return self._image
