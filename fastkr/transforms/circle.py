"""Between the views on a circle and their angular modes."""

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_map, parallel_slices
from fastkr.transforms.fft import irfft, rfft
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


class FftwCircleTransform(CircleTransform):
    """The same by pyFFTW, a slice at a time."""

    def _halves(self, views: np.ndarray) -> list[np.ndarray]:
        width, mirrored = views.shape[1], self._period > len(views)
        return [views[:, width // 2 :], views[:, (width - 1) // 2 :: -1]] if mirrored else [views]

    def _of_parity(self, modes: np.ndarray, parity: int, index: int, size: int) -> np.ndarray:
        """One slice's even or odd modes, as (parts, modes, size)."""
        return modes[parity, : (self._period // 2 + 2 - parity) // 2, :, index, :size].swapaxes(
            0, 1
        )

    def forward(self, views: np.ndarray) -> np.ndarray:
        modes = self._loops.empty(*self._modes_shape)
        modes[:] = 0

        def work(index: int) -> None:
            spectrum = rfft(np.vstack(self._halves(views[index])), 0, "fftw")
            spectrum *= self._period**-0.5
            for parity in (0, 1):
                real, imaginary = self._of_parity(modes, parity, index, spectrum.shape[1])
                real[:], imaginary[:] = spectrum[parity::2].real, spectrum[parity::2].imag

        parallel_map(work, range(len(views)))
        return modes

    def backward(self, modes: np.ndarray) -> np.ndarray:
        views = self._loops.empty(*self._shape)

        def work(index: int) -> None:
            halves = self._halves(views[index])
            size = halves[0].shape[1]
            spectrum = np.empty((self._period // 2 + 1, size), self._loops.complex_dtype)
            for parity in (0, 1):
                own = spectrum[parity::2]
                own.real, own.imag = self._of_parity(modes, parity, index, size)
            signal = irfft(spectrum, self._period, 0, "fftw")
            for half, part in zip(halves, np.split(signal, len(halves)), strict=True):
                np.multiply(part, self._period**0.5, out=half)

        parallel_map(work, range(len(views)))
        return views


TRANSFORMS = {"auto": CircleTransform, "fftw": FftwCircleTransform}
