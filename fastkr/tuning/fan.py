"""Choose the kernel, the penalty and the model for a fan scan."""

import math
from dataclasses import replace

import numpy as np

from fastkr.geometry.fan import FanBeam
from fastkr.kernels.gaussian import Gaussian
from fastkr.tuning import search
from fastkr.tuning.bands import Speeds, measure
from fastkr.tuning.coupling import coupled, ray_noise, related_rows
from fastkr.tuning.planar import Tuned, kernel_of, with_ball, with_margin
from fastkr.tuning.power import Power, separate
from fastkr.tuning.resolution import RayNoise
from fastkr.tuning.risk import Risk
from fastkr.tuning.rows import RowBands
from fastkr.tuning.sample import Sample
from fastkr.tuning.truncation import Cut, cut_ends

_NEAREST_SOURCE = 0.6  # an object is taken to end within this share of the source's distance
_LOSS = 1.01  # a circle of fewer directions is worth this much of the predicted RMSE
_INTERLEAVED = 0.6  # of the rays from the other side, as many fall between this side's
_CHORDS = np.sqrt(1 - ((np.arange(4) + 0.5) / 4) ** 2)  # across a disc, over its diameter


def truncation(sample: Sample, fan: FanBeam) -> tuple[Cut, float | None]:
    """As `cut_ends`, for a sample of the fan's stand-in."""
    cut, ball = cut_ends(sample.data, sample.geometry)
    if not ball or fan.parallel_proxy.has_air:
        return cut, None
    return cut, ball * fan.field_radius / fan.parallel_proxy.field_radius


def _swept_radius(fan: FanBeam, radius: float) -> float:
    """The part of the object that is nearest the source crosses the detector fastest."""
    return radius / (1 - min(radius / fan.focal_length, _NEAREST_SOURCE))


def fan_speeds(sample: Sample, fan: FanBeam, cut: Cut, radius: float) -> Speeds:
    """Of the views as they are, whose noise no interpolation has touched."""
    return Speeds(sample.geometry, _swept_radius(fan, radius), cut, mirrors=False)


def _risk_on_circle(power: Power, fan: FanBeam, directions: int, radius: float) -> Risk:
    rebinning = fan.rebinning(directions)
    noise = power.noise / rebinning.multiplicity
    return Risk(replace(power, noise=noise), rebinning.angles, radius)


def circle_size_for(fan: FanBeam, power: Power, radius: float) -> int:
    """The finer circle only if the detail that it adds stands above the noise.

    At frequency ω, n directions hold n of the object's ω · chord harmonics, and a Wiener filter
    recovers a share of each.
    """
    plain, finest, omega = fan.plain_circle_size, fan.finest_circle_size, power.omega
    harmonics = omega * radius * _CHORDS[:, None]
    ratio = power.signal / power.noise * plain * fan.rebinning(plain).multiplicity

    def error(directions: float) -> float:
        held = np.minimum(harmonics, directions)
        lost = 1 - held / harmonics * ratio / (ratio + held)
        beyond_nyquist = np.pi**2 * power.signal[-1]
        return float(np.trapezoid(omega * power.signal * lost.mean(axis=0), omega) + beyond_nyquist)

    gains = error(plain) > _LOSS**2 * error(plain + _INTERLEAVED * (finest - plain))
    return finest if gains else plain


def tune_fan(
    sample: Sample,
    fan: FanBeam,
    gamma: float | None,
    nu: float | None,
    wants_noise: bool,
    may_rebin: bool,
    rows: RowBands | None = None,
) -> Tuned:
    """As `tune_planar`. The noise comes with the circle's size, whether it is wanted or not."""
    pitch = fan.pitch
    rebins = bool(fan.circle_size) or (may_rebin and fan.support is None)
    plain_size = fan.circle_size or fan.plain_circle_size
    whole = fan.rebinning(plain_size).known is None
    cut, ball = truncation(sample, fan)
    ball, tail = with_ball(fan.rebinned(plain_size), ball, gamma is None and nu is None and whole)
    fan = fan.with_object_radius(ball)
    radius = fan.ball_radius / pitch
    plain = Gaussian(gamma or 0.5 / pitch**2, object_radius=fan.domain.object_radius)
    if sample.geometry.n_detectors < 4 or not np.ptp(sample.data, axis=2).any():
        # Nothing to learn from: any mild choice gives the same flat image.
        model = fan.with_model(fan.domain, plain_size if rebins else None)
        return Tuned(
            plain, radius * pitch**2 if nu is None else nu, 0.0, model, RayNoise(sample.weight)
        )
    extent = max(radius, (ball or 0) / pitch)
    speeds = fan_speeds(sample, fan, cut, extent)
    power = separate(measure(sample.data, speeds))
    related = related_rows(rows, fan.parallel_proxy, speeds, power, sample, radius)
    rays = ray_noise(sample, power, related)
    power = related.planar_power() if related else power
    per_pixel = pitch**2 * sample.weight * sample.known

    def best_on(directions: int) -> search.Candidate:
        risk = _risk_on_circle(power, fan, directions, radius)
        if gamma is not None:
            return search.best_penalty(risk, 1 / (math.sqrt(2 * gamma) * pitch), radius)
        if nu is not None:
            multiplicity = fan.rebinning(directions).multiplicity
            return search.best_width(risk, nu / per_pixel / multiplicity, radius)
        return search.best_model(risk, radius, whole)

    size = fan.circle_size or circle_size_for(fan, power, radius)
    best = best_on(size)
    terms = best.terms
    if rebins:
        margin = with_margin(fan.rebinned(size), terms, sample.data).domain
        fan = fan.with_model(margin, size)
    if tail:
        terms = search.with_wide_tail(terms, tail / pitch)
    penalty = best.nu * per_pixel * fan.rebinning(size).multiplicity if nu is None else nu
    noise = power.deviation * math.sqrt(sample.weight) * sample.scale
    kernel = plain if gamma else kernel_of(terms, fan.rebinned(size))
    return Tuned(
        coupled(kernel, related, pitch, penalty / per_pixel), float(penalty), noise, fan, rays
    )
