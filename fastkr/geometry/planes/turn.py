"""From a detector row's views to the modes of a whole, even turn of parallel rays, and back.

The transform needs every ray of a turn. Those that a short scan or an offset detector lacks are
taken from the other side, where the same line is seen at the opposite slope. That is only a guess,
so after the transform each line is taken from the side that measured it.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse

from fastkr.backends import taps
from fastkr.backends.runtime.calls import Loops
from fastkr.geometry.arcs import Arcs
from fastkr.geometry.fan import FanBeam
from fastkr.geometry.line_integrals import Rows
from fastkr.geometry.regridding import Regridding, circle_size_for

_ARC_FADE = np.radians(60)  # from the end of an arc, over which its rays come to count in full
_REPEAT_COLUMNS = 0.3  # views whose rays stay this near each other are averaged
_FAINT = 1e-6  # the weight of a ray at the very end of what was measured


def _eased(depths: np.ndarray) -> np.ndarray:
    return np.asarray(np.sin(np.pi / 2 * np.clip(depths, 0, 1)) ** 2)


def with_missing(rows: Rows) -> np.ndarray:
    """The line integrals, with NaN for those that have no weight."""
    if rows.weights is None:
        return rows.stack
    if ((rows.weights != 0) & (rows.weights != 1)).any():
        raise ValueError("a cone beam's weights must be 0 or 1, since its transform mixes the rays")
    return np.where(rows.weights > 0, rows.stack, np.float32(np.nan))


class Cone(NamedTuple):
    fan: FanBeam  # in the plane of the source
    rows: int
    center_row: float
    roll: float


class Turn:
    def __init__(self, cone: Cone, used: np.ndarray) -> None:
        """`used` lists the views that hold data."""
        self.cone, fan, width = cone, cone.fan, cone.fan.n_detectors
        angles, self._used = fan.angles[used], used
        self._order = np.argsort(angles % (2 * np.pi), kind="stable")
        self._sides = fan.center + 0.5, width - 0.5 - fan.center
        self._arcs = Arcs.of(angles)
        self.views = circle_size_for(angles, 2 * np.pi, _REPEAT_COLUMNS / max(self._sides))
        self._regridding = Regridding.onto(self.views, angles, mirrored=False)
        self._step, reached = self._regridding.step, self._regridding.angles
        self._start = float(reached[0])
        self._reached = np.rint((reached - self._start) / self._step).astype(np.int64)
        self.modes = self.views // 2 + 1
        self.row_bytes = 4 * fan.n_views * width  # of a detector row

        # Near the axis the mesh falls on the detector's columns, if their mirror images do.
        half = round(2 * fan.center) % 2 / 2
        count = max(round(float(fan.offsets_at(max(self._sides))) - 0.5 - half), 0)
        self.offsets = np.arange(-count - half, count + half + 0.5)
        self.radius = count + half + 0.5  # of the field
        self.skews = np.arcsin(self.offsets / fan.focal_length)
        self.across = fan.focal_length * np.tan(self.skews)  # from the axis, on the detector
        # Columns that the short side lacks.
        self._before, self._after = (int(max(self._sides) - side) for side in self._sides)

        directions = (self.views + 1) // 2
        self._circle = self._start + np.pi / directions * np.arange(2 * directions)
        weights = self._weights(self._circle[:, None] + self.skews)
        total = weights[:directions] + weights[directions:, ::-1]
        self._known = total > 0
        self._kept = self._known.any(axis=1)
        if not self._kept.any():
            raise ValueError(f"{len(used)} views are too few for a cone beam")
        self.angles = self._circle[:directions][self._kept]
        shares = weights[:directions] / np.where(self._known, total, np.nan)
        self._shares = None if (shares == 0.5).all() else shares.astype(np.float32)

    def columns_at(self, across: np.ndarray, rows: np.ndarray | int) -> np.ndarray:
        """Where the rays so far from the axis's image meet these rows."""
        fan, _, center_row, roll = self.cone
        return fan.center + across / math.cos(roll) + (rows - center_row) * math.tan(roll)

    def nearest_rays(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each offset in these directions, the view that looks most nearly along it or against
        it, and how far from the axis's image that view has the offset."""
        turns = self.cone.fan.angles[self._used] - self.angles[directions, None]
        front, back = np.cos(turns).argmax(axis=1), np.cos(turns).argmin(axis=1)
        shape = len(self._kept), len(self.offsets)
        behind = np.zeros(shape, bool) if self._shares is None else self._shares < 0.5
        behind = behind[self._kept][directions]
        views = self._used[np.where(behind, back[:, None], front[:, None])]
        return views, np.where(behind, -self.across, self.across)

    def _inward(self, across: np.ndarray) -> np.ndarray:
        """Columns to the nearer end of the detector."""
        return np.asarray(np.minimum(self._sides[0] + across, self._sides[1] - across))

    def _weights(self, angles: np.ndarray) -> np.ndarray:
        """How far the rays at these angles of the source, one for each offset, are trusted."""
        short, long = sorted(self._sides)
        depths, inward = self._arcs.depth(angles), self._inward(self.across)
        weights = _eased(depths / _ARC_FADE) + _FAINT
        if self._before or self._after:
            own = _eased(inward / max(min(short, long - short), 1))
            # Never 0: a short scan does not see the other side, and continues its short one.
            weights *= np.where(inward < inward[::-1], own + _FAINT, 1)
        opposite = self._arcs.depth(angles + np.pi - 2 * self.skews)
        measured = (depths >= -0.501 * self._arcs.step) | (
            depths + opposite >= -2 * self._arcs.step
        )
        return np.where(measured, weights, 0)

    @cached_property
    def _completion(self) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """The widened turn's rays that were not measured, and their shares of those that were."""
        width, reached = self.cone.fan.n_detectors, self._reached
        wide = self._before + width + self._after
        lacking = np.ones((self.views, wide), bool)
        lacking[reached, self._before : self._before + width] = False
        views, columns = np.nonzero(lacking)
        across = columns - self._before - self.cone.fan.center
        opposite = views + (np.pi - 2 * np.arctan(across / self.cone.fan.focal_length)) / self._step
        depths = self._arcs.depth(self._start + self._step * opposite)
        mirrored = (depths >= -self._arcs.step) & (self._inward(-across) >= 0)
        views = np.where(mirrored, opposite, views) % self.views
        columns = np.clip(self.cone.fan.center + np.where(mirrored, -across, across), 0, width - 1)

        lower, left = np.searchsorted(reached, views, "right") - 1, columns.astype(np.int64)
        later = (views - reached[lower]) / np.diff(reached, append=self.views)[lower]
        rays = [
            (view % len(reached) * width + np.minimum(column, width - 1), a * b)
            for view, a in ((lower, 1 - later), (lower + 1, later))
            for column, b in ((left, 1 + left - columns), (left + 1, columns - left))
        ]
        sources, shares = (np.stack(part, axis=1).ravel() for part in zip(*rays, strict=True))
        starts = np.arange(0, len(shares) + 1, 4, dtype=np.int32)
        entries = shares.astype(np.float32), sources.astype(np.int32), starts
        return np.flatnonzero(lacking), scipy.sparse.csr_array(
            entries, shape=(len(views), len(reached) * width)
        )

    def _bridged(self, loops: Loops, sinogram: np.ndarray) -> np.ndarray | None:
        """A copy of the used views with a guess for each missing ray, unless all are missing."""
        rays = np.ascontiguousarray(sinogram[self._used], np.float32)
        views, width = rays.shape
        while not (sound := np.isfinite(rays)).all():
            if not sound.any():
                return None
            down, across = (np.flatnonzero(~sound.all(axis=axis)) for axis in (1, 0))
            loops.run(
                "bridge_gaps", rays, views, width, self._order, np.arange(width), down, len(down),
                across, len(across), *np.zeros((2, views, width), np.float32),
            )  # fmt: skip
        return rays

    def _whole(self, loops: Loops, rays: np.ndarray) -> np.ndarray:
        sources, width = self._regridding.sources, rays.shape[1]
        if sources.shape[1] > 1:
            even = self._regridding.apply(loops, rays[None], None)[0][0]
        else:
            even = rays[sources[:, 0] // 2]
        if len(even) == self.views and not self._before + self._after:
            return even
        whole = loops.empty(self.views, self._before + width + self._after)
        whole[self._reached, self._before : self._before + width] = even
        lacking, shares = self._completion
        whole.reshape(-1)[lacking] = shares @ even.reshape(-1)
        return whole

    def to_mesh(self, loops: Loops, sinogram: np.ndarray, row: int) -> np.ndarray | None:
        """A (views, columns) detector row as (groups, offsets, 2, lanes) modes, with each ray
        multiplied by the cosine of its slope. None if it has no ray."""
        if (rays := self._bridged(loops, sinogram)) is None:
            return None
        cone, spectrum = self.cone, scipy.fft.rfft(self._whole(loops, rays).T)
        height, width = row - cone.center_row, len(spectrum)
        places = self.columns_at(self.across, row)
        up = (height + self.across * math.sin(cone.roll)) / math.cos(cone.roll)
        gains = 1 / np.hypot(1, up / np.hypot(cone.fan.focal_length, self.across)) / self.views
        tables = np.clip(places + self._before, 0, width - 1), gains, self.skews / (2 * np.pi)
        groups, columns = -(-self.modes // loops.lanes), len(self.offsets)
        mesh = loops.empty(groups, columns, 2, loops.lanes)
        loops.run(
            "modes_to_mesh", np.ascontiguousarray(spectrum), width, self.modes,
            np.arange(groups * loops.lanes, dtype=np.float32), groups,
            *np.array(tables, np.float32), columns, taps.sinc_table(), mesh,
            loops.pairs(width + taps.SINC_TAPS + 1),
        )  # fmt: skip
        return mesh

    def to_sinogram(self, loops: Loops, mesh: np.ndarray) -> np.ndarray:
        """Such modes as a (directions, offsets) half turn, with NaN for unknown rays."""
        groups, columns = mesh.shape[:2]
        directions, shares = len(self._circle) // 2, self._shares
        # Where both sides count alike they are averaged here, which halves the transforms.
        first = columns // 2 if shares is None else 0
        signs = (-1.0) ** np.arange(loops.lanes, dtype=np.float32) * (shares is None)
        spectrum = loops.empty(columns - first, 2 * groups * loops.lanes).view(np.complex64)
        loops.run("mesh_to_modes", mesh, groups, columns, first, signs, spectrum)
        if shares is None:
            spectrum *= np.float32(0.5)
        views = scipy.fft.irfft(spectrum.T, 2 * directions, axis=0, norm="forward")
        front, back = views[:directions], views[directions:, ::-1]
        if shares is None:
            return np.hstack([back[:, :first], front])
        return np.asarray(back + shares * (front - back))[self._kept]
