"""A non-uniform FFT from scattered frequencies to a real image, and its adjoint."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from fastkr.backends.lanes import LINE_BYTES, roots, scratch, smooth_length
from fastkr.backends.native import call
from fastkr.backends.signatures import sample_dtype
from fastkr.backends.threads import active_threads, parallel_map, parallel_slices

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
        self.cells = 2 * smooth_length(
            max(int(np.ceil(grade.oversampling * self.size / 2)), grade.width + 1)
        )
        self._dtype = np.dtype(grade.dtype)
        self._lanes = LINE_BYTES // self._dtype.itemsize
        self._samples = np.empty(self.count, sample_dtype(self._dtype.name))
        self._row_starts, filled = np.zeros((2, self.cells // 2 + grade.width + 1), np.int64)
        middle = self.size // 2
        offset = middle - (self.size - 1) / 2
        self._call(
            "place",
            xi_x,
            xi_y,
            self.count,
            offset,
            self.cells,
            self._samples,
            self._row_starts,
            filled,
        )
        taper = _window_transform(grade, 2 * np.pi / self.cells * (np.arange(self.size) - middle))
        correction = np.pad(
            inside * np.outer((0.5 / taper).astype(self._dtype), (1 / taper).astype(self._dtype)),
            ((0, 0), (0, -self.size % (2 * self._lanes))),
        )
        self._correction = (
            correction.reshape(self.size, -1, 2 * self._lanes).transpose(1, 0, 2).copy()
        )

    def _call(self, name: str, *arguments: np.ndarray | int | float) -> None:
        call(f"{name}_{self._dtype.name}", *arguments)

    def _new_lines(self) -> np.ndarray:
        lines = np.empty(
            (len(self._correction), len(self._row_starts) - 1, 4 * self._lanes), self._dtype
        )
        lines[-1] = 0  # the lanes beyond the image's last column are transformed too
        return lines

    def _over_rows(self, name: str, values: np.ndarray, lines: np.ndarray) -> None:
        """Give each thread a band of rows, of about equal work."""
        bands = max(1, min(active_threads(), self.count // _LEAST_SAMPLES_PER_THREAD))
        work = self._row_starts + np.arange(len(self._row_starts)) * self.cells / 6
        edges = np.unique(np.searchsorted(work, np.linspace(0, work[-1], bands + 1)))

        def run(band: tuple[int, int]) -> None:
            strip = np.empty(
                (self._lanes + self.grade.width, self.cells + self.grade.width),
                self.grade.complex_dtype,
            )
            window, table = _window_polynomials(self.grade), roots(self.cells, self._dtype)
            self._call(
                name,
                self._samples,
                self._row_starts,
                *band,
                window,
                values,
                lines,
                self.cells,
                self.size,
                table,
                strip,
                scratch(self.cells),
            )

        parallel_map(run, pairwise(edges))

    def _over_columns(self, name: str, lines: np.ndarray, image: np.ndarray) -> None:
        def run(blocks: slice) -> None:
            table = roots(self.cells, self._dtype)
            self._call(
                name,
                lines,
                blocks.start,
                blocks.stop,
                self.cells,
                self.size,
                table,
                self._correction,
                image,
                scratch(self.cells),
            )

        parallel_slices(run, len(lines), least=1 + 4000 // self.cells)

    def image(self, values: np.ndarray, out: np.ndarray) -> None:
        """Write the image of `values`, one for each frequency, into `out`."""
        lines = self._new_lines()
        self._over_rows("rows", values, lines)
        direct = out.dtype == self._dtype and out.flags.c_contiguous and out.flags.aligned
        image = out if direct else np.empty(out.shape, self._dtype)
        self._over_columns("columns", lines, image)
        if not direct:
            out[:] = image

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """Σ image(x, y) · exp(−i (x ξx + y ξy)) at each frequency."""
        lines, values = self._new_lines(), np.empty(self.count, self.grade.complex_dtype)
        self._over_columns("columns_adjoint", lines, np.ascontiguousarray(image, self._dtype))
        self._over_rows("rows_adjoint", values, lines)
        return values
