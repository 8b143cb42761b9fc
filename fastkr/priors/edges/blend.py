"""The edge prior on a volume: mixed with the linear estimate, which is better on textures."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft

from fastkr.geometry.line_integrals import Rows
from fastkr.geometry.missing import fill_missing
from fastkr.operators.projector import projector_for
from fastkr.priors.base import Reconstructor
from fastkr.priors.edges.penalty import EdgeChoice
from fastkr.priors.edges.plans import EdgePlan
from fastkr.priors.edges.solid import SolidPlan
from fastkr.priors.edges.surfaces import MEAN_BLOB

HALO = 8  # rows that are solved above and below a block, and thrown away
_MIRRORED = 2  # rows beyond the detector's ends, so that its first and last have cubes both ways
# Slices in a block, up to each width of the field. With their halos they fill the lanes.
_BLOCKS = ((320, 48), (1100, 32), (np.inf, 16))
_HELD_OUT = 8  # one view in this many judges the two estimates


def block_size(side: int) -> int:
    return next(slices for widest, slices in _BLOCKS if side <= widest)


def _with_mirrored_ends(rows: range, given: range) -> np.ndarray:
    """The places in `given` of rows that may lie off it."""
    places = np.pad(np.arange(len(given)), _MIRRORED, "symmetric")
    first = given.start - _MIRRORED
    return places[max(rows.start - first, 0) : rows.stop - first]


@dataclass(frozen=True)
class Blend:
    linear: Reconstructor
    edges: EdgePlan
    share: float  # of the edge prior's volume
    block: int

    def slab(self, data: Rows, rows: range, slices: range) -> np.ndarray:
        """Blocks are counted from the detector's first row, so no slab or run changes a slice."""
        volume = self.linear.slab(data, rows, slices)
        halo = HALO if isinstance(self.edges, SolidPlan) else 0
        firsts = range(slices.start - slices.start % self.block, slices.stop, self.block)
        for first in firsts if self.share else ():
            own = range(max(first, slices.start), min(first + self.block, slices.stop))
            solved = range(first - halo, first + self.block + halo) if halo else own
            taken = _with_mirrored_ends(solved, rows)
            lead = own.start - max(solved.start, rows.start - _MIRRORED)
            found = self.edges.together(*data.take(taken), volume.shape[-1])
            part = volume[own.start - slices.start : own.stop - slices.start]
            part += self.share * (found[lead : lead + len(own)] - part)
        self.edges.confine(volume)  # rounding may have crossed a bound
        return volume


class Verdict(NamedTuple):
    misfit: float  # of the mixture, in the views that were held out
    share: float


class Trial:
    """Reconstructs a band of rows without some views, and sees how well those are predicted.

    With the ramp filter, squared misfits of projections add up to those of the image.
    """

    def __init__(self, band: Rows, choice: EdgeChoice, linear: Reconstructor, backend: str) -> None:
        geometry, data = choice.geometry, band.usable()
        known, views = ~np.isnan(data), data.shape[1]
        self._held = np.argsort(geometry.angles % np.pi)[_HELD_OUT // 2 :: _HELD_OUT]
        self._data = fill_missing(data, known)
        self._weights = known * (1.0 if band.weights is None else band.weights)
        self._weights[:, self._held] = 0
        self._inner = slice(len(data) // 8, len(data) - len(data) // 8)
        self._side, self._unit = geometry.field_size, geometry.image_pixel_size
        self.is_possible = views >= _HELD_OUT and bool(self._weights.any() and self._data.any())
        if not self.is_possible:
            return
        layout = geometry.with_model(geometry.domain, None).layout(())
        blob = min(choice.blur, MEAN_BLOB)  # the volumes hold means over voxels
        rest = layout.inside(self._side), blob, np.dtype(np.float32), backend
        self._projector = projector_for(layout, *rest)
        self._peak = float(np.abs(self._data).max())
        margins = (0, 0), (0, 0), layout.margins
        measured, counts = layout.to_model(
            np.pad(self._data[self._inner] / self._peak, margins),
            np.pad(known[self._inner] * 1.0, margins, constant_values=1),
            backend,
        )
        assert counts is not None
        self._counts, rows = counts[:, self._held], range(len(data))
        self._linear = self._projected(linear.slab(Rows(self._data, self._weights), rows, rows))
        self._left = self._ramped(measured[:, self._held] - self._linear)

    def _projected(self, volume: np.ndarray) -> np.ndarray:
        scaled = (volume[self._inner] * (self._unit / self._peak)).astype(np.float32)
        return self._projector.project(scaled)[:, self._held]

    def _ramped(self, rays: np.ndarray) -> np.ndarray:
        return np.asarray(scipy.fft.dct(rays * self._counts) * np.sqrt(np.arange(rays.shape[2])))

    def verdict(self, plan: EdgePlan) -> Verdict:
        plan.expect_scattered_gaps()
        found = plan.together(self._data, self._weights, self._side)
        change = self._ramped(self._projected(found) - self._linear)
        best = float(
            np.clip(np.vdot(change, self._left) / (np.vdot(change, change) + 1e-300), 0, 1)
        )
        # Held-out views lie in the widest gaps, which flatters the edge prior. The square allows
        # for that; benchmarks/priors/coupling.py judges it.
        return Verdict(float(np.sum((self._left - best * change) ** 2)), best**2)
