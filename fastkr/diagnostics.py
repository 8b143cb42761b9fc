"""The paper's measures of a fit and of a design. All are in the paper's units.

In those units lengths are half detector widths, so data are divided by ``pixel_size · M/2``.
"""

from fastkr.core.diagnostics import (
    minimal_risk,
    minimum_norm_fit,
    moment_misfit,
    mse_split,
    rkhs_norm,
    stability_bound,
)

__all__ = [
    "minimal_risk",
    "minimum_norm_fit",
    "moment_misfit",
    "mse_split",
    "rkhs_norm",
    "stability_bound",
]
