"""Tell an object from the scanner's flaws by its symmetry: opposite views are mirror images."""

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from fastkr.geometry.circle import ROUNDING, circular_gaps
from fastkr.geometry.parallel import ParallelBeam

WEDGE = np.radians(30)  # views that leave a wider gap miss a wedge of directions
TAPERS_ACROSS = 8  # the taper at a cut end is this many times narrower than the detector
_SHIFT_STEPS = 16  # of twice the shift, in a column: what is left is 5 % of an amplitude at Nyquist
_WHITENED = 1e3  # times the median power: with less, one stripe passes for the axis
_MOST_PAIRS = 48  # of opposite views that are compared
_END_OF_ARC = np.pi / 8  # the views within this of an end of a half turn are extrapolated to it
_POOLED = 31  # frequencies over which the stripes' power is averaged, to a quarter of itself
# What all views share begins to count as the object at this many times the stripes' power, which
# chance seldom reaches, and does so wholly at twice that.
_CLEAR_OF_STRIPES = 3.0


def centred_window(beam: ParallelBeam, depth: float) -> np.ndarray:
    """A window that is symmetric about the axis, so that opposite views still mirror each other."""
    side = max(min(beam.sides), 1)
    inward = 1 - np.abs(np.arange(beam.n_detectors) - beam.center) / (side + 0.5)
    return 1 - depth * np.cos(np.pi / 2 * np.clip(TAPERS_ACROSS / 2 * inward, 0, 1)) ** 2


def along_arc(angles: np.ndarray) -> np.ndarray:
    """Each view's angle from the one that follows the widest gap."""
    turned, gaps = angles % (2 * np.pi), circular_gaps(angles, 2 * np.pi)
    return np.asarray((turned - np.sort(turned)[(gaps.argmax() + 1) % len(gaps)]) % (2 * np.pi))


def axis_shift(products: np.ndarray, power: np.ndarray, bins: np.ndarray, length: int) -> float:
    """Columns from the given axis to the one about which two sets of views mirror each other.

    `products` are those of their spectra about the given axis, at `bins` of an FFT of `length`.
    Their `power` is whitened where it is high, or a drifting beam would outweigh the edges.
    """
    padded = np.zeros(_SHIFT_STEPS * length // 2 + 1, complex)
    padded[bins] = products / np.sqrt(power + _WHITENED * np.median(power) + 1e-300)
    reach = _SHIFT_STEPS * length // 4
    agreement = np.roll(scipy.fft.irfft(padded, workers=1), reach)[: 2 * reach + 1]
    return float(agreement.argmax() - reach) / (2 * _SHIFT_STEPS) if products.any() else 0.0


def axis_phases(
    spectra: np.ndarray, angles: np.ndarray, bins: np.ndarray, length: int
) -> np.ndarray:
    """What moves the (slices, views, bins) spectra of over half a turn onto their true axis."""
    arc = along_arc(angles)
    order, views = np.argsort(arc), np.flatnonzero(arc + np.pi <= arc.max() + ROUNDING)
    views = views[:: -(-len(views) // _MOST_PAIRS)]
    places = np.interp(arc[views] + np.pi, arc[order], np.arange(len(arc)))
    before, after = (spectra[:, order[at.astype(int)]] for at in (places, np.ceil(places)))
    own, opposite = (
        spectra[:, views],
        before + (places % 1).astype(np.float32)[:, None] * (after - before),
    )
    power = np.sum(np.abs(own) ** 2 + np.abs(opposite) ** 2, axis=(0, 1))
    shift = axis_shift(np.sum(own * opposite, axis=(0, 1)), power, bins, length)
    return np.asarray(np.exp(2j * np.pi * shift * bins / length).astype(spectra.dtype))


def _at_an_end(distances: np.ndarray) -> np.ndarray | None:
    """The views' weights in a straight line's value at distance 0."""
    near = (distances >= 0) & (distances <= _END_OF_ARC)
    if not near.any() or np.ptp(distances[near]) < distances[near].min() / 2 + 1e-6:
        return None
    return np.linalg.pinv(np.stack([near, near * distances], axis=1))[0]


class Stripes:
    """Finds what every view of a scan shares, but an object cannot explain.

    An object's views add up, with their opposites, to a symmetric profile. Stripes do not, and are
    as strong in its symmetric part as in the rest. So the rest measures them, and a can or a wound
    cell on the axis is not taken for them. A half turn has opposite views only at its ends, and
    they must be `mirrors`. A shorter arc cannot tell. `cut` tells how surely the detector cuts the
    object's shadow.
    """

    def __init__(self, beam: ParallelBeam, cut: float, mirrors: bool) -> None:
        self._beam, arc = beam, along_arc(beam.angles)
        self._window = centred_window(beam, cut)
        mean = np.full(len(arc), 1 / len(arc))
        paired = mean if arc.max() > 2 * np.pi - WEDGE else 0 * mean
        if mirrors and not paired.any():
            middle = arc.max() / 2
            first, last = (_at_an_end(np.pi / 2 + side * (arc - middle)) for side in (1, -1))
            paired = paired if first is None or last is None else (first + last) / 2
        alternating = mean * (-1) ** np.argsort(np.argsort(arc))
        self._weights = np.stack([mean, paired, alternating - alternating.mean()])

    def profiles(self, data: np.ndarray) -> np.ndarray:
        """The (..., 3, detector) means of finite (..., views, detector) data that `of` needs."""
        return np.asarray(self._weights.astype(data.dtype) @ data)

    def _power(self, profiles: np.ndarray, length: int) -> np.ndarray:
        window, bins = self._window, np.arange(length // 2 + 1)
        omega = 2 * np.pi * bins / length
        spectra = scipy.fft.rfft(profiles * window, length, workers=1)
        spectra *= np.exp(1j * omega * self._beam.center) / (np.linalg.norm(window) or 1)
        mean, paired, alternating = np.moveaxis(spectra, -2, 0)

        def pooled(values: np.ndarray) -> np.ndarray:
            return np.asarray(uniform_filter1d(values, _POOLED, mode="constant"))

        size = uniform_filter1d(np.abs(mean) ** 2 + np.abs(paired) ** 2, 7, mode="nearest")
        size = np.maximum(size, 1e-12 * size.max() + 1e-100)
        shift = axis_shift((paired**2).sum(axis=0), size.sum(axis=0), bins, length)
        weights = 1 / size  # or the object's lowest frequencies would rule
        odd, paired_odd = ((part * np.exp(1j * omega * shift)).imag for part in (mean, paired))
        # Noise and the object's fastest changes put as much into any other sum of the views.
        excess = pooled(weights * (2 * odd * paired_odd - np.abs(alternating) ** 2))
        error = pooled((2 * weights * odd * (paired_odd - odd)) ** 2).clip(0) / _POOLED
        belief = np.clip(excess / np.sqrt(error + 1e-100) - 1, 0, 1)  # whole from 2 standard errors
        return np.asarray(belief * excess / pooled(weights))

    def of(self, profiles: np.ndarray) -> np.ndarray:
        """The stripes of some slices that have one axis, from their `profiles`."""
        width = self._beam.n_detectors
        length = scipy.fft.next_fast_len(width, real=True)
        power = self._power(profiles.astype(float), length)
        power = power[:, np.arange(width) * length // (2 * width)]
        shared = scipy.fft.dct(profiles[:, 0].astype(float), norm="ortho", workers=1)
        own = uniform_filter1d(shared**2, _POOLED // 4, mode="nearest")
        share = np.clip(2 - own / (_CLEAR_OF_STRIPES * power + 1e-100), 0, 1)
        return np.asarray(scipy.fft.idct(share * shared, norm="ortho", workers=1))
