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
from fastkr.geometry.solids import Solid, solid

__all__ = [
    "Phantom",
    "Solid",
    "even_angles",
    "gaussian_noise",
    "golden_angles",
    "poisson_noise",
    "random_angles",
    "random_ellipses",
    "shepp_logan",
    "solid",
]
