"""Phantoms in three dimensions, with exact scans."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import finite_array, instance_of, one_of, positive_integer
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.phantoms import Seed
from fastkr.geometry.vectors import ViewVectors

SOLIDS = ("body", "rod", "discs")
_CORNERS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
_LEVEL = 1e-150  # stands for a slope of 0, and keeps a ray's way to a cylinder's ends finite


class _Part(NamedTuple):
    """The unit ball or cylinder, in the coordinates `to_unit` @ (point - `middle`)."""

    value: float
    middle: np.ndarray
    to_unit: np.ndarray
    is_cylinder: bool

    @property
    def corners(self) -> np.ndarray:
        return np.asarray(self.middle + _CORNERS @ np.linalg.inv(self.to_unit).T)


@dataclass(frozen=True, eq=False, init=False)
class Solid:
    """A sum of uniform ellipsoids, and of elliptic cylinders along the axis.

    Parameters
    ----------
    ellipsoids, cylinders : array_like, shape (count, 8)
        For each: its value, its half lengths along x, y and z, the x, y and z of its centre, and
        its anticlockwise turn about z in radians. Lengths are in half widths of a slice as wide as
        the detector. z is 0 at `center_row`, and grows with the slice's index.
    """

    ellipsoids: np.ndarray
    cylinders: np.ndarray

    def __init__(self, ellipsoids: ArrayLike = (), cylinders: ArrayLike = ()) -> None:
        for name, given in ("ellipsoids", ellipsoids), ("cylinders", cylinders):
            table = finite_array(given, name)
            table = table if table.size else np.empty((0, 8))
            if table.ndim != 2 or table.shape[1] != 8 or (table[:, 1:4] <= 0).any():
                raise ValueError(f"{name} must have shape (count, 8), with half lengths above 0")
            object.__setattr__(self, name, table)

    def scan(self, geometry: ConeBeam, oversampling: int = 1) -> np.ndarray:
        """Integrate exactly along the rays of a scan.

        Parameters
        ----------
        geometry : ConeBeam
        oversampling : int
            Each pixel is the mean of this many rays in each direction.

        Returns
        -------
        ndarray of float32, shape (views, rows, columns)
            Line integrals, with lengths in the unit of the geometry's `pixel_size`.
        """
        instance_of(geometry, "geometry", ConeBeam, "a ConeBeam")
        stack = self.line_integrals(geometry.vectors, geometry.detector_shape[1] / 2, oversampling)
        stack *= geometry.image_pixel_size
        return stack

    def volume(
        self, geometry: ConeBeam, size: int | None = None, oversampling: int = 4
    ) -> np.ndarray:
        """Draw the voxels that a reconstruction of a scan has.

        Parameters
        ----------
        geometry : ConeBeam
        size : int, optional
            The side of a slice. By default the detector's width.
        oversampling : int
            Each voxel is the mean of this many points in each direction.

        Returns
        -------
        ndarray of float32, shape (rows, size, size)
        """
        instance_of(geometry, "geometry", ConeBeam, "a ConeBeam")
        rows, columns = geometry.detector_shape
        size = columns if size is None else positive_integer(size, "size")
        line, heights = np.arange(size) - (size - 1) / 2, np.arange(rows) - geometry.center_row
        return self.voxels(line, -line, heights, columns / 2, oversampling)

    def _parts(self, unit: float) -> Iterator[_Part]:
        for is_cylinder, table in (False, self.ellipsoids), (True, self.cylinders):
            for row in table:
                cos, sin = np.cos(row[7]), np.sin(row[7])
                turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
                yield _Part(row[0], unit * row[4:7], turn / (unit * row[1:4, None]), is_cylinder)

    def line_integrals(
        self, vectors: ViewVectors, unit: float, oversampling: int = 1
    ) -> np.ndarray:
        """For any views, with lengths in voxels, of which the phantom's unit has `unit`."""
        offsets, stack = _offsets(oversampling), np.zeros(vectors.shape, np.float32)
        for part in self._parts(unit):
            starts = part.to_unit @ (vectors.pixels - np.outer(part.middle, [0, 0, 1]))
            shadows = vectors.shadows(part.corners)
            for view, frame in enumerate(stack):
                rows, columns = (
                    _between(np.arange(count), shadow[view])
                    for count, shadow in zip(frame.shape, shadows, strict=True)
                )
                window, directions = frame[rows, columns], vectors.directions[view]
                for down, right in itertools.product(offsets, repeat=2):
                    row = np.arange(rows.start, rows.stop)[:, None] + down
                    column = np.arange(columns.start, columns.stop) + right
                    start, step, ray = (
                        [a * column + (b * row + c) for a, b, c in matrix]
                        for matrix in (starts[view], part.to_unit @ directions, directions)
                    )
                    span = (_span_in_cylinder if part.is_cylinder else _span_in_ball)(start, step)
                    window += part.value / len(offsets) ** 2 * span * np.sqrt(_dot(ray, ray))
        return stack

    def voxels(
        self, x: np.ndarray, y: np.ndarray, z: np.ndarray, unit: float, oversampling: int = 4
    ) -> np.ndarray:
        """The (z, y, x) means over cubes of side 1 with these ordered centres, in voxels."""
        offsets, volume = _offsets(oversampling), np.zeros((len(z), len(y), len(x)), np.float32)
        for part in self._parts(unit):
            box = [
                _between(line, ends) for line, ends in zip((x, y, z), part.corners.T, strict=True)
            ]
            right, up, heights = (
                line[some, None] + offsets - middle
                for line, some, middle in zip((x, y, z), box, part.middle, strict=True)
            )
            window, heights = volume[box[2], box[1], box[0]], heights * part.to_unit[2, 2]
            # The squared radius of the part's section at each height, or less than 0.
            sections = np.where(abs(heights) <= 1, 1, -1) if part.is_cylinder else 1 - heights**2
            right, up = right.T[:, None, None, :], up.T[:, :, None]
            squared = sum((a * right + b * up) ** 2 for a, b, _ in part.to_unit[:2])
            for image, own in zip(window, sections, strict=True):
                for section, count in zip(*np.unique(own, return_counts=True), strict=True):
                    inside = np.sum(squared <= section, axis=(0, 1), dtype=np.float32)
                    image += np.float32(part.value * count / len(offsets) ** 3) * inside
        return volume


def _offsets(oversampling: int) -> np.ndarray:
    return (np.arange(positive_integer(oversampling, "oversampling")) + 0.5) / oversampling - 0.5


def _between(line: np.ndarray, ends: np.ndarray) -> slice:
    """The cells of an ordered line that reach between the ends, or all if one of those is NaN."""
    found = np.flatnonzero(~((line < ends.min() - 0.5) | (line > ends.max() + 0.5)))
    return slice(found[0], found[-1] + 1) if len(found) else slice(0, 0)


def _dot(first: list[np.ndarray], second: list[np.ndarray]) -> np.ndarray:
    return np.asarray(sum(a * b for a, b in zip(first, second, strict=True)))


def _crossing(start: list[np.ndarray], step: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The middle and half the width of the t for which start + t step lies in the unit ball."""
    squared = np.maximum(_dot(step, step), _LEVEL)
    middle = -_dot(start, step) / squared
    return middle, np.sqrt(np.maximum(middle**2 + (1 - _dot(start, start)) / squared, 0))


def _span_in_ball(start: list[np.ndarray], step: list[np.ndarray]) -> np.ndarray:
    return 2 * _crossing(start, step)[1]


def _span_in_cylinder(start: list[np.ndarray], step: list[np.ndarray]) -> np.ndarray:
    middle, half = _crossing(start[:2], step[:2])
    slope = np.where(step[2] == 0, _LEVEL, step[2])
    level, reach = -start[2] / slope, 1 / np.abs(slope)
    span = np.minimum(middle + half, level + reach) - np.maximum(middle - half, level - reach)
    return np.asarray(np.maximum(span, 0))


def solid(kind: str = "body", seed: Seed = 0) -> Solid:
    """Make a phantom that lies within 0.85 of the axis, with values from 0 to about 1.

    Parameters
    ----------
    kind : {"body", "rod", "discs"}
        A closed ellipsoid with others in it; a cylinder with ellipsoids in it, that is taller than
        any field; or seven thin discs above each other, which are the hardest case for a cone.
    seed : int or numpy.random.Generator, optional
        For the ellipsoids inside.

    Returns
    -------
    Solid
    """
    if one_of(kind, "kind", SOLIDS) == "discs":
        return Solid((), [[1, 0.7, 0.7, 0.05, 0, 0, z, 0] for z in np.linspace(-0.6, 0.6, 7)])
    rng, count, is_rod = np.random.default_rng(seed), 24, kind == "rod"
    axes = np.exp(rng.uniform(np.log(0.04), np.log(0.2), (count, 1)))
    axes = axes * rng.uniform(0.5, 1, (count, 3))
    centres = rng.normal(size=(count, 3))
    centres *= np.cbrt(rng.random((count, 1))) / np.linalg.norm(centres, axis=1, keepdims=True)
    centres *= 0.7 - axes.max(axis=1, keepdims=True)
    if is_rod:
        centres[:, 2] = rng.uniform(-1, 1, count)
    values = np.where(np.arange(count) % 4, rng.uniform(0.1, 0.4, count), -0.08)
    details = np.column_stack([values, axes, centres, rng.uniform(0, np.pi, count)])
    outline = [[0.5, 0.82, 0.74, 100 if is_rod else 0.72, 0.02, -0.01, 0, 0.3]]
    return Solid(details, outline) if is_rod else Solid(np.vstack([outline, details]))
