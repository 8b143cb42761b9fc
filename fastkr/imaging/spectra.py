"""Fourier samples of an image along its views: the ordinary backprojection, and its adjoint."""

from collections.abc import Callable

import numpy as np
import scipy.fft

from fastkr.backends.threads import parallel_slices


class ViewSpectra:
    """Samples of Σ coefficient · profile(distance from its ray), all in pixel units.

    `response` is the profile's Fourier transform, taken up to `band` radians per pixel. Column j is
    at j − `center`, and `reach` is the image's radius plus the distance at which the profile dies.
    """

    def __init__(
        self,
        angles: np.ndarray,
        width: int,
        center: float,
        reach: float,
        band: float,
        response: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._angles, self._width = angles, width
        furthest = max(center, width - 1 - center)
        self._length = scipy.fft.next_fast_len(max(width, int(reach + furthest) + 2), real=True)
        step = 2 * np.pi / self._length
        self._omega = step * np.arange(int(band / step) + 1)
        self._factors = response(self._omega) * np.exp(1j * self._omega * center) * step / np.pi
        self._factors[0] /= 2
        self.count = len(angles) * len(self._omega)
        # Past the Nyquist frequency a view's spectrum repeats, mirrored and then straight.
        self._pieces: list[tuple[slice, slice, bool]] = []
        bins = self._length // 2 + 1
        for base in range(0, len(self._omega), self._length):
            stop = min(base + bins, len(self._omega))
            self._pieces.append((slice(base, stop), slice(0, stop - base), False))
            end = min(base + self._length, len(self._omega))
            if end > stop:
                self._pieces.append(
                    (
                        slice(stop, end),
                        slice(self._length - bins, base + self._length - end, -1),
                        True,
                    )
                )

    def frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        return np.outer(np.cos(self._angles), self._omega).ravel(), np.outer(
            np.sin(self._angles), self._omega
        ).ravel()

    def _over_views(self, work: Callable[[slice], None]) -> None:
        parallel_slices(
            work, len(self._angles), 1 + 40_000 // self._length, 1 + 30_000 // self._length
        )

    def fill(self, coefficients: np.ndarray, values: np.ndarray) -> None:
        """Write the samples of (views, width) coefficients into `values`."""
        table, factors = values.reshape(len(self._angles), -1), self._factors.astype(values.dtype)

        def work(views: slice) -> None:
            rows = coefficients[views].astype(values.real.dtype, copy=False)
            spectrum = scipy.fft.rfft(rows, self._length, workers=1)
            for samples, bins, mirrored in self._pieces:
                source = spectrum[:, bins].conj() if mirrored else spectrum[:, bins]
                np.multiply(source, factors[samples], out=table[views, samples])

        self._over_views(work)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """The adjoint of `fill`: (views, width)."""
        table, factors = (
            values.reshape(len(self._angles), -1),
            self._factors.conj().astype(values.dtype),
        )
        result = np.empty((len(table), self._width), values.real.dtype)

        def work(views: slice) -> None:
            weighted = table[views] * factors
            spectrum = np.zeros((len(weighted), self._length // 2 + 1), values.dtype)
            for samples, bins, mirrored in self._pieces:
                spectrum[:, bins] += (
                    weighted[:, samples].conj() if mirrored else weighted[:, samples]
                )
            spectrum[:, 1 : (self._length + 1) // 2] /= 2
            result[views] = scipy.fft.irfft(spectrum, self._length, norm="forward", workers=1)[
                :, : self._width
            ]

        self._over_views(work)
        return result
