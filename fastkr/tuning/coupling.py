"""Choose how the rows are coupled, from the spectra of signal and noise. All units are pixels.

For a given planar kernel, the expected squared error is a quadratic in the response of the filter
that goes before it. So the best filter of a given size is a weighted least-squares fit.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fastkr.geometry.circle import circular_gaps
from fastkr.geometry.parallel import ParallelBeam
from fastkr.kernels.base import Terms
from fastkr.kernels.coupling import MOST_HALO, Coupling, fitted_taps, width_passing
from fastkr.kernels.gaussian import Gaussian, GaussianSum
from fastkr.kernels.series import spectrum
from fastkr.tuning.bands import Speeds
from fastkr.tuning.power import Power, folded
from fastkr.tuning.resolution import RayNoise
from fastkr.tuning.rows import JointPower, RowBands, measure_rows
from fastkr.tuning.sample import Sample
from fastkr.tuning.voids import attenuation, plain_radius, with_voids

# A constant with no derivation is empirical: benchmarks/priors/coupling.py judges them.
_POSITIONS = (np.arange(3) + 0.5) / 3  # the midpoint rule along the radius
_EDGES = np.pi * np.linspace(0, 1, 33) ** 1.5  # of the detector's frequencies that are summed
# Rows are slices of one object if the upper half of the vertical frequencies has less than this
# share of the lower half's signal. Rows in no order have as much in each.
_MOST_FALL = 0.5
# The share of the squared error that coupling must promise to remove, for such rows and for others.
_LEAST_GAIN, _LEAST_GAIN_IN_NO_ORDER = 0.01, 0.1
_LOWEST_SHARE = 0.1  # of the vertical frequencies: the planar kernel is for these
_SMOOTHING = 2.0  # of their advantage over the mean, in steps of `_EDGES`
_MOST_DISAGREEMENT = 2.0  # of the noise that single rows show, over that which the bands show
_HALOS = (
    1,
    2,
    3,
    4,
    6,
    8,
    MOST_HALO,
)  # those that are tried, each with as many columns either side
_MOST_REACH = 4  # of those columns: the response is smoother across the rows than along them
_PRICE = 0.002  # of each row of the halo, as a share of the squared error
_HIGHEST_RESPONSE = 1.5
# The ball's edge lets noise of every frequency into the image, however smooth the kernel. It counts
# as this share of the noise that the kernel passes, or the filter would be free to amplify it.
_LEAK = 0.1
_LEAST_WEIGHT = 1e-3  # of the mean noise: it keeps the response tame where little depends on it


def _pixel_mean(sharpness: float, omega: np.ndarray) -> np.ndarray:
    """The response that turns data of this sharpness into the object's means over pixels."""
    return np.asarray(1 - sharpness * (1 - np.sinc(omega / (2 * np.pi))))


def _interpolated(omega: np.ndarray, given: np.ndarray, power: np.ndarray) -> np.ndarray:
    logs = np.log(power.T + 1e-100)
    return np.asarray(np.exp([np.interp(np.log(omega), np.log(given), own) for own in logs]).T)


def _is_in_order(signal: np.ndarray, noise: np.ndarray) -> bool:
    # In very noisy data most frequencies hold nothing but chance, which has no say.
    if (shown := np.any(signal > noise, axis=1)).any():
        signal = signal[shown]
    varying = signal[:, 1:] if signal.shape[1] > 2 else signal
    low, high = (half.mean(axis=1) for half in np.array_split(varying, 2, axis=1))
    return bool(np.median(high / low) < _MOST_FALL)


class RowModel:
    """An image's error at each (omega, vertical), as risk.py has it for evenly spread views."""

    def __init__(
        self, joint: JointPower, planar: Power, angles: np.ndarray, radius: float, void: float
    ) -> None:
        """`radius` is the ball's, and `void` that of the smallest void that must not fade."""
        self._void = void
        omega, steps = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES)[:, None]
        self.omega, self.vertical, self._planar = omega, joint.vertical, planar
        signal, noise = (_interpolated(omega, joint.omega, p) for p in (joint.signal, joint.noise))
        sharp = max(planar.sharpness, 0)
        self.signal = signal / (1 + folded(sharp, omega)[:, None])
        self.noise, self.ray_noise = noise + (signal - self.signal), noise
        self._in_order = _is_in_order(signal, noise)
        self._wanted = np.outer(
            _pixel_mean(planar.sharpness, omega), _pixel_mean(sharp * self._in_order, self.vertical)
        )
        gaps = circular_gaps(angles, np.pi)
        # Views crowd together if they miss a wedge.
        density = len(angles) * np.pi / max(np.pi - gaps.max() + gaps.mean(), 1e-3)
        self._chord = chord = radius * np.sqrt(1 - _POSITIONS**2)
        overlap = np.maximum(density / (omega[:, None] * chord + 1), 1)
        self._gain = 2 * chord * overlap
        # What signal and noise add to the error at each (omega, position), and all of the signal.
        self._of_signal, self._of_noise = steps / chord.mean() / overlap, steps / chord / overlap**2
        whole = steps * omega[:, None] * len(chord) / len(angles)
        self._whole = np.maximum(whole, self._of_signal.sum(axis=1, keepdims=True))

    @cached_property
    def gains(self) -> bool:
        """Whether the best filter gains enough over the best that treats each row alone."""
        signal = self._of_signal.T[..., None] * self.signal
        useful, total = signal * self._wanted, signal + self._of_noise.T[..., None] * self.noise
        energy = np.sum(self._whole * self.signal * self._wanted**2)
        together = energy - np.sum(useful**2 / total)
        apart = energy - np.sum(useful.sum(axis=2) ** 2 / total.sum(axis=2))
        least = _LEAST_GAIN if self._in_order else _LEAST_GAIN_IN_NO_ORDER
        return bool(together < apart * (1 - least))

    def planar_power(self) -> Power:
        """What the planar kernel is tuned on: the lowest vertical frequencies."""
        lowest = np.s_[:, : max(1, round(_LOWEST_SHARE * len(self.vertical)))]
        clear = self.signal[lowest].mean(axis=1) / self.noise[lowest].mean(axis=1)
        planar, mistaken = self._planar, self._mistaken_for_noise
        signal, noise = planar.signal + mistaken, planar.noise - mistaken
        usual = _interpolated(self.omega, planar.omega, (signal / (noise + 1e-100))[:, None])[:, 0]
        logs = gaussian_filter1d(np.log(np.maximum(clear / usual, 1)), _SMOOTHING, mode="nearest")
        advantage = np.exp(np.interp(planar.omega, self.omega, logs)) if self.gains else 1
        return replace(planar, signal=signal, noise=noise / advantage)

    @cached_property
    def _mistaken_for_noise(self) -> np.ndarray:
        """A single row with few views cannot always tell blurred noise from the signal above it."""
        planar = self._planar
        measured = _interpolated(planar.omega, self.omega, self.noise.mean(axis=1, keepdims=True))
        excess = np.maximum(planar.noise - measured[:, 0], 0)
        return excess if np.any(planar.noise > _MOST_DISAGREEMENT * measured[:, 0]) else 0 * excess

    @property
    def useful(self) -> bool:
        """Whether it would change the choice that the rows get one by one."""
        return self.gains or (self._in_order and bool(self._mistaken_for_noise.any()))

    def coupling(self, terms: Terms, nu: float) -> Coupling:
        """The smallest filter that is about as good as any, before the plan of this kernel."""
        omega, vertical, wanted = self.omega, self.vertical, self._wanted
        own, alias = (spectrum(terms, at[:, None]) for at in (omega, 2 * np.pi - omega))
        kept = own * self._gain / ((own + alias) * self._gain + nu + 1e-300)
        linear, square = (np.sum(self._of_signal * kept**n, 1, keepdims=True) for n in (1, 2))
        white = np.sum(self._of_noise * kept**2, axis=1, keepdims=True) + 1e-100
        noise = (white + _LEAK * white.sum() * np.diff(_EDGES)[:, None] / np.pi) * self.noise

        def best_for(signal: np.ndarray) -> np.ndarray:
            return np.minimum(
                linear * signal * wanted / (square * signal + noise), _HIGHEST_RESPONSE
            )

        frequency, halved = np.hypot(omega[:, None], vertical), np.where(vertical > 0, 1, 0.5)
        signal = with_voids(
            self.signal, frequency, linear * halved, self._void, best_for, self.noise
        )
        best, weights = best_for(signal), square * signal + noise

        def bias(response: np.ndarray, signal: np.ndarray) -> float:
            lost = (self._whole * wanted - 2 * linear * response) * wanted + square * response**2
            return float(np.sum(lost * signal))

        def error(response: np.ndarray) -> float:
            return bias(response, signal) + float(np.sum(noise * response**2))

        weights = weights / (np.mean(noise * best**2) + 1e-250) + _LEAST_WEIGHT
        chosen, least = None, np.inf
        for halo in (halo for halo in _HALOS if 2 * halo <= len(vertical)):
            if error(best) * (1 + _PRICE * halo) >= least:
                break
            taps = fitted_taps(best, weights, omega, vertical, halo, min(halo, _MOST_REACH))
            tried = Coupling(*taps, 0, 0)
            if (cost := error(tried.response(omega, vertical)) * (1 + _PRICE * halo)) < least:
                chosen, least = tried, cost
        assert chosen is not None
        response = chosen.response(omega, vertical)
        passed = np.sum(white * np.minimum(response**2, 1), axis=0) / white.sum()
        width = width_passing(np.average(passed, weights=halved))
        # An object that is drawn from the planar kernel has this signal, times ν.
        drawn = 2 * self._chord.mean() * own * self._planar.deviation**2
        planar_bias = len(vertical) * np.sum((self._whole - 2 * linear + square) * drawn)
        share = nu * bias(response, self.signal) / planar_bias if planar_bias > 0 else 1.0
        return replace(chosen, width=width, bias=max(float(share), 0.0))


def related_rows(
    rows: RowBands | None,
    beam: ParallelBeam,
    speeds: Speeds,
    planar: Power,
    sample: Sample,
    radius: float,
) -> RowModel | None:
    """The model of the rows, if they tell more together than apart. `radius` is the ball's."""
    if rows is None or (joint := measure_rows(rows, beam, speeds, planar, sample.scale)) is None:
        return None
    angles = speeds.geometry.angles
    void = plain_radius(planar, len(angles), attenuation(planar, sample.data))
    model = RowModel(joint, planar, angles, radius, void)
    return model if model.useful else None


def coupled(
    kernel: Gaussian | GaussianSum, related: RowModel | None, pitch: float, nu: float
) -> Gaussian | GaussianSum:
    """The kernel with the coupling that suits it. `nu` is for the scan's rays, in pixels."""
    if related is None or not related.gains:
        return kernel
    terms = tuple((weight, gamma * pitch**2) for weight, gamma in kernel.terms)
    return kernel.with_coupling(related.coupling(terms, nu))


def ray_noise(sample: Sample, planar: Power, related: RowModel | None) -> RayNoise:
    table = planar.omega, np.zeros(1), planar.ray_noise[:, None]
    omega, vertical, noise = (
        (related.omega, related.vertical, related.ray_noise) if related else table
    )
    variance = noise * sample.scale**2 / sample.known
    return RayNoise.of(sample.weight * sample.known, omega, vertical, variance)
