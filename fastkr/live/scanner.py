"""What live cuts need to know of a parallel beam or a cone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np

from fastkr.geometry.arcs import Arcs
from fastkr.geometry.beam import Beam
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.grid import Grid
from fastkr.geometry.parallel import ParallelBeam
from fastkr.geometry.vectors import ViewVectors
from fastkr.operators.filters import fan_shares, parallel_shares

_SAME_ANGLE_DIGITS = 6
_TURN = 2 * math.pi


@dataclass(frozen=True)
class Scanner:
    """A parallel beam is a cone whose source is infinitely far away."""

    plane: Beam  # the rays in the plane of the source
    shares: Callable[[Any], np.ndarray]  # the angle that each ray of such a beam stands for
    grid: Grid
    center_row: float
    roll: float = 0.0
    distance: float = math.inf  # from the source to the axis, in voxels
    mirrors: bool = False  # whether a view half a turn on may stand for a planned one

    @property
    def shape(self) -> tuple[int, int]:
        """Of a frame."""
        return self.grid.shape[0], self.plane.n_detectors

    def vectors(self, angles: np.ndarray, center: float, roll: float = 0.0) -> ViewVectors:
        return ViewVectors.on_circle(
            angles, self.shape, center, self.center_row, distance=self.distance, roll=roll
        )


@singledispatch
def scanner_of(geometry: Any, shape: tuple[int, int]) -> Scanner:
    """For frames of this shape."""
    raise TypeError(f"geometry must be a ParallelBeam or a ConeBeam, not {geometry!r}")


@scanner_of.register
def _(beam: ParallelBeam, shape: tuple[int, int]) -> Scanner:
    grid = beam.grid(shape[0], beam.default_size)
    return Scanner(beam, parallel_shares, grid, -grid.origin[0], mirrors=not beam.two_sided)


@scanner_of.register
def _(cone: ConeBeam, shape: tuple[int, int]) -> Scanner:
    grid = cone.grid(cone.detector_shape[0], cone.default_size)
    return Scanner(
        cone.middle_plane, fan_shares, grid, cone.center_row, cone.roll, cone.focal_length
    )


class Slots:
    """The planned directions, in rising order. Each holds the newest frame that fell near it."""

    def __init__(self, scanner: Scanner) -> None:
        places = scanner.plane.angles % _TURN
        distinct = np.round(places, _SAME_ANGLE_DIGITS) % round(_TURN, _SAME_ANGLE_DIGITS)
        self.angles = places[np.unique(distinct, return_index=True)[1]]
        self._arcs, self._turns = Arcs.of(self.angles), np.array([0, np.pi][: 1 + scanner.mirrors])

    def __len__(self) -> int:
        return len(self.angles)

    def nearest(self, angle: float) -> int | None:
        """None outside the planned arcs."""
        for own in angle % _TURN + self._turns:
            if self._arcs.depth(np.array([own]))[0] >= -0.501 * self._arcs.step:
                return int(np.abs((self.angles - own + np.pi) % _TURN - np.pi).argmin())
        return None
