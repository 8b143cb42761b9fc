"""Alternate the data step with a prior's proximal step, for a batch of slices."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastkr._checks import warn
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import check_interrupt, parallel_map
from fastkr.geometry.layout import LineLayout
from fastkr.priors.edges.data_step import Coefficients, DataStep, is_truncated, misfit_of
from fastkr.priors.edges.outline import has_wedge
from fastkr.solvers.cg import ConvergenceWarning

# Iteration ends when a step changes the image by less than this share of it.
TOLERANCE = 1e-3
MOST_STEPS = 500
# What the rays hardly see drifts slowly into place, and inertia halves the steps. Elsewhere it
# saves a tenth. With more of it, or before the first steps have settled, the image oscillates.
_INERTIA, _INERTIA_IN_A_WEDGE, _INERTIA_IF_TRUNCATED = 0.3, 0.5, 0.58
_FIRST_INERTIAL_STEP = 4
# Where the rays see all of the ball, the damping for each view that settles soonest is this
# multiple of this power of the one that suits the threshold. Fitted to phantoms and photographs of
# 129 to 513 columns, with 30 to 400 views and 0.2 to 5 % noise.
_DAMPING_GAIN, _DAMPING_POWER = 2.0, 0.6


class Term(NamedTuple):
    """One slice's prior."""

    proximal: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the sum of two images
    least_scale: float  # a fainter image need only settle to the tolerance of one this bright


def _inertia(layout: LineLayout) -> float:
    if has_wedge(layout.angles):
        return _INERTIA_IN_A_WEDGE
    return _INERTIA_IF_TRUNCATED if is_truncated(layout) else _INERTIA


def quickest_damping(layout: LineLayout, damping: float) -> float:
    """For slices apart, from the one that makes the threshold an edge's height."""
    if is_truncated(layout) or has_wedge(layout.angles):
        return damping
    views = len(layout.angles) * layout.multiplicity
    return float(views * _DAMPING_GAIN * (damping / views) ** _DAMPING_POWER)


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
    loops, side, layout = Loops(step.backend, step.dtype), len(projector.inside), step.layout
    active, misfit, inertia = np.arange(len(data)), data.copy(), _inertia(layout)
    images = [np.zeros((side, side), step.dtype)] * len(data)
    origins = images.copy()
    margin = max(0, int(side / 2 - layout.field_radius / layout.pitch))

    def improve(task: tuple[int, np.ndarray]) -> float:
        """Turn a slice's backprojection into its image extrapolated, and give its change."""
        (index, own), sums = task, np.empty(2)
        last, origin = images[index], origins[index]
        images[index] = image = terms[index].proximal(origin, own)
        coasting = inertia if count >= _FIRST_INERTIAL_STEP else 0.0
        pace = coasting, min(count, 1)
        loops.run("extrapolate", image, last, origin, own, side, margin, *pace, sums)
        origins[index] = origin if coasting else image
        change, scale = np.sqrt(sums) / (side - 2 * margin)
        return float(change / max(scale, terms[index].least_scale, 1e-30))

    for count in range(MOST_STEPS):
        check_interrupt()
        ahead = projector.backproject(coefficients.advance(misfit))
        changes = np.array(parallel_map(improve, zip(active.tolist(), ahead, strict=True)))
        going = (changes > TOLERANCE) | (count < 2)
        if not going.any():
            return images
        if not going.all():
            active, data = active[going], data[going]
            for place, index in enumerate(np.flatnonzero(going)):  # a copy would need fresh pages
                ahead[place] = ahead[index]
            ahead = ahead[: len(active)]
            coefficients.keep(going)
        misfit = misfit_of(projector, ahead, data)
    warn_unsettled(changes.max())
    return images
