"""The proximal step of total variation."""

import numpy as np

from fastkr.backends.calls import Loops
from fastkr.backends.threads import parallel_slices

_PLANES_PER_ROW = 10  # of scratch, as in csrc/lanes/variation.h


class Flattener:
    """Approaches the least ½‖image − noisy‖² + threshold · Σ detail + Σ tolls · |image|.

    The image is from `lowest` to `highest` on the centred disc `inside`, and 0 elsewhere. A detail
    is the length of the three Haar differences of a square of 2 × 2 pixels, which no turn or flip
    of the image changes.

    Each call takes `steps` steps from where the last one ended, so it suits data that settle.
    """

    def __init__(
        self,
        inside: np.ndarray,
        threshold: float,
        lowest: float,
        steps: int,
        backend: str,
        highest: float = np.inf,
        tolls: np.ndarray | None = None,
    ) -> None:
        self._backend, self._tolls = backend, tolls
        self._empty = (np.count_nonzero(~inside, axis=1).astype(np.int64) + 1) // 2
        self._steps, self._numbers = steps, (float(threshold), float(lowest), float(highest))
        self._flows: list[np.ndarray] = []

    def __call__(self, noisy: np.ndarray) -> np.ndarray:
        (rows, columns), loops = noisy.shape, Loops(self._backend, noisy.dtype)
        if not self._flows:
            self._flows = [np.zeros((rows + 1, 3, columns + 1), noisy.dtype) for _ in range(2)]
        image, stride = loops.empty(rows, columns), (columns // loops.lanes + 3) * loops.lanes
        fixed = noisy, self._empty, *self._flows, image, rows, columns, self._steps, *self._numbers
        tolls = (noisy, False) if self._tolls is None else (self._tolls, True)

        def work(band: slice) -> None:
            scratch = loops.empty(self._steps + 2, _PLANES_PER_ROW, stride)
            loops.run("flatten", band.start, band.stop, *fixed, *tolls, scratch, stride)

        parallel_slices(work, rows, least=4 * (self._steps + 1))
        self._flows.reverse()
        return image
