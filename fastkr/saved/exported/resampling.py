"""The stages that do what `PlanarLayout.to_model` does."""

import numpy as np

from fastkr.geometry.planar import END_COLUMNS, PlanarLayout
from fastkr.geometry.shifts import fourier_shift, shift_taps
from fastkr.saved.exported.records import Records


def _add_pad(records: Records, kept: range, lead: int, gains: np.ndarray, ends: int = 1) -> None:
    """Keep some columns, and give each other one (2, width) `gains` of their ends' means."""
    records.integers("pad", kept.start, len(kept), lead, ends, gains.shape[1])
    records.add("left", gains[0] / ends)
    records.add("right", gains[1] / ends)


def add_mix(records: Records, sources: np.ndarray, shares: np.ndarray) -> None:
    records.add("mix", sources, np.int64)
    records.add("shares", shares)


def _add_quick_shift(records: Records, width: int, columns: float) -> None:
    taps = shift_taps(columns)
    reach = len(taps) // 2
    before = np.arange(width + 2 * reach) < reach
    _add_pad(records, range(width), reach, np.array([before, ~before]))
    records.add("filter", taps)


def _add_fourier_shift(records: Records, width: int, columns: float) -> None:
    """It leaves the bridge's columns after the view's own."""
    blend, response = fourier_shift(width, columns)
    length = width + len(blend)
    _add_pad(records, range(width), 0, np.pad([blend, 1 - blend], ((0, 0), (width, 0))))
    # The transforms double every bin both ways, though 0 and the Nyquist frequency are alone.
    paired = 2 * np.arange(len(response)) % length > 0
    records.add("convolve", response / np.where(paired, 2 * length, 4 * length))


def _add_mesh(records: Records, layout: PlanarLayout, width: int) -> None:
    own, gains = layout.measured, np.zeros((2, len(layout.mesh)))
    kept = range(own.start - layout.lead, own.stop - layout.lead)
    if layout.continued:
        gains[0, : own.start], gains[1, own.stop :] = layout.continuation
    if not len(kept) == width == len(layout.mesh):
        _add_pad(records, kept, own.start, gains, min(END_COLUMNS, len(kept)))


def add_resampling(records: Records, layout: PlanarLayout) -> np.ndarray | None:
    """Add them, and give which of the model's rays the scan has, if it lacks some."""
    width, known = layout.columns, None
    if rebinning := layout.rebinning:
        records.add("rebin", rebinning.table.sources, np.int32)
        records.add("shares", rebinning.table.shares)
        records.add("firsts", rebinning.firsts, np.int64)
        records.add("taps", rebinning.taps)
        if rebinning.known is not None:
            known = layout.on_mesh(rebinning.known, 1)
    if layout.shift and layout.regridding:
        _add_quick_shift(records, width, layout.shift)
    elif layout.shift:
        _add_fourier_shift(records, width, layout.shift)
        width += len(fourier_shift(width, layout.shift)[0])
    _add_mesh(records, layout, width)
    if layout.regridding:
        add_mix(records, layout.regridding.sources, layout.regridding.shares)
    return known
