"""Measure signal and noise along the rows as well as along the detector.

A few bands of neighbouring rows are taken apart into vertical frequencies, and each of those is
measured as bands.py measures a sinogram.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import correlate1d, uniform_filter

from fastkr.backends.runtime.threads import parallel_map
from fastkr.geometry.base import RowGeometry
from fastkr.geometry.beam import checked_beam
from fastkr.geometry.line_integrals import Rows
from fastkr.geometry.missing import fill_missing
from fastkr.geometry.parallel import ParallelBeam
from fastkr.tuning.bands import Speeds
from fastkr.tuning.power import Power
from fastkr.tuning.survey import Survey

# These bound the cost. A band must be twice as tall as the widest halo that it can justify.
_BAND_ROWS, _MOST_BANDS, _ROWS_PER_BAND = 24, 5, 128
_USUAL_BANDS = 3  # beyond so many, each needs that many times the rows
_CHEAP_RAYS = 2_500_000  # bands are added up to this many rays, however few the rows
_MOST_RAYS_IN_A_ROW = 750_000
_FREQUENCIES, _GROUPS = 48, 16  # along the detector: those measured, and the groups they make
_LEAST_KNOWN = 0.5  # of the rays of a view or a row, for it to be measured
# A constant with no derivation is empirical: benchmarks/priors/coupling.py judges them.
_NOISE_TERMS = 4  # cosines in the logarithm of the noise's vertical spectrum
_DEVIATIONS = 2.5  # standard errors by which the noise must depart from its model
_MODEL_ERROR = 0.03  # of the planar model of the noise, at one frequency
_BLURRED = 0.8  # noise whose spectrum falls under this share of its start, or of its mean
_UNPOOLED = 3
# Rows outside the bands may change where those in them do not, so this share of the signal is
# taken to be at every vertical frequency.
_LEAST_SIGNAL = 1e-3


class RowBands(NamedTuple):
    """Runs of neighbouring rows, all of one height."""

    views: np.ndarray
    bands: Iterable[Rows]


def row_bands(survey: Survey, geometry: RowGeometry) -> RowBands | None:
    """Spread over the rows that hold the object. None if there is only one row."""
    (views, rows, columns), angles = survey.shape, checked_beam(geometry, "couple_rows").angles
    if rows == 1:
        return None
    step = -(-views * columns // _MOST_RAYS_IN_A_ROW)
    chosen = np.sort(np.argsort(angles % (2 * np.pi), kind="stable")[::step])
    height, full = min(rows, _BAND_ROWS), survey.full_rows
    cheap = min(-(-len(full) // height), _CHEAP_RAYS // (height * len(chosen) * columns))
    usual = min(-(-len(full) // _ROWS_PER_BAND), _USUAL_BANDS)
    tall = -(-len(full) // (_ROWS_PER_BAND * _USUAL_BANDS))
    count = min(max(usual, tall, cheap), _MOST_BANDS)
    middles = full[((np.arange(count) + 0.5) * len(full) / count).astype(int)]
    firsts = np.unique(np.clip(middles - height // 2, 0, rows - height))
    return RowBands(chosen, survey.bands(chosen, [range(i, i + height) for i in firsts]))


@dataclass(frozen=True)
class JointPower:
    """Variance per ray, as in `Power`, at (omega, vertical) radians per pixel."""

    omega: np.ndarray
    vertical: np.ndarray
    signal: np.ndarray
    noise: np.ndarray


def _filled(band: Rows, columns: slice) -> tuple[np.ndarray, np.ndarray]:
    """Finite data, and the share of each view's rays that is known."""
    data = band.usable()[..., columns]
    known = ~np.isnan(data)
    by_row = known.mean(axis=(1, 2))
    good = np.flatnonzero(by_row >= _LEAST_KNOWN * by_row.max())
    # A dead row would look like sharp detail, so its nearest neighbour stands in.
    nearest = good[np.abs(good - np.arange(len(data))[:, None]).argmin(axis=1)]
    return fill_missing(data, known)[nearest], known[good].mean(axis=(0, 2))


def _spectra(band: Rows, speeds: Speeds, columns: slice, scale: float) -> tuple[np.ndarray, ...]:
    """A band's (vertical, views, omega) spectra, the profiles that show its stripes, and how well
    each view is known."""
    rows, views, _ = band.stack.shape
    spectra, known = np.empty((rows, views, len(speeds.omega)), np.complex64), np.ones(views)
    profiles = np.empty((rows, 3, speeds.geometry.n_detectors), np.float32)

    def transform(data: np.ndarray, row: int) -> None:
        with np.errstate(all="ignore"):
            scaled = (data[row] * (1 / scale)).astype(np.float32, copy=False)
            spectra[row], profiles[row] = speeds.spectra(scaled), speeds.stripes.profiles(scaled)

    # Row by row, which stays in the cache. A ray that is not finite shows in every frequency.
    if band.weights is None:
        parallel_map(partial(transform, band.stack[..., columns]), range(rows))
    if band.weights is not None or not np.isfinite(spectra[..., 0]).all():
        data, known = _filled(band, columns)
        parallel_map(partial(transform, data), range(rows))
    cosines = scipy.fft.dct(np.eye(rows, dtype=np.float32), norm="ortho", axis=0)
    mixed = cosines @ spectra.view(np.float32).reshape(rows, -1)
    return (
        mixed.view(np.complex64).reshape(spectra.shape),
        np.tensordot(cosines, profiles, 1),
        known,
    )


def _noise_shape(fast: np.ndarray, counts: np.ndarray, vertical: np.ndarray) -> np.ndarray:
    """The noise at each vertical frequency over its mean, from (omega, vertical) powers."""
    used = (counts > 0) & (fast.mean(axis=1) > 0)
    if not used.any():
        return np.ones(len(vertical))
    shape = np.average(fast[used] / fast[used].mean(axis=1, keepdims=True), 0, counts[used])
    waves = np.cos(np.arange(min(_NOISE_TERMS + 1, len(vertical)))[:, None] * vertical)
    terms = np.linalg.lstsq(waves.T, np.log(shape + 1e-6), rcond=None)[0]
    terms[np.abs(terms) < _DEVIATIONS * 2 / np.sqrt(counts[used].sum() * len(vertical))] = 0
    smooth = np.exp(terms @ waves)
    return np.asarray(smooth / smooth.mean())


def _levelled(
    model: np.ndarray, measured: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, float]:
    """The model at the level of what was measured, and its χ². Variances are relative."""
    logs, weights = np.log(measured / model + 1e-100), 1 / (variances + _MODEL_ERROR**2)
    level = np.quantile(logs, 0.5, weights=weights, method="inverted_cdf")
    return model * np.exp(level), float(weights @ np.minimum((logs - level) ** 2, 1))


def _noise(
    planar: Power,
    omega: np.ndarray,
    vertical: np.ndarray,
    slow: np.ndarray,
    fast: np.ndarray,
    counts: np.ndarray,
) -> np.ndarray:
    """Where the views leave no room to measure it, the planar model carries it on."""
    model = np.exp(np.interp(omega, planar.omega, np.log(planar.noise + 1e-100)))
    shape = _noise_shape(fast, counts, vertical)
    if counts.any():
        measured, variances = fast.mean(axis=1), 2 / (len(vertical) * np.maximum(counts, 1e-9))
        model, misfit = _levelled(model, measured, variances)
        # The planar model can take signal for blurred noise. Blur is mostly the same both ways, so
        # the rows' is believed of the columns if what can be measured of those agrees.
        alike, own_misfit = _levelled(np.interp(omega, vertical, shape), measured, variances)
        if shape.min() < _BLURRED and own_misfit < misfit + _DEVIATIONS**2:
            model = alike
        model = model + (measured - model) / (1 + variances / _MODEL_ERROR**2) + 1e-100
    # A scintillator blurs a part of the noise both ways, and the camera adds a white part.
    noise = model[:, None] * shape
    if shape.min() < _BLURRED and model.min() < _BLURRED * model[0]:
        white = min(model.min() / model[0], shape.min()) * np.linspace(0, 1, 11)[:, None, None]
        floor = white * model[0]
        tried = floor + (model[:, None] - floor) * (shape - white) / (1 - white)
        # The white part is the one that leaves the least noise unaccounted for by the data.
        noise = tried[np.sum(np.maximum(1 - slow / (tried + 1e-100), 0) ** 2, (1, 2)).argmin()]
    # Flaws that all rows share are noise at the lowest vertical frequencies alone.
    chance = 1 + _DEVIATIONS * np.sqrt(2 / np.maximum(counts, 1))
    return np.asarray(np.maximum(noise, fast / chance[:, None]) + 1e-100)


def _pooled(values: np.ndarray) -> np.ndarray:
    """With neighbouring vertical frequencies averaged, but for the lowest, which differ most."""
    pooled = correlate1d(values, [0.25, 0.5, 0.25], axis=1, mode="nearest")
    pooled[:, :_UNPOOLED] = values[:, :_UNPOOLED]
    return np.asarray(pooled)


def measure_rows(
    rows: RowBands, beam: ParallelBeam, like: Speeds, planar: Power, scale: float
) -> JointPower | None:
    """`planar` was measured by `like`, on data over `scale`. None if the bands hold no rays."""

    def speeds_of(views: np.ndarray) -> Speeds:
        return like.of_part(beam.part(views, beam.shadow), _FREQUENCIES)

    speeds = speeds_of(rows.views)
    spectra, profiles, known = zip(
        *(_spectra(b, speeds, beam.shadow, scale) for b in rows.bands), strict=True
    )
    by_view, stacked = np.mean(known, axis=0), np.stack(spectra)
    if not (by_view.any() and stacked.any()):
        return None
    if not (seen := by_view >= _LEAST_KNOWN * by_view.max()).all():
        speeds, stacked = speeds_of(rows.views[seen]), stacked[:, :, seen]
    height = stacked.shape[1]
    starts = np.unique(np.linspace(0, len(speeds.omega), _GROUPS + 1)[:-1].astype(int))
    slow, slow_count, fast, fast_count = speeds.variances(stacked, np.stack(profiles), starts)
    omega = np.add.reduceat(speeds.omega, starts) / np.diff(starts, append=len(speeds.omega))
    vertical = np.pi * np.arange(height) / height
    noise = _noise(planar, omega, vertical, slow, fast, fast_count)
    excess = _pooled(slow / noise) - 1
    # What chance and the noise's model could give is no signal, or the filter would ripple with it.
    # The mean of the neighbours decides, which halves the part of chance.
    nearby = uniform_filter(excess, 3, mode="nearest")
    belief = np.clip(nearby / np.sqrt(0.25 / slow_count + _MODEL_ERROR**2)[:, None] - 1, 0, 1)
    # All the signal is in the slow part.
    signal = belief * np.maximum(excess, 0) * noise / (1 + fast_count / slow_count)[:, None]
    signal += _LEAST_SIGNAL * signal.mean(axis=1, keepdims=True)
    return JointPower(omega, vertical, signal, noise * np.minimum(1 + excess, 1))
