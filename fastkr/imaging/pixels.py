"""Project an image of pixels onto a scan's rays, and back."""

import numpy as np

from fastkr.backends.gridding import GRADES, Gridder
from fastkr.geometry.planar import PlanarLayout
from fastkr.imaging.spectra import ViewSpectra

# Views are periodic in the FFT. This many pixels let a profile's ringing die between periods.
_CLEARANCE = 12
# A sharp cut would ring, and count the Nyquist frequency twice in views along the pixels' rows.
_FADE = 0.3


def _blob_spectrum(width: float, omega: np.ndarray) -> np.ndarray:
    fade = (1 - np.sin(np.pi / 2 * np.clip((omega - np.pi) / _FADE, -1, 1))) / 2
    return fade * np.exp(-((width * omega) ** 2) / 2)


class PixelProjector:
    """Line integrals, in pixels, of an image whose pixels in `inside` are round blobs.

    A blob is a Gaussian of unit mass and deviation `width` pixels, faded out at the Nyquist
    frequency. `project` and `backproject` are each other's adjoints.
    """

    def __init__(
        self, layout: PlanarLayout, inside: np.ndarray, width: float, dtype: np.dtype
    ) -> None:
        self.inside, self._dtype = inside, dtype
        self._spectra = ViewSpectra(
            layout.angles,
            len(layout.mesh),
            -layout.mesh[0] / layout.pitch,
            len(inside) / 2 + _CLEARANCE,
            np.pi + _FADE,
            lambda omega: _blob_spectrum(width, omega),
        )
        grade = next(grade for grade in GRADES if grade.dtype == dtype)
        self._gridder = Gridder(*self._spectra.frequencies(), inside, grade)

    def project(self, image: np.ndarray) -> np.ndarray:
        """(side, side) to (views, mesh)."""
        return self._spectra.adjoint(self._gridder.adjoint(image))

    def backproject(self, rays: np.ndarray) -> np.ndarray:
        """(views, mesh) to (side, side)."""
        values = np.empty(self._gridder.count, self._gridder.grade.complex_dtype)
        self._spectra.fill(rays, values)
        image = np.empty(self.inside.shape, self._dtype)
        self._gridder.image(values, image)
        return image
