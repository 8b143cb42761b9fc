"""Reproducing kernels: the prior that a reconstruction assumes."""

from fastkr.kernels.base import Kernel
from fastkr.kernels.gaussian import Gaussian, GaussianSum

__all__ = ["Gaussian", "GaussianSum", "Kernel"]
