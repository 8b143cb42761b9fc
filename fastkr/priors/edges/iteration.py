"""Alternate the data step with a prior's proximal step."""

from collections.abc import Callable

import numpy as np

from fastkr._checks import warn
from fastkr.priors.edges.data_step import Coefficients, DataStep
from fastkr.solvers.cg import ConvergenceWarning

# Iteration ends when a step changes the image by less than this share of it.
TOLERANCE = 1e-3
MOST_STEPS = 500


def _size(image: np.ndarray) -> float:
    return float(np.sqrt(np.vdot(image, image) / image.size))


def minimise(
    step: DataStep,
    data: np.ndarray,
    weights: np.ndarray | None,
    proximal: Callable[[np.ndarray], np.ndarray],
    size: int,
    least_scale: float,
) -> np.ndarray:
    """The image with the least Σ weights · (data − A image)² / (2 · damping) + prior(image).

    This is Chambolle and Pock's method with W as the dual metric, which is ADMM if W = AAᵀ. Data
    are (1, views, mesh), and the result covers the ball. An image that is fainter than
    `least_scale` need only settle to the tolerance of one that bright.
    """
    projector, coefficients = step.projector(size), Coefficients(step, weights)
    image, misfit = np.zeros(projector.inside.shape, step.dtype), data
    for count in range(MOST_STEPS):
        coefficients.advance(misfit)
        before, image = image, proximal(image + projector.backproject(coefficients.values[0]))
        change = image - before
        share = _size(change) / max(_size(image), least_scale, 1e-30)
        if count > 1 and share <= TOLERANCE:
            return image
        misfit = data - projector.project(image + change if count else image)
    warn(
        f"the image had not settled after {MOST_STEPS} steps: the last changed it by {share:.1e}",
        ConvergenceWarning,
    )
    return image
