"""The tables from which the loops of `loops/untilting.py` interpolate, and their fixed sizes."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import i0

PHASES = 2048  # fractions of a sample that a table has taps for
SINC_TAPS, WINDOW_TAPS = 8, 6
BLOCK = 8  # columns that are moved together, so that memory is read in runs
NODES = 24  # seen frequencies from which the unseen ones are predicted
FILLED = 24  # unseen frequencies that are predicted: those further from any seen one are 0

_SINC_SHAPE = 4.0  # of Kaiser's window: the error is under 1 % up to 0.68 of the Nyquist frequency
_SINC_DEGREE = 5  # of polynomials that give those taps within 2e-4


def _kaiser(distances: np.ndarray, count: int, shape: float) -> np.ndarray:
    return np.asarray(i0(shape * np.sqrt(np.maximum(1 - (2 * distances / count) ** 2, 0))))


def _table(weight: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    return weight(
        np.arange(1 - count // 2, 1 + count // 2) - np.linspace(0, 1, PHASES + 1)[:, None]
    )


@cache
def sinc_table() -> np.ndarray:
    """For samples that have not been prepared for a window."""
    taps = _table(lambda d: np.sinc(d) * _kaiser(d, SINC_TAPS, _SINC_SHAPE), SINC_TAPS)
    return np.asarray(taps / taps.sum(axis=1, keepdims=True), np.float32)


@cache
def sinc_terms() -> np.ndarray:
    """The taps above a place, as polynomials in its fraction less ½. Those below mirror them."""
    fractions = np.cos(np.pi * np.arange(_SINC_DEGREE + 1) / _SINC_DEGREE) / 2
    rows = np.rint((fractions + 0.5) * PHASES).astype(int)  # the ends are among them, and exact
    powers = np.vander(rows / PHASES - 0.5, increasing=True)
    terms = np.linalg.solve(powers, sinc_table()[rows, SINC_TAPS // 2 :])
    return np.ascontiguousarray(terms.T, np.float32)


@cache
def window_table(oversampling: float) -> np.ndarray:
    """Kaiser's window, with the shape of Beatty, Nishimura and Pauly, for samples that are this
    much finer than their band needs and have been divided by `window_response`."""
    shape = np.pi * np.sqrt((WINDOW_TAPS * (1 - 0.5 / oversampling)) ** 2 - 0.8)
    taps = _table(lambda d: _kaiser(d, WINDOW_TAPS, shape), WINDOW_TAPS)
    return np.asarray(taps / taps.sum(axis=1, keepdims=True), np.float32)


def window_response(oversampling: float, frequencies: np.ndarray) -> np.ndarray:
    """At these radians a sample."""
    some = slice(PHASES // 16, None, PHASES // 8)
    taps, distances = window_table(oversampling)[some], _table(np.asarray, WINDOW_TAPS)[some]
    return np.asarray(np.cos(np.outer(frequencies, distances)) @ taps.ravel() / len(taps))
