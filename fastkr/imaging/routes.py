"""Choose the cheapest way to image that keeps the promised accuracy."""

import math
from typing import Protocol

import numpy as np

from fastkr._checks import require_memory
from fastkr.geometry.layout import Layout
from fastkr.geometry.planar import PlanarLayout
from fastkr.geometry.skewed import SkewedLayout
from fastkr.imaging.ball import BallImager
from fastkr.imaging.direct import DirectImager
from fastkr.imaging.fourier import FourierImager, Spectra
from fastkr.imaging.polar import PolarSpectra
from fastkr.imaging.spectra import ViewSpectra
from fastkr.kernels import series
from fastkr.kernels.base import Terms
from fastkr.solvers.problem import Problem

# Beyond this only the direct sum survives the cancellation of the coefficients.
_WORST_FOURIER_CONDITION = 1e13
# One Fourier sample costs about as much as this many terms of the direct sum.
_TERMS_PER_SAMPLE = 10
# Of the mesh. A Gaussian that reaches further has so few frequencies that a polar grid is quicker.
_WIDEST_REACH = 1 / 7
# The direct sum may have to load or compile Numba, which a small image is not worth.
_TERMS_PER_START = 300_000


class Imager(Protocol):
    @property
    def batch(self) -> int:
        """How many slices are best imaged together."""

    def render(self, coefficients: np.ndarray, out: np.ndarray) -> None:
        """Write the images of (slices, views, mesh) coefficients into `out`."""


def _image_radius(problem: Problem, size: int) -> float:
    return min(problem.layout.field_radius, problem.lines.pitch * size / math.sqrt(2))


def _reach(problem: Problem, terms: Terms) -> float:
    """The distance beyond which these Gaussians no longer show, in the paper's units."""
    mild = problem.dtype == np.float32 and problem.condition(terms) < 1e7
    return (4.9 if mild else 7.5) / math.sqrt(2 * min(gamma for _, gamma in terms))


def _sorted_terms(problem: Problem, size: int) -> tuple[Terms, Terms]:
    """Gaussians for which no pixel feels the ends of the chords, and the others."""
    gap = problem.layout.rays.radius - _image_radius(problem, size)
    width = problem.lines.pitch * problem.layout.rays.shape[1]
    inner = tuple(
        t
        for t in problem.spectral_terms
        if _reach(problem, (t,)) <= min(gap, _WIDEST_REACH * width)
    )
    return inner, tuple(t for t in problem.spectral_terms if t not in inner)


def _band(problem: Problem, terms: Terms) -> float:
    return problem.band(problem.accuracy / 2, terms)


def _sample_count(problem: Problem, size: int) -> float:
    inner, outer = _sorted_terms(problem, size)
    rays = problem.layout.rays
    count = rays.shape[0] * _band(problem, inner) * rays.radius / np.pi if inner else 0.0
    return count + (
        0.4 * series.degree_count(_band(problem, outer), rays.radius) ** 2 if outer else 0.0
    )


def _is_fourier(problem: Problem, size: int) -> bool:
    if not problem.spectral_terms or problem.condition() > _WORST_FOURIER_CONDITION:
        return False
    views, width = problem.layout.rays.shape
    rays_in_reach = sum(
        min(width, 2 + 10 / (math.sqrt(2 * g) * problem.lines.pitch))
        for _, g in problem.spectral_terms
    )
    direct = size**2 * views * rays_in_reach + _TERMS_PER_START
    return direct > _TERMS_PER_SAMPLE * (_sample_count(problem, size) + size**2)


def _fan_imager(problem: Problem, size: int) -> Imager:
    """A fan's views are not lines in Fourier space, so every Gaussian takes the polar grid."""
    layout, straight = problem.lines, problem.parallel_equivalent
    terms = straight.spectral_terms
    if not terms or straight.condition() > _WORST_FOURIER_CONDITION:
        return DirectImager(problem, size)
    band, dtype = _band(straight, terms), straight.working_dtype
    spectra = PolarSpectra(layout, terms, band, dtype, problem.backend)
    return FourierImager([spectra], layout.inside(size), problem.accuracy / 3, problem.backend)


def imaging_memory(problem: Problem, size: int) -> float:
    """Peak bytes to set up and to make one image."""
    problem = problem.parallel_equivalent
    dimension = problem.layout.rays.dimension
    if BallImager.pays(problem, size):
        return BallImager.memory(problem, size)
    if not _is_fourier(problem, size):
        return 8.0 * (2 * dimension + 3) * float(size) ** dimension
    outer, rays = _sorted_terms(problem, size)[1], problem.layout.rays
    degrees = series.degree_count(_band(problem, outer), rays.radius) if outer else 0
    waves = 2.0 * rays.shape[0] * degrees
    return problem.dtype.itemsize * (18.0 * _sample_count(problem, size) + waves + 8.0 * size**2)


def check_image_fits(problem: Problem, size: int) -> None:
    require_memory(
        imaging_memory(problem, size),
        f"an image of size {size}",
        "ask for a smaller size, or bin the detector",
    )


def _view_spectra(problem: Problem, terms: Terms, size: int) -> ViewSpectra:
    layout = problem.lines
    return ViewSpectra(
        layout.angles,
        len(layout.mesh),
        -layout.mesh[0] / layout.pitch,
        (_image_radius(problem, size) + 1.2 * _reach(problem, terms)) / layout.pitch,
        _band(problem, terms) * layout.pitch,
        lambda omega: series.spectrum(terms, omega / layout.pitch) / layout.pitch,
    )


def _general_imager(problem: Problem, size: int) -> Imager:
    return (BallImager if BallImager.pays(problem, size) else DirectImager)(problem, size)


def _parallel_imager(problem: Problem, size: int) -> Imager:
    if not _is_fourier(problem, size):
        return DirectImager(problem, size)
    inner, outer = _sorted_terms(problem, size)
    spectra: list[Spectra] = []
    cancellation = 1.0
    if inner:
        spectra.append(_view_spectra(problem, inner, size))
        cancellation = max(1.0, 1e-5 * problem.condition(inner))
    if outer:
        spectra.append(
            PolarSpectra(
                problem.lines, outer, _band(problem, outer), problem.working_dtype, problem.backend
            )
        )
    return FourierImager(
        spectra, problem.layout.inside(size), problem.accuracy / 3, problem.backend, cancellation
    )


_IMAGERS = {PlanarLayout: _parallel_imager, SkewedLayout: _fan_imager, Layout: _general_imager}


def choose_imager(problem: Problem, size: int) -> Imager:
    check_image_fits(problem, size)
    return _IMAGERS[type(problem.layout)](problem, size)
