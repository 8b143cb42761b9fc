"""Measure the power of a sinogram, slow and fast in the angle, frequency by frequency.

At ω radians per pixel, the views of an object of radius R vary with the angle no faster than
harmonic ωR. Whatever varies faster is noise. That measures the noise up to the frequency at which
the views run out. Stripes, and what opposite views disagree on, are neither signal nor noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

from fastkr.backends.runtime.threads import parallel_map
from fastkr.geometry.parallel import ParallelBeam
from fastkr.transforms.dirichlet import waves
from fastkr.tuning.symmetry import TAPERS_ACROSS, Stripes, along_arc, axis_phases, centred_window
from fastkr.tuning.truncation import Cut

# A constant with no derivation is empirical: benchmarks/priors/quality.py judges them.
# Bands are even in log ω, where the signal is a power law, and split again evenly in ω for the top.
_LOG_BANDS, _LINEAR_BANDS = 28, 12
_END_COLUMNS = 5  # taken for air at each end of the detector; a third difference needs 4
_MOST_HARMONICS = 600  # bounds the cost of the QR factorisation
_ORTHOGONAL = 1e-11  # cosines between harmonics under this are rounding
_CROWDING = 2  # a few frequencies are spread as this power of even steps, to favour the low ones
_TAPER_BANDWIDTH = np.pi * TAPERS_ACROSS  # over the width: how far the taper spreads a frequency
# Past n = x, J_n(x)² falls by the factor exp(−E) at n − x = (3E/4√2)^⅔ ∛x = 0.655 E^⅔ ∛x, by its
# Airy form. The margin, in units of ∛x, is empirical.
_BESSEL_TAIL, _BESSEL_MARGIN = 0.65, 0.5
_LINGERING = 12  # stripes that come and go during a turn stay under this harmonic
_DEVIATIONS = 3.0  # standard errors by which a disagreement must exceed the noise
_LAST_BANDS = 3  # in which the views show the noise; the very last has few numbers
_NORMAL_MAD = 0.6745  # the median absolute deviation of a standard normal


Basis = tuple[np.ndarray, np.ndarray]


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


def _window(width: int, tapered: Cut) -> np.ndarray:
    window, length = np.ones(width), max(1, width // TAPERS_ACROSS)
    ramp = np.sin(np.pi / 2 * (np.arange(length) + 0.5) / length) ** 2
    window[:length] *= 1 + tapered[0] * (ramp - 1)
    window[::-1][:length] *= 1 + tapered[1] * (ramp - 1)
    return window


def _harmonic_basis(angles: np.ndarray, first: int, step: int, columns: int) -> Basis:
    """Orthonormal columns whose leading ones span the low harmonics, and each column's harmonic."""
    harmonics = np.arange(first, first + step * (columns // 2 + 1), step)
    table = np.multiply(
        waves(step * angles, len(harmonics)).T, np.exp(1j * first * angles)[:, None], order="C"
    ).view(np.float64)
    skipped = int(first == 0)  # harmonic 0 has no sine
    table[:, skipped] = table[:, 0]
    kept = np.arange(skipped, skipped + columns)
    table = table[:, skipped : skipped + columns]
    overlaps = table.T @ table
    squares = overlaps.diagonal()
    if np.abs(overlaps - np.diag(squares)).max() < _ORTHOGONAL * squares.min():  # at even views
        return np.divide(table, np.sqrt(squares), out=table), harmonics[kept // 2]
    return np.linalg.qr(table)[0], harmonics[kept // 2]


class Squares(NamedTuple):
    """Sums of squares, with the frequency first, and how many numbers are in each."""

    sums: np.ndarray
    counts: np.ndarray

    def __sub__(self, other: "Squares") -> "Squares":
        return Squares(np.maximum(self.sums - other.sums, 0), self.counts - other.counts)

    @property
    def variance(self) -> np.ndarray:
        """Per ray, of which the real and the imaginary part of a spectrum each hold half."""
        return np.asarray(2 * self.sums / np.maximum(self.counts, 1)[:, None])

    @property
    def chance(self) -> np.ndarray:
        """The most by which chance divides a variance. The cube root of χ² is nearly normal."""
        spread = 2 / (9 * np.maximum(self.counts, 1)[:, None])
        return np.asarray(np.maximum(1 - spread - _DEVIATIONS * np.sqrt(spread), 1e-3) ** -3)


def _split(
    part: np.ndarray,
    total: np.ndarray,
    basis: np.ndarray,
    counts: np.ndarray,
    seam: np.ndarray | None,
) -> tuple[np.ndarray, ...]:
    """The sums of squares of (slices, views, omega) values in the first `counts` columns of a
    basis, those counts, and the sums in the rest. The `seam` is one more such column."""
    views, columns = basis.shape
    known = int(np.sum(counts < columns))
    values = basis.T.astype(part.dtype) @ part[..., :known]
    held = (np.arange(columns)[:, None] < counts[:known]).astype(part.dtype)
    slow, fast, squares = total.copy(), np.zeros_like(total), values**2
    slow[:, :known] = np.einsum("shf,hf->sf", squares, held)
    if columns == views:  # a difference would lose the noise of clean data
        fast[:, :known] = np.einsum("shf,hf->sf", squares, 1 - held)
    else:
        fast = np.maximum(total - slow, 0)
    counts = np.where(counts < columns, counts, views)
    if seam is not None:
        within = (basis.T @ seam)[:, None] * held
        size = seam @ seam - np.sum(within**2, axis=0)
        overlap = seam.astype(part.dtype) @ part[..., :known]
        overlap = overlap - np.einsum("shf,hf->sf", values, within.astype(part.dtype))
        apart = size > _ORTHOGONAL**0.5 * (seam @ seam)
        moved = np.minimum(apart * overlap**2 / np.where(apart, size, 1), fast[:, :known])
        slow[:, :known] += moved
        fast[:, :known] -= moved
        counts[:known] += apart
    return slow, counts, fast


def _without_mistakes(
    slow: Squares, rest: Squares, fast: Squares, lingering: Squares
) -> tuple[np.ndarray, np.ndarray]:
    """The variances of the slow part and the noise, in a scan with opposite views.

    `rest` holds the `fast` harmonics, and all that opposite views disagree on, of which `lingering`
    is the slowest. Motion or a wrong angle adds to that, so it is only a bound on the noise.
    """
    if not (shown := fast.counts > 0).any():
        return slow.variance, rest.variance
    # Where the views have run out, noise does not grow with the frequency.
    for own in fast:
        own[~shown] = own[shown][-_LAST_BANDS:].sum(axis=0)
    ceiling = fast.variance * fast.chance + 1e-100
    # Stripes that come and go put as much into what opposite views agree on.
    belief = np.clip(lingering.variance / ceiling - lingering.chance, 0, 1)
    stripes = belief * (lingering.variance - ceiling)
    excess = stripes * (lingering.counts / slow.counts)[:, None]
    mistaken = np.clip(rest.variance / ceiling - 1, 0, 1)
    noise = (1 - mistaken) * np.minimum(rest.variance, ceiling) + mistaken * fast.variance
    least = np.minimum(slow.variance, np.where(rest.counts[:, None], noise, ceiling))
    return np.maximum(slow.variance - excess, least), noise


def _robust_variance(ends: np.ndarray) -> np.ndarray:
    """Over the views of (ends, slices, views, columns), of which the object may cross a few."""
    spread = np.abs(ends - np.median(ends, axis=2, keepdims=True))
    return np.asarray(np.median(spread.reshape(len(ends), -1), axis=1) / _NORMAL_MAD) ** 2


class Speeds:
    """Parts the power of a scan's views, for an object of `radius` pixels, into slow and fast.

    `cut` tells how surely each end of the detector cuts the object's shadow. `mirrors` tells
    whether opposite views are mirror images, which a fan's are not. With `most`, only that many
    frequencies are measured.
    """

    def __init__(
        self,
        geometry: ParallelBeam,
        radius: float,
        cut: Cut,
        mirrors: bool = True,
        most: int | None = None,
    ) -> None:
        self.geometry, self.radius, self.cut, self.mirrors = geometry, radius, cut, mirrors
        width, centred = geometry.n_detectors, mirrors and any(cut) and not geometry.two_sided
        self._window = centred_window(geometry, max(cut)) if centred else _window(width, cut)
        self._length = scipy.fft.next_fast_len(width, real=True)
        self._bins = np.arange(1, self._length // 2 + 1)
        if most and most < self._length // 2:
            places = np.linspace(0, 1, most) ** _CROWDING * (self._length // 2 - most)
            self._bins = 1 + np.arange(most) + places.astype(int)
        self.omega = 2 * np.pi * np.fft.rfftfreq(self._length)[self._bins]
        self._bases: dict[tuple[int, int], Basis] = {}
        self.stripes = Stripes(geometry, max(cut), mirrors)
        self._phases = np.exp(1j * self.omega * geometry.center) / np.linalg.norm(self._window)

    def of_part(self, part: ParallelBeam, most: int) -> "Speeds":
        """For other views of the same object, and only so many frequencies."""
        other = Speeds(part, self.radius, self.cut, self.mirrors, most)
        if np.array_equal(part.angles, self.geometry.angles):
            other._bases = self._bases
        return other

    def _basis(self, first: int, step: int, fastest: float) -> Basis:
        """Fewer harmonics are the leading columns of more, so one factorisation serves again."""
        angles = self.geometry.angles
        most = min(len(angles), _MOST_HARMONICS)
        columns = min(most, 2 * int(fastest / step) + 4)
        if (first, step) not in self._bases or len(self._bases[first, step][1]) < columns:
            spare = min(most, columns + columns // 8)
            self._bases[first, step] = _harmonic_basis(angles, first, step, spare)
        basis, harmonics = self._bases[first, step]
        return basis[:, :columns], harmonics[:columns]

    @cached_property
    def _waves(self) -> np.ndarray:
        """For a few frequencies, a product with these takes less time than an FFT."""
        turns = np.exp(-1j * np.arange(len(self._window))[:, None] * self.omega)
        return (self._window[:, None] * turns * self._phases).astype(np.complex64).view(np.float32)

    def spectra(self, data: np.ndarray) -> np.ndarray:
        """Of finite (..., detector) data, in their precision."""
        if len(self._bins) < self._length // 2 and data.dtype == np.float32:
            return np.asarray((data @ self._waves).view(np.complex64))
        windowed = data * self._window.astype(data.dtype) if any(self.cut) else data
        spectra = scipy.fft.rfft(windowed, self._length, workers=1)[..., self._bins]
        return np.asarray(spectra * self._phases.astype(spectra.dtype))

    def _fastest(self, level: np.ndarray) -> np.ndarray:
        """The highest harmonic that holds signal, at frequencies that have this power."""
        spread = max(self.cut) * _TAPER_BANDWIDTH / self.geometry.n_detectors
        reach = (self.omega + spread) * self.radius
        # The signal's tail beyond ωR must be let die down further where the signal is stronger.
        excess = np.log(np.maximum.accumulate(level[::-1])[::-1] / level.min())
        tail = (_BESSEL_TAIL * excess ** (2 / 3) + _BESSEL_MARGIN) * np.cbrt(reach)
        return np.asarray(reach + tail + 1)

    def variances(
        self, spectra: np.ndarray, profiles: np.ndarray, starts: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The slow part's variance in each (band, channel), and how many numbers each band's is the
        mean of. Then the same for the noise.

        `spectra` are (samples, channels, views, omega), and are overwritten. `profiles` are those
        of `stripes` for the same data. The bands of frequencies begin at `starts`.
        """
        angles, (samples, channels, views, _) = self.geometry.angles, spectra.shape
        # A view's even part holds even harmonics and its odd part odd ones, if the view is whole.
        mirrored = self.mirrors and not (any(self.cut) and self.geometry.two_sided)
        arc = along_arc(angles)
        overlaps = mirrored and arc.max() > np.pi + 1.5 * arc.max() / views
        for own, means in zip(spectra, profiles, strict=True):
            own -= self.spectra(self.stripes.of(means).astype(means.dtype))[:, None]
            if overlaps:
                own *= axis_phases(own, angles, self._bins, self._length)
        spectra = spectra.reshape(samples * channels, views, -1)
        parts = np.ascontiguousarray(spectra.real), np.ascontiguousarray(spectra.imag)
        totals = [np.einsum("svf,svf->sf", part, part).astype(np.float64) for part in parts]
        fastest = self._fastest(np.mean(totals[0] + totals[1], axis=0) / views + 1e-300)

        def squares(sums: np.ndarray, counts: np.ndarray) -> Squares:
            sums = sums.reshape(samples, channels, -1).sum(axis=0).T
            return Squares(np.add.reduceat(sums, starts), samples * np.add.reduceat(counts, starts))

        def split(fastest: np.ndarray, by_parity: bool, seams: bool = False) -> list[Squares]:
            kinds = [(0, 2), (1, 2)] if by_parity else [(0, 1)]
            bases = parallel_map(lambda kind: self._basis(*kind, fastest[-1]), kinds)

            def of_part(odd: int) -> tuple[np.ndarray, ...]:
                basis, harmonics = bases[odd % len(bases)]
                counts = np.searchsorted(harmonics, fastest, side="right")
                # A wrong centre or a drift makes a scan end unlike its start.
                seam = (np.ones(views) if odd and by_parity else arc) if seams else None
                return _split(parts[odd], totals[odd], basis, counts, seam)

            slow, counts, fast = map(np.add, *parallel_map(of_part, range(2)))
            return [squares(slow, counts), squares(fast, 2 * views - counts)]

        slow, rest = split(fastest, mirrored, seams=not overlaps)
        if not overlaps:
            return slow.variance, slow.counts, rest.variance, rest.counts
        fast = split(fastest, False, True)[1]
        slowest = np.minimum(fastest, min(_LINGERING, views // 8))
        lingering = split(slowest, False)[0] - split(slowest, True)[0]
        signal, noise = _without_mistakes(slow, rest, fast, lingering)
        return signal, slow.counts, noise, rest.counts


def measure(data: np.ndarray, speeds: Speeds) -> Bands:
    """The power of finite (slices, views, detector) data."""
    omega, samples = speeds.omega, data[:, None]
    edges = np.unique(np.geomspace(1, len(omega) + 1, _LOG_BANDS + 1).astype(int) - 1)
    edges = np.union1d(edges, np.linspace(0, len(omega), _LINEAR_BANDS + 1).astype(int))
    slow, slow_count, fast, fast_count = speeds.variances(
        speeds.spectra(samples), speeds.stripes.profiles(samples), edges[:-1]
    )
    centres = np.exp(np.add.reduceat(np.log(omega), edges[:-1]) / np.diff(edges))
    ends = np.stack([data[..., :_END_COLUMNS], data[..., -_END_COLUMNS:]])
    air = float(_robust_variance(ends.sum(axis=3, keepdims=True)).min()) / ends.shape[3]
    steps = np.stack([_robust_variance(np.diff(ends, order)) for order in (1, 3)], axis=1)
    end_count = len(data) * (data.shape[1] - 1)
    return Bands(centres, slow[:, 0], slow_count, fast[:, 0], fast_count, air, steps, end_count)
