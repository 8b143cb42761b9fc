"""The model of a parallel-beam scan, and the resampling of data onto its mesh."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.fft

from fastkr.geometry.base import Layout
from fastkr.geometry.rays import Rays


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

    def with_angles(self, angles: np.ndarray) -> Self:
        return replace(self, angles=angles, rays=Rays.planar(angles, self.mesh, self.rays.radius))

    def pixel_pitch(self, size: int) -> float:
        return self.pitch

    def to_model(
        self, data: np.ndarray, weights: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        if weights is not None:
            # Solvers ignore missing rays, but a shift would spread them, and iteration starts here.
            data = fill_missing(data, weights > 0)
            seen = weights.any(axis=-1, keepdims=True)  # an absent view has no padding either
            weights = self._on_mesh(weights, 1) * seen
        data = self._on_mesh(_shifted(data, self.shift) if self.shift else data, 0)
        if self.continued:
            chords, own = self.rays.half_lengths, self.measured
            for beyond, end in (
                (slice(own.start), slice(own.start, own.start + 3)),
                (slice(own.stop, None), slice(own.stop - 3, own.stop)),
            ):
                if chords[beyond].size:
                    data[..., beyond] = data[..., end].mean(axis=-1, keepdims=True) * (
                        chords[beyond] / chords[end].mean()
                    )
        return data, weights

    def _on_mesh(self, columns: np.ndarray, beyond: float) -> np.ndarray:
        width = len(self.mesh)
        if self.lead == 0 and width == columns.shape[-1]:
            return columns
        result = np.full((*columns.shape[:-1], width), beyond, columns.dtype)
        own = self.measured
        result[..., own] = columns[..., own.start - self.lead : own.stop - self.lead]
        return result


def _shifted(data: np.ndarray, columns: float) -> np.ndarray:
    """Move views right by a fraction of a column. A Fourier shift keeps white noise white."""
    width = data.shape[-1]
    length = scipy.fft.next_fast_len(width + 32, real=True)
    # A smooth bridge from the last column round to the first keeps the ends from ringing.
    blend = (1 - np.cos(np.linspace(0, np.pi, length - width + 2)[1:-1], dtype=data.dtype)) / 2
    bridge = data[..., -1:] * (1 - blend) + data[..., :1] * blend
    spectrum = scipy.fft.rfft(np.concatenate([data, bridge], axis=-1), workers=1)
    spectrum *= np.exp(-2j * np.pi * columns * np.fft.rfftfreq(length)).astype(spectrum.dtype)
    return scipy.fft.irfft(spectrum, length, workers=1)[..., :width]


def fill_missing(data: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A copy with unknown rays interpolated along the detector, and empty views between views."""
    filled = np.where(known, data, 0)
    known = np.broadcast_to(known, data.shape)
    columns, views = np.arange(data.shape[-1]), np.arange(data.shape[-2])
    for sinogram, good in zip(filled, known, strict=True):
        seen = good.any(axis=1)
        for view in np.flatnonzero(seen & ~good.all(axis=1)):
            sinogram[view] = np.interp(columns, columns[good[view]], sinogram[view, good[view]])
        if seen.any() and not seen.all():
            place = np.interp(views[~seen], views[seen], np.arange(seen.sum()))
            part = (place % 1)[:, None]
            before, after = views[seen][place.astype(int)], views[seen][np.ceil(place).astype(int)]
            sinogram[~seen] = (1 - part) * sinogram[before] + part * sinogram[after]
    return filled
