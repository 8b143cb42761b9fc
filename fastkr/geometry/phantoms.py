"""Phantoms with exact sinograms, the paper's grids of angles, and noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import (
    finite_array,
    nonnegative_number,
    positive_integer,
    positive_number,
    real_number,
)
from fastkr.geometry.base import Geometry
from fastkr.geometry.beam import checked_beam
from fastkr.geometry.parallel import ParallelBeam

Seed = int | np.random.Generator | None

# Toft's high-contrast version: value, semi-axes, centre, tilt in degrees.
_SHEPP_LOGAN = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


@dataclass(frozen=True, eq=False)
class Phantom:
    """A sum of uniform ellipses.

    Parameters
    ----------
    ellipses : array_like, shape (count, 6)
        For each: its value, two semi-axes, the x and y of its centre, and its anticlockwise tilt in
        radians. Lengths are in half detector widths, so the unit disc fills the field.
    """

    ellipses: np.ndarray

    def __post_init__(self) -> None:
        table = finite_array(self.ellipses, "ellipses")
        if table.ndim != 2 or table.shape[1] != 6 or (table[:, 1:3] <= 0).any():
            raise ValueError("ellipses must have shape (count, 6), with semi-axes above 0")
        object.__setattr__(self, "ellipses", table)

    def image(self, size: int, oversampling: int = 4) -> np.ndarray:
        """Draw the square that holds the unit disc.

        Parameters
        ----------
        size : int
            The side in pixels: the width of the detector that scans it.
        oversampling : int
            Each pixel is the mean of this many points in each direction.

        Returns
        -------
        ndarray, shape (size, size)
        """
        fine = positive_integer(size, "size") * positive_integer(oversampling, "oversampling")
        line = (np.arange(fine) - (fine - 1) / 2) * 2 / fine
        image = np.zeros((fine, fine))
        for value, a, b, x0, y0, tilt in self.ellipses:
            rows = slice(*np.searchsorted(line, [-y0 - max(a, b), -y0 + max(a, b)]))
            columns = slice(*np.searchsorted(line, [x0 - max(a, b), x0 + max(a, b)]))
            x, y, cos, sin = line[columns] - x0, -line[rows, None] - y0, np.cos(tilt), np.sin(tilt)
            image[rows, columns] += value * (
                ((x * cos + y * sin) / a) ** 2 + ((y * cos - x * sin) / b) ** 2 <= 1
            )
        return image.reshape(size, oversampling, size, oversampling).mean(axis=(1, 3))

    def sinogram(
        self,
        angles: ArrayLike | Geometry,
        n_detectors: int | None = None,
        center: float | None = None,
    ) -> np.ndarray:
        """Integrate exactly along the ray through the middle of each detector column.

        Parameters
        ----------
        angles : array_like, shape (views,), or a ParallelBeam or FanBeam
            Radians. A geometry brings its own width and centre.
        n_detectors : int
            The detector's width.
        center : float, optional
            The column of the rotation axis. By default the middle.

        Returns
        -------
        ndarray, shape (views, n_detectors)
            Line integrals with lengths in pixels, or in the unit of a geometry's `pixel_size`.
        """
        if not isinstance(angles, Geometry):
            angles = ParallelBeam(angles, positive_integer(n_detectors, "n_detectors"), center)
        elif n_detectors not in (None, angles.detector_shape[1]) or center is not None:
            raise ValueError("n_detectors and center are part of the geometry: set them there")
        beam = checked_beam(angles, "a phantom")
        rays, total = beam.rays_at(beam.angles, 1.0), np.zeros(beam.shape)
        phi = beam.angles[:, None] - (0.0 if rays.skews is None else rays.skews)
        for value, a, b, x0, y0, tilt in self.ellipses:
            shadow = (a * np.cos(phi - tilt)) ** 2 + (b * np.sin(phi - tilt)) ** 2
            offset = rays.points[:, 0] - x0 * np.cos(phi) - y0 * np.sin(phi)
            total += 2 * value * a * b / shadow * np.sqrt(np.maximum(shadow - offset**2, 0))
        return total * (beam.n_detectors * beam.image_pixel_size) / 2


def shepp_logan() -> Phantom:
    """Make the high-contrast Shepp–Logan head, with values from 0 to 1.

    Returns
    -------
    Phantom
    """
    return Phantom(np.array(_SHEPP_LOGAN) * [1, 1, 1, 1, 1, np.pi / 180])


def random_ellipses(count: int = 12, seed: Seed = None) -> Phantom:
    """Make a large ellipse with others of all sizes, inside the unit disc and nowhere negative.

    Parameters
    ----------
    count : int
        How many ellipses.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Phantom
    """
    rng = np.random.default_rng(seed)
    axes = np.exp(rng.uniform(np.log(0.03), np.log(0.4), (positive_integer(count, "count"), 1)))
    axes = axes * rng.uniform(0.4, 1, (count, 2))
    axes[0] = rng.uniform(0.65, 0.9, 2)
    centres = (
        (0.92 - axes.max(axis=1))
        * np.sqrt(rng.random(count))
        * np.exp(2j * np.pi * rng.random(count))
    )
    values, tilts = rng.uniform(0.1, 0.5, count), rng.uniform(0, np.pi, count)
    return Phantom(np.column_stack([values, axes, centres.real, centres.imag, tilts]))


def even_angles(count: int) -> np.ndarray:
    """Space views evenly over a half turn, with 180° left out.

    Parameters
    ----------
    count : int

    Returns
    -------
    ndarray, shape (count,)
        Radians.
    """
    return np.arange(positive_integer(count, "count")) * np.pi / count


def random_angles(count: int, regularity: float = 0.0, seed: Seed = None) -> np.ndarray:
    """Mix sorted uniform random views over a half turn with even ones.

    Parameters
    ----------
    count : int
    regularity : float
        The paper's λ, from 0 (random) to 1 (even).
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray, shape (count,)
        Radians.
    """
    if not 0 <= real_number(regularity, "regularity") <= 1:
        raise ValueError(f"regularity must be between 0 and 1, not {regularity}")
    even = even_angles(count)
    return regularity * even + (1 - regularity) * np.pi * np.sort(
        np.random.default_rng(seed).random(count)
    )


def golden_angles(count: int) -> np.ndarray:
    """Step by the golden section of a half turn, so that every leading part is well spread.

    Parameters
    ----------
    count : int

    Returns
    -------
    ndarray, shape (count,)
        Radians, within a half turn.
    """
    return np.arange(positive_integer(count, "count")) * (np.sqrt(5) - 1) / 2 % 1 * np.pi


def gaussian_noise(
    sinogram: ArrayLike, sigma: float, blur: float = 0.0, seed: Seed = None
) -> np.ndarray:
    """Add Gaussian noise to a copy of a sinogram or stack.

    Parameters
    ----------
    sinogram : array_like, shape (views, ..., detector)
    sigma : float
        The standard deviation of each ray, in the data's unit.
    blur : float
        Correlates the noise along the detector, as a Gaussian blur of this many pixels would.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray
    """
    data = finite_array(sinogram, "sinogram")
    noise = np.random.default_rng(seed).normal(0, nonnegative_number(sigma, "sigma"), data.shape)
    if nonnegative_number(blur, "blur"):
        columns = np.arange(data.shape[-1])
        profile = np.exp(-0.5 * (np.minimum(columns, len(columns) - columns) / blur) ** 2)
        noise = np.fft.irfft(
            np.fft.rfft(noise) * np.fft.rfft(profile / np.linalg.norm(profile)), len(columns)
        )
    return data + noise


def poisson_noise(
    sinogram: ArrayLike, photons: float, seed: Seed = None
) -> tuple[np.ndarray, np.ndarray]:
    """Count photons behind an object, and take the logarithm again.

    Parameters
    ----------
    sinogram : array_like
        Attenuation: minus the logarithm of the transmission.
    photons : float
        The mean count of a ray that meets nothing.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    noisy, weights : ndarray
        The measured attenuation, and each ray's count over `photons`, for `fastkr.reconstruct`.
        A ray that counted nothing has weight 0.
    """
    mean = positive_number(photons, "photons") * np.exp(-finite_array(sinogram, "sinogram"))
    counts = np.random.default_rng(seed).poisson(mean)
    return -np.log(np.maximum(counts, 1) / photons), counts / photons
