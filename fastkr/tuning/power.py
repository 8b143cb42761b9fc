"""Separate the measured bands into the spectra of signal and noise.

Where the views run out only the sum of the two is seen. A model carries the split on from the low
frequencies: the signal stays near a power law, and the noise is white noise of which a part passed
through a blur, as in a scintillator.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastkr.tuning.bands import Bands


@dataclass(frozen=True)
class Power:
    """Variance per ray, so that white noise of deviation σ is σ² at every frequency."""

    omega: np.ndarray
    signal: np.ndarray
    noise: np.ndarray  # with detail finer than the detector, which folds back and is of no use
    sharpness: float  # 1 for point samples, 0 for pixel means, and below 0 for blurred data
    deviation: float  # of the noise in one ray

    @property
    def ray_noise(self) -> np.ndarray:
        """The noise without the folded detail."""
        return np.asarray(
            np.maximum(self.noise - self.signal * folded(self.sharpness, self.omega), 0)
        )


def folded(sharpness: float, omega: np.ndarray) -> np.ndarray:
    """The power that folds back from beyond Nyquist, over the signal's own."""
    return np.asarray(max(sharpness, 0) * (omega / (2 * np.pi - omega)) ** 3)


class _Guess(NamedTuple):
    """The model's parameters, each an array that broadcasts against the frequencies."""

    height: np.ndarray  # log of the signal at the middle frequency
    level: np.ndarray  # log of the noise at frequency 0
    slope: np.ndarray
    roll_off: np.ndarray  # the blur of the signal, in pixels
    blur: np.ndarray  # the blur of the noise, in pixels
    white: np.ndarray  # logit of the noise's unblurred share


# A constant with no derivation is empirical: benchmarks/priors/quality.py judges them.
# Mean and deviation of all but the first two. Edges make projections fall as the cube of ω.
_PRIOR = np.array([(-2.8, 0.35), (0.2, 0.25), (0.3, 0.7), (-4.0, 3.0)])
_DYNAMIC_RANGE = 1e-13  # power under this share of the peak is about float32's rounding
# The model's own error in a logarithm, which no count of rays averages away.
_SLOW_ERROR, _FAST_ERROR, _ROUGHNESS_ERROR = 0.01, 0.03, 0.05
# Drift and beam hardening add this error to the fast part's lowest frequency. It falls as 1/ω.
_DRIFT_ERROR = 0.2
# The log signal deviates from its power law by a trend that lasts an e-fold of ω, by scatter from
# band to band, and by the ripple of thin walls, which falls as 1/ω from the lowest frequency.
_TREND_DEVIATION, _BAND_DEVIATION, _RIPPLE_DEVIATION = 0.5, 0.1, 1.5
# An end of the detector holds only noise if its first differences have this range of variance,
# over the noise's at low frequency. White noise gives 2, and blurred noise less.
_LEAST_AIR_STEP, _MOST_AIR_STEP = 0.05, 2.6
_LEAST_ROUGHNESS = 1e-3  # keeps its logarithm finite; white noise has 10
_STUDENT_DEGREES = 5  # of freedom in the noise's misfits: heavy tails, so that no one band rules
_NEWTON_STEPS, _LONGEST_STEP = 4, 3  # for the deviation of the log signal
_LARGEST_LOG = 200  # keeps exp finite in a line search

# The noise's blur and white logit where each search starts: white, partly blurred, and smooth.
_NOISE_STARTS = ((0.05, -4), (0.7, -3), (1.0, -7))
_WHITE_START_MARGIN = 0.2  # in the log: white noise starts this far under the weakest band
_LEAST_START_SIGNAL = 0.03  # of a band's power
_FLAT_SLOPE, _MOST_STEPS = 0.05, 60  # a change of 1 in the cost is one standard error

# Sharpness is read from the rise of ω³ × signal between two ranges of ω. Folding makes an exact ω⁻³
# rise by 1.5 in point samples and 0.8 in pixel means. The line from rise to sharpness is empirical.
_MIDDLE_RANGE, _TOP_RANGE = (0.7, 2.1), (2.6, 3.0)
_RISE_OF_MEANS, _RISE_PER_SHARPNESS, _LEAST_SHARPNESS = 0.65, 0.6, -0.4
# Folded detail also looks like noise of a tenth of the top's signal, but air has none.
_FOLDED_RISE, _FOLDED_OVER_AIR = 0.6, 4
_LEAST_FOLDED_NOISE, _MOST_FOLDED_NOISE = 0.05, 0.5

_NUDGE = 1e-5  # of a parameter, for the gradient
_OMEGA = (np.arange(32) + 0.5) * np.pi / 32
_STEP = 2 - 2 * np.cos(_OMEGA)  # the power response of a difference of neighbours


def _share(logit: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(logit / 2)) / 2


def _noise(guess: _Guess, omega: np.ndarray) -> np.ndarray:
    white = _share(guess.white)
    return np.exp(guess.level) * (white + (1 - white) * np.exp(-((guess.blur * omega) ** 2)))


def _air_roughness(bands: Bands, noise: float) -> tuple[float, float]:
    """The log variance of third over first differences at ends of air, and its precision."""
    steps = bands.end_steps[:, 0]
    air = bands.end_steps[(steps > _LEAST_AIR_STEP * noise) & (steps < _MOST_AIR_STEP * noise)]
    if not len(air):
        return 0.0, 0.0
    variance = 2 / (len(air) * bands.end_count) + _ROUGHNESS_ERROR**2
    return np.log(air[:, 1].sum() / air[:, 0].sum() + _LEAST_ROUGHNESS), 1 / variance


class _Model:
    def __init__(self, bands: Bands) -> None:
        self.bands, omega = bands, bands.omega
        self.tiny = _DYNAMIC_RANGE * bands.slow.max()
        self.gain = 1 + bands.fast_count / bands.slow_count  # all the signal is in the slow part
        self.position = np.log(omega) - np.log(omega).mean()
        # The logarithm of a mean of few squares is biased low.
        self.slow = np.log(bands.slow + self.tiny) + 1 / bands.slow_count
        self.fast = np.log(bands.fast + self.tiny) + 1 / np.maximum(bands.fast_count, 1)
        self.slow_variance = 2 / bands.slow_count + _SLOW_ERROR**2
        drift_variance = (_DRIFT_ERROR * omega[0] / omega) ** 2
        fast_variance = 2 / np.maximum(bands.fast_count, 1) + _FAST_ERROR**2 + drift_variance
        self.fast_precision = (bands.fast_count > 2) / fast_variance
        distance = np.abs(self.position[:, None] - self.position)
        scatter = _BAND_DEVIATION**2 + (_RIPPLE_DEVIATION * omega[0] / omega) ** 2
        self.law_covariance = _TREND_DEVIATION**2 * np.exp(-distance) + np.diag(scatter)
        self.level = self.slow.min()
        if self.fast_precision.any():
            self.level = np.average(self.fast, weights=self.fast_precision)
        self.roughness, self.roughness_precision = _air_roughness(bands, np.exp(self.level))

    def parts(self, guess: _Guess) -> tuple[np.ndarray, np.ndarray]:
        """The signal's power law, and the noise."""
        omega = self.bands.omega
        law = np.exp(guess.height + guess.slope * self.position - (guess.roll_off * omega) ** 2)
        return law, _noise(guess, omega) + self.tiny

    def misfit(self, signal: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slow part's misfit, and the signal's share in that part."""
        total = noise + self.gain * signal
        return self.slow - np.log(total), self.gain * signal / total

    def covariance(self, share: np.ndarray) -> np.ndarray:
        """Of the misfit, with the deviation from the law linearised."""
        of_signal = share[:, None] * self.law_covariance * share
        return np.asarray(of_signal + np.diag(self.slow_variance))

    def cost(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus twice the log posterior, with the deviation integrated out, and its gradient."""
        guesses = parameters + _NUDGE * np.eye(len(parameters) + 1)[:, 1:]
        guess = _Guess(*np.clip(guesses, -_LARGEST_LOG, _LARGEST_LOG).T[..., None])
        law, noise = self.parts(guess)
        everywhere = _noise(guess, _OMEGA)
        roughness = np.log(everywhere @ _STEP**3 / (everywhere @ _STEP))
        squared_score = self.roughness_precision * (self.roughness - roughness) ** 2
        ends = np.log1p(squared_score / _STUDENT_DEGREES)
        fast = np.log1p(self.fast_precision * (self.fast - np.log(noise)) ** 2 / _STUDENT_DEGREES)
        prior = np.sum(((guesses[:, 2:] - _PRIOR[:, 0]) / _PRIOR[:, 1]) ** 2, axis=1)
        others = (_STUDENT_DEGREES + 1) * fast.sum(axis=1) + (_STUDENT_DEGREES + 1) * ends + prior
        # The slow part is expanded to first order in the nudges, so one inverse serves them all.
        misfit, share = self.misfit(law, noise)
        covariance = self.covariance(share[0])
        inverse = np.linalg.inv(covariance)
        weighted = inverse @ misfit[0]
        by_share = ((inverse - np.outer(weighted, weighted)) * self.law_covariance) @ share[0]
        changing = others + 2 * (misfit @ weighted + share @ by_share)
        cost = others[0] + misfit[0] @ weighted + np.linalg.slogdet(covariance)[1]
        return float(cost), (changing[1:] - changing[0]) / _NUDGE

    def signal(self, law: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The law with its most probable deviation, by Gauss–Newton steps."""
        deviation = np.zeros_like(law)
        for _ in range(_NEWTON_STEPS):
            misfit, share = self.misfit(law * np.exp(deviation), noise)
            weighted = np.linalg.solve(self.covariance(share), misfit + share * deviation)
            target = self.law_covariance @ (share * weighted)
            deviation += np.clip(target - deviation, -_LONGEST_STEP, _LONGEST_STEP)
        return law * np.exp(deviation)


def _sharpness(bands: Bands, signal: np.ndarray, noise: np.ndarray) -> float:
    """How much finer than the detector the data's detail is, from the top of their spectrum."""
    flattened = np.log(signal * bands.omega**3)
    middle, top = (
        np.interp(np.geomspace(*ends, 8), bands.omega, flattened).mean()
        for ends in (_MIDDLE_RANGE, _TOP_RANGE)
    )
    rise = np.exp(top - middle)
    if (
        rise > _FOLDED_RISE
        and _FOLDED_OVER_AIR * bands.air < noise[0]
        and _LEAST_FOLDED_NOISE < noise[0] / signal[-1] < _MOST_FOLDED_NOISE
    ):
        return 1.0
    return float(np.clip((rise - _RISE_OF_MEANS) / _RISE_PER_SHARPNESS, _LEAST_SHARPNESS, 1))


def separate(bands: Bands) -> Power:
    from scipy.optimize import minimize

    model = _Model(bands)
    white_level = min(model.level, model.slow.min() - _WHITE_START_MARGIN)
    levels = white_level, model.level, model.level
    least_signal = _LEAST_START_SIGNAL * bands.slow + model.tiny
    slope, roll_off = _PRIOR[:2, 0]
    fits = []
    for level, (blur, white) in zip(levels, _NOISE_STARTS, strict=True):
        excess = np.log(np.maximum(bands.slow - np.exp(level), least_signal) / model.gain)
        # In the lowest third of the bands the signal is well above the noise.
        height = np.median((excess - slope * model.position)[: len(excess) // 3 + 1])
        start = np.array([height, level, slope, roll_off, blur, white])
        limits = {"gtol": _FLAT_SLOPE, "maxiter": _MOST_STEPS}
        fits.append(minimize(model.cost, start, jac=True, method="BFGS", options=limits))
    # Unlike fits can be about as likely, and the best alone would then jump with the data.
    costs, guesses = np.array([fit.fun for fit in fits]), [_Guess(*fit.x[:, None]) for fit in fits]
    odds = np.exp((costs.min() - costs) / 2)
    parts = [(model.signal(*model.parts(guess)), model.parts(guess)[1]) for guess in guesses]
    signal, noise = np.exp(np.average(np.log(np.array(parts) + 1e-300), 0, odds))
    deviation = np.sqrt(np.average([_noise(guess, _OMEGA).mean() for guess in guesses], 0, odds))
    sharpness = _sharpness(bands, signal, noise)
    own = signal / (1 + folded(sharpness, bands.omega))
    return Power(bands.omega, own, noise + signal - own, sharpness, float(deviation))
