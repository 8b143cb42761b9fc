"""Project an image of pixels onto a scan's rays, and back."""

import numpy as np

from fastkr.geometry.layout import LineLayout
from fastkr.imaging.spectra import ViewSpectra
from fastkr.transforms.gridding import GRADES, ROUGH_GRADE, Gridder

# Views are periodic in the FFT. This many pixels let a profile's ringing die between periods.
_CLEARANCE = 12
# A sharp cut would overshoot, and count the Nyquist frequency twice in views along rows of pixels.
_FADE = 0.3
_LEAST_ROUGH_SIDE = 128  # smaller grids stay in the cache, and would gain little


def _blob_spectrum(width: float, omega: np.ndarray) -> np.ndarray:
    fade = (1 - np.sin(np.pi / 2 * np.clip((omega - np.pi) / _FADE, -1, 1))) / 2
    return fade * np.exp(-((width * omega) ** 2) / 2)


def radius_of(inside: np.ndarray) -> float:
    """In pixels: half the image's side, or more if its corners count."""
    squares = (np.arange(len(inside)) - (len(inside) - 1) / 2) ** 2
    furthest = np.max(np.where(inside, squares, -np.inf), axis=1) + squares
    return float(np.sqrt(furthest.max(initial=len(inside) ** 2 / 4)))


class ParallelProjector:
    """A `Projector` whose blobs are Gaussians, faded out at the Nyquist frequency."""

    def __init__(
        self,
        layout: LineLayout,
        inside: np.ndarray,
        width: float,
        dtype: np.dtype,
        backend: str,
        rough: bool = True,
    ) -> None:
        self.inside = inside
        self._spectra = ViewSpectra(
            layout.angles,
            len(layout.mesh),
            -layout.mesh[0] / layout.pitch,
            radius_of(inside) + _CLEARANCE,
            np.pi + _FADE,
            lambda omega: _blob_spectrum(width, omega),
            shared=False,
        )
        grades = (ROUGH_GRADE, *GRADES) if rough and len(inside) >= _LEAST_ROUGH_SIDE else GRADES
        grade = next(grade for grade in grades if grade.dtype == dtype)
        self._gridder = Gridder([self._spectra.lines], inside, grade, backend)
        self.batch = self._gridder.loops.lanes

    @staticmethod
    def memory(layout: LineLayout) -> float:
        return 0.0

    def project(self, images: np.ndarray) -> np.ndarray:
        gridder, loops = self._gridder, self._gridder.loops
        parts = [
            self._spectra.adjoint(loops, gridder.adjoint(images[some], stacked), len(images[some]))
            for some, stacked in gridder.batches(len(images))
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def backproject(self, rays: np.ndarray) -> np.ndarray:
        gridder = self._gridder
        images = gridder.loops.empty(len(rays), *self.inside.shape)
        for some, stacked in gridder.batches(len(rays)):
            values = gridder.new_values(stacked)
            self._spectra.fill(gridder.loops, rays[some], values)
            gridder.render(values, images[some])
        return images
