"""The model of a parallel-beam scan, and the resampling of data onto its mesh."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_slices, split
from fastkr.backends.runtime.workspace import aligned_empty
from fastkr.geometry.base import Layout
from fastkr.geometry.rays import Rays
from fastkr.geometry.rebinning import Rebinning
from fastkr.geometry.regridding import Regridding
from fastkr.geometry.shifts import quickly_shifted, shifted

END_COLUMNS = 3  # whose mean a shadow is continued from
_RAYS_FILLED_AT_ONCE = 1 << 20  # each unknown one takes about a hundred bytes meanwhile


@dataclass(frozen=True, eq=False)
class PlanarLayout(Layout):
    """Lines in the plane on a uniform mesh, whose point j is detector column j − lead − shift.

    Mesh points beyond the detector are rays that measured 0 or, for an object that the detector
    cuts off, rays on which its shadow is `continued` as an even disc's would be.
    """

    angles: np.ndarray
    pitch: float
    lead: int
    shift: float
    columns: int  # of the detector
    continued: bool
    regridding: Regridding | None = None  # from the scan's views to `angles`
    rebinning: Rebinning | None = None  # from a fan scan's rays to `angles` and `columns`

    @property
    def multiplicity(self) -> float:
        carrier = self.regridding or self.rebinning
        return carrier.multiplicity if carrier else 1.0

    @property
    def planar(self) -> Self:
        return self

    def of_views(self, views: np.ndarray) -> Self:
        return self.with_angles(self.angles[views])

    @property
    def mesh(self) -> np.ndarray:
        return self.rays.points[:, 0]

    @property
    def measured(self) -> slice:
        return slice(max(self.lead, 0), min(self.lead + self.columns, len(self.mesh)))

    @property
    def continuation(self) -> tuple[np.ndarray, np.ndarray]:
        """The mesh points before and after the detector, as multiples of the mean at its end."""
        chords, own = self.rays.half_lengths, self.measured
        first, last = chords[own][:END_COLUMNS].mean(), chords[own][-END_COLUMNS:].mean()
        return chords[: own.start] / first, chords[own.stop :] / last

    def with_angles(self, angles: np.ndarray) -> Self:
        return replace(self, angles=angles, rays=Rays.planar(angles, self.mesh, self.rays.radius))

    def pixel_pitch(self, size: int) -> float:
        return self.pitch

    def to_model(
        self, data: np.ndarray, weights: np.ndarray | None, backend: str
    ) -> tuple[np.ndarray, np.ndarray | None]:
        if weights is not None and not weights.min():
            # Solvers ignore missing rays, but a shift would spread them, and iteration starts here.
            data = fill_missing(data, weights > 0)
        if self.rebinning:
            data, weights = self.rebinning.apply(Loops(backend, data.dtype), data, weights)
        if weights is not None:
            absent = ~views_seen(weights)
            weights = self.on_mesh(weights, 1)
            weights[absent] = 0  # such a view has no padding either
        if self.shift and self.regridding:
            data = quickly_shifted(Loops(backend, data.dtype), data, self.shift, *self._padding)
            data = data if any(self._padding) else self.on_mesh(data, 0)
        else:
            data = self.on_mesh(shifted(data, self.shift) if self.shift else data, 0)
        return self._from_mesh(data, weights, backend)

    @property
    def _padding(self) -> tuple[int, int]:
        """The mesh points before and after the detector, or none if it cuts the detector."""
        trail = len(self.mesh) - self.columns - self.lead
        return (self.lead, trail) if min(self.lead, trail) >= 0 else (0, 0)

    @property
    def _only_pads(self) -> bool:
        fits = self.columns + sum(self._padding) == len(self.mesh) and self._padding[0] == self.lead
        return fits and not (self.shift or self.rebinning)

    @property
    def margins(self) -> tuple[int, int]:
        return self._padding if self._only_pads else (0, 0)

    def padded_to_model(
        self, data: np.ndarray, weights: np.ndarray | None, backend: str
    ) -> tuple[np.ndarray, np.ndarray | None]:
        if not self._only_pads:
            return self.to_model(data, weights, backend)
        if weights is not None:
            for some in split(len(data), _RAYS_FILLED_AT_ONCE // data[0].size):
                own = weights[some]
                seen = _fill(data[some], own[..., self.measured] == 0, self.measured)
                own[~seen] = 0  # such a view has no padding either
        return self._from_mesh(data, weights, backend)

    def _from_mesh(
        self, data: np.ndarray, weights: np.ndarray | None, backend: str
    ) -> tuple[np.ndarray, np.ndarray | None]:
        if self.continued:
            own, (left, right) = self.measured, self.continuation
            inner = data[..., own]
            data[..., : own.start] = inner[..., :END_COLUMNS].mean(axis=-1, keepdims=True) * left
            data[..., own.stop :] = inner[..., -END_COLUMNS:].mean(axis=-1, keepdims=True) * right
        if self.regridding:
            return self.regridding.apply(Loops(backend, data.dtype), data, weights)
        return data, weights

    def on_mesh(self, columns: np.ndarray, beyond: float) -> np.ndarray:
        width = len(self.mesh)
        if self.lead == 0 and width == columns.shape[-1]:
            return columns
        result = aligned_empty((*columns.shape[:-1], width), columns.dtype)
        own = self.measured

        def fill(some: slice) -> None:
            result[some, ..., : own.start] = result[some, ..., own.stop :] = beyond
            result[some, ..., own] = columns[
                some, ..., own.start - self.lead : own.stop - self.lead
            ]

        parallel_slices(fill, len(result))
        return result


def views_seen(weights: np.ndarray) -> np.ndarray:
    """Which views of (slices, views, columns) weights have a ray. Most show it at a glance."""
    seen = weights[..., weights.shape[2] // 2] > 0
    seen[~seen] = weights[~seen].any(axis=1)
    return seen


def _fill_rows(sinogram: np.ndarray, holes: np.ndarray) -> None:
    """Interpolate each run of `holes`, which are flat indices, between its neighbours in a view."""
    width = sinogram.shape[1]
    views, columns = np.divmod(holes, width)
    opens = columns == 0
    opens[:1], opens[1:] = True, opens[1:] | (np.diff(holes) > 1)
    run = np.cumsum(opens) - 1
    before, after = columns[opens][run] - 1, columns[np.roll(opens, -1)][run] + 1
    left = np.where(before >= 0, before, after)  # at an end, the one neighbour serves
    right = np.where(after < width, after, before)
    part = (columns - before) / (after - before)
    sinogram[views, columns] = sinogram[views, left] * (1 - part) + sinogram[views, right] * part


def _fill_views(sinogram: np.ndarray, seen: np.ndarray) -> None:
    views = np.arange(len(seen))
    if not seen.any():
        sinogram[:] = 0
        return
    place = np.interp(views[~seen], views[seen], np.arange(seen.sum()))
    part = (place % 1)[:, None]
    before, after = views[seen][place.astype(int)], views[seen][np.ceil(place).astype(int)]
    sinogram[~seen] = (1 - part) * sinogram[before] + part * sinogram[after]


def _fill(data: np.ndarray, unknown: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
    """Overwrite the unknown rays in those columns of a contiguous stack, and tell which views had
    any other."""
    rows, holes = data.reshape(-1, data.shape[2])[:, columns], np.flatnonzero(unknown)
    views = holes // rows.shape[1]
    seen = np.bincount(views, minlength=len(rows)) < rows.shape[1]
    _fill_rows(rows, holes[seen[views]])
    seen = seen.reshape(data.shape[:2])
    for index in np.flatnonzero(~seen.all(axis=1)):
        _fill_views(data[index], seen[index])
    return seen


def fill_missing(data: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A copy with unknown rays interpolated along the detector, and empty views between views."""
    filled, known = aligned_empty(data.shape, data.dtype), np.broadcast_to(known, data.shape)
    for some in split(len(data), _RAYS_FILLED_AT_ONCE // max(1, data[:1].size)):
        filled[some] = data[some]
        _fill(filled[some], ~known[some])
    return filled
