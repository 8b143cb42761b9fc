"""A kernel with no closed form, integrated over rays by Gauss quadrature."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from fastkr._checks import warn
from fastkr.backends.runtime.threads import parallel_map, split
from fastkr.geometry.rays import Rays
from fastkr.transforms.harmonics import ball_rule, polar

# K at two arrays of points, which broadcast and have their coordinates on the last axis.
PointFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]
Rule = tuple[np.ndarray, np.ndarray]

_CHUNK_ENTRIES = 1 << 22
_VALUES_A_CALL = 1 << 16  # a function's temporaries should stay in cache
_MOST_NODES = 4096
_SETTLED = 1e-10  # the finer of two rules that agree so well is far better still
_WORTH_A_WARNING = 1e-7


class Integrals(ABC):
    """One way to integrate a kernel over the rays of one ball."""

    @abstractmethod
    def cross_gram(self, first: Rays, second: Rays) -> np.ndarray:
        """(first.count, second.count), symmetric to rounding if `second` is `first`."""

    @abstractmethod
    def generators(self, rays: Rays, points: np.ndarray) -> np.ndarray:
        """(len(points), rays.count)."""

    def backproject(self, rays: Rays, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(slices, len(points)) for (slices, views, mesh) coefficients."""
        flat = coefficients.reshape(len(coefficients), -1)
        chunks = split(len(points), _CHUNK_ENTRIES // rays.count)
        return np.hstack([flat @ self.generators(rays, points[c]).T for c in chunks])


def ray_nodes(rays: Rays, rule: Rule, which: slice) -> Rule:
    """A rule for the unit section carried to some rays: (count, nodes, n) and (count, nodes)."""
    views, places = np.divmod(np.arange(rays.count)[which], len(rays.points))
    turns, half, across = rays.rotations[views], rays.half_lengths[places], rays.points.shape[1]
    feet = rays.points[places, None] @ turns[:, :across]
    # A ray that misses the ball has no weight, and the kernel may not be defined where it is.
    feet[half == 0] = 0
    nodes = feet + half[:, None, None] * (rule[0] @ turns[:, across:])
    return nodes, half[:, None] ** rays.section_dimension * rule[1]


@dataclass(frozen=True)
class Quadrature(Integrals):
    """The same rule on every ray, at a cost of (rays × nodes)² values of the kernel."""

    function: PointFunction
    rule: Rule

    def _along(self, points: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        # With each coordinate contiguous, NumPy's loops run over points and not over coordinates.
        sources = np.asfortranarray(nodes.reshape(-1, nodes.shape[-1]))[None]
        out = np.empty((len(points), len(nodes)))
        for part in split(len(points), _VALUES_A_CALL // weights.size):
            values = self.function(np.asfortranarray(points[part])[:, None], sources)
            out[part] = np.einsum("prq,rq->pr", values.reshape(-1, *weights.shape), weights)
        return out

    def _chunks(self, rays: Rays) -> list[slice]:
        return split(rays.count, _MOST_NODES // 2 // len(self.rule[1]))

    def cross_gram(self, first: Rays, second: Rays) -> np.ndarray:
        out = np.empty((first.count, second.count))

        def fill(pair: tuple[slice, slice]) -> None:
            rows, columns = pair
            nodes, weights = ray_nodes(first, self.rule, rows)
            inner = self._along(np.vstack(list(nodes)), *ray_nodes(second, self.rule, columns))
            out[rows, columns] = (weights[:, None] @ inner.reshape(*weights.shape, -1))[:, 0]
            if second is first and rows != columns:
                out[columns, rows] = out[rows, columns].T

        pairs = [(a, b) for a in self._chunks(first) for b in self._chunks(second)]
        parallel_map(fill, [(a, b) for a, b in pairs if second is not first or a.start <= b.start])
        return out

    def generators(self, rays: Rays, points: np.ndarray) -> np.ndarray:
        def columns(part: slice) -> np.ndarray:
            return self._along(points, *ray_nodes(rays, self.rule, part))

        return np.hstack(parallel_map(columns, self._chunks(rays)))


def rising_degrees(most: int) -> list[int]:
    return [d for power in range(3, 11) for d in (2 << power, 3 << power) if d <= most]


def quadratures(function: PointFunction, k: int) -> Iterable[Quadrature]:
    """Ever finer rules for sections of k dimensions."""
    for index, degree in enumerate([6, 10, *rising_degrees(768)]):
        rule = ball_rule(k, degree)
        if index >= 2 and len(rule[1]) > _MOST_NODES:
            return
        yield Quadrature(function, rule)


def probe_points(count: int, n: int, radius: float) -> np.ndarray:
    """Fixed points in general position, from the centre of the ball out to its rim."""
    directions = polar(np.random.default_rng(0).normal(size=(count, n)))[1]
    return directions * np.linspace(0.02, 0.98, count)[:, None] * radius


def settled(candidates: Iterable[Integrals], like: Rays) -> Integrals:
    """The first of ever finer candidates to agree with the one before it, on a few trial rays."""
    n, across = like.dimension, like.points.shape[1]
    turns = np.linalg.qr(np.random.default_rng(1).normal(size=(2, n, n)))[0]
    rays = Rays(turns, probe_points(4, across, like.radius), like.radius)
    points = probe_points(64, n, like.radius)
    before, changes = None, [np.inf, np.inf]
    for chosen in candidates:
        now = chosen.cross_gram(rays, rays), chosen.generators(rays, points)
        if before is not None:
            pairs = zip(now, before, strict=True)
            changes = [np.abs(a - b).max() / max(np.abs(a).max(), 1e-300) for a, b in pairs]
        if max(changes) < _SETTLED:
            break
        before = now
    if max(changes) > _WORTH_A_WARNING:
        warn(
            "the kernel is too rough or too narrow for exact quadrature: its integrals may be off "
            f"by {max(changes):.0e} of the largest"
        )
    return chosen
