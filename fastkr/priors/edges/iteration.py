"""Alternate the data step with a prior's proximal step, for a batch of slices."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastkr._checks import warn
from fastkr.backends.threads import check_interrupt, parallel_map
from fastkr.priors.edges.data_step import Coefficients, DataStep
from fastkr.solvers.cg import ConvergenceWarning

# Iteration ends when a step changes the image by less than this share of it.
TOLERANCE = 1e-3
MOST_STEPS = 500


class Term(NamedTuple):
    """One slice's prior."""

    proximal: Callable[[np.ndarray], np.ndarray]
    least_scale: float  # a fainter image need only settle to the tolerance of one this bright


def _size(image: np.ndarray) -> float:
    return float(np.sqrt(np.vdot(image, image) / image.size))


def minimise(
    step: DataStep, data: np.ndarray, weights: np.ndarray | None, terms: Sequence[Term], size: int
) -> list[np.ndarray]:
    """The images with the least Σ weights · (data − A image)² / (2 · damping) + prior(image).

    This is Chambolle and Pock's method with W as the dual metric, which is ADMM if W = AAᵀ. Data
    are (slices, views, mesh), and the images cover the ball. Each slice stops on its own.
    """
    projector, coefficients = step.projector(size), Coefficients(step, weights, len(data))
    images = [np.zeros(projector.inside.shape, step.dtype) for _ in terms]
    active, misfit = np.arange(len(data)), data.copy()

    def improve(task: tuple[int, np.ndarray]) -> float:
        """Turn a slice's backprojection into its image extrapolated, and give its change."""
        index, own = task
        own += images[index]
        before, images[index] = images[index], terms[index].proximal(own)
        np.subtract(images[index], before, out=own)
        change = _size(own) / max(_size(images[index]), terms[index].least_scale, 1e-30)
        np.add(own if count else 0, images[index], out=own)
        return change

    for count in range(MOST_STEPS):
        check_interrupt()
        ahead = projector.backproject(coefficients.advance(misfit))
        changes = np.array(parallel_map(improve, zip(active.tolist(), ahead, strict=True)))
        going = (changes > TOLERANCE) | (count < 2)
        if not going.any():
            return images
        if not going.all():
            active, ahead, data = active[going], ahead[going], data[going]
            coefficients.keep(going)
        misfit = projector.project(ahead)
        np.subtract(data, misfit, out=misfit)
    warn(
        f"the image had not settled after {MOST_STEPS} steps: "
        f"the last changed it by {changes.max():.1e}",
        ConvergenceWarning,
    )
    return images
