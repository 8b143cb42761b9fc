"""One system (W + νI)α = y, and the precision that it calls for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from fastkr.geometry.base import RowGeometry
from fastkr.geometry.layout import Layout, LineLayout
from fastkr.kernels import series
from fastkr.kernels.base import Kernel, Terms

Progress = Callable[[float], Any]


def kernel_widths(kernel: Kernel) -> tuple[float, ...]:
    """The standard deviations of the Gaussians that a kernel sums."""
    return tuple(1 / math.sqrt(2 * gamma) for _, gamma in kernel.terms or ())


@dataclass(frozen=True, eq=False)
class Problem:
    layout: Layout
    kernel: Kernel
    nu: float  # for the model's rays
    dtype: np.dtype  # of the images
    backend: str  # "auto" is settled only when a loop needs it, since importing Numba is slow
    fft: str = "auto"  # or "fftw", for every transform round the circle

    @classmethod
    def of(
        cls,
        geometry: RowGeometry,
        kernel: Kernel,
        nu: float,
        dtype: np.dtype,
        backend: str,
        fft: str = "auto",
    ) -> "Problem":
        layout = geometry.layout(kernel_widths(kernel))
        return cls(layout, kernel, nu / layout.multiplicity, dtype, backend, fft)

    def of_views(self, views: np.ndarray) -> "Problem":
        return replace(self, layout=self.layout.of_views(views))

    @property
    def lines(self) -> LineLayout:
        """The layout, for a solver or an imager that serves only lines in the plane."""
        return cast(LineLayout, self.layout)

    @cached_property
    def parallel_equivalent(self) -> "Problem":
        """Without a fan's skews, for the series and the condition."""
        return replace(self, layout=self.layout.parallel_equivalent)

    @property
    def is_rough(self) -> bool:
        """Whether an outer iteration repairs the errors of its solves."""
        return False

    @property
    def allows_upper_bound(self) -> bool:
        """Whether a larger matrix that is quicker to solve may stand for W."""
        return False

    @property
    def accuracy(self) -> float:
        """The promised relative error of an image."""
        return 1e-3 if self.dtype == np.float32 else 1e-6

    @property
    def spectral_terms(self) -> Terms:
        """The kernel's Gaussians, if they can be handled through their spectrum in the plane."""
        terms = self.kernel.terms
        return terms if terms and self.layout.resolves(min(kernel_widths(self.kernel))) else ()

    @property
    def has_series(self) -> bool:
        return bool(self.spectral_terms) and not self.kernel.approximate

    def eigenvalue(self, frequency: float = 0.0, terms: Terms | None = None) -> float:
        """About the largest eigenvalue of W among waves of at least this frequency."""
        radius, views = self.layout.rays.radius, self.layout.rays.shape[0]
        power = sum(
            w * np.pi * min(1 / g, radius**2) * math.exp(-(frequency**2) / (4 * g))
            for w, g in terms or self.spectral_terms
        )
        return power * 2 * (radius + views / max(frequency, 1.2 / radius)) / self.lines.pitch

    def condition(self, terms: Terms | None = None) -> float:
        """About λmax/ν. Coefficients are that much larger than what is left when they cancel."""
        return (
            self.eigenvalue(0.0, terms) / self.nu if self.nu and self.spectral_terms else math.inf
        )

    @property
    def working_dtype(self) -> np.dtype:
        """The precision of data and coefficients."""
        # Rounding errors are independent from ray to ray, so larger scans average more of them out.
        mild = self.condition() < 2e3 * math.sqrt(self.layout.rays.count)
        return self.dtype if mild else np.dtype(np.float64)

    def band(self, tolerance: float, terms: Terms | None = None) -> float:
        """The frequency beyond which W is under `tolerance` of both ν and its own low end."""
        terms = terms or self.spectral_terms
        weight, gamma = max(self.spectral_terms, key=lambda term: term[1])
        peak, radius = weight * np.pi / gamma, self.layout.rays.radius
        gain = 2 * (radius + self.layout.rays.shape[0] / (4 * math.sqrt(gamma))) / self.lines.pitch
        floor = tolerance * min(self.nu / gain, peak, weight * np.pi * radius**2)
        return series.bandwidth(terms, max(floor, 1e-17 * peak))

    @property
    def series_band(self) -> float:
        return self.band(self.accuracy / 100)

    def series(self, mesh: np.ndarray, scales: np.ndarray | float = 1.0) -> series.Series:
        """The series of W between the points of `mesh`, each multiplied by its scale."""
        rays, band = self.layout.rays, self.series_band
        modes = series.chord_modes(series.degree_count(band, rays.radius), mesh, rays.radius)
        modes *= scales
        views, width = rays.shape
        negligible = self.accuracy / 1000 * self.nu / (width * (len(modes) + 2 * views))
        return series.expand(
            self.spectral_terms, band, rays.radius, modes, negligible, self.backend
        )

    @property
    def series_memory(self) -> float:
        rays = self.layout.rays
        return series.series_memory(self.series_band, rays.radius, rays.shape[1])
