"""A non-uniform FFT from scattered frequencies to real images, and its adjoint."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import active_threads, parallel_map, parallel_slices
from fastkr.transforms.lanes import smooth_length, transform

_STRIP = 16  # as in csrc/lanes/spreading.h
_LEAST_SAMPLES_PER_THREAD = 20_000
_MOST_SINGLE_SHARE = 0.35  # of the lanes: so many slices alone take as long as a full stack
_SAMPLES_PER_CELL = 1 / 4  # that cost as much to spread as a cell does to transform


@dataclass(frozen=True)
class Grade:
    """A trade between speed and accuracy. `width` and `terms` match csrc/lanes/all.h."""

    dtype: type
    width: int
    terms: int
    oversampling: float
    error: float  # root mean square at a pixel, for a sample of size 1


GRADES = (
    Grade(np.float32, 8, 9, 1.25, 2e-5),
    Grade(np.float32, 8, 9, 2.0, 4e-7),
    Grade(np.float64, 16, 14, 1.75, 1e-13),
)
# For iterations, which end at 1e-3 anyway. Its grid has a fifth fewer cells than the first's.
ROUGH_GRADE = Grade(np.float32, 8, 9, 1.1, 2e-4)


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
    return np.repeat(table, 2, axis=1).astype(grade.dtype)


def _window_transform(grade: Grade, radians_per_cell: np.ndarray) -> np.ndarray:
    nodes, weights = np.polynomial.legendre.leggauss(4 * grade.width)
    nodes, weights = nodes * grade.width / 2, weights * grade.width / 2
    return np.cos(np.outer(radians_per_cell, nodes)) @ (weights * _window(grade, nodes))


class Lines(NamedTuple):
    """Fourier samples on lines through the origin: sample (l, f) is at radii[f] · (x[l], y[l]).

    It is factors[f] times value (l, sources[f] // 2), conjugated first if sources[f] is odd.
    Frequencies are radians per pixel, x is to the right of the image's centre and y above it.
    """

    x: np.ndarray
    y: np.ndarray
    radii: np.ndarray
    factors: np.ndarray
    sources: np.ndarray

    @classmethod
    def scattered(cls, x: np.ndarray, y: np.ndarray) -> "Lines":
        return cls(x, y, np.ones(1), np.ones(1, complex), np.zeros(1, np.int64))

    @property
    def bins(self) -> int:
        """Values on each line."""
        return int(self.sources.max()) // 2 + 1

    @property
    def values(self) -> int:
        return len(self.x) * self.bins


class Gridder:
    """image(x, y) = Re Σ sample · exp(i (x ξx + y ξy)), on the pixels of the centred disc `inside`.

    Values are (count, 2) real and imaginary parts for one slice, or (count, 2, lanes) for a stack
    with a slice in each lane, whose windows are then worked out once for all.
    """

    def __init__(self, lines: Sequence[Lines], inside: np.ndarray, grade: Grade, backend: str):
        self.grade, self.size, self.loops = grade, len(inside), Loops(backend, grade.dtype)
        *self.firsts, self.count = accumulate((each.values for each in lines), initial=0)
        self.side = 2 * smooth_length(
            max(int(np.ceil(grade.oversampling * self.size / 2)), grade.width + 1)
        )
        self._strips = -(-(self.side // 2 + grade.width) // _STRIP)
        pixels = np.arange(self.size) - self.size // 2
        taper = _window_transform(grade, 2 * np.pi / self.side * pixels)
        self.taper = (np.sqrt(0.5) / taper).astype(grade.dtype)
        self.empty = (np.count_nonzero(~inside, axis=1).astype(np.int64) + 1) // 2
        self.window = _window_polynomials(grade)
        self._place(lines)

    def _place(self, lines: Sequence[Lines]) -> None:
        """Sort the samples by counting. Each thread takes a share of every set of lines."""
        count = sum(len(each.x) * len(each.radii) for each in lines)
        self._places, self._cells = self.loops.empty(count, 4), np.empty((count, 2), np.int32)
        shares = max(1, min(active_threads(), count // _LEAST_SAMPLES_PER_THREAD))
        tallies = np.zeros((shares, self._strips * (self.side + 1)), np.int64)
        offset = self.size // 2 - (self.size - 1) / 2

        def visit(share: int, fill: bool) -> None:
            for each, first in zip(lines, self.firsts, strict=True):
                start, stop = (len(each.x) * end // shares for end in (share, share + 1))
                directions = each.x[start:stop], each.y[start:stop], stop - start
                samples = each.radii / (2 * np.pi), each.factors, each.sources, len(each.radii)
                grid = first + start * each.bins, each.bins, offset, self.side, tallies[share]
                tables = fill, self._places, self._cells
                self.loops.run("place_samples", *directions, *samples, *grid, *tables)

        parallel_map(lambda share: visit(share, False), range(shares))
        tallies[:] = tallies.T.cumsum().reshape(-1, shares).T - tallies
        self._starts = np.append(tallies[0].reshape(self._strips, -1)[:, 0], count)
        parallel_map(lambda share: visit(share, True), range(shares))

    @property
    def sample_count(self) -> int:
        return len(self._cells)

    def new_values(self, stacked: bool) -> np.ndarray:
        return self.loops.pairs(self.count) if stacked else self.loops.empty(self.count, 2)

    def _new_lines(self, stacked: bool) -> np.ndarray:
        jobs = -(-self.size // (2 if stacked else 2 * self.loops.lanes))
        return self.loops.empty(jobs, self._strips * _STRIP, 4, self.loops.lanes)

    def _over_rows(self, suffix: str, values: np.ndarray, lines: np.ndarray) -> None:
        """Give each thread a band of strips, of about equal work."""
        loops, stacked, cells = self.loops, values.ndim == 3, self.side + self.grade.width
        bands = max(1, min(active_threads(), len(self._cells) // _LEAST_SAMPLES_PER_THREAD))
        work = self._starts + np.arange(self._strips + 1) * _STRIP * self.side * _SAMPLES_PER_CELL
        edges = np.unique(np.searchsorted(work, np.linspace(0, work[-1], bands + 1)))
        samples = self._starts, self._places, self._cells, self.window, values
        grid = *transform(self.side, loops.dtype), self.size, lines
        if stacked:
            # At this stride the rows of a window fall into different sets of the cache.
            name, shape = (
                "stack_rows",
                (_STRIP + self.grade.width, 2 * loops.lanes * (cells + (9 - cells) % 32)),
            )
        else:
            name, shape = "grid_rows", (2 * _STRIP, 2 * cells)

        def run(band: tuple[int, int]) -> None:
            strip = loops.empty(*shape), shape[1]
            loops.run(name + suffix, *band, *samples, *grid, *strip, loops.pairs(2 * self.side))

        parallel_map(run, pairwise(edges))

    def _over_columns(
        self, suffix: str, lines: np.ndarray, images: np.ndarray, stacked: bool
    ) -> None:
        fixed = lines, *transform(self.side, self.loops.dtype), self.taper, self.empty, stacked

        def run(jobs: slice) -> None:
            last = images, len(images), self.size, self.loops.pairs(2 * self.side)
            self.loops.run("grid_columns" + suffix, jobs.start, jobs.stop, *fixed, *last)

        parallel_slices(run, len(lines), least=1 + 4000 // self.side)

    def render(self, values: np.ndarray, out: np.ndarray) -> None:
        """Write the images of `values` into `out`, which is (slices, size, size)."""
        lines = self._new_lines(values.ndim == 3)
        self._over_rows("", values, lines)
        direct = out.dtype == self.loops.dtype and out.flags.c_contiguous and out.flags.aligned
        images = out if direct else np.empty(out.shape, self.loops.dtype)
        self._over_columns("", lines, images, values.ndim == 3)
        if not direct:
            out[:] = images

    def adjoint(self, images: np.ndarray, stacked: bool) -> np.ndarray:
        """The adjoint of `render`, if no two samples share a value."""
        lines, values = self._new_lines(stacked), self.new_values(stacked)
        self._over_columns(
            "_adjoint", lines, np.ascontiguousarray(images, self.loops.dtype), stacked
        )
        self._over_rows("_adjoint", values, lines)
        return values

    def batches(self, slices: int) -> list[tuple[slice, bool]]:
        """Runs of slices, and whether each is enough to put in the lanes."""
        lanes = self.loops.lanes
        left = slices % lanes
        whole = slices if left > max(1, _MOST_SINGLE_SHARE * lanes) else slices - left
        stacks = [
            (slice(first, min(first + lanes, whole)), True) for first in range(0, whole, lanes)
        ]
        return stacks + [(slice(index, index + 1), False) for index in range(whole, slices)]
