"""From a user's data to a choice of kernel, penalty and ball."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fastkr import _checks as checks
from fastkr._inputs import as_stack, as_weights
from fastkr.backends.threads import thread_scope
from fastkr.geometry.base import Geometry
from fastkr.geometry.parallel import ParallelBeam
from fastkr.geometry.ring import circular_gaps
from fastkr.kernels.base import Terms
from fastkr.kernels.gaussian import Gaussian, GaussianSum
from fastkr.solvers.problem import kernel_widths
from fastkr.tuning import search
from fastkr.tuning.bands import measure
from fastkr.tuning.power import separate
from fastkr.tuning.risk import Risk
from fastkr.tuning.sample import Sample, sample_of, sampled_slices
from fastkr.tuning.survey import Rows, Survey
from fastkr.tuning.truncation import cut_ends, with_wide_kernel

_WIDEST_GAP = np.radians(30)


@dataclass(frozen=True)
class Choice:
    """What `tune` chose. ``Plan(geometry, choice.kernel, choice.nu)`` uses it.

    Attributes
    ----------
    kernel : Gaussian or GaussianSum
        Its `gamma` is that of its narrowest Gaussian. Its `object_radius` brings any larger
        ball to a `Plan`.
    nu : float
        The penalty, in the paper's units.
    noise : float
        The standard deviation of a ray of weight 1, in the data's unit.
    geometry : ParallelBeam or Views
        The one given, with a larger ball if the object is wider than the detector.
    width : float
        The standard deviation of the narrowest Gaussian, in pixels.
    """

    kernel: Gaussian | GaussianSum
    nu: float
    noise: float
    geometry: Geometry

    @property
    def width(self) -> float:
        pitch = self.geometry.layout(()).pixel_pitch(self.geometry.default_size)
        return min(kernel_widths(self.kernel)) / pitch


def _kernel(terms: Terms, pitch: float, radius: float | None) -> Gaussian | GaussianSum:
    weights, gammas = np.array(terms).T / [[1], [pitch**2]]
    if len(terms) == 1:
        return Gaussian(gammas[0], object_radius=radius)
    return GaussianSum(gammas, weights, object_radius=radius)


def _choose_planar(
    sample: Sample, geometry: ParallelBeam, gamma: float | None, nu: float | None, wants_noise: bool
) -> Choice:
    pitch, seen = geometry.pitch, sample.geometry
    cut, ball = cut_ends(sample.data, seen)
    ball = None if geometry.has_air else ball
    # Sums of Gaussians slow the iterative solver far more than they improve its images.
    even = geometry.ring(mirrored=not geometry.two_sided) is not None
    tail = 0.0
    # With a missing wedge, even one wide Gaussian costs ten times the steps.
    widens = even or circular_gaps(geometry.angles, np.pi).max() < _WIDEST_GAP
    if ball and ball > geometry.field_radius and widens and gamma is None and nu is None:
        ball, tail = with_wide_kernel(ball, geometry)
    geometry = geometry.with_object_radius(ball)
    beyond = geometry.domain.object_radius
    if gamma is not None and nu is not None and not wants_noise:
        return Choice(Gaussian(gamma, object_radius=beyond), nu, math.nan, geometry)
    layout = geometry.layout(())
    radius = layout.rays.radius / pitch
    if seen.n_detectors < 4 or not np.ptp(sample.data, axis=2).any():
        # Nothing to learn from: any mild choice gives the same flat image.
        return Choice(
            Gaussian(gamma or 0.5 / pitch**2),
            radius * pitch**2 if nu is None else nu,
            0.0,
            geometry,
        )
    extent = radius if geometry.has_air else max(radius, *geometry.sides, (ball or 0) / pitch)
    power = separate(measure(sample.data, seen, extent, cut))
    risk = Risk(power, seen.angles, radius)
    # This turns ν for whole, even data in pixels into the paper's.
    per_pixel = pitch**2 * sample.weight * sample.known
    if gamma is not None:
        kernel: Gaussian | GaussianSum = Gaussian(gamma, object_radius=beyond)
        nu = (
            search.best_penalty(risk, 1 / (math.sqrt(2 * gamma) * pitch), radius).nu * per_pixel
            if nu is None
            else nu
        )
    elif nu is not None:
        kernel = _kernel(search.best_width(risk, nu / per_pixel, radius).terms, pitch, beyond)
    else:
        best = search.best_model(risk, radius, allow_pair=even)
        terms = best.terms
        if tail:
            terms = (
                search.with_wide_tail(terms, tail / pitch)
                if even
                else search.with_level(terms, radius)
            )
        kernel, nu = _kernel(terms, pitch, beyond), best.nu * per_pixel
    return Choice(
        kernel, float(nu), power.deviation * math.sqrt(sample.weight) * sample.scale, geometry
    )


def checked_parameters(gamma: float | None, nu: float | None) -> tuple[float | None, float | None]:
    return (
        None if gamma is None else checks.positive_number(gamma, "gamma"),
        None if nu is None else checks.nonnegative_number(nu, "nu"),
    )


def choose_parameters(
    rows: Rows,
    geometry: Geometry,
    gamma: float | None,
    nu: float | None,
    wants_noise: bool = True,
) -> Choice:
    """`tune` from the sampled rows of a scan."""
    gamma, nu = checked_parameters(gamma, nu)
    if beam := geometry.parallel:
        choice = _choose_planar(sample_of(rows, beam), beam, gamma, nu, wants_noise)
        return replace(choice, geometry=geometry.with_domain(choice.geometry.domain))
    from fastkr.tuning.general import tune_general

    if rows.weights is not None:
        raise ValueError("weights can be tuned for only with a ParallelBeam geometry")
    layout = geometry.layout(())
    kernel, nu, noise = tune_general(sampled_slices(rows)[0] / layout.unit, layout, gamma, nu)
    assert isinstance(kernel, Gaussian | GaussianSum)
    return Choice(kernel, nu, noise * layout.unit, geometry)


def tune(
    sinogram: ArrayLike,
    geometry: Geometry,
    *,
    gamma: float | None = None,
    nu: float | None = None,
    weights: ArrayLike | None = None,
    threads: int | None = None,
) -> Choice:
    """Choose the kernel and the penalty that should give the least error, and estimate the noise.

    Parameters
    ----------
    sinogram : array_like, shape (views, detector) or (views, rows, detector)
        A stack gets one choice, made from rows that hold the object.
    geometry : ParallelBeam or Views
    gamma, nu : float, optional
        Keep this one fixed, and choose the other for a single Gaussian.
    weights : array_like, optional
        As for `reconstruct`.
    threads : int, optional

    Returns
    -------
    Choice
        With `kernel`, `nu`, `noise`, `geometry` and `width`.
    """
    checks.instance_of(geometry, "geometry", Geometry, "a ParallelBeam or Views")
    stack, single = as_stack(sinogram, geometry.shape)
    with thread_scope(threads):
        survey = Survey.of_stack(stack, as_weights(weights, stack.shape, single))
        return choose_parameters(survey.sample, geometry, gamma, nu)
