"""A solid test object with exact projections, for the demo and the manual's pictures."""

import numpy as np

from fastkr.geometry.base import Geometry
from fastkr.geometry.phantoms import Phantom

_RADIUS, _MATRIX = 0.86, 0.5  # of the rod, in half detector widths, and its value
_CONTRASTS = (-0.5, 0.5, -0.5, 0.2)  # pores, dense grains and faint ones
_BALL_RADII = 0.13, 0.025  # from the first that is placed to the last
_TRIES_PER_VOLUME, _WALL = 400, 0.015
_PARTS_OF_A_ROW = (-1 / 3, 0, 1 / 3)


class Specimen:
    """A rod with round pores and grains that do not touch, and values from 0 to 1."""

    def __init__(self, width: int, rows: int, seed: int = 0) -> None:
        self.width, self.rows = width, rows
        rng, reach = np.random.default_rng(seed), rows / width + _BALL_RADII[0]
        balls = np.empty((0, 5))  # value, radius, x, y, z
        for radius in np.geomspace(*_BALL_RADII, round(_TRIES_PER_VOLUME * 8 * reach)):
            place = rng.uniform(-1, 1, 3) * [1, 1, reach]
            gaps = np.linalg.norm(balls[:, 2:] - place, axis=1) - balls[:, 1]
            if gaps.min(initial=_RADIUS - np.hypot(*place[:2])) > radius + _WALL:
                value = _CONTRASTS[len(balls) % len(_CONTRASTS)]
                balls = np.vstack([balls, [value, radius, *place]])
        self._balls = balls

    def _cuts(self, row: int) -> list[Phantom]:
        cuts = []
        for part in _PARTS_OF_A_ROW:
            height = (row + part - (self.rows - 1) / 2) * 2 / self.width
            value, radius, x, y, z = self._balls[
                np.abs(self._balls[:, 4] - height) < self._balls[:, 1]
            ].T
            radius = np.sqrt(radius**2 - (z - height) ** 2)
            discs = np.column_stack([value, radius, radius, x, y, 0 * x])
            cuts.append(Phantom(np.vstack([[_MATRIX, _RADIUS, _RADIUS, 0, 0, 0], discs])))
        return cuts

    def volume(self) -> np.ndarray:
        """(rows, width, width)."""
        images = ([cut.image(self.width, 3) for cut in self._cuts(r)] for r in range(self.rows))
        return np.array([np.mean(parts, axis=0) for parts in images])

    def stack(self, geometry: Geometry) -> np.ndarray:
        """(views, rows, width) line integrals."""
        rows = ([cut.sinogram(geometry) for cut in self._cuts(r)] for r in range(self.rows))
        return np.stack([np.mean(parts, axis=0) for parts in rows], axis=1)
