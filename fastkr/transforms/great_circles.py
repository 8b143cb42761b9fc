"""Fourier series, round great circles, of functions on the sphere: a non-uniform FFT.

A function is Σ Re(c[l, m] e^(imφ)) Pₗₘ(θ) over 0 ≤ m ≤ l, scaled so that the real and imaginary
parts of c are orthonormal coordinates. It is put on a grid in (θ, φ) and read off through a window.
"""

import math

import numpy as np
import scipy.fft  # and with it `scipy`, which loads `scipy.sparse` on first use

from fastkr.transforms.harmonics import latitudes, zonal_rule

_OVERSAMPLING = 1.5
_DIGITS_PER_TAP = math.pi * math.sqrt(1 - 1 / _OVERSAMPLING)  # natural digits


def doubled(top: int) -> np.ndarray:
    """1, 2, 2, ...: in a real Fourier series, each order above 0 stands for its negative too."""
    return np.minimum(np.arange(1.0, top + 2), 2)


def tap_count(tolerance: float) -> int:
    return min(20, max(3, math.ceil(1 - math.log(tolerance) / _DIGITS_PER_TAP)))


def _window(offsets: np.ndarray, taps: int) -> np.ndarray:
    """The exponential of a semicircle, of Barnett, Magland and af Klinteberg (2019)."""
    shape = 0.97 * math.pi * taps * (1 - 0.5 / _OVERSAMPLING)
    return np.exp(shape * (np.sqrt(np.maximum(1 - (2 * offsets / taps) ** 2, 0)) - 1))


def circle_points(rotations: np.ndarray, count: int) -> np.ndarray:
    """Even points round the rim of each view's detector: (views × count, 3)."""
    angles = 2 * np.pi * np.arange(count) / count
    return (np.stack([np.cos(angles), np.sin(angles)], axis=1) @ rotations[:, :2]).reshape(-1, 3)


class GreatCircles:
    """Maps coefficients (top + 1, top + 1, batch) to Fourier series (views, top + 1, batch)."""

    def __init__(self, rotations: np.ndarray, top: int, tolerance: float) -> None:
        taps = tap_count(tolerance)
        half = scipy.fft.next_fast_len(math.ceil(_OVERSAMPLING * (top + 1)), real=True)
        self._top, self._columns, self._rows = top, 2 * half, half + taps + 2
        self._samples = scipy.fft.next_fast_len(2 * top + 2, real=True)
        self._tables = self._latitude_tables(taps)
        self._reader = self._reading_matrix(circle_points(rotations, self._samples), taps)

    def _latitude_tables(self, taps: int) -> list[np.ndarray]:
        """For each order m, the Pₗₘ on the grid's rows with the window divided out: (l, rows)."""
        top, step = self._top, 2 * np.pi / self._columns
        nodes, weights = zonal_rule(3, 3 * taps + 20)
        offsets = nodes * taps / 2
        waves = np.cos(np.outer(step * np.arange(top + 1), offsets))
        response = taps * waves @ (weights * _window(offsets, taps))
        scales = 1 / (np.sqrt(4 * np.pi * doubled(top)) * response)
        # The rows run on past both poles, where Pₗₘ continues as a trigonometric polynomial.
        angles = step * np.arange(self._columns)
        rows = (np.arange(self._rows) - taps // 2 - 1) % self._columns
        tables = [np.empty((top + 1 - order, self._rows)) for order in range(top + 1)]
        for degree, values in enumerate(latitudes(3, top, np.cos(angles), np.sin(angles))):
            spectrum = scipy.fft.rfft(values, workers=1)[:, : top + 1] / response
            sharpened = scipy.fft.irfft(spectrum, self._columns, workers=1)[:, rows]
            for order, row in enumerate(sharpened):
                tables[order][degree - order] = scales[order] * row
        return tables

    def _reading_matrix(self, points: np.ndarray, taps: int) -> "scipy.sparse.csr_array":
        x, y, z = points.T
        places = np.stack([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)])[:, :, None]
        places *= self._columns / (2 * np.pi)
        cells = np.ceil(places - taps / 2).astype(np.int32) + np.arange(taps, dtype=np.int32)
        down, around = _window(cells - places, taps)
        rows, columns = cells[0] + taps // 2 + 1, cells[1] % self._columns
        return even_rows(
            down[:, :, None] * around[:, None],
            rows[:, :, None] * self._columns + columns[:, None],
            self._rows * self._columns,
        )

    def forward(self, coefficients: np.ndarray) -> np.ndarray:
        batch = coefficients.shape[2]
        spectrum = np.zeros((self._rows, self._columns // 2 + 1, batch), complex)
        for order, table in enumerate(self._tables):
            np.matmul(
                table.T, coefficients[order:, order].view(float), out=spectrum[:, order].view(float)
            )
        grid = scipy.fft.irfft(spectrum, self._columns, axis=1, norm="forward", workers=1)
        samples = (self._reader @ grid.reshape(-1, batch)).reshape(-1, self._samples, batch)
        return scipy.fft.rfft(samples, axis=1, norm="forward", workers=1)[:, : self._top + 1]

    def adjoint(self, series: np.ndarray, out: np.ndarray) -> None:
        """Write the transpose of `forward` into the entries of `out` with m ≤ l."""
        batch, twice = series.shape[2], doubled(self._top)
        samples = scipy.fft.irfft(series / twice[:, None], self._samples, axis=1, workers=1)
        grid = (self._reader.T @ samples.reshape(-1, batch)).reshape(self._rows, -1, batch)
        spectrum = scipy.fft.rfft(grid, axis=1, workers=1)
        for order, table in enumerate(self._tables):
            out[order:, order].view(float)[:] = twice[order] * (
                table @ spectrum[:, order].view(float)
            )


def even_rows(values: np.ndarray, columns: np.ndarray, width: int) -> "scipy.sparse.csr_array":
    """A sparse matrix whose row i holds values[i] at columns[i]."""
    index = np.int32 if max(values.size, width) < 2**31 else np.int64
    starts = np.arange(len(values) + 1, dtype=index) * values[0].size
    data = values.ravel(), columns.astype(index, copy=False).ravel(), starts
    return scipy.sparse.csr_array(data, shape=(len(values), width))
