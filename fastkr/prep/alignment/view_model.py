"""What the other views say that each view should be.

At detector frequency ω, the views of an object of bounded size change only so fast with the angle,
and the even and odd parts about the axis repeat or change sign after a half turn. As ω goes to 0
these are the moment conditions. Taking the object as random makes each part of each frequency, a
channel, a Gaussian process in the angle. Its prediction of a view is the reprojection of the best
linear reconstruction from the others, with no image made.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

_MODEL_ERROR = 1e-3  # of a channel's power: the errors of hardening, scatter and sampling
_STATIC_ERROR = 1e-2  # of it: stripes and a poor flat, which are the same in every view
_SYMMETRIC_PART = 10  # of its whole power: a part that looks the same from all sides, as a tube
# What lies beyond a window passes through it faster than what lies within. Its radius in windows,
# its share of the power, and the frequencies by which the window's edges widen a channel.
_OUTER_RADIUS, _OUTER_SHARE, _LEAKED_FREQUENCIES = 2.0, 0.05, 1.0
_LOPSIDED = 0.3  # of the columns: a window about the axis that reaches less leaves much out
_MOST_STATIC = 1e8  # times the signal, which keeps the covariance invertible
_ROOM = 1.15  # the window's reach over a whole object's radius
_HIGHEST_FREQUENCY = 0.6 * np.pi  # a pixel: above it, interpolation and aliasing show


def taper(offsets: np.ndarray, reach: float) -> np.ndarray:
    """1 near offset 0, and falling smoothly to 0 over the outer 0.4 of ±reach."""
    return np.sin(np.pi / 2 * np.clip((reach - np.abs(offsets)) / (0.4 * reach), 0, 1)) ** 2


def disc_correlation(distance: np.ndarray) -> np.ndarray:
    """Between two points of the transform of white noise on the unit disc."""
    distance = np.maximum(np.abs(distance), 1e-9)
    return 2 * special.j1(distance) / distance


@dataclass(frozen=True)
class Window:
    """The columns that are looked at."""

    center: float
    reach: float
    whole: bool  # whether they hold all of the object
    extent: float = 1.0  # the object's radius over the reach
    thickness: float = 1.0  # of the object along the beam at angle 0, over its width
    on_axis: bool = True  # or else opposite views show other things in it

    def beside(self, columns: int) -> "Window | None":
        """All of a detector that reaches much further on one side, as in half-acquisition."""
        if self.whole or self.reach > _LOPSIDED * columns:
            return None
        half = (columns - 1) / 2
        return Window(half, half, False, self.extent * self.reach / half, on_axis=False)


class ViewModel:
    def __init__(self, angles: np.ndarray, window: Window, columns: int, band: range) -> None:
        """`band` counts half cycles over the reach. An empty one keeps the level and the slope."""
        self.angles, self.window = angles, window
        self._spacing = np.pi / (window.reach * (_ROOM if window.whole else 1))
        stop = min(band.stop, max(2, int(_HIGHEST_FREQUENCY / self._spacing))) or 1
        # Half a step up, since at 0 the odd part is nothing. The lowest hold the low moments.
        self.frequencies = self._spacing * (np.arange(band.start, stop) + 0.5)
        offsets = np.arange(columns) - window.center
        if window.whole:
            weights = np.clip((_ROOM * window.reach + 1 - np.abs(offsets)) / 2, 0, 1)
        else:
            weights = taper(offsets, window.reach)
        phases = np.outer(self.frequencies, offsets)
        basis = np.concatenate([np.cos(phases), np.sin(phases)]) * weights
        if band and not window.whole:  # a level, such as a plate's, tells nothing
            basis -= np.outer(basis.sum(axis=1), weights) / weights.sum()
        self._basis = basis.astype(np.float32)

    def noises(self, variances: np.ndarray | float) -> np.ndarray:
        """The variance of each channel, from that of each column."""
        return np.asarray(np.sum(self._basis**2 * variances, axis=1, dtype=float))

    def channels(self, stack: np.ndarray) -> np.ndarray:
        """(channels, views, rows): the even parts of each frequency, and then the odd."""
        flat = self._basis @ stack.reshape(-1, stack.shape[2]).T
        return flat.reshape(-1, *stack.shape[:2]).astype(np.float64)

    @cached_property
    def _correlations(self) -> np.ndarray:
        window = self.window
        x, y = np.cos(self.angles), window.thickness * np.sin(self.angles)
        upper = np.triu_indices(len(x))
        apart = np.stack([np.hypot(x + s * x[:, None], y + s * y[:, None])[upper] for s in (-1, 1)])
        # Evenly spaced views have few different distances.
        distances, places = np.unique(apart.round(6), return_inverse=True)
        bands = window.reach * window.extent * self.frequencies[:, None]
        if window.whole:
            table = disc_correlation(bands * distances)
        else:
            bands = bands + np.pi * _LEAKED_FREQUENCIES
            table = (1 - _OUTER_SHARE) * disc_correlation(bands * distances)
            table += _OUTER_SHARE * disc_correlation(_OUTER_RADIUS * bands * distances)
        index = np.zeros((2, len(x), len(x)), int)
        index[:, upper[0], upper[1]] = index[:, upper[1], upper[0]] = places.reshape(2, -1)
        same, mirrored = table[:, index[0]], table[:, index[1]] * window.on_axis
        return np.concatenate([same + mirrored, same - mirrored]).astype(np.float32)

    def power(self, channels: np.ndarray) -> np.ndarray:
        """Of each channel: the mean of its frequency's even and odd parts."""
        return np.tile(np.mean(np.split(np.mean(channels**2, axis=(1, 2)), 2), axis=0), 2)

    def variation(self, channels: np.ndarray) -> np.ndarray:
        """Each channel's power, less that of the part that looks the same from all sides."""
        even, odd = np.split(channels, 2)
        odd = odd if self.window.on_axis else odd - odd.mean(axis=1, keepdims=True)
        power = (even.var(axis=1).mean(axis=1) + np.mean(odd**2, axis=(1, 2))) / 2
        return np.tile(power, 2)

    def precisions(
        self, channels: np.ndarray, noises: np.ndarray, pattern: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """For each channel, the inverse covariance of the views.

        `pattern` is the variance of what the detector adds to all views alike.
        """
        variation = self.variation(channels)
        signal = np.maximum(variation - noises, _MODEL_ERROR * variation) + 1e-12
        static = np.minimum(_SYMMETRIC_PART * self.power(channels) / signal, _MOST_STATIC)
        if self.window.on_axis:
            static[len(self.frequencies) :] = _STATIC_ERROR
        static += np.minimum(pattern / signal, _MOST_STATIC)
        covariance = self._correlations + static[:, None, None]
        diagonal = np.arange(len(self.angles))
        covariance[:, diagonal, diagonal] += (noises / signal + _MODEL_ERROR)[:, None]
        return np.linalg.inv(covariance) / signal[:, None, None]
