"""The model of a parallel-beam scan, and the resampling of data onto its mesh."""

from dataclasses import dataclass

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_slices
from fastkr.backends.runtime.workspace import aligned_empty
from fastkr.geometry.circle import Circle, find_circle
from fastkr.geometry.layout import LineLayout
from fastkr.geometry.missing import views_seen
from fastkr.geometry.rebinning import Rebinning
from fastkr.geometry.regridding import Regridding
from fastkr.geometry.shifts import quickly_shifted, shifted

END_COLUMNS = 3  # whose mean a shadow is continued from
# Under this width, in pixels, a Gaussian's series is too long to be worth summing.
_NARROWEST_SERIES_PIXELS = 0.1


@dataclass(frozen=True, eq=False)
class PlanarLayout(LineLayout):
    """Lines in the plane on a uniform mesh, whose point j is detector column j − lead − shift.

    Mesh points beyond the detector are rays that measured 0 or, for an object that the detector
    cuts off, rays on which its shadow is `continued` as an even disc's would be.
    """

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

    def resolves(self, width: float) -> bool:
        return width / self.pitch >= _NARROWEST_SERIES_PIXELS

    def circle(self, most_empty: float) -> Circle | None:
        return find_circle(self.angles, self.mirrored, most_empty=most_empty)

    @property
    def measured(self) -> slice:
        return slice(max(self.lead, 0), min(self.lead + self.columns, len(self.mesh)))

    @property
    def continuation(self) -> tuple[np.ndarray, np.ndarray]:
        """The mesh points before and after the detector, as multiples of the mean at its end."""
        chords, own = self.rays.half_lengths, self.measured
        first, last = chords[own][:END_COLUMNS].mean(), chords[own][-END_COLUMNS:].mean()
        return chords[: own.start] / first, chords[own.stop :] / last

    def to_model(
        self, data: np.ndarray, weights: np.ndarray | None, backend: str
    ) -> tuple[np.ndarray, np.ndarray | None]:
        data, weights = super().to_model(data, weights, backend)
        if self.rebinning:
            data, weights = self.rebinning.apply(Loops(backend, data.dtype), data, weights)
        if weights is not None:
            absent = ~views_seen(weights[..., self.inside_margins])
            weights = self.on_mesh(weights, 1)
            weights[absent] = 0  # such a view has no padding either
        data = self.carried_to_mesh(data, backend)
        if self.regridding:
            return self.regridding.apply(Loops(backend, data.dtype), data, weights)
        return data, weights

    def carried_to_mesh(self, data: np.ndarray, backend: str) -> np.ndarray:
        """Each view by itself, from the detector's columns."""
        if self.shift and self.regridding:
            data = quickly_shifted(Loops(backend, data.dtype), data, self.shift, *self._padding)
            data = data if any(self._padding) else self.on_mesh(data, 0)
        else:
            data = self.on_mesh(shifted(data, self.shift) if self.shift else data, 0)
        if self.continued:
            own, (left, right) = self.measured, self.continuation
            inner = data[..., own]
            data[..., : own.start] = inner[..., :END_COLUMNS].mean(axis=-1, keepdims=True) * left
            data[..., own.stop :] = inner[..., -END_COLUMNS:].mean(axis=-1, keepdims=True) * right
        return data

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

    def on_mesh(self, columns: np.ndarray, beyond: float) -> np.ndarray:
        width = len(self.mesh)
        if width == columns.shape[-1] and (self.lead == 0 or self._only_pads):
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
