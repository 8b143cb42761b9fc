"""An invariant kernel as a finite series: radial functions times spherical harmonics."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from fastkr._checks import require_memory
from fastkr.backends.runtime.threads import parallel_map, parallel_slices, split
from fastkr.geometry.rays import Rays
from fastkr.kernels.integrals import Integrals, PointFunction, ray_nodes
from fastkr.transforms.harmonics import (
    gegenbauer,
    harmonic_count,
    harmonics,
    polar,
    radial_rule,
    sphere_rule,
    zonal_rule,
)

_CHUNK_ENTRIES = 1 << 21
_ROUNDING = 2e-15  # entries below this share of the largest are noise


def chebyshev_radii(count: int, radius: float) -> np.ndarray:
    return radius * (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def radial_kernels(
    function: PointFunction, n: int, top: int, r1: np.ndarray, r2: np.ndarray, angles: int
) -> np.ndarray:
    """Schoenberg's radial kernels of degrees 0 to `top` at pairs of radii: (top + 1, pairs)."""
    cosines, weights = zonal_rule(n, angles)
    counts = np.array([harmonic_count(n, degree) for degree in range(top + 1)], dtype=float)
    analysis = counts[:, None] * np.array(list(gegenbauer(n, top, cosines))) * weights
    pole, directions = np.eye(n)[0], np.zeros((angles, n))
    directions[:, 0], directions[:, 1] = cosines, np.sqrt(1 - cosines**2)

    def analyse(part: slice) -> np.ndarray:
        return analysis @ function(r1[part, None, None] * pole, r2[part, None, None] * directions).T

    return np.hstack(parallel_slices(analyse, len(r1), most=(1 << 16) // angles))


def radial_matrices(function: PointFunction, n: int, top: int, radii: np.ndarray) -> np.ndarray:
    """The radial kernels between all the radii: (top + 1, radii, radii)."""
    i, j = np.triu_indices(len(radii))
    matrices = np.empty((top + 1, len(radii), len(radii)))
    values = radial_kernels(function, n, top, radii[i], radii[j], top + 16)
    matrices[:, i, j] = matrices[:, j, i] = values
    return matrices


def square_roots(matrices: np.ndarray) -> list[np.ndarray]:
    """For each matrix, orthogonal columns F with F Fᵀ equal to it, without those that are noise."""
    largest = matrices.max()

    def root(matrix: np.ndarray) -> np.ndarray:
        # High degrees live near the rim, so most of their rows are empty.
        live = np.abs(matrix).max(axis=1) > _ROUNDING * largest
        values, vectors = np.linalg.eigh(matrix[np.ix_(live, live)])
        kept = values > _ROUNDING * largest * len(matrix)
        columns = np.zeros((len(matrix), np.count_nonzero(kept)))
        columns[live] = vectors[:, kept] * np.sqrt(values[kept])
        return columns

    return parallel_map(root, matrices)


@dataclass(frozen=True)
class Expansion(Integrals):
    """K(r θ, r′ θ′) = Σₗ eₗ(r) · eₗ(r′) Cₗ(θ · θ′), for vectors eₗ of functions on [0, radius]."""

    series: list[np.ndarray]  # for each degree, Chebyshev coefficients (terms, functions)
    radius: float
    exactness: int  # the degree of the rule on each ray

    @classmethod
    def through(cls, values: list[np.ndarray], radius: float, exactness: int) -> "Expansion":
        """Interpolate each eₗ from its values at `chebyshev_radii`."""
        count = len(values[0])
        analysis = chebvander(2 * chebyshev_radii(count, 1.0) - 1, count - 1).T * (2 / count)
        analysis[0] /= 2
        last = max((degree for degree, table in enumerate(values) if table.size), default=0)
        return cls([analysis @ table for table in values[: last + 1]], radius, exactness)

    @classmethod
    def of_function(cls, function: PointFunction, n: int, radius: float, top: int) -> "Expansion":
        matrices = radial_matrices(function, n, top, chebyshev_radii(top // 2 + 12, radius))
        return cls.through(square_roots(matrices), radius, top + 12)

    @property
    def _top(self) -> int:
        return len(self.series) - 1

    def _chebyshev(self, radii: np.ndarray) -> np.ndarray:
        return chebvander(np.minimum(2 * radii / self.radius - 1, 1), len(self.series[0]) - 1)

    def _angular(self, directions: np.ndarray) -> Iterator[np.ndarray]:
        """Harmonics scaled so that their products sum to Cₗ: (directions, harmonics)."""
        return (rows.T / math.sqrt(len(rows)) for rows in harmonics(self._top, directions))

    def _profiles(self, rays: Rays) -> list[np.ndarray]:
        """Over a hyperplane, eₗ Yₗ integrates to Yₗ(normal) times these: (mesh, functions)."""
        k, half = rays.section_dimension, rays.half_lengths[:, None]
        along, weights = radial_rule(k, self.exactness)
        radii = np.hypot(rays.points, half * along)
        weighted = self._chebyshev(radii) * (half**k * weights)[:, :, None]
        zonal = gegenbauer(rays.dimension, self._top, rays.points / radii)
        moments = np.stack(list(zonal), axis=1) @ weighted
        return [moments[:, degree] @ series for degree, series in enumerate(self.series)]

    def _section_integrals(self, rays: Rays, part: slice) -> Iterator[np.ndarray]:
        """Each eₗ Yₗ integrated over some rays: (rays, functions, harmonics)."""
        # Polar coordinates about the foot put any kink at the origin on the edge of the rule.
        along, weights = radial_rule(rays.section_dimension, self.exactness)
        around, shares = sphere_rule(rays.section_dimension, self._top)
        rule = np.kron(along[:, None], around), np.kron(weights, shares)
        nodes, weights = ray_nodes(rays, rule, part)
        radii, directions = polar(nodes)
        shape = len(nodes), len(along), len(around), -1
        weighted = self._chebyshev(radii[:, :: len(around)]).transpose(0, 2, 1)
        angular = self._angular(directions.reshape(-1, rays.dimension))
        for series, values in zip(self.series, angular, strict=True):
            circles = np.sum(values.reshape(shape) * weights.reshape(shape), axis=2)
            yield series.T @ weighted @ circles

    def _ray_features(self, rays: Rays) -> np.ndarray:
        """Every product eₗ Yₗ integrated over every ray: (rays, features)."""
        features = sum(a * b for a, b in self._block_shapes(rays.dimension))
        job = f"a kernel of {features} functions on {rays.count} rays"
        require_memory(16.0 * features * rays.count, job, "lower its degree or bandlimit")
        nodes = (self.exactness + 2) * (self._top + 2) ** (rays.section_dimension - 1)

        def rows(part: slice) -> np.ndarray:
            count = part.stop - part.start
            return np.hstack([a.reshape(count, -1) for a in self._section_integrals(rays, part)])

        most = _CHUNK_ENTRIES // (nodes * harmonic_count(rays.dimension, self._top))
        return np.vstack(parallel_slices(rows, rays.count, most))

    def _evaluate(self, blocks: list[np.ndarray], points: np.ndarray) -> np.ndarray:
        """Sum (functions, harmonics, slices) coefficients of each degree: (points, slices)."""

        def values(part: slice) -> np.ndarray:
            radii, directions = polar(points[part])
            distinct, owner = np.unique(radii, return_inverse=True)
            basis, total = self._chebyshev(distinct), np.zeros((len(radii), blocks[0].shape[2]))
            degrees = zip(self.series, blocks, self._angular(directions), strict=True)
            for series, block, angular in degrees:
                radial = np.tensordot(basis @ series, block, 1)
                total += np.einsum("pk,pks->ps", angular, radial[owner])
            return total

        most = min(4096, _CHUNK_ENTRIES // math.prod(blocks[-1].shape[1:]))
        return np.vstack(parallel_slices(values, len(points), most))

    def _block_shapes(self, n: int) -> list[tuple[int, int]]:
        return [(s.shape[1], harmonic_count(n, degree)) for degree, s in enumerate(self.series)]

    def _blocks(self, features: np.ndarray, n: int) -> list[np.ndarray]:
        shapes = self._block_shapes(n)
        pieces = np.split(features, np.cumsum([a * b for a, b in shapes])[:-1])
        return [p.reshape(*s, features.shape[1]) for p, s in zip(pieces, shapes, strict=True)]

    def _zonal(self, n: int, cosines: np.ndarray) -> np.ndarray:
        return np.stack(list(gegenbauer(n, self._top, cosines)), axis=-1)

    def _hyperplane_gram(self, first: Rays, second: Rays) -> np.ndarray:
        """Σₗ Cₗ(cosine between normals) times the product of the two meshes' profiles."""
        left = self._profiles(first)
        right = left if np.array_equal(first.points, second.points) else self._profiles(second)
        cosines = first.rotations[:, 0] @ second.rotations[:, 0].T
        out = np.empty((*first.shape, *second.shape))

        def fill(rows: slice) -> None:
            blocks = np.stack([a[rows] @ b.T for a, b in zip(left, right, strict=True)], axis=1)
            for some in split(len(cosines), _CHUNK_ENTRIES // (cosines.shape[1] * len(left))):
                zonal = self._zonal(first.dimension, cosines[some])
                np.matmul(zonal[:, None], blocks, out=out[some, rows])

        parallel_slices(fill, first.shape[1], 4 * _CHUNK_ENTRIES // (len(left) * second.shape[1]))
        return out.reshape(first.count, second.count)

    def cross_gram(self, first: Rays, second: Rays) -> np.ndarray:
        if first.points.shape[1] == 1:
            return self._hyperplane_gram(first, second)
        features = self._ray_features(first)
        return features @ (features if second is first else self._ray_features(second)).T

    def generators(self, rays: Rays, points: np.ndarray) -> np.ndarray:
        if rays.points.shape[1] > 1:
            return self._evaluate(self._blocks(self._ray_features(rays).T, rays.dimension), points)
        by_degree = [s @ p.T for s, p in zip(self.series, self._profiles(rays), strict=True)]

        def rows(part: slice) -> np.ndarray:
            radii, directions = polar(points[part])
            radial = np.tensordot(self._chebyshev(radii), table, 1)
            zonal = self._zonal(rays.dimension, directions @ rays.rotations[:, 0].T)
            return (zonal @ radial).reshape(len(radii), rays.count)

        table = np.stack(by_degree, axis=1)
        most = _CHUNK_ENTRIES // (len(by_degree) * max(rays.shape))
        return np.vstack(parallel_slices(rows, len(points), most))

    def backproject(self, rays: Rays, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        if rays.points.shape[1] > 1:
            features = self._ray_features(rays).T @ coefficients.reshape(len(coefficients), -1).T
            blocks = self._blocks(features, rays.dimension)
        else:
            pairs = zip(self._profiles(rays), self._angular(rays.rotations[:, 0]), strict=True)
            blocks = [(angular.T @ (coefficients @ profile)).T for profile, angular in pairs]
        return self._evaluate(blocks, points).T
