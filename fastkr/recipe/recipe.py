"""Every choice of a reconstruction from line integrals, and the reconstructor that follows."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastkr.backends.runtime.select import backend_for
from fastkr.core.planning import Job
from fastkr.geometry.base import Geometry, clipped
from fastkr.geometry.grid import Grid
from fastkr.geometry.line_integrals import Rows
from fastkr.options import Values
from fastkr.priors.base import Prior, Reconstructor
from fastkr.priors.bounds import Bounds


def _spanned(slices: range) -> range:
    return range(slices[0], slices[-1] + 1)


@dataclass(frozen=True)
class Recipe:
    """Small enough to send to a worker, which builds its own reconstructor from it."""

    options: Values
    geometry: Geometry
    prior: Prior
    rows: int  # of the detector
    grid: Grid

    def job(self, slices: int, **settings: Any) -> Job:
        backend = backend_for(slices * math.prod(self.prior.geometry.shape))
        return Job(self.grid.side, self.options["solver"], slices, backend=backend, **settings)

    def build(self, job: Job) -> "ThroughPlanes":
        """The second part of a run."""
        if self.geometry is not self.prior.geometry:  # its weights are not those of the planes
            job = replace(job, weights=None)
        return ThroughPlanes(self, self.prior.build_on(self.grid, job))

    def planes_needed(self, slices: range) -> tuple[range, range]:
        """Those whose images give these slices, and those whose sinograms shape such images."""
        imaged = clipped(
            self.geometry.planes_needed(_spanned(slices)), self.geometry.plane_count(self.rows)
        )
        return imaged, self.sinograms_needed(imaged)

    def sinograms_needed(self, imaged: range) -> range:
        return clipped(self.prior.rows_needed(imaged), self.geometry.plane_count(self.rows))

    def rows_needed(self, slices: range) -> range:
        return clipped(self.geometry.rows_needed(self.planes_needed(slices)[1]), self.rows)


@dataclass(frozen=True)
class ThroughPlanes:
    """A `Reconstructor` of slices, around one of planes."""

    recipe: Recipe
    of_planes: Reconstructor

    def slab(self, data: Rows, rows: range, slices: range) -> np.ndarray:
        geometry, (imaged, read) = self.recipe.geometry, self.recipe.planes_needed(slices)
        images = self.of_planes.slab(geometry.to_planes(data, rows, read), read, imaged)
        return self.slices_of(images, imaged, slices)

    def slices_of(self, images: np.ndarray, planes: range, slices: range) -> np.ndarray:
        volume = self.recipe.geometry.to_slices(images, planes, _spanned(slices))
        if volume is not images and (bounds := Bounds.of(self.recipe.options)):
            np.clip(volume, bounds.lowest, bounds.highest, out=volume)  # interpolation overshoots
        return self.recipe.grid.cropped(volume[:: slices.step])
