"""The proximal step of total variation."""

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import active_threads, parallel_slices

_PLANES_PER_ROW = 5  # of scratch, as in csrc/lanes/variation.h
_LEAST_ROWS_PER_SWEEP = 12  # in a band, whose margins take four


class Flattener:
    """Approaches the least ½‖image − origin − push‖² + threshold · Σ detail + Σ tolls · |image|.

    The image is from `lowest` to `highest` on the centred disc `inside`, and 0 elsewhere. A detail
    is the length of the three Haar differences of a square of 2 × 2 pixels, which no turn or flip
    of the image changes.

    Each call makes some `sweeps` from where the last one ended, so it suits data that settle.
    """

    def __init__(
        self,
        inside: np.ndarray,
        threshold: float,
        lowest: float,
        sweeps: int,
        backend: str,
        highest: float = np.inf,
        tolls: np.ndarray | None = None,
    ) -> None:
        self._backend, self._tolls = backend, tolls
        self._empty = (np.count_nonzero(~inside, axis=1).astype(np.int64) + 1) // 2
        self._sweeps, self._threshold, self._ends = sweeps, threshold, (lowest, highest)
        self._flow: np.ndarray | None = None

    def __call__(self, origin: np.ndarray, push: np.ndarray) -> np.ndarray:
        (rows, columns), loops = push.shape, Loops(self._backend, push.dtype)
        half = (columns // 2 // loops.lanes + 2) * loops.lanes
        if (flow := self._flow) is None:
            flow = loops.empty(rows, 3, 2 * half)
            flow[:] = 0
        places = np.arange(2 * half, dtype=push.dtype).reshape(half, 2).T.ravel()
        depths = np.minimum(places - 1, columns - places)
        limits = ((places > 0) & (places < columns)) * push.dtype.type(2 * self._threshold)
        least = _LEAST_ROWS_PER_SWEEP * (self._sweeps + 1)
        in_bands = active_threads() > 1 and rows >= 2 * least
        self._flow, image = (
            loops.empty(*flow.shape) if in_bands else flow,
            loops.empty(rows, columns),
        )
        arrays = origin, push, self._empty, flow, self._flow, image, rows, columns
        tolls = (push, False) if self._tolls is None else (self._tolls, True)
        rest = self._sweeps, limits, depths, *self._ends, *tolls

        def work(band: slice) -> None:
            scratch = loops.empty(2 * self._sweeps + 3, _PLANES_PER_ROW, 2 * half)
            loops.run("flatten", band.start, band.stop, *arrays, *rest, scratch, 2 * half)

        parallel_slices(work, rows, least=least)
        return image
