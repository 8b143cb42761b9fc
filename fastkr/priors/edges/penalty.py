"""Choose the weight of total variation from the data's spectrum."""

import math
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from fastkr import _checks as checks
from fastkr._inputs import as_stack, as_weights
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.beam import Beam
from fastkr.geometry.line_integrals import Rows
from fastkr.priors.edges.beams import QUICKEST_THRESHOLD, RULES
from fastkr.priors.edges.iteration import quickest_damping
from fastkr.priors.edges.outline import has_wedge, round_outline
from fastkr.tuning.bands import measure
from fastkr.tuning.power import Power, separate
from fastkr.tuning.sample import sample_of
from fastkr.tuning.sharpness import checked_sharpness, noise_factor
from fastkr.tuning.survey import Survey

# The frequencies, in radians per pixel, whose signal and noise decide what an edge looks like.
_BAND = np.geomspace(0.3, 1.5, 8)
_NOISE_GAIN = 1.6
# These two are shares of the height of the object's edges.
_RINGING_SHARE = 0.13
_FOLDED_SHARE = 0.022


@dataclass(frozen=True)
class EdgeChoice:
    """What `fastkr.edges.tune` chose. ``EdgePlan(choice)`` uses it.

    Attributes
    ----------
    geometry : ParallelBeam or FanBeam
        The one given, with a larger ball if the object is wider than the detector, and with
        `regrid` set where interpolating the views onto even ones should cost no accuracy.
    penalty : float
        λ in ½ Σ weight · misfit² + λ · variation, in the data's unit. The variation is that of the
        image times `pixel_size`.
    blur : float
        How far a pixel spreads on the detector: the deviation of a Gaussian, in pixels.
    damping : float
        Sets the data step's ν, with lengths in pixels, and so the speed but not the limit.
    noise : float
        The standard deviation of a ray of weight 1, in the data's unit.
    outline : tuple of float, or None
        For a round object in a scan that lacks a wedge of directions: its x, y and radius, in
        pixels from the axis. Each value outside that circle adds twice its size to the variation.
    edge_height : float
        The least step between neighbours that stands clear of the noise, in the variation's unit.
        Only the prior for coupled rows uses it.
    """

    geometry: Beam
    penalty: float
    blur: float
    damping: float
    noise: float
    outline: tuple[float, float, float] | None = None
    edge_height: float = 0.0


def sharpened(choice: EdgeChoice, steps: float) -> EdgeChoice:
    """The penalty follows the noise, and each step of sharpness is as for half of that."""
    factor = noise_factor(steps)
    return replace(choice, penalty=factor * choice.penalty, damping=factor * choice.damping)


def _blur(sharpness: float) -> float:
    """A square pixel has a deviation of 0.29. Point samples are sharper, blurred data softer."""
    return float(np.interp(sharpness, (-0.4, -0.15, 0.6), (0.43, 0.33, 0.2)))


def _level(power: Power, variances: np.ndarray) -> float:
    return math.exp(np.interp(_BAND, power.omega, np.log(variances + 1e-300)).mean() / 2)


def _penalty(power: Power, edges: float, views: float) -> float:
    """Enough to flatten the noise, the folded detail of sharp data, and the ringing of edges."""
    grain = _level(power, power.noise) / math.sqrt(views)
    # Flat objects want a penalty in proportion to the grain, and textures to its square.
    noise = _NOISE_GAIN * views * grain * min(grain / edges, 1) ** (1 / 3)
    # Folded detail is alike from view to view, so more views do not average it away.
    folded = _FOLDED_SHARE * views * edges * max(power.sharpness, 0)
    # Pixels cannot quite fit an edge that is sharper than they are, and overshoot in the attempt.
    unblurred = float(np.interp(power.sharpness, (-0.4, -0.2), (0.4, 1)))
    return max(math.hypot(noise, folded), _RINGING_SHARE * math.sqrt(views) * edges * unblurred)


def choose_penalty(
    rows: Rows, geometry: Beam, strength: float, may_regrid: bool = True
) -> EdgeChoice:
    """`tune` from the sampled rows of a scan."""
    sample = sample_of(rows, geometry.parallel_proxy)
    seen, pitch = sample.geometry, geometry.pitch
    views = len(seen.angles) * sample.known
    if seen.two_sided:  # it takes two opposite views to cover the field
        views *= seen.n_detectors / (2 * max(seen.sides) + 1)
    rules = RULES[geometry.name]
    cut, beyond = rules.truncation(sample, geometry)
    geometry = geometry.with_object_radius(beyond)
    if seen.n_detectors < 4 or not np.ptp(sample.data, axis=2).any():
        # There is no noise to measure, and no edge.
        return EdgeChoice(geometry, 0.0, _blur(0.0), views, 0.0)
    radius = max(geometry.ball_radius, beyond or 0) / pitch
    power = separate(measure(sample.data, rules.speeds(sample, geometry, cut, radius)))
    geometry = rules.evened(sample, geometry, power, radius) if may_regrid else geometry
    # Edges make projections fall as the cube of the frequency.
    edges = _level(power, power.signal * power.omega**3)
    penalty = strength * _penalty(power, edges, views)
    threshold = rules.threshold_in_a_wedge if has_wedge(seen.angles) else QUICKEST_THRESHOLD
    heaviest = 1.0 if rows.weights is None else float(rows.weights.max()) or 1.0
    height = max(threshold * edges, penalty / (100.0 * views)) * sample.scale * heaviest
    penalty *= sample.scale * sample.weight
    return EdgeChoice(
        geometry,
        penalty,
        _blur(power.sharpness + rules.unseen_sharpness),
        quickest_damping(geometry.layout(()), penalty / height),
        power.deviation * sample.scale * math.sqrt(sample.weight),
        round_outline(sample, geometry, power.deviation) if geometry.support is None else None,
        height,
    )


def tune(
    sinogram: ArrayLike,
    geometry: Beam,
    *,
    strength: float = 1.0,
    sharpness: float = 0.0,
    weights: ArrayLike | None = None,
    threads: int | None = None,
) -> EdgeChoice:
    """Choose the weight of total variation from the noise and the edges in the data.

    Parameters
    ----------
    sinogram : array_like, shape (views, detector) or (views, rows, detector)
        A stack gets one choice, made from rows that hold the object.
    geometry : ParallelBeam or FanBeam
    strength : float
        Multiplies the chosen penalty: 2 is flatter, and 0.5 keeps more texture and more noise.
    sharpness : float
        As for `fastkr.reconstruct`. Each step up halves the penalty.
    weights : array_like, optional
        As for `fastkr.reconstruct`. Give the plan weights in the same unit.
    threads : int, optional

    Returns
    -------
    EdgeChoice
    """
    checks.instance_of(geometry, "geometry", get_args(Beam), "a ParallelBeam or a FanBeam")
    strength = checks.positive_number(strength, "strength")
    sharpness = checked_sharpness(sharpness)
    stack, single = as_stack(sinogram, geometry.shape)
    with thread_scope(threads):
        survey = Survey.of_stack(stack, as_weights(weights, stack.shape, single))
        return sharpened(choose_penalty(survey.sample, geometry, strength), sharpness)
