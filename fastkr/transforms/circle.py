"""Between the views on a circle and their angular modes."""

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_slices
from fastkr.transforms.lanes import any_transform

_LEAST_VALUES_PER_THREAD = 40_000


class CircleTransform:
    """From views (slices, directions, width) to modes (2, pairs, 2, slices, stride), and back.

    Mode k is at [k % 2, k // 2], as its real and imaginary parts, so that every other mode of all
    slices makes one matrix. If it is mirrored, the views' lower halves, reversed, follow the upper.
    The modes' columns from the block's size on are padding, and 0 to rounding.
    """

    def __init__(self, shape: tuple[int, ...], mirrored: bool, loops: Loops) -> None:
        self._shape, self._loops = shape, loops
        slices, directions, width = shape
        self._period = 2 * directions if mirrored else directions
        size, self._pair = (width + 1) // 2 if mirrored else width, 2 * loops.lanes
        self._stride = -(-size // self._pair) * self._pair
        self._modes_shape = 2, self._period // 4 + 1, 2, slices, self._stride

    def _run(self, name: str, views: np.ndarray, modes: np.ndarray) -> None:
        plan, roots, chirps = any_transform(self._period, self._loops.dtype)
        fixed = (views, *self._shape, self._period, plan, roots, chirps, modes, self._stride)

        def work(jobs: slice) -> None:
            self._loops.run(name, jobs.start, jobs.stop, *fixed, self._loops.pairs(2 * len(roots)))

        least = 1 + _LEAST_VALUES_PER_THREAD // (self._period * self._pair)
        parallel_slices(work, self._shape[0] * self._stride // self._pair, least=least)

    def forward(self, views: np.ndarray) -> np.ndarray:
        modes = self._loops.empty(*self._modes_shape)
        modes[1, -1] = 0  # beyond the last mode, for half of all periods
        self._run("circle_forward", np.ascontiguousarray(views), modes)
        return modes

    def backward(self, modes: np.ndarray) -> np.ndarray:
        views = self._loops.empty(*self._shape)
        self._run("circle_backward", views, modes)
        return views
