"""The transposes of the imagers: from images to the model's rays."""

from collections.abc import Callable
from functools import partial, singledispatch

import numpy as np

from fastkr.backends.runtime.threads import check_interrupt, split
from fastkr.imaging.fourier import FourierImager
from fastkr.imaging.routes import Imager
from fastkr.solvers.problem import Problem
from fastkr.transforms.gridding import GRADES, Gridder

_ENTRIES_AT_ONCE = 1 << 23

# From (slices, *image) to (slices, views, mesh), in float64.
ImagerAdjoint = Callable[[np.ndarray], np.ndarray]


def _by_generators(problem: Problem, images: np.ndarray) -> np.ndarray:
    layout, size, backend = problem.layout, images.shape[-1], problem.backend
    values, points = images[:, layout.inside(size)], layout.pixel_points(size)
    sums = np.zeros((len(images), layout.rays.count))
    for some in split(len(points), _ENTRIES_AT_ONCE // layout.rays.count):
        check_interrupt()
        sums += values[:, some] @ problem.kernel.generators(layout.rays, points[some], backend)
    return sums.reshape(len(images), *layout.rays.shape)


@singledispatch
def adjoint_of(imager: Imager, problem: Problem) -> ImagerAdjoint:
    """Every imager sums the rays' generators, so their direct sum serves for any."""
    return partial(_by_generators, problem)


@adjoint_of.register
def _through_fourier_samples(imager: FourierImager, problem: Problem) -> ImagerAdjoint:
    spectra = [each.unshared() for each in imager.spectra]
    lines = [each.lines for each in spectra]
    # No image can be checked here, and the solve that follows enlarges errors: so the finest grade.
    grade = [grade for grade in GRADES if grade.dtype == problem.working_dtype][-1]
    gridder = Gridder(lines, imager.inside, grade, problem.backend)

    def adjoint(images: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(images), *problem.layout.rays.shape))
        for some, stacked in gridder.batches(len(images)):
            values = gridder.adjoint(images[some], stacked)
            for each, first in zip(spectra, gridder.firsts, strict=True):
                own = values[first : first + each.lines.values]
                sums[some] += each.adjoint(gridder.loops, own, len(sums[some]))
        return sums

    return adjoint
