"""Move views by a fraction of a column."""

import numpy as np
import scipy.fft

from fastkr.backends.runtime.calls import Loops

# A windowed sinc of these proportions errs by under 1 % up to 0.8 of the Nyquist frequency.
_REACH, _KAISER_SHAPE = 7, 4.0


def fourier_shift(width: int, columns: float) -> tuple[np.ndarray, np.ndarray]:
    """The first column's share in each that is appended, and the response of the longer view."""
    length = scipy.fft.next_fast_len(width + 32, real=True)
    # A smooth bridge from the last column round to the first keeps the ends from ringing.
    blend = (1 - np.cos(np.linspace(0, np.pi, length - width + 2)[1:-1])) / 2
    return blend, np.exp(-2j * np.pi * columns * np.fft.rfftfreq(length))


def shift_taps(columns: float) -> np.ndarray:
    offsets = np.arange(-_REACH, _REACH + 1) + columns
    taps = np.sinc(offsets) * np.i0(_KAISER_SHAPE * np.sqrt(1 - (offsets / (_REACH + 1)) ** 2))
    return np.asarray(taps / taps.sum())


def shifted(data: np.ndarray, columns: float) -> np.ndarray:
    """To the right. A Fourier shift keeps white noise white."""
    width = data.shape[-1]
    blend, response = fourier_shift(width, columns)
    blend, length = blend.astype(data.dtype), width + len(blend)
    bridge = data[..., -1:] * (1 - blend) + data[..., :1] * blend
    spectrum = scipy.fft.rfft(np.concatenate([data, bridge], axis=-1), workers=1)
    spectrum *= response.astype(spectrum.dtype)
    return scipy.fft.irfft(spectrum, length, workers=1)[..., :width]


def quickly_shifted(
    loops: Loops, data: np.ndarray, columns: float, lead: int = 0, trail: int = 0
) -> np.ndarray:
    """The same for (slices, views, width) data by a short filter: several times quicker.

    The views come out between `lead` and `trail` zeros.
    """
    slices, views, width = data.shape
    mesh = lead + width + trail
    taps = shift_taps(columns).astype(loops.dtype)
    result, padded = loops.empty(slices, views, mesh), loops.empty(views, width + 2 * _REACH)
    for source, target in zip(data, result, strict=True):
        padded[:, _REACH:-_REACH] = source
        padded[:, :_REACH], padded[:, -_REACH:] = source[:, :1], source[:, -1:]
        loops.run("filter_views", padded, *padded.shape, taps, len(taps), target, lead, width, mesh)
        target[:, :lead] = target[:, lead + width :] = 0
    return result
