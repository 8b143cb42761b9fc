"""Phantoms with exact sinograms, the paper's grids of angles, and noise."""

from fastkr.geometry.phantoms import (
    Phantom,
    even_angles,
    gaussian_noise,
    golden_angles,
    poisson_noise,
    random_angles,
    random_ellipses,
    shepp_logan,
)

__all__ = [
    "Phantom",
    "even_angles",
    "gaussian_noise",
    "golden_angles",
    "poisson_noise",
    "random_angles",
    "random_ellipses",
    "shepp_logan",
]
