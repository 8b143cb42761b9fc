"""The proximal step of total variation."""

import numpy as np

from fastkr.backends.calls import Loops
from fastkr.backends.threads import parallel_slices

_PIXELS_PER_BAND = 70_000


class Flattener:
    """Approaches the image with the least ½‖image − noisy‖² + threshold · Σ detail.

    The image is at least `lowest` on the centred disc `inside`, and 0 elsewhere. A detail is the
    length of the three Haar differences of a square of 2 × 2 pixels, which no turn or flip of the
    image changes.

    Each call takes `steps` steps from where the last one ended, so it suits data that settle.
    """

    def __init__(
        self, inside: np.ndarray, threshold: float, lowest: float, steps: int, backend: str
    ) -> None:
        self._backend = backend
        self._empty = (np.count_nonzero(~inside, axis=1).astype(np.int64) + 1) // 2
        self._steps, self._numbers = steps, (float(threshold), float(lowest))
        self._flow: np.ndarray | None = None

    def __call__(self, noisy: np.ndarray) -> np.ndarray:
        (rows, columns), loops = noisy.shape, Loops(self._backend, noisy.dtype)
        flow = (
            np.zeros((rows + 1, 3, columns + 1), noisy.dtype) if self._flow is None else self._flow
        )
        image, improved = np.empty_like(noisy), np.empty_like(flow)
        # A step carries news one row, so a band with this margin needs nothing from the others.
        margin = self._steps + 1

        def work(band: slice) -> None:
            wide = slice(max(0, band.start - margin), min(rows, band.stop + margin))
            own, result = flow[wide.start : wide.stop + 1].copy(), np.empty_like(noisy[wide])
            arrays = noisy[wide], self._empty[wide], own, np.empty_like(own), result
            loops.run("flatten", *arrays, *result.shape, self._steps, *self._numbers)
            kept = slice(band.start - wide.start, band.stop - wide.start)
            image[band], improved[band] = result[kept], own[kept]

        parallel_slices(work, rows, max(8 * margin, _PIXELS_PER_BAND // columns), 4 * margin)
        improved[-1] = 0
        self._flow = improved
        return image
