"""The solver for evenly spaced views, where W is block circulant.

On a mirrored mesh, view φ + π at x is view φ at −x, so the detector's lower half counts as more
views of its upper half. A half turn then fills the circle, with blocks of half the size.
"""

from dataclasses import replace

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import active_threads
from fastkr.geometry.circle import MOST_EMPTY, Circle, find_circle
from fastkr.geometry.parity import half_scales
from fastkr.kernels.series import degree_count
from fastkr.solvers import blocks
from fastkr.solvers.base import Solver, State, part_of
from fastkr.solvers.columns import ColumnInverses
from fastkr.solvers.groups import Group
from fastkr.solvers.inverses import Inverses
from fastkr.solvers.problem import Problem, Progress
from fastkr.solvers.reweighting import solve_reweighted
from fastkr.solvers.wedge import Wedge
from fastkr.transforms.circle import TRANSFORMS

# Directions seen more or less often than the rest get a stored correction, up to this many rays.
_MOST_CORRECTED_RAYS = 4200
_MOST_CORRECTED_DIRECTIONS = 8
WIDEST_WEDGE = 0.6  # of a half turn: beyond it, the views that are there make the smaller system


def circle_of(problem: Problem) -> Circle | None:
    circle = problem.layout.circle(WIDEST_WEDGE)
    if circle is None or not _is_wedge(circle):
        return circle
    return circle if circle.mirrored and not np.ptp(circle.counts[circle.counts > 0]) else None


def _is_wedge(circle: Circle) -> bool:
    return bool(np.mean(circle.counts == 0) > MOST_EMPTY)


def _halves(circle: Circle, width: int) -> tuple[list[slice], np.ndarray]:
    """The mesh points of each half of the circle, and the scale of each.

    A centre ray stands on the circle twice, so it has half the weight in each place.
    """
    if not circle.mirrored:
        return [slice(None)], np.ones(width)
    return [slice(width // 2, None), slice((width - 1) // 2, None, -1)], half_scales(
        width
    ) / np.sqrt(2)


def _usual_count(circle: Circle, width: int) -> tuple[int, np.ndarray]:
    """The count of views that the blocks are made for, and the directions to correct directly."""
    counts = circle.counts
    usual = 1 + int(np.bincount(counts)[1:].argmax())
    unusual = np.flatnonzero(counts != usual)
    if (
        len(unusual) * width <= _MOST_CORRECTED_RAYS
        and len(unusual) <= _MOST_CORRECTED_DIRECTIONS
        and not _is_wedge(circle)
    ):
        return usual, unusual
    return int(counts.max()), unusual[:0]


def corrects_directly(circle: Circle, width: int) -> bool:
    """Whether a solve on this circle is free of iteration."""
    return not np.ptp(circle.counts) or len(_usual_count(circle, width)[1]) > 0


def _correction(
    groups: list[Group], circle: Circle, width: int, nu: float, backend: str
) -> np.ndarray:
    """Maps the unusual directions' plain coefficients to the change in their data (Woodbury)."""
    usual, unusual = _usual_count(circle, width)
    if not len(unusual):
        return np.empty((0, 0))
    halves, scales = _halves(circle, width)
    places = [
        (i, half, d + turn * circle.directions)
        for i, d in enumerate(unusual)
        for turn, half in enumerate(halves)
    ]

    def distance(a: int, b: int) -> int:
        return min((a - b) % circle.period, (b - a) % circle.period)

    offsets = sorted({distance(a[2], b[2]) for a in places for b in places})
    modes = np.arange(circle.period // 2 + 1)
    weights = (
        np.cos(2 * np.pi / circle.period * np.outer(offsets, modes))
        * np.where(2 * modes % circle.period, 2, 1)
        / circle.period
    )
    found = blocks.inverse_blocks(groups, weights, len(scales), backend)
    matrix = np.zeros((len(unusual), width, len(unusual), width))
    for i, rows, a in places:
        for j, columns, b in places:
            matrix[i, rows, j, columns] += found[offsets.index(distance(a, b))] * np.outer(
                scales, scales
            )
    counts = np.repeat(circle.counts[unusual], width)
    square = matrix.reshape(len(counts), len(counts))
    return np.linalg.inv(square + np.diag(counts * usual / (nu * (usual - counts))))


class CirculantSolver(Solver):
    name = "circulant"
    relaxes = True
    takes_any_views = False

    def __init__(self, problem: Problem, state: State) -> None:
        circle = Circle(**state["ring"])
        # The coefficients cancel only in an image of the very angles that were solved for.
        super().__init__(replace(problem, layout=problem.lines.with_angles(circle.angles)), state)
        self._circle, self._counts = circle, circle.counts
        self._has_centre = circle.mirrored and problem.layout.rays.shape[1] % 2 == 1
        self._in_order = np.array_equal(circle.places, np.arange(circle.directions))
        self._wedge = Wedge.of(circle) if state["wedge"] else None
        self._inverses = Inverses(state["groups"], problem.backend)
        self._columns = ColumnInverses(
            self._inverses, circle, problem.layout.rays.shape[1], problem.fft
        )

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if not problem.kernel.isotropic:
            return "it needs a kernel that rotations and reflections leave as it is"
        circle = circle_of(problem)
        if circle is None and find_circle(problem.lines.angles, mirrored=True) is not None:
            return "a half turn about an off-centre axis needs support=None, which centres the mesh"
        if circle is None:
            return "the angles are not evenly spaced over a half or a full turn"
        if problem.nu == 0 and np.ptp(circle.counts):
            return "with nu=0 it needs each direction equally often"
        return None

    @classmethod
    def cost(cls, problem: Problem, slices: int) -> float:
        circle = circle_of(problem)
        assert circle is not None
        # Without a wedge it is always the quickest, by far.
        size = (problem.layout.rays.shape[1] + 1) // 2
        return Wedge.of(circle).cost(size, slices) if _is_wedge(circle) else 0.0

    @classmethod
    def memory(cls, problem: Problem) -> float:
        circle, rays = circle_of(problem), problem.layout.rays
        assert circle is not None
        size = (rays.shape[1] + 1) // 2 if circle.mirrored else rays.shape[1]
        stored = (circle.period // 2 + 1) * size**2 * problem.working_dtype.itemsize
        scratch = (8.0 * size**2 * 8 + 4e7) * active_threads()
        scratch += 32.0 * (len(_usual_count(circle, rays.shape[1])[1]) * rays.shape[1]) ** 2
        if _is_wedge(circle):
            scratch += Wedge.of(circle).memory(size) + 2 * stored
        if not (problem.has_series and problem.nu):
            return stored + 8.0 * (circle.period // 2 + 1) * size**2 + scratch
        degrees = degree_count(problem.series_band, rays.radius)
        return (
            1.6 * stored / blocks.modes_per_group(circle.period, degrees, size)
            + scratch
            + problem.series_memory
        )

    @classmethod
    def prepare(cls, problem: Problem, progress: Progress) -> State:
        circle, mesh = circle_of(problem), problem.lines.mesh
        assert circle is not None
        halves, scales = _halves(circle, len(mesh))
        usual, unusual = _usual_count(circle, len(mesh))
        make = blocks.series_groups if problem.has_series and problem.nu else blocks.entry_groups
        stages, wedge = 1 + _is_wedge(circle), []
        if _is_wedge(circle):  # taking it out cancels most of the inverse
            problem = replace(problem, dtype=np.dtype(np.float64))
        penalty, first = problem.nu / usual, part_of(progress, 0, stages)
        groups = make(problem, circle.period, mesh[halves[0]], scales, penalty, first)
        if _is_wedge(circle):
            wedge = Wedge.of(circle).factors(
                groups, len(scales), problem.backend, part_of(progress, 1, 2)
            )
        return {
            "ring": {
                name: getattr(circle, name) for name in ("start", "period", "places", "mirrored")
            },
            "wedge": wedge,
            "groups": groups,
            "usual": usual,
            "unusual": unusual,
            "correction": _correction(groups, circle, len(mesh), problem.nu, problem.backend),
        }

    @property
    def batch(self) -> int:
        # A block that serves few modes needs many slices to make its product worth its reading.
        if self._wedge is not None:
            return 16
        modes = max(len(group["used"]) for group in self.state["groups"])
        return min(16, max(1, 96 // modes))

    @property
    def solving_dtype(self) -> np.dtype:
        """Taking out a wedge cancels most of the inverse."""
        return self.problem.working_dtype if self._wedge is None else np.dtype(np.float64)

    def _solve_even(self, data: np.ndarray) -> np.ndarray:
        """One view for each direction, in order."""
        transform = TRANSFORMS[self.problem.fft](
            data.shape, self._circle.mirrored, Loops(self.problem.backend, data.dtype)
        )
        modes = transform.forward(np.ascontiguousarray(data))
        if self._has_centre:
            modes[..., 0] *= 0.5**0.5
        self._inverses.multiply(modes)
        if self._has_centre:
            modes[..., 0] *= 2**0.5
        return transform.backward(modes)

    def _solve_merged(self, means: np.ndarray) -> np.ndarray:
        """One view for each direction, which stands for that direction's count of views."""
        usual, unusual = self.state["usual"], self.state["unusual"]
        if self._wedge is not None:
            means = means.astype(np.float64)
            self._wedge.remove(self.state["wedge"], self._solve_even(means), means)
        elif len(unusual):
            plain = self._solve_even(means)[:, unusual]
            change = plain.reshape(len(means), -1) @ self.state["correction"].T
            means = means.copy()
            means[:, unusual] -= change.reshape(plain.shape)
        elif np.ptp(self._counts):
            weights = np.broadcast_to(
                (self._counts / usual).astype(means.dtype)[:, None], means.shape
            )
            return solve_reweighted(
                self._solve_even, means, weights, self.problem.nu / usual, self.problem.accuracy / 4
            )
        return self._solve_even(means)

    def _solve_plain(self, data: np.ndarray) -> np.ndarray:
        if self._in_order:
            return self._solve_even(data)
        flipped, direction = np.divmod(self._circle.places, self._circle.directions)
        opposite = np.flatnonzero(flipped)
        aligned = data.copy()
        aligned[:, opposite] = data[:, opposite, ::-1]
        means = np.zeros((len(data), self._circle.directions, data.shape[2]), data.dtype)
        waiting = np.arange(len(direction))
        while len(waiting):
            firsts = np.unique(direction[waiting], return_index=True)[1]
            means[:, direction[waiting[firsts]]] += aligned[:, waiting[firsts]]
            waiting = np.delete(waiting, firsts)
        shares = (1 / np.maximum(self._counts, 1)).astype(data.dtype)[:, None]
        means *= shares
        seen = np.flatnonzero(self._counts)
        empty = np.flatnonzero(self._counts == 0)
        means[:, empty] = means[
            :, seen[np.searchsorted(seen, empty) - 1]
        ]  # any start will do; a near one is best
        result = (self._solve_merged(means) * shares)[:, direction]
        if self.problem.nu:
            # Repeats of a view differ by what no image can explain.
            repeated = np.flatnonzero(self._counts[direction] > 1)
            result[:, repeated] += (
                aligned[:, repeated] - means[:, direction[repeated]]
            ) / self.problem.nu
        result[:, opposite] = result[:, opposite, ::-1]
        return result

    def solve(self, data: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        if weights is None:
            return self._solve_plain(data)
        nu, accuracy = self.problem.nu, self.problem.accuracy
        if self._wedge is not None:
            data, weights = data.astype(np.float64), weights.astype(np.float64)
        few = self._columns.parts(weights) if self._in_order else None
        return solve_reweighted(self._solve_plain, data, weights, nu, accuracy, few)
