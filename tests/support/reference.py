"""Slow, obvious twins of the fast routines, and small scans to try them on."""

from functools import lru_cache

import numpy as np
from scipy.special import erf

import fastkr
from fastkr import phantoms
from fastkr.backends.runtime import native

PROMISE = {"float32": 1e-3, "float64": 1e-6}
# How far apart two float32 images of one model may be, in relative error. An iteration may stop a
# step sooner on one CPU or in one stack than in another, so each image keeps only the promise.
ITERATED = 2 * PROMISE["float32"]
# With no iteration they differ by rounding, of 1.2e-7 in each of about ten stages. The estimator's
# gain grows with frequency as the ramp's does, by up to 64 on the tests' detectors of 128 columns.
ROUNDED = 1e-4
BACKENDS = ["numba", "c"] if native.is_built() else ["numba"]
FALLBACK = BACKENDS[-1]  # C, if it is built
HEAD = phantoms.shepp_logan()


def relative_error(value, reference):
    return np.linalg.norm(np.asarray(value, np.float64) - reference) / np.linalg.norm(reference)


def assert_same_to_rounding(value, reference):
    """The last bits of float32 depend on the CPU, the threads and where arrays lie in memory.

    Only the last stages differ here, so the bound is one rounding at the largest gain.
    """
    assert np.shape(value) == np.shape(reference)
    np.testing.assert_allclose(
        value, reference, rtol=0, atol=1e-5 * np.abs(reference).max(), equal_nan=False
    )


def disc(size):
    line = np.arange(size) - (size - 1) / 2
    return np.hypot(line, line[:, None]) <= size / 2


def rmse(image, truth):
    return np.sqrt(np.mean((image - truth)[disc(len(truth))] ** 2))


def noisy_scan(angles, width, center=None, share=0.01, blur=0.0, phantom=HEAD, seed=0):
    clean = phantom.sinogram(angles, width, center)
    return phantoms.gaussian_noise(clean, share * clean.max(), blur, seed)


def kernel_of_width(pixels, width):
    return fastkr.Gaussian((width / 2 / pixels) ** 2 / 2)


def direct_image(coefficients, angles, mesh, radius, terms, size, pitch, field):
    """The sum of the paper's generators at every pixel."""
    line = (np.arange(size) - (size - 1) / 2) * pitch
    x, y = np.meshgrid(line, -line)
    inside = np.hypot(x, y) <= field * (1 + 1e-12)
    half = np.sqrt(np.maximum(radius**2 - mesh**2, 0))
    image = np.zeros((size, size))
    for angle, row in zip(angles, coefficients, strict=True):
        across = (x * np.cos(angle) + y * np.sin(angle))[inside, None]
        along = (y * np.cos(angle) - x * np.sin(angle))[inside, None]
        for weight, gamma in terms:
            ends = erf(gamma**0.5 * (half - along)) + erf(gamma**0.5 * (half + along))
            profile = np.sqrt(np.pi / gamma) / 2 * np.exp(-gamma * (across - mesh) ** 2)
            image[inside] += weight * (profile * ends) @ row
    return image


@lru_cache(maxsize=1)
def _gram(geometry, kernel):
    """A test often solves one model for several weights."""
    return fastkr.gram(geometry, kernel)


def exact_coefficients(sinogram, geometry, kernel, nu, weights=None):
    """A plain dense solve, for a geometry whose support is a number."""
    weights = np.ones(sinogram.size) if weights is None else np.ravel(weights)
    seen = weights > 0
    system = _gram(geometry, kernel)[np.ix_(seen, seen)] + np.diag(nu / weights[seen])
    data = sinogram.ravel()[seen] / (geometry.pixel_size * geometry.n_detectors / 2)
    coefficients = np.zeros(sinogram.size)
    coefficients[seen] = np.linalg.solve(system, data)
    return coefficients.reshape(sinogram.shape)


def exact_image(sinogram, geometry, kernel, nu, weights=None):
    width, center = geometry.n_detectors, geometry.center
    mesh = (np.arange(width) - center) * 2 / width
    field = min(geometry.support, np.abs(mesh).max() + 1 / width)
    alpha = exact_coefficients(sinogram, geometry, kernel, nu, weights)
    return direct_image(
        alpha, geometry.angles, mesh, geometry.support, kernel.terms, width, 2 / width, field
    )
