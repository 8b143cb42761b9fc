"""A non-uniform FFT from scattered frequencies to a real image, and its adjoint.

The grid is never whole in memory: it is spread and transformed a strip of rows at a time, while
the strip is in cache.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft

from fastkr.backends.native import call
from fastkr.backends.threads import active_threads, parallel_map, parallel_slices, split

_STRIP_BYTES = 400_000
_LEAST_SAMPLES_PER_THREAD = 20_000


@dataclass(frozen=True)
class Grade:
    """A trade between speed and accuracy. `width` and `terms` match csrc/gridding.c."""

    dtype: type
    width: int
    terms: int
    oversampling: float
    error: float  # root mean square at a pixel, for a sample of size 1

    @property
    def complex_dtype(self) -> np.dtype:
        return np.result_type(self.dtype, np.complex64)


GRADES = (
    Grade(np.float32, 8, 9, 1.25, 2e-5),
    Grade(np.float32, 8, 9, 2.0, 4e-7),
    Grade(np.float64, 16, 14, 1.75, 1e-13),
)


def _window(grade: Grade, cells_from_centre: np.ndarray) -> np.ndarray:
    """The exponential of a semicircle."""
    sharpness = 0.976 * np.pi * grade.width * (1 - 0.5 / grade.oversampling)
    return np.exp(sharpness * (np.sqrt(1 - (2 * cells_from_centre / grade.width) ** 2) - 1))


@cache
def _window_polynomials(grade: Grade) -> np.ndarray:
    places = np.polynomial.chebyshev.chebpts1(grade.terms)
    cells = np.arange(grade.width)
    values = _window(grade, cells + (places[:, None] + 1 - grade.width) / 2) * (-1.0) ** cells
    table = np.linalg.solve(np.vander(places), values)
    return np.concatenate([np.repeat(table, 2, axis=1), table], axis=None).astype(grade.dtype)


def _window_transform(grade: Grade, radians_per_cell: np.ndarray) -> np.ndarray:
    nodes, weights = np.polynomial.legendre.leggauss(4 * grade.width)
    nodes, weights = nodes * grade.width / 2, weights * grade.width / 2
    return np.cos(np.outer(radians_per_cell, nodes)) @ (weights * _window(grade, nodes))


class Gridder:
    """image(x, y) = Re Σ value · exp(i (x ξx + y ξy)), on the pixels of `inside`.

    Frequencies are radians per pixel, x is to the right of the image's centre and y above it.
    """

    def __init__(self, xi_x: np.ndarray, xi_y: np.ndarray, inside: np.ndarray, grade: Grade):
        self.grade, self.count, self.size = grade, len(xi_x), len(inside)
        half = max(int(np.ceil(grade.oversampling * self.size / 2)), grade.width + 1)
        self.cells = 2 * scipy.fft.next_fast_len(half, real=True)
        self._suffix = np.dtype(grade.dtype).name
        record = np.dtype([("real", grade.dtype, 4), ("index", np.int32, 2)])
        self._samples = np.empty(self.count, record)
        # Grid row r is frequency r - width / 2. Samples start in the first cells / 2 + 1 rows.
        self._rows = self.cells // 2 + grade.width
        starts = np.zeros(self.cells // 2 + 3, np.int64)
        middle = self.size // 2
        offset = middle - (self.size - 1) / 2
        call(
            f"place_{self._suffix}",
            xi_x,
            xi_y,
            self.count,
            offset,
            self.cells,
            self._samples,
            starts,
        )
        self._row_starts = np.pad(starts, (0, grade.width), mode="edge")
        self._crop = slice(self.cells // 2 - middle, self.cells // 2 - middle + self.size)
        taper = _window_transform(grade, 2 * np.pi / self.cells * (np.arange(self.size) - middle))
        self._correction = (inside / np.outer(2 * taper, taper)).astype(grade.dtype)
        row_bytes = self.cells * grade.complex_dtype.itemsize
        self._strip_rows = max(2 * grade.width, _STRIP_BYTES // row_bytes)

    def _bands(self) -> list[slice]:
        """Runs of rows of about equal work, one for each thread."""
        bands = max(1, min(active_threads(), self.count // _LEAST_SAMPLES_PER_THREAD))
        work = self._row_starts[: self._rows + 1] + np.arange(self._rows + 1) * self.cells / 4
        edges = np.unique(np.searchsorted(work, np.linspace(0, work[-1], bands + 1)))
        return [slice(int(a), int(b)) for a, b in zip(edges[:-1], edges[1:], strict=True)]

    def _strips(self, band: slice) -> list[slice]:
        pieces = split(band.stop - band.start, self._strip_rows)
        return [slice(band.start + piece.start, band.start + piece.stop) for piece in pieces]

    def _run(self, loop: str, rows: slice, values: np.ndarray, strip: np.ndarray) -> None:
        starts, count = self._row_starts[rows.start :], rows.stop - rows.start
        window = _window_polynomials(self.grade)
        call(
            f"{loop}_{self._suffix}",
            self._samples,
            starts,
            count,
            window,
            values,
            strip,
            self.cells,
        )

    def _new_strip(self) -> np.ndarray:
        shape = (self._strip_rows + self.grade.width, self.cells + self.grade.width)
        return np.zeros(shape, self.grade.complex_dtype)

    def _spread_band(self, band: slice, values: np.ndarray, lines: np.ndarray) -> None:
        strip, overhang = self._new_strip(), self.grade.width - 1
        lead_in = slice(max(0, band.start - overhang), band.start)
        for rows in [lead_in, *self._strips(band)]:
            self._run("spread", rows, values, strip)
            done = rows.stop - rows.start
            if rows is not lead_in:
                block = scipy.fft.ifft(
                    strip[:done, : self.cells], norm="forward", overwrite_x=True, workers=1
                )
                lines[rows] = block[:, self._crop]
            strip[:overhang] = strip[done : done + overhang]
            strip[overhang : done + overhang] = 0

    def image(self, values: np.ndarray, out: np.ndarray) -> None:
        """Write the image of `values`, one for each frequency, into `out`."""
        lines = np.empty((self._rows, self.size), self.grade.complex_dtype)
        parallel_map(lambda band: self._spread_band(band, values, lines), self._bands())
        margin = self.grade.width // 2
        half = lines[margin : margin + self.cells // 2 + 1]
        half[1 : margin + 1] += lines[:margin][::-1].conj()
        half[-margin:-1] += lines[1 - margin :][::-1].conj()
        half[[0, -1]] *= 2

        def finish(columns: slice) -> None:
            block = scipy.fft.irfft(half[:, columns], self.cells, axis=0, norm="forward", workers=1)
            np.multiply(block[self._crop], self._correction[:, columns], out=out[:, columns])

        parallel_slices(finish, self.size, most=64, least=96)

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """Σ image(x, y) · exp(−i (x ξx + y ξy)) at each frequency."""
        margin = self.grade.width // 2
        lines = np.empty((self._rows, self.size), self.grade.complex_dtype)
        half = lines[margin : margin + self.cells // 2 + 1]

        def begin(columns: slice) -> None:
            block = np.zeros((self.cells, columns.stop - columns.start), self.grade.dtype)
            block[self._crop] = 2 * image[:, columns] * self._correction[:, columns]
            half[:, columns] = scipy.fft.rfft(block, axis=0, workers=1)

        parallel_slices(begin, self.size, most=64, least=96)
        lines[:margin] = half[1 : margin + 1][::-1].conj()
        lines[1 - margin :] = half[-margin:-1][::-1].conj()
        values = np.empty(self.count, self.grade.complex_dtype)

        def gather(band: slice) -> None:
            strip = self._new_strip()
            for rows in self._strips(band):
                source = lines[rows.start : rows.stop + self.grade.width - 1]
                block = np.zeros((len(source), self.cells), strip.dtype)
                block[:, self._crop] = source
                strip[: len(source), : self.cells] = scipy.fft.fft(
                    block, overwrite_x=True, workers=1
                )
                strip[:, self.cells :] = strip[:, : self.grade.width]
                self._run("gather", rows, values, strip)

        parallel_map(gather, self._bands())
        return values
