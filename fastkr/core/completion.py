"""Guess the views that a scan has yet to bring, so that its plan can be used as it is.

Across a narrow gap views are interpolated. Across a wedge only their coarse shapes can be foreseen.
A view of an object in a disc is Σ c_m(φ) sin((m + 1) θ) at the offset cos θ, where c_m has angular
harmonics up to m. So each c_m is predicted from the wedge's edges, as far as it stays correlated.
"""

from functools import cached_property, singledispatch
from typing import NamedTuple

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.geometry.base import RowGeometry
from fastkr.geometry.beam import Beam
from fastkr.geometry.circle import ROUNDING
from fastkr.geometry.shifts import quickly_shifted
from fastkr.solvers.problem import Problem

# The constants are judged together by benchmarks/core/preview.py.
_DEGREES = 48
_WEDGE_GAPS = 8  # a gap this many times the usual one between seen views is a wedge
_WIDEST_BRIDGE = np.radians(30)
_NUGGET = 1e-3  # the share of a coefficient's variance that is noise


class _Sides(NamedTuple):
    """The nearest seen view before and after each of some angles: all are (count, 2)."""

    views: np.ndarray
    distances: np.ndarray
    flipped: np.ndarray

    def of(self, some: np.ndarray) -> "_Sides":
        return _Sides(*(part[some] for part in self))

    @property
    def gaps(self) -> np.ndarray:
        return self.distances.sum(axis=1)

    @property
    def shares(self) -> np.ndarray:
        """Those of linear interpolation."""
        return (self.distances[:, ::-1] + 1e-12) / (self.gaps[:, None] + 2e-12)


class Completion:
    def __init__(self, beam: Beam, radius: float, backend: str) -> None:
        """`radius` is that of the plan's ball."""
        self._beam, self._backend, width = beam, backend, beam.n_detectors
        self._angles, columns = beam.angles, np.arange(width) - beam.center
        self._offsets = beam.offsets_at(columns) * beam.pitch / radius
        # Whether a view, reversed, is its opposite.
        self._flips = not beam.half_fan and beam.field_size == width
        self._turn = np.pi if self._flips else 2 * np.pi

    @cached_property
    def _basis(self) -> tuple[np.ndarray, np.ndarray]:
        """From a view to its coefficients, and back. Beyond the detector it goes on as a disc's."""
        offsets, degrees = self._offsets, np.arange(1, min(_DEGREES, len(self._offsets)) + 1)
        middles = np.concatenate([offsets[:1], (offsets[1:] + offsets[:-1]) / 2, offsets[-1:]])
        edges, centres = (np.arccos(np.clip(t, -1, 1))[:, None] for t in (middles, offsets))
        analysis = np.diff(np.cos(degrees * edges), axis=0) / degrees
        for column, start, stop in ((0, edges[0, 0], np.pi), (-1, 0, edges[-1, 0])):
            tail = np.linspace(start, stop, 2 * len(degrees))[:, None]
            chords = np.sin(tail) / max(np.sin(centres[column, 0]), 1e-9)
            analysis[column] += np.trapezoid(chords * np.sin(degrees * tail), tail, axis=0)
        synthesis = np.sin(degrees * centres).T
        return (analysis * 2 / np.pi).astype(np.float32), np.ascontiguousarray(synthesis, "f4")

    def _sides(self, seen: np.ndarray, wanted: np.ndarray) -> tuple[_Sides, float]:
        """And the widest gap that is no wedge."""
        views = np.flatnonzero(seen)
        views = views[np.argsort(self._angles[views] % self._turn, kind="stable")]
        ordered, places = self._angles[views] % self._turn, wanted % self._turn
        laps, index = np.divmod(np.searchsorted(ordered, places)[:, None] + [-1, 0], len(views))
        offsets = ordered[index] + laps * self._turn - places[:, None]
        flipped = np.cos(self._angles[views[index]] - wanted[:, None] - offsets) < 0
        steps = np.sort(np.diff(ordered, append=ordered[0] + self._turn))[:-1]
        steps = steps[steps > ROUNDING]
        usual = float(steps[len(steps) // 2]) if len(steps) else ROUNDING
        sides = _Sides(views[index], np.abs(offsets), flipped)
        return sides, min(_WEDGE_GAPS * usual, _WIDEST_BRIDGE)

    def _reversed(self, views: np.ndarray) -> np.ndarray:
        """(views, rows, detector) about the axis. The detector's ends go on for ever."""
        width, doubled = views.shape[2], 2 * self._beam.center
        result = views.take(np.clip(round(doubled) - np.arange(width), 0, width - 1), axis=2)
        if doubled == round(doubled):
            return result
        loops, listed = Loops(self._backend, views.dtype), result.reshape(1, -1, width)
        return quickly_shifted(loops, listed, doubled - round(doubled)).reshape(views.shape)

    def _bridged(self, stack: np.ndarray, sides: _Sides) -> np.ndarray:
        sources, shares = sides.views.copy(), sides.shares.astype(stack.dtype)
        if (flipped := sides.flipped & (shares > ROUNDING)).any():
            views, places = np.unique(sources[flipped], return_inverse=True)
            sources[flipped] = len(stack) + places
            stack = np.concatenate([stack, self._reversed(stack[views])])
        loops = Loops(self._backend, stack.dtype)
        result = loops.empty(len(sources), *stack.shape[1:])
        loops.run("mix_views", stack, stack[0].size, 2 * sources, shares, *shares.shape, result)
        return result

    def _foreseen(self, stack: np.ndarray, sides: _Sides) -> np.ndarray:
        """By kriging each coefficient from the two sides."""
        analysis, synthesis = self._basis
        degrees = np.arange(len(synthesis), dtype=np.float32)

        def correlation(angles: np.ndarray) -> np.ndarray:
            spread = np.square(angles, dtype=np.float32)[..., None] * (degrees * (degrees + 2))
            return np.asarray((1 - _NUGGET) / (1 + spread / 6))

        near, between = correlation(sides.distances), correlation(sides.gaps)[:, None]
        shares = (near - between * near[:, ::-1]) / (1 - between**2)
        shares[sides.flipped, 1::2] *= -1
        edges, places = np.unique(sides.views, return_inverse=True)
        known = (stack[edges] @ analysis)[places.reshape(-1, 2)]
        guessed = known[:, 0] * shares[:, 0, None] + known[:, 1] * shares[:, 1, None]
        return (guessed.reshape(-1, len(degrees)) @ synthesis).reshape(
            len(guessed), *stack.shape[1:]
        )

    @cached_property
    def _opposites(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each ray of a fan, the two views between which its line is measured from the other
        side, and the second's share. A view of -1 is none."""
        beam = self._beam
        columns = np.arange(beam.n_detectors)
        wanted = self._angles[:, None] + np.pi - 2 * beam.fan_angles(columns - beam.center)
        sides, widest = self._sides(np.ones(len(self._angles), bool), wanted.ravel())
        measured = np.abs(2 * beam.center - columns - columns.mean()) <= columns.mean()
        known = (sides.gaps <= widest).reshape(wanted.shape) & measured
        before, after = (np.where(known, views.reshape(known.shape), -1) for views in sides.views.T)
        return before, after, sides.shares[:, 1].reshape(known.shape).astype(np.float32)

    def _add_opposites(self, stack: np.ndarray, seen: np.ndarray, unseen: np.ndarray) -> None:
        before, after, shares = (table[unseen] for table in self._opposites)
        listed, width = np.append(seen, False), stack.shape[2]
        if not (known := listed[before] & listed[after]).any():
            return
        others, own = self._reversed(stack), stack[unseen]
        before, after = (views * others[0].size + np.arange(width) for views in (before, after))
        for row in range(stack.shape[1]):
            first, second = (others.reshape(-1)[row * width :].take(i) for i in (before, after))
            np.copyto(own[:, row], first + (second - first) * shares, where=known)
        stack[unseen] = own

    def fill(self, stack: np.ndarray, seen: np.ndarray) -> None:
        """Overwrite the unseen views of a finite, contiguous (views, rows, detector) stack."""
        unseen = np.flatnonzero(~seen)
        sides, widest = self._sides(seen, self._angles[unseen])
        narrow = (sides.gaps <= widest) | (sides.distances.min(axis=1) <= ROUNDING)
        if narrow.any():
            stack[unseen[narrow]] = self._bridged(stack, sides.of(narrow))
        if not narrow.all():
            stack[unseen[~narrow]] = self._foreseen(stack, sides.of(~narrow))
            if self._beam.half_fan:
                self._add_opposites(stack, seen, unseen[~narrow])


@singledispatch
def completion_for(geometry: RowGeometry, problem: Problem) -> Completion | None:
    return None


@completion_for.register
def _(geometry: Beam, problem: Problem) -> Completion:
    return Completion(geometry, problem.layout.rays.radius, problem.backend)
