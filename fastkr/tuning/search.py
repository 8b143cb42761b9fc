"""Find the kernel and penalty of least predicted error. All units are pixels."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastkr.kernels.base import Terms
from fastkr.kernels.series import spectrum
from fastkr.tuning.risk import Risk

# A constant with no derivation is empirical: benchmarks/priors/quality.py judges them.
NARROWEST = 0.62  # pixels of deviation; its spectrum is down to 0.15 at Nyquist
_RADIUS_OVER_WIDEST = 4
# Between the widths tried. With ν given the width alone must fit, so its steps are finer.
_WIDTH_RATIO, _FINE_WIDTH_RATIO = 1.1, 1.06
# Choices within this fraction of the least squared error are equals, and the quickest is taken.
_TIE = 0.002
_PENALTY_TIE = _TIE / 3  # the same for ν, of which a larger one converges sooner
# ν over the narrowest Gaussian's eigenvalue in one view. Below the first, data that the model
# cannot explain would leak into the image.
_PENALTIES = np.geomspace(1e-3, 1e5, 46)
# The first of two Gaussians: its width over that of the best single one.
_FIRST_WIDTHS = np.array([0.35, 0.5, 0.65, 0.8, 1.0])
# A second Gaussian: its width and the height of its spectrum, over the first's.
_SECOND_WIDTHS = (2.2, 4.0, 7.0)
_SECOND_HEIGHTS = (0.5, 1.5, 5.0, 15.0, 50.0)
# A wider one takes a wider margin and more blocks in float64: up to a fifth of a large stack's
# time. So from this radius on, it must lower the squared error by this share.
_LEAST_PRICED_RADIUS, _WIDE_PRICE = 128, 0.006
# The weight of a Gaussian as wide as the ball, over the weight that it would have in a whole tail.
_LEVEL_WEIGHT = 0.04
# Between the widths in a tail. Weights in proportion to the widths make its spectrum fall as ω⁻³.
_TAIL_RATIO = 3.0


class Candidate(NamedTuple):
    error: float
    terms: Terms
    nu: float


def gaussian(width: float, weight: float = 1.0) -> tuple[float, float]:
    return weight, 1 / (2 * width**2)


def _with_best_penalty(risk: Risk, terms: Terms, radius: float) -> Candidate:
    penalties = _PENALTIES * 2 * radius * spectrum(terms[:1], 0.0)
    errors = risk(terms, penalties)
    best = np.flatnonzero(errors <= errors.min() * (1 + _PENALTY_TIE))[-1]
    return Candidate(errors[best], terms, penalties[best])


def _widest_of_the_best(
    candidates: Iterable[Candidate], least: float | None = None
) -> Candidate | None:
    listed = list(candidates)
    bound = (least or min(c.error for c in listed)) * (1 + _TIE)
    return min(
        (c for c in listed if c.error <= bound),
        key=lambda c: (c.terms[0][1], c.error),
        default=None,
    )


def _widths(radius: float, step: float) -> np.ndarray:
    span = max(radius / _RADIUS_OVER_WIDEST, 1)
    return NARROWEST * step ** np.arange(1 + np.log(span) / np.log(step))


def best_penalty(risk: Risk, width: float, radius: float) -> Candidate:
    return _with_best_penalty(risk, (gaussian(width),), radius)


def best_width(risk: Risk, nu: float, radius: float) -> Candidate:
    kernels = [(gaussian(width),) for width in _widths(radius, _FINE_WIDTH_RATIO)]
    return min(Candidate(risk(terms, np.array([nu + 1e-12]))[0], terms, nu) for terms in kernels)


def _priced_pair(risk: Risk, width: float, wider: float, height: float, radius: float) -> Candidate:
    terms = gaussian(width), gaussian(width * wider, height / wider**2)
    best = _with_best_penalty(risk, terms, radius)
    slow = wider > min(_SECOND_WIDTHS) and radius >= _LEAST_PRICED_RADIUS
    return best._replace(error=best.error * (1 + _WIDE_PRICE * slow))


def best_model(risk: Risk, radius: float, allow_pair: bool) -> Candidate:
    """One Gaussian, or two if that is allowed and clearly better."""
    singles = [best_penalty(risk, width, radius) for width in _widths(radius, _WIDTH_RATIO)]
    alone = np.sqrt(0.5 / min(singles).terms[0][1])
    pairs = [
        _priced_pair(risk, width, wider, height, radius)
        for width in np.unique(np.maximum(alone * _FIRST_WIDTHS, NARROWEST))
        for wider in (_SECOND_WIDTHS if allow_pair else ())
        for height in _SECOND_HEIGHTS
    ]
    chosen = _widest_of_the_best(singles, min(singles + pairs).error) or _widest_of_the_best(pairs)
    assert chosen is not None
    return chosen


def with_level(terms: Terms, radius: float) -> Terms:
    """Add one Gaussian as wide as the ball: a tail of such low rank that iteration stays quick."""
    return (*terms, gaussian(radius, _LEVEL_WEIGHT * radius * np.sqrt(2 * terms[0][1])))


def with_wide_tail(terms: Terms, widest: float) -> Terms:
    """Add ever wider Gaussians, which carry the object's level into what no ray sees."""
    weight, gamma = terms[-1]
    width = np.sqrt(0.5 / gamma)
    steps = _TAIL_RATIO ** np.arange(1, np.log(widest / width) / np.log(_TAIL_RATIO))
    return terms + tuple(gaussian(width * step, weight * step) for step in steps)
