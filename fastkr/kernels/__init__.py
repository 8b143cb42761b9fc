"""Reproducing kernels: the prior that a reconstruction assumes."""

from fastkr.kernels.base import Kernel
from fastkr.kernels.custom import Custom
from fastkr.kernels.decomposition import mercer_norm, schoenberg
from fastkr.kernels.gaussian import Gaussian, GaussianSum
from fastkr.kernels.matern import Matern
from fastkr.kernels.spectral import FourierBessel, Spectral, Zernike

__all__ = [
    "Custom",
    "FourierBessel",
    "Gaussian",
    "GaussianSum",
    "Kernel",
    "Matern",
    "Spectral",
    "Zernike",
    "mercer_norm",
    "schoenberg",
]
