"""Alternate the data step with a prior's proximal step, for a batch of slices."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastkr._checks import warn
from fastkr.backends.threads import check_interrupt, parallel_map
from fastkr.priors.edges.data_step import Coefficients, DataStep, LineLayout, is_truncated
from fastkr.priors.edges.outline import has_wedge
from fastkr.solvers.cg import ConvergenceWarning

# Iteration ends when a step changes the image by less than this share of it.
TOLERANCE = 1e-3
MOST_STEPS = 500
# What the rays hardly see of a truncated object drifts slowly into place, and inertia halves the
# steps. With more of it, or before the first steps have settled, the rest of the image rings.
_INERTIA, FIRST_INERTIAL_STEP = 0.5, 4


class Term(NamedTuple):
    """One slice's prior."""

    proximal: Callable[[np.ndarray], np.ndarray]
    least_scale: float  # a fainter image need only settle to the tolerance of one this bright


def _size(image: np.ndarray) -> float:
    return float(np.sqrt(np.vecdot(image, image).sum() / image.size))


def inertia_for(layout: LineLayout) -> float:
    wedge = layout.skewed is not None and has_wedge(layout.angles)
    return _INERTIA if wedge or is_truncated(layout) else 0.0


def warn_unsettled(change: float) -> None:
    warn(
        f"the image had not settled after {MOST_STEPS} steps: the last changed it by {change:.1e}",
        ConvergenceWarning,
    )


def minimise(
    step: DataStep, data: np.ndarray, weights: np.ndarray | None, terms: Sequence[Term], size: int
) -> list[np.ndarray]:
    """The images with the least Σ weights · (data − A image)² / (2 · damping) + prior(image).

    This is Chambolle and Pock's method with W as the dual metric, which is ADMM if W = AAᵀ. Data
    are (slices, views, mesh), and the images cover the ball. Each slice stops on its own, by
    the change over the field of view.
    """
    projector, coefficients = step.projector(size), Coefficients(step, weights, len(data))
    images = [np.zeros(projector.inside.shape, step.dtype) for _ in terms]
    starts, active, misfit = list(images), np.arange(len(data)), data.copy()
    side, layout = len(images[0]), step.layout
    margin = max(0, int(side / 2 - layout.field_radius / layout.pitch))
    field = np.s_[margin : side - margin, margin : side - margin]
    inertia = inertia_for(layout)

    def improve(task: tuple[int, np.ndarray]) -> float:
        """Turn a slice's backprojection into its image extrapolated, and give its change."""
        index, own = task
        own += starts[index]
        image = terms[index].proximal(own)
        np.subtract(image, starts[index], out=own)
        change = _size(own[field]) / max(_size(image[field]), terms[index].least_scale, 1e-30)
        starts[index] = image
        if inertia and count >= FIRST_INERTIAL_STEP:
            coasted = starts[index] = np.subtract(image, images[index], out=images[index])
            coasted *= inertia
            coasted += image
        images[index] = image
        np.add(own if count else 0, starts[index], out=own)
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
    warn_unsettled(changes.max())
    return images
