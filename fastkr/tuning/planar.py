"""Choose the kernel, the penalty and the model for a parallel scan of a plane."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastkr.geometry.beam import Beam
from fastkr.geometry.circle import circular_gaps
from fastkr.geometry.parallel import GAP_WIDTHS, ParallelBeam
from fastkr.kernels.base import Terms
from fastkr.kernels.gaussian import Gaussian, GaussianSum
from fastkr.tuning import search
from fastkr.tuning.bands import Speeds, measure
from fastkr.tuning.circles import circle_model
from fastkr.tuning.coupling import coupled, ray_noise, related_rows
from fastkr.tuning.noise import corrected
from fastkr.tuning.power import separate
from fastkr.tuning.resolution import RayNoise
from fastkr.tuning.risk import Risk
from fastkr.tuning.rows import RowBands
from fastkr.tuning.sample import Sample
from fastkr.tuning.symmetry import WEDGE
from fastkr.tuning.truncation import cut_ends, tail_share, with_wide_kernel

# A margin makes imaging several times quicker. Small images are quick anyway, and sharper without.
_LEAST_COLUMNS_FOR_MARGIN = 160
_WIDEST_MARGIN = 0.1  # of the columns: wider Gaussians have few frequencies, and are quick anyway
# A larger ball leaves more open. A margin as wide as the detector would add this share to the RMSE,
# over this power of the views for each kernel width across the detector. Fitted to phantoms and
# photographs at 257 columns, with 60 to 180 views and 0.1 % noise.
_MARGIN_LOSS, _MARGIN_LOSS_POWER, _MOST_MARGIN_LOSS = 0.09, 1.8, 0.012
_BALLS_PER_FIELD = 10
_FAINTEST_RIM = 0.02  # of the peak, in the outer columns; a disc that fills the field has over 0.08


class Tuned(NamedTuple):
    kernel: Gaussian | GaussianSum
    nu: float
    noise: float
    beam: Beam
    rays: RayNoise


def kernel_of(terms: Terms, beam: ParallelBeam) -> Gaussian | GaussianSum:
    weights, gammas = np.array(terms).T / [[1], [beam.pitch**2]]
    if len(terms) == 1:
        return Gaussian(gammas[0], object_radius=beam.domain.object_radius)
    return GaussianSum(gammas, weights, object_radius=beam.domain.object_radius)


def with_margin(beam: ParallelBeam, terms: Terms, data: np.ndarray) -> ParallelBeam:
    """The widest margin that serves one more of the Gaussians, and costs next to no accuracy."""
    columns, widths = beam.shadow.stop - beam.shadow.start, [(2 * g) ** -0.5 for _, g in terms]
    if beam.support is not None or columns < _LEAST_COLUMNS_FOR_MARGIN:
        return beam
    usual = beam.gap(tuple(width * beam.pitch for width in widths))
    profile = np.abs(data.mean(axis=(0, 1)))
    if not usual and profile[[0, -1]].min() > _FAINTEST_RIM * profile.max():
        return beam  # the object ends at the rim, as a ball with no margin has it
    loss = _MARGIN_LOSS / (len(beam.angles) * min(widths) / columns) ** _MARGIN_LOSS_POWER
    widest = min(_WIDEST_MARGIN * columns, usual + _MOST_MARGIN_LOSS / loss * columns)
    margin = max((GAP_WIDTHS * w for w in widths if GAP_WIDTHS * w <= widest), default=0.0)
    return beam.with_domain(replace(beam.domain, margin=margin)) if margin > usual * 1.001 else beam


def with_ball(beam: ParallelBeam, ball: float | None, untuned: bool) -> tuple[float | None, float]:
    """The ball for a truncated object, and the width of the widest Gaussian for it."""
    tail = 0.0
    # With a missing wedge, even one wide Gaussian costs ten times the steps.
    whole = beam.circle(not beam.two_sided) or circular_gaps(beam.angles, np.pi).max() < WEDGE
    if ball and ball > beam.field_radius and whole and untuned:
        ball, tail = with_wide_kernel(ball, beam)
    elif ball and not untuned:  # with given parameters, like slices should get the very same model
        ball = math.ceil(_BALLS_PER_FIELD * ball / beam.field_radius - 1e-9)
        ball *= beam.field_radius / _BALLS_PER_FIELD
    return ball, tail


def tune_planar(
    sample: Sample,
    beam: ParallelBeam,
    gamma: float | None,
    nu: float | None,
    wants_noise: bool,
    may_regrid: bool,
    rows: RowBands | None = None,
) -> Tuned:
    pitch, seen, fixed = beam.pitch, sample.geometry, gamma is not None and nu is not None
    cut, ball = cut_ends(sample.data, seen)
    ball = None if beam.has_air else ball
    tuned_ball, tail = with_ball(beam, ball, gamma is None and nu is None)
    beam = beam.with_object_radius(tuned_ball)
    plain = Gaussian(gamma or 0.5 / pitch**2, object_radius=beam.domain.object_radius)
    rays = RayNoise(sample.weight * sample.known)
    if nu is not None and fixed and not wants_noise and not rows:
        return Tuned(plain, nu, math.nan, beam, rays)
    radius = beam.with_domain(replace(beam.domain, margin=None)).ball_radius / pitch
    if seen.n_detectors < 4 or not np.ptp(sample.data, axis=2).any():
        # Nothing to learn from: any mild choice gives the same flat image.
        return Tuned(plain, radius * pitch**2 if nu is None else nu, 0.0, beam, rays)
    extent = radius if beam.has_air else max(radius, *beam.sides, (ball or 0) / pitch)
    speeds = Speeds(seen, extent, cut)
    power = separate(measure(sample.data, speeds))
    power = corrected(power, sample, extent if any(cut) else None)
    noise = power.deviation * math.sqrt(sample.weight) * sample.scale
    # This turns ν for whole, even data in pixels into the paper's.
    per_pixel = pitch**2 * sample.weight * sample.known
    related = related_rows(rows, beam, speeds, power, sample, radius)
    rays = ray_noise(sample, power, related)
    if nu is not None and fixed:
        return Tuned(coupled(plain, related, pitch, nu / per_pixel), nu, noise, beam, rays)
    power = related.planar_power() if related else power

    def best_for(risk: Risk, multiplicity: float, allow_pair: bool) -> search.Candidate:
        if gamma is not None:
            return search.best_penalty(risk, 1 / (math.sqrt(2 * gamma) * pitch), radius)
        if nu is not None:
            return search.best_width(risk, nu / per_pixel / multiplicity, radius)
        return search.best_model(risk, radius, allow_pair)

    # Sums of Gaussians slow the iterative solver far more than they improve its images.
    even = beam.circle(not beam.two_sided) is not None
    best, multiplicity = best_for(Risk(power, seen.angles, radius), 1, even), 1.0
    free = beam.circle_size or (may_regrid and beam.support is None)
    if free and (circle := circle_model(beam, power, radius, (2 * best.terms[0][1]) ** -0.5)):
        on_circle = best_for(circle.risk, circle.regridding.multiplicity, True)
        if beam.circle_size or on_circle.error <= circle.allowed_loss**2 * best.error:
            beam, even = beam.with_model(beam.domain, circle.size), True
            best, multiplicity = on_circle, circle.regridding.multiplicity
    beam, terms = with_margin(beam, best.terms, sample.data), best.terms
    if tail:
        terms = (
            search.with_wide_tail(terms, tail / pitch)
            if even
            else search.with_level(terms, radius, tail_share(ball or 0, beam))
        )
    penalty = best.nu * per_pixel * multiplicity if nu is None else nu
    kernel = coupled(
        plain if gamma else kernel_of(terms, beam), related, pitch, penalty / per_pixel
    )
    return Tuned(kernel, float(penalty), noise, beam, rays)
