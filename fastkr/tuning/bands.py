"""Measure the power of a sinogram, slow and fast in the angle, frequency by frequency.

At ω radians per pixel, the views of an object of radius R vary with the angle no faster than
harmonic ωR. Whatever varies faster is noise. That measures the noise up to the frequency at which
the views run out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from fastkr.backends.runtime.threads import parallel_map
from fastkr.geometry.parallel import ParallelBeam
from fastkr.transforms.dirichlet import waves

# A constant with no derivation is empirical: benchmarks/priors/quality.py judges them.
# Bands are even in log ω, where the signal is a power law, and split again evenly in ω for the top.
_LOG_BANDS, _LINEAR_BANDS = 28, 12
_END_COLUMNS = 5  # taken for air at each end of the detector; a third difference needs 4
_MOST_HARMONICS = 600  # bounds the cost of the QR factorisation
_ORTHOGONAL = 1e-11  # cosines between harmonics under this are rounding
_CROWDING = 2  # a few frequencies are spread as this power of even steps, to favour the low ones
_TAPERS_ACROSS = 8  # the taper at a cut end is this many times narrower than the detector
_TAPER_BANDWIDTH = np.pi * _TAPERS_ACROSS  # over the width: how far the taper spreads a frequency
# Past n = x, J_n(x)² falls by the factor exp(−E) at n − x = (3E/4√2)^⅔ ∛x = 0.655 E^⅔ ∛x, by its
# Airy form. The margin, in units of ∛x, is empirical.
_BESSEL_TAIL, _BESSEL_MARGIN = 0.65, 0.5
_NORMAL_MAD = 0.6745  # the median absolute deviation of a standard normal


@dataclass(frozen=True)
class Bands:
    """Variance per ray in each band of frequencies, and how many numbers each is the mean of."""

    omega: np.ndarray
    slow: np.ndarray
    slow_count: np.ndarray
    fast: np.ndarray
    fast_count: np.ndarray
    air: float  # the variance per ray at low frequency, in the quieter end of the detector
    # For each end of the detector, the variances of the first and third differences of columns.
    end_steps: np.ndarray
    end_count: int


def _window(width: int, tapered: tuple[bool, bool]) -> np.ndarray:
    window, length = np.ones(width), max(1, width // _TAPERS_ACROSS)
    ramp = np.sin(np.pi / 2 * (np.arange(length) + 0.5) / length) ** 2
    window[:length] *= ramp if tapered[0] else 1
    window[::-1][:length] *= ramp if tapered[1] else 1
    return window


def _centred_window(geometry: ParallelBeam) -> np.ndarray:
    """A window that is symmetric about the axis, so that opposite views still mirror each other."""
    side = max(min(geometry.sides), 1)
    inward = 1 - np.abs(np.arange(geometry.n_detectors) - geometry.center) / (side + 0.5)
    return np.sin(np.pi / 2 * np.clip(_TAPERS_ACROSS / 2 * inward, 0, 1)) ** 2


def _harmonic_basis(angles: np.ndarray, first: int, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns whose leading ones span the low harmonics, and each column's harmonic."""
    columns = min(len(angles), _MOST_HARMONICS)
    harmonics = np.arange(first, first + step * (columns // 2 + 1), step)
    table = np.ascontiguousarray(waves(angles, harmonics[-1] + 1)[harmonics].T).view(np.float64)
    kept = np.delete(np.arange(table.shape[1]), [1] if first == 0 else [])[:columns]
    table = table[:, kept]
    overlaps = table.T @ table
    squares = overlaps.diagonal()
    if np.abs(overlaps - np.diag(squares)).max() < _ORTHOGONAL * squares.min():  # at even views
        return table / np.sqrt(squares), harmonics[kept // 2]
    return np.linalg.qr(table)[0], harmonics[kept // 2]


def _robust_variance(ends: np.ndarray) -> np.ndarray:
    """Over the views of (ends, slices, views, columns), of which the object may cross a few."""
    spread = np.abs(ends - np.median(ends, axis=2, keepdims=True))
    return np.asarray(np.median(spread.reshape(len(ends), -1), axis=1) / _NORMAL_MAD) ** 2


class Speeds:
    """Parts the power of a scan's views, for an object of `radius` pixels, into slow and fast.

    `cut` tells at which ends of the detector the object's shadow is cut off. `mirrors` tells
    whether opposite views are mirror images, which a fan's are not. With `most`, only that many
    frequencies are measured.
    """

    def __init__(
        self,
        geometry: ParallelBeam,
        radius: float,
        cut: tuple[bool, bool],
        mirrors: bool = True,
        most: int | None = None,
    ) -> None:
        self.geometry, self.radius, self.cut, self.mirrors = geometry, radius, cut, mirrors
        width, centred = geometry.n_detectors, mirrors and any(cut) and not geometry.two_sided
        self._window = _centred_window(geometry) if centred else _window(width, cut)
        self._length = scipy.fft.next_fast_len(width, real=True)
        self._bins: slice | np.ndarray = slice(1, None)
        if most and most < self._length // 2:
            places = np.linspace(0, 1, most) ** _CROWDING * (self._length // 2 - most)
            self._bins = 1 + np.arange(most) + places.astype(int)
        self.omega = 2 * np.pi * np.fft.rfftfreq(self._length)[self._bins]
        self._phases = np.exp(1j * self.omega * geometry.center) / np.linalg.norm(self._window)

    @cached_property
    def _waves(self) -> np.ndarray:
        """For a few frequencies, a product with these takes less time than an FFT."""
        turns = np.exp(-1j * np.arange(len(self._window))[:, None] * self.omega)
        return (self._window[:, None] * turns * self._phases).astype(np.complex64).view(np.float32)

    def spectra(self, data: np.ndarray) -> np.ndarray:
        """Of finite (..., detector) data, in their precision."""
        if not isinstance(self._bins, slice) and data.dtype == np.float32:
            return np.asarray((data @ self._waves).view(np.complex64))
        windowed = data * self._window.astype(data.dtype) if any(self.cut) else data
        spectra = scipy.fft.rfft(windowed, self._length, workers=1)[..., self._bins]
        return np.asarray(spectra * self._phases.astype(spectra.dtype))

    def split(self, spectra: np.ndarray) -> tuple[np.ndarray, ...]:
        """The slow part's sum of squares for each slice and frequency, and how many numbers are in
        each sum. Then the same for the fast part."""
        geometry, cut, views = self.geometry, any(self.cut), spectra.shape[1]
        reach = (self.omega + (_TAPER_BANDWIDTH / geometry.n_detectors if cut else 0)) * self.radius
        parts = np.ascontiguousarray(spectra.real), np.ascontiguousarray(spectra.imag)
        totals = [np.einsum("svf,svf->sf", part, part).astype(np.float64) for part in parts]
        # The signal's tail beyond ωR must be let die down further where the signal is stronger.
        level = np.mean(totals[0] + totals[1], axis=0) / views + 1e-300
        excess = np.log(np.maximum.accumulate(level[::-1])[::-1] / level.min())
        fastest = reach + (_BESSEL_TAIL * excess ** (2 / 3) + _BESSEL_MARGIN) * np.cbrt(reach) + 1

        def split_part(task: tuple[np.ndarray, np.ndarray, int, int]) -> tuple[np.ndarray, ...]:
            part, total, first, step = task
            basis, harmonics = _harmonic_basis(geometry.angles, first, step)
            slow_count = np.searchsorted(harmonics, fastest, side="right")
            known = int(np.sum(slow_count < len(harmonics)))
            squares = (basis.T.astype(part.dtype) @ part[..., :known]) ** 2
            held = (np.arange(len(harmonics))[:, None] < slow_count[:known]).astype(part.dtype)
            slow, fast = total.copy(), np.zeros_like(total)
            slow[:, :known] = np.einsum("shf,hf->sf", squares, held)
            if len(harmonics) == views:  # a difference would lose the noise of clean data
                fast[:, :known] = np.einsum("shf,hf->sf", squares, 1 - held)
            else:
                fast = np.maximum(total - slow, 0)
            slow_count[known:] = views
            return slow, slow_count, fast, views - slow_count

        # A view's even part holds even harmonics and its odd part odd ones, if the view is whole.
        mixed = not self.mirrors or (cut and geometry.two_sided)
        tasks = [
            (parts[0], totals[0], 0, 1 if mixed else 2),
            (parts[1], totals[1], 0 if mixed else 1, 1 if mixed else 2),
        ]
        return tuple(even + odd for even, odd in zip(*parallel_map(split_part, tasks), strict=True))


def measure(
    data: np.ndarray,
    geometry: ParallelBeam,
    radius: float,
    cut: tuple[bool, bool],
    mirrors: bool = True,
) -> Bands:
    """The power of finite (slices, views, detector) data. The rest is as for `Speeds`."""
    speeds, views = Speeds(geometry, radius, cut, mirrors), len(geometry.angles)
    omega, parts = speeds.omega, speeds.split(speeds.spectra(data))
    sums = np.array([np.atleast_2d(part).sum(axis=0) for part in parts])
    edges = np.unique(np.geomspace(1, len(omega) + 1, _LOG_BANDS + 1).astype(int) - 1)
    edges = np.union1d(edges, np.linspace(0, len(omega), _LINEAR_BANDS + 1).astype(int))
    slow, slow_count, fast, fast_count = np.add.reduceat(sums, edges[:-1], axis=1)
    centres = np.exp(np.add.reduceat(np.log(omega), edges[:-1]) / np.diff(edges))
    rows = len(data)
    ends = np.stack([data[..., :_END_COLUMNS], data[..., -_END_COLUMNS:]])
    air = float(_robust_variance(ends.sum(axis=3, keepdims=True)).min()) / ends.shape[3]
    steps = np.stack([_robust_variance(np.diff(ends, order)) for order in (1, 3)], axis=1)
    return Bands(
        centres,
        2 * slow / (rows * slow_count),
        rows * slow_count,
        2 * fast / (rows * np.maximum(fast_count, 1)),
        rows * fast_count,
        air,
        steps,
        rows * (views - 1),
    )
