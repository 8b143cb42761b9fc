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


class _Guess(NamedTuple):
    """The model's parameters, each an array that broadcasts against the frequencies."""

    height: np.ndarray  # log of the signal at the middle frequency
    level: np.ndarray  # log of the noise at frequency 0
    slope: np.ndarray
    roll_off: np.ndarray  # the blur of the signal, in pixels
    blur: np.ndarray  # the blur of the noise, in pixels
    white: np.ndarray  # logit of the noise's unblurred share


# Mean and deviation of all but the first two. Edges make projections fall as the cube of ω.
_PRIOR = np.array([(-2.8, 0.35), (0.2, 0.25), (0.3, 0.7), (-4.0, 3.0)])
_NUDGE = 1e-5  # of a parameter, for the gradient
_OMEGA = (np.arange(32) + 0.5) * np.pi / 32
_STEP = 2 - 2 * np.cos(_OMEGA)  # the power response of a difference of neighbours


def _share(logit: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(logit / 2)) / 2


def _noise(guess: _Guess, omega: np.ndarray) -> np.ndarray:
    white = _share(guess.white)
    return np.exp(guess.level) * (white + (1 - white) * np.exp(-((guess.blur * omega) ** 2)))


class _Model:
    def __init__(self, bands: Bands) -> None:
        self.bands, omega = bands, bands.omega
        self.tiny = 1e-13 * bands.slow.max()
        self.gain = 1 + bands.fast_count / bands.slow_count  # all the signal is in the slow part
        self.position = np.log(omega) - np.log(omega).mean()
        # The logarithm of a mean of few squares is biased low.
        self.slow = np.log(bands.slow + self.tiny) + 1 / bands.slow_count
        self.fast = np.log(bands.fast + self.tiny) + 1 / np.maximum(bands.fast_count, 1)
        self.slow_variance = 2 / bands.slow_count + 0.01**2
        # Drift and beam hardening spoil the lowest frequencies of real scans.
        spoilt = (0.2 * omega[0] / omega) ** 2
        self.fast_trust = (bands.fast_count > 2) / (
            2 / np.maximum(bands.fast_count, 1) + 0.03**2 + spoilt
        )
        # The signal strays from its power law by a slow drift, and by the ripple of thin walls.
        distance = np.abs(self.position[:, None] - self.position)
        self.stray = 0.5**2 * np.exp(-distance) + np.diag(0.1**2 + (1.5 * omega[0] / omega) ** 2)
        # An end of the detector that holds only noise shows how smooth the noise is.
        self.level = (
            np.average(self.fast, weights=self.fast_trust)
            if self.fast_trust.any()
            else self.slow.min()
        )
        quiet = bands.end_steps[
            (bands.end_steps[:, 0] < 2.6 * np.exp(self.level))
            & (bands.end_steps[:, 0] > 0.05 * np.exp(self.level))
        ]
        self.roughness = np.log(quiet[:, 1].sum() / quiet[:, 0].sum() + 1e-3) if len(quiet) else 0.0
        self.roughness_trust = (
            1 / (2 / (len(quiet) * bands.end_count) + 0.05**2) if len(quiet) else 0.0
        )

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
        """Of the misfit, with the straying linearised."""
        return np.asarray(share[:, None] * self.stray * share + np.diag(self.slow_variance))

    def cost(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus twice the log posterior, with the straying integrated out, and its gradient."""
        guesses = parameters + _NUDGE * np.eye(len(parameters) + 1)[:, 1:]
        guess = _Guess(*np.clip(guesses, -200, 200).T[..., None])
        law, noise = self.parts(guess)
        everywhere = _noise(guess, _OMEGA)
        roughness = np.log(everywhere @ _STEP**3 / (everywhere @ _STEP))
        ends = 6 * np.log1p(self.roughness_trust * (self.roughness - roughness) ** 2 / 5)
        fast = 6 * np.log1p(self.fast_trust * (self.fast - np.log(noise)) ** 2 / 5).sum(axis=1)
        prior = np.sum(((guesses[:, 2:] - _PRIOR[:, 0]) / _PRIOR[:, 1]) ** 2, axis=1)
        others = fast + ends + prior
        # The slow part is expanded to first order in the nudges, so one inverse serves them all.
        misfit, share = self.misfit(law, noise)
        covariance = self.covariance(share[0])
        inverse = np.linalg.inv(covariance)
        pull = inverse @ misfit[0]
        by_share = ((inverse - np.outer(pull, pull)) * self.stray) @ share[0]
        changing = others + 2 * (misfit @ pull + share @ by_share)
        cost = others[0] + misfit[0] @ pull + np.linalg.slogdet(covariance)[1]
        return float(cost), (changing[1:] - changing[0]) / _NUDGE

    def signal(self, law: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The law with its most probable straying, by Gauss–Newton steps."""
        stray = np.zeros_like(law)
        for _ in range(4):
            misfit, share = self.misfit(law * np.exp(stray), noise)
            pull = np.linalg.solve(self.covariance(share), misfit + share * stray)
            target = self.stray @ (share * pull)
            stray += np.clip(target - stray, -3, 3)
        return law * np.exp(stray)


def _sharpness(bands: Bands, signal: np.ndarray, noise: np.ndarray) -> float:
    """How much finer than the detector the data's detail is, from the top of their spectrum."""
    middle, top = (np.geomspace(*ends, 8) for ends in ((0.7, 2.1), (2.6, 3.0)))
    flattened = np.log(signal * bands.omega**3)
    rise = np.exp(
        np.interp(top, bands.omega, flattened).mean()
        - np.interp(middle, bands.omega, flattened).mean()
    )
    # Folded detail also looks like noise of a tenth of the top's signal, but air has none.
    folded = rise > 0.6 and 4 * bands.air < noise[0] and 0.05 < noise[0] / signal[-1] < 0.5
    return 1.0 if folded else float(np.clip((rise - 0.65) / 0.6, -0.4, 1))


def separate(bands: Bands) -> Power:
    from scipy.optimize import minimize

    model = _Model(bands)
    quiet = model.slow.min() - 0.2
    fits = []
    for level, blur, white in (
        (min(model.level, quiet), 0.05, -4),
        (model.level, 0.7, -3),
        (model.level, 1.0, -7),
    ):
        excess = np.log(
            np.maximum(bands.slow - np.exp(level), 0.03 * bands.slow + model.tiny) / model.gain
        )
        height = np.median((excess - _PRIOR[0, 0] * model.position)[: len(excess) // 3 + 1])
        start = _Guess(height, level, *_PRIOR[:, 0])._replace(
            blur=np.array(blur), white=np.array(white)
        )
        fits.append(
            minimize(
                model.cost, start, jac=True, method="BFGS", options={"gtol": 0.05, "maxiter": 60}
            )
        )
    best = _Guess(*min(fits, key=lambda fit: fit.fun).x[:, None])
    law, noise = model.parts(best)
    deviation = np.sqrt(_noise(best, _OMEGA).mean())
    signal = model.signal(law, noise)
    sharpness = _sharpness(bands, signal, noise)
    own = signal / (1 + max(sharpness, 0) * (bands.omega / (2 * np.pi - bands.omega)) ** 3)
    return Power(bands.omega, own, noise + signal - own, sharpness, float(deviation))
