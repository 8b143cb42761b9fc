"""Fourier samples of an estimate on a polar grid, exact up to and beyond the ball's rim.

They come from the chords' own transforms (see kernels/series.py), so the ends of the chords count.
"""

from typing import Self

import numpy as np
import scipy.fft

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_map, parallel_slices, split
from fastkr.geometry.layout import LineLayout
from fastkr.geometry.parity import fold, half_scales, unfold
from fastkr.kernels import series
from fastkr.kernels.base import Terms
from fastkr.transforms.dirichlet import waves
from fastkr.transforms.gridding import Lines

_VIEWS_AT_ONCE = 1024
_CIRCLES_AT_ONCE = 64
_PROBED_SAMPLES = 20_000


class PolarSpectra:
    def __init__(
        self,
        layout: LineLayout,
        terms: Terms,
        band: float,
        dtype: np.dtype,
        backend: str,
    ) -> None:
        radius, mesh = layout.rays.radius, layout.mesh
        degrees = series.degree_count(band, radius)
        self.folds, self._width = layout.mirrored, len(mesh)
        modes = series.chord_modes(degrees, mesh[len(mesh) // 2 :] if self.folds else mesh, radius)
        modes *= half_scales(len(mesh)) if self.folds else 1
        self.modes = [np.ascontiguousarray(modes[parity::2], dtype) for parity in (0, 1)]
        self.waves = [np.empty((len(layout.angles), 2 * len(own)), dtype) for own in self.modes]
        for views in split(len(layout.angles), _VIEWS_AT_ONCE):
            turns = waves(-layout.angles[views], degrees)
            for parity, table in enumerate(self.waves):
                table.view(np.result_type(dtype, np.complex64))[views] = turns[parity::2].T
        self._phases = None if (skews := layout.rays.skews) is None else waves(skews, degrees).T
        rho, weights = series.radial_rule(terms, band, radius)
        scales = series.spectrum(terms, rho / radius) * weights / (np.pi * radius)
        bessel = series.signed_bessel(degrees, rho, scales, backend)
        bessel[np.abs(bessel) < 1e-30] = 0  # subnormal numbers would slow every product
        slack = 6 if dtype == np.float32 else 10
        # Inner circles hold few harmonics, so each group of them has its own count of directions.
        self.circles = []
        count = 0
        for circles in split(len(rho), _CIRCLES_AT_ONCE):
            top = rho[circles][-1]
            needed = int(top + slack * (np.cbrt(top) + 1))
            directions = scipy.fft.next_fast_len(needed + 2, real=True)
            used = min(needed // 2 + 1, degrees // 2)
            tables = [
                np.ascontiguousarray(bessel[p::2][:used, circles].T / directions, dtype)
                for p in (0, 1)
            ]
            samples = slice(count, count + directions * len(rho[circles]))
            self.circles.append((rho[circles] * layout.pitch / radius, directions, tables, samples))
            count = samples.stop
        points = np.concatenate(
            [
                np.outer(omega, np.exp(1j * np.pi * np.arange(n) / n)).ravel()
                for omega, n, _, _ in self.circles
            ]
        )
        self.lines = Lines.scattered(points.real.copy(), points.imag.copy())

    def _harmonics(self, part: np.ndarray, parity: int) -> np.ndarray:
        """(degrees, harmonics × 2), with 0 where the harmonic is above the degree."""
        modes, turns = self.modes[parity], self.waves[parity]
        part = part.astype(modes.dtype, copy=False)
        harmonics = np.zeros((len(modes), 2 * len(modes)), modes.dtype)
        if self._phases is not None:  # each column has its own angles, so views are summed first
            turns = part.T @ turns
            turns.view(np.result_type(turns.dtype, np.complex64))[:] *= self._phases[:, parity::2]

        def work(degrees: slice) -> None:
            block = harmonics[degrees, : 2 * degrees.stop]
            moments = modes[degrees] @ part.T if self._phases is None else modes[degrees]
            np.matmul(moments, turns[:, : 2 * degrees.stop], out=block)
            block[:, 2 * degrees.start :] *= np.tri(len(block), dtype=bool).repeat(2, axis=1)

        parallel_slices(work, len(modes), most=192, least=64)
        return harmonics

    def fill(self, loops: Loops, coefficients: np.ndarray, values: np.ndarray) -> None:
        """Write the values of (slices, views, mesh) coefficients, laid out as `Gridder` has it."""
        if values.ndim == 2:
            self._fill(coefficients[0], values.view(loops.complex_dtype)[:, 0])
            return
        slices = np.zeros((loops.lanes, len(values)), loops.complex_dtype)
        parallel_map(lambda i: self._fill(coefficients[i], slices[i]), range(len(coefficients)))
        parts, lanes = slices.view(loops.dtype), values.reshape(-1, loops.lanes)
        parallel_slices(lambda some: np.copyto(lanes[some], parts[:, some].T), len(lanes), 1 << 16)

    def energy(self, values: np.ndarray) -> np.ndarray:
        some = values[:: 1 + 2 * (len(values) // _PROBED_SAMPLES)]
        return (
            np.square(some, dtype=np.float64).sum(axis=(0, 1)).reshape(-1) * len(values) / len(some)
        )

    def _fill(self, coefficients: np.ndarray, values: np.ndarray) -> None:
        parts = fold(coefficients) if self.folds else (coefficients, coefficients)
        harmonics = parallel_map(lambda parity: self._harmonics(parts[parity], parity), (0, 1))
        complex_dtype = np.result_type(harmonics[0].dtype, np.complex64)

        def work(index: int) -> None:
            omega, directions, tables, samples = self.circles[index]
            spectrum = np.zeros((len(omega), directions + 1), complex_dtype)
            for parity, table in enumerate(tables):
                used = table.shape[1]
                product = table @ harmonics[parity][:used, : 2 * used]
                spectrum[:, parity : 2 * used : 2] = product.view(complex_dtype)
            circle = scipy.fft.irfft(spectrum, norm="forward", workers=1)
            # Even harmonics make the real part and odd ones the imaginary part.
            out = values[samples].reshape(len(omega), directions)
            np.add(circle[:, directions:], circle[:, :directions], out=out.real)
            np.subtract(circle[:, directions:], circle[:, :directions], out=out.imag)

        parallel_map(work, reversed(range(len(self.circles))))

    def unshared(self) -> Self:
        return self

    def adjoint(self, loops: Loops, values: np.ndarray, slices: int) -> np.ndarray:
        """The adjoint of `fill`: (slices, views, mesh)."""
        lanes = values.reshape(len(values), 2, -1)
        return np.array(parallel_map(lambda i: self._adjoint(lanes[..., i]), range(slices)))

    def _adjoint(self, values: np.ndarray) -> np.ndarray:
        harmonics = [np.zeros((len(modes), len(modes)), complex) for modes in self.modes]
        for omega, directions, tables, samples in self.circles:
            real, imaginary = values[samples].T.reshape(2, len(omega), directions)
            spectrum = scipy.fft.rfft(np.hstack([real - imaginary, real + imaginary]), workers=1)
            spectrum[:, 1:] *= 2
            for parity, table in enumerate(tables):
                used = table.shape[1]
                own = np.ascontiguousarray(spectrum[:, parity : 2 * used : 2], complex)
                harmonics[parity][:used, :used] += (table.T @ own.view(float)).view(complex)
        even, odd = (self._coefficients(np.tril(own), p) for p, own in enumerate(harmonics))
        return unfold(even, odd, self._width) if self.folds else even + odd

    def _coefficients(self, harmonics: np.ndarray, parity: int) -> np.ndarray:
        """The adjoint of `_harmonics`."""
        turns = self.modes[parity].T @ harmonics.view(float)
        if self._phases is not None:
            turns.view(complex)[:] *= self._phases[:, parity::2].conj()
        return np.asarray(self.waves[parity] @ turns.T)
