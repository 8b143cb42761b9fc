"""Find the kernel and penalty of least predicted error. All units are pixels.

Unlike kernels often come within a hair of the same error, so the best of a list would jump with the
data. Each parameter is instead a mean of those tried, in which the best weigh most.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fastkr.kernels.base import Terms
from fastkr.tuning.risk import Risk

# A constant with no derivation is empirical: benchmarks/priors/quality.py judges them.
NARROWEST = 0.62  # pixels of deviation; its spectrum is down to 0.15 at Nyquist
_RADIUS_OVER_WIDEST = 4
_WIDTH_RATIO = 1.12  # between the widths tried
# Choices within this fraction of the least squared error are near equals. A wider first Gaussian, a
# larger ν and a single Gaussian are quicker, and each is worth about that much.
_TIE = 0.002
_HOPELESS = 1.1  # times the least error so far: wider Gaussians only get worse
# ν over the narrowest Gaussian's eigenvalue in one view. Below the first, data that the model
# cannot explain would leak into the image.
_PENALTIES = np.geomspace(1e-3, 1e5, 181)
_COARSER = 4  # steps serve to compare kernels
# The first of two Gaussians: its width over that of the best single one.
_FIRST_WIDTHS = np.array([0.4, 0.6, 0.8, 1.0])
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


def _pair(width: float, wider: float, height: float) -> Terms:
    return gaussian(width), gaussian(width * wider, height / wider**2)


def _penalty_unit(terms: Terms, radius: float) -> float:
    weight, gamma = terms[0]
    return float(2 * radius * weight * np.pi / gamma)


def _least_error(risk: Risk, terms: Terms, radius: float) -> float:
    return float(risk(terms, _PENALTIES[::_COARSER] * _penalty_unit(terms, radius)).min())


def _with_best_penalty(risk: Risk, terms: Terms, radius: float) -> Candidate:
    penalties = _PENALTIES * _penalty_unit(terms, radius)
    errors = risk(terms, penalties)
    bound = errors.min() * (1 + _TIE / 3)
    last = np.s_[np.flatnonzero(errors <= bound)[-1] :]
    nu = np.exp(np.interp(bound, errors[last][:2], np.log(penalties[last][:2])))
    return Candidate(errors.min(), terms, nu)


def _likeliest(values: Sequence[float] | np.ndarray, errors: Sequence[float] | np.ndarray) -> float:
    """The geometric mean of values, whose weights fall by e for each `_TIE` of error."""
    weights = np.exp((1 - np.asarray(errors) / (min(errors) + 1e-300)) / _TIE)
    return float(np.exp(np.average(np.log(values), weights=weights)))


def _likeliest_width(widths: np.ndarray, errors: Sequence[float]) -> float:
    return _likeliest(widths, np.array(errors) * widths ** (-3 * _TIE))


def _widths(radius: float, ratio: float) -> np.ndarray:
    span = max(radius / _RADIUS_OVER_WIDEST, 1)
    return NARROWEST * ratio ** np.arange(1 + np.log(span) / np.log(ratio))


def best_penalty(risk: Risk, width: float, radius: float) -> Candidate:
    return _with_best_penalty(risk, (gaussian(width),), radius)


def best_width(risk: Risk, nu: float, radius: float) -> Candidate:
    def error(width: float) -> float:
        return float(risk((gaussian(width),), np.array([nu + 1e-12]))[0])

    widths = _widths(radius, _WIDTH_RATIO**0.5)  # the width alone must fit, so steps are finer
    width = _likeliest(widths, [error(width) for width in widths])
    return Candidate(error(width), (gaussian(width),), nu)


def best_model(risk: Risk, radius: float, allow_pair: bool) -> Candidate:
    """One Gaussian, or two if that is allowed and clearly better."""
    widths = _widths(radius, _WIDTH_RATIO)

    def single(width: float) -> float:
        return _least_error(risk, (gaussian(width),), radius)

    singles: list[float] = []
    for width in widths:
        singles.append(single(width))
        if singles[-1] > _HOPELESS * min(singles):
            break
    alone = _likeliest_width(widths[: len(singles)], singles)
    if not allow_pair:
        return best_penalty(risk, alone, radius)

    def pair(width: float, wider: float, height: float) -> float:
        return _least_error(risk, _pair(width, wider, height), radius)

    @cache
    def errors(width: float) -> np.ndarray:
        """For each second width and height."""
        found = [[pair(width, w, h) for h in _SECOND_HEIGHTS] for w in _SECOND_WIDTHS]
        slow = (np.array(_SECOND_WIDTHS) > _SECOND_WIDTHS[0]) * (radius >= _LEAST_PRICED_RADIUS)
        return np.asarray(found * (1 + _WIDE_PRICE * slow[:, None]))

    firsts = np.maximum(alone * _FIRST_WIDTHS, NARROWEST)
    least = [errors(width).min() for width in firsts]
    # The second Gaussian grows from nothing, as its gain goes from half a tie to one and a half.
    share = min((single(alone) / (min(least) + 1e-300) - 1) / _TIE - 0.5, 1)
    if share <= 0:
        return best_penalty(risk, alone, radius)
    width = _likeliest_width(firsts, least)
    wider = _likeliest(_SECOND_WIDTHS, errors(width).min(axis=1))
    height = _likeliest(_SECOND_HEIGHTS, [pair(width, wider, h) for h in _SECOND_HEIGHTS])
    terms = _pair(alone * (width / alone) ** share, wider, (1 + height) ** share - 1)
    return _with_best_penalty(risk, terms, radius)


def with_level(terms: Terms, radius: float, share: float) -> Terms:
    """Add one Gaussian as wide as the ball: a tail of such low rank that iteration stays quick."""
    return (*terms, gaussian(radius, share * _LEVEL_WEIGHT * radius * np.sqrt(2 * terms[0][1])))


def with_wide_tail(terms: Terms, widest: float) -> Terms:
    """Add ever wider Gaussians, which carry the object's level into what no ray sees."""
    weight, gamma = terms[-1]
    width = np.sqrt(0.5 / gamma)
    count = np.log(widest / width) / np.log(_TAIL_RATIO)
    # The last grows from nothing, to its whole weight as the next appears.
    shares = {_TAIL_RATIO**i: min(count + 0.5 - i, 1) for i in np.arange(1, count + 0.5)}
    return terms + tuple(gaussian(width * step, weight * step * s**2) for step, s in shares.items())
