"""Flats, darks, bad pixels and the logarithm."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from fastkr._checks import finite_array, one_of, real_array, warn
from fastkr.backends.rays import attenuate
from fastkr.backends.runtime.threads import parallel_slices
from fastkr.io.references import mean_frame
from fastkr.prep.detector.values import LINEAR, VALUES
from fastkr.prep.limits import RAYS_AT_ONCE
from fastkr.prep.pipeline.stacks import as_stack, mean_of_known, median_of_known

# A view or a flat's pixel with under this share of the usual light is behind a shutter or a slit.
_LEAST_LIGHT = 0.005


def to_attenuation(
    data: ArrayLike,
    values: str = "counts",
    *,
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    flat_places: ArrayLike | None = None,
) -> np.ndarray:
    """Turn counts or transmission into line integrals, −log((data − dark) / (flat − dark)).

    A ray is missing if its count is not above the dark, or its flat is next to dark. So is every
    ray of a view with next to no light, and of a pixel that is stuck, or that often reads nothing
    while its neighbours see light.

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
    values : {"counts", "transmission", "attenuation", "emission"}, optional
        What `data` holds; see `infer_values`. Emission only loses its dark.
    flat, dark : array_like, optional
        For counts: one frame, in the shape of ``data[0]``, or several to average. With no
        flat, each row is normalised by the air at the detector's edges.
    flat_places : array_like, optional
        For each flat, how many views were taken before it. The flats are then interpolated in time.

    Returns
    -------
    ndarray
        float32, in the shape of `data`, with NaN for missing rays.
    """
    check_references(one_of(values, "values", VALUES), flat is not None, dark is not None)
    stack, shape = as_stack(data)
    is_alike = flat is not None and flat_places is None and np.shape(flat) == shape
    if is_alike and len(shape) == 2 and shape[0] > 1:
        warn(
            f"data and flat both have shape {shape}, which is ambiguous: they are taken as a "
            "sinogram and flats to average. For one projection give data[None]; for a sinogram "
            "give flat.mean(axis=0)"
        )
    offset = None if dark is None else reference_frame(dark, "dark", shape[1:])
    if flat_places is None:
        light = None if flat is None else reference_frame(flat, "flat", shape[1:])
    else:
        light = _interpolated(flat, flat_places, shape)
    out = np.empty(stack.shape, np.float32)

    def convert(rows: slice) -> None:
        own = [None if frame is None else frame[..., rows, :] for frame in (light, offset)]
        line_integrals(stack[:, rows], out[:, rows], values, own[0], own[1])

    parallel_slices(convert, stack.shape[1], most=RAYS_AT_ONCE // stack[:, 0].size)
    return out.reshape(shape)


def check_references(values: str, flat: bool, dark: bool) -> None:
    if values != "counts" and (flat or (dark and values != "emission")):
        raise ValueError(f"flats and darks apply to counts, not to {values}")


def line_integrals(
    data: np.ndarray,
    out: np.ndarray,
    values: str,
    flat: np.ndarray | None = None,
    dark: np.ndarray | None = None,
    ceiling: float = np.inf,
    levels: np.ndarray | None = None,
    follows: bool = True,
) -> None:
    """`to_attenuation` of a stack in any type. `flat` is one frame, or one for each view.

    Rays from the `ceiling` up are missing, and each view's level is subtracted. With no flat, the
    air is taken view by view if it `follows` and the ends look clear.
    """
    shifts = np.zeros(len(data), np.float32) if levels is None else levels.astype(np.float32)
    if values in LINEAR:
        with np.errstate(over="ignore"):
            np.subtract(data, shifts[:, None, None], out=out, dtype=np.float32, casting="unsafe")
        if dark is not None:
            out -= dark
        if data.dtype.kind == "f":
            np.copyto(out, np.nan, where=np.isinf(out))
        if ceiling < np.inf:
            np.copyto(out, np.nan, where=data >= ceiling)
        return
    beam: np.ndarray | float | None = None if values == "counts" else 1.0
    if flat is not None:
        beam = flat if dark is None else flat - dark
        if ceiling < np.inf:
            beam = np.where(flat < ceiling, beam, np.float32(np.nan))
        beam = np.where(unlit_pixels(beam), np.float32(np.nan), beam)
    seen = attenuate(data, ceiling, 0 if dark is None else dark, beam, shifts, out)
    out[unlit_views(seen.light)] = np.nan
    bad = _stuck_pixels(seen.still, len(data)) | _flickering_pixels(seen.dead, len(data))
    out[:, bad] = np.nan
    if beam is None:
        air = np.broadcast_to(_air(out, follows)[..., None], out.shape)
        attenuate(out, np.inf, 0, air, shifts, out)


def reference_frame(frames: ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The mean of a caller's flats or darks, as (rows, detector)."""
    array = real_array(frames, name)
    if array.shape not in (shape, (*array.shape[:1], *shape)) or array.size == 0:
        raise ValueError(f"{name} must have shape {shape}, or be several such, not {array.shape}")
    mean = mean_frame([array.reshape(-1, *shape)]).reshape(-1, shape[-1])
    return np.where(np.isfinite(mean), mean, np.nan)


def _interpolated(flats: ArrayLike | None, places: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    when = finite_array(places, "flat_places")
    frames = np.empty(0) if flats is None else real_array(flats, "flat")
    if when.ndim != 1 or not len(when) or frames.shape != (len(when), *shape[1:]):
        raise ValueError(
            f"flat_places must have one number for each flat of shape {shape[1:]}, "
            f"but has shape {when.shape} for flats of {frames.shape}"
        )
    times = np.unique(when)
    means = np.stack([reference_frame(frames[when == time], "flat", shape[1:]) for time in times])
    return flats_in_time(means, times, np.arange(shape[0]))


def flats_in_time(flats: np.ndarray, places: np.ndarray, views: np.ndarray) -> np.ndarray:
    """A flat for each view, from those that were taken after `places` views, which ascend."""
    position = np.interp(views + 0.5, places, np.arange(len(places)))
    before = position.astype(int)
    result = np.diff(flats, axis=0, append=flats[-1:])[before]
    result *= (position - before).astype(np.float32)[:, None, None]
    result += flats[before]
    return result


def unlit_pixels(beam: np.ndarray) -> np.ndarray:
    """(rows, detector), of a flat over the dark, or of one for each view."""
    least = beam if beam.ndim == 2 else beam.min(axis=0)
    return _unlit(np.nan_to_num(least, posinf=0), -1, 0.9)


def unlit_views(light: np.ndarray) -> np.ndarray:
    """(views, rows), of the light that each holds in all."""
    return _unlit(light, 0, 0.5)


def _unlit(light: np.ndarray, axis: int, usual: float) -> np.ndarray:
    """Where there is next to no light, beside the quantile `usual` along an axis."""
    rank = round(usual * (light.shape[axis] - 1) + 0.01)
    level = np.take(np.partition(light, rank, axis), [rank], axis)
    return np.asarray(light <= _LEAST_LIGHT * np.maximum(level, 0))


def _stuck_pixels(still: np.ndarray, views: int) -> np.ndarray:
    """Those that never change, between neighbours that both do."""
    stuck = np.zeros_like(still)
    if views >= 8:
        stuck[:, 1:-1] = still[:, 1:-1] & ~still[:, :-2] & ~still[:, 2:]
    return stuck


def _flickering_pixels(count: np.ndarray, views: int) -> np.ndarray:
    """Those that read nothing far more often than their neighbours: what else they read is wrong.

    Behind an opaque object the neighbours read nothing too.
    """
    often = max(3, 0.05 * views)
    if count.max() <= often:
        return np.zeros(count.shape, bool)
    return np.asarray(count > 5 * ndimage.median_filter(count, (1, 7), mode="mirror") + often)


def _air(counts: np.ndarray, follows: bool) -> np.ndarray:
    """The open beam, (views, rows). It follows the source if most views have clear edges."""
    width = int(np.clip(counts.shape[2] // 32, 1, 16))
    ends = np.concatenate([counts[..., : 2 * width], counts[..., -2 * width :]], axis=2)
    ends = ends.reshape(*counts.shape[:2], -1, width)
    strips = median_of_known(ends, 3)
    steps = np.abs(np.diff(ends.reshape(*counts.shape[:2], -1)))
    noise = median_of_known(median_of_known(steps, 2), 0)
    level = mean_of_known(strips, 2)
    spread = np.fmax.reduce(strips, 2) - np.fmin.reduce(strips, 2)
    clear = spread <= 6 * noise / np.sqrt(width) + 0.002 * level
    # Elsewhere the object or a slit covers an edge, and the brightest steady columns are air.
    runs = counts[..., : counts.shape[2] // width * width].reshape(*counts.shape[:2], -1, width)
    steady = np.fmax.reduce(median_of_known(mean_of_known(runs, 3), 0), 1)
    clear &= follows & (median_of_known(np.where(clear, level, np.nan), 0) > 0.8 * steady)
    air, views = np.where(clear, level, steady), np.arange(len(counts))
    # A flat stretch of a truncated object passes for air in a few views, and must leave no jumps.
    seen = np.sum(~np.isnan(level), axis=0)
    for row in np.flatnonzero(~clear.all(axis=0)):
        own = clear[:, row]
        followed = own.sum() > seen[row] / 2
        air[:, row] = np.interp(views, views[own], level[own, row]) if followed else steady[row]
    return air
