"""Rays that the object stops. They bound the line integral from below, so they are not missing."""

from dataclasses import asdict, dataclass, replace
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from fastkr._checks import flag
from fastkr.options import Option, Values
from fastkr.prep.detector.correction import reference_frame, unlit_pixels, unlit_views
from fastkr.prep.detector.logarithm import Logarithm
from fastkr.prep.detector.probes import probed_slabs, sampled_slabs
from fastkr.prep.detector.values import LINEAR
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.stacks import float_stack
from fastkr.prep.pipeline.step import Step

# benchmarks/prep/raw_scans.py judges these constants together.
_DIM_FLOORS = 20  # a ray with this many times the least light that can be told from none is dim
_DIM_SHARE = 0.02  # of the open beam; so is a ray with less
_LEAST_OPAQUE_RUN = 3  # columns
_SHADOWED_SHARE = 0.6  # of the runs behind a sharp edge, 3/4 have a half-covered pixel beside them
_LEAST_RAYS = 8
_SMOOTHED_FLOORS = 12  # the logarithm of less is mostly noise
_SMOOTHED_VIEWS = 5  # noise from view to view makes streaks, and a shadow's edge must stay sharp


def bound_starved(
    data: ArrayLike, *, flat: ArrayLike | None = None, dark: ArrayLike | None = None
) -> np.ndarray:
    """Give rays that the object stops the least light that the detector could tell from none.

    `to_attenuation` would take them as missing, which hollows out whatever stopped them. The
    dimmest rays are also averaged with the dim ones of the next views. Dead pixels and blank
    borders, which lie beside bright rays, stay as they are.

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
        Counts.
    flat, dark : array_like, optional
        As for `to_attenuation`.

    Returns
    -------
    ndarray
        Counts as float32, in the shape of `data`.
    """
    stack, shape = float_stack(data)
    slab = replace(
        Slab.whole(stack),
        flat=None if flat is None else reference_frame(flat, "flat", shape[1:]),
        dark=None if dark is None else reference_frame(dark, "dark", shape[1:]),
    )
    step = Starved.of([slab], flat is not None, dark is not None)
    return (stack if step is None else step.apply(slab).data).reshape(shape)


class _Runs(NamedTuple):
    """Of rays with no light, along the detector and clear of its ends."""

    starts: np.ndarray  # in the flattened data
    lengths: np.ndarray
    beside: np.ndarray  # the light next to the run, on its dimmer side
    shadowed: np.ndarray  # whether that is under half of the light a little further out
    open_beam: np.ndarray


def _light(slab: Slab, use_flat: bool, use_dark: bool) -> tuple[np.ndarray, np.ndarray]:
    """Over the dark, with NaN where the flat has none; and the open beam, to broadcast with it."""
    dark = slab.dark if use_dark and slab.dark is not None else np.float32(0)
    light = np.subtract(slab.data, dark, dtype=np.float32, order="C")
    if not use_flat or slab.flat is None:
        return light, np.fmax.reduce(light, axis=2, keepdims=True)
    beam = slab.flat - dark
    np.copyto(light, np.nan, where=unlit_pixels(beam))
    return light, beam


def _dark_runs(light: np.ndarray, beam: np.ndarray) -> _Runs:
    columns = light.shape[2]
    lines = light.reshape(-1, columns)
    line, edge = np.nonzero(np.diff(lines <= 0, axis=1, prepend=False, append=False))
    line, first, stop = line[::2], edge[::2], edge[1::2]
    inner = (first > 0) & (stop < columns)
    line, first, stop = line[inner], first[inner], stop[inner]
    left, right = lines[line, first - 1], lines[line, stop]
    further = lines[line, np.maximum(first - 3, 0)], lines[line, np.minimum(stop + 2, columns - 1)]
    shadowed = (left < further[0] / 2) | (right < further[1] / 2)
    starts = line * columns + first
    open_beam = np.broadcast_to(beam, light.shape)[np.unravel_index(starts, light.shape)]
    return _Runs(starts, stop - first, np.fmin(left, right), shadowed, open_beam)


def _floor(light: np.ndarray) -> float:
    """Half a photon, or the camera's own noise, which is all that can take a ray under the dark."""
    under = light[light < 0]
    noise = float(np.sqrt(np.mean(under**2))) if len(np.unique(under)) > 2 else 0.0
    return max(noise / 2, float(light[light > 0].min(initial=np.inf)) / 2 if not noise else 0)


@dataclass(frozen=True)
class Starved(Step):
    name = "starved rays"
    options = (
        Option(
            "bound_starved",
            "take rays that the object stops as barely lit, and not as missing",
            flag,
            True,
            None,
        ),
    )

    floor: float  # the light that such a ray is given, over the dark
    sharp: bool  # whether the object goes from clear to opaque within a pixel
    flat: bool
    dark: bool
    share: float  # of the rays looked at

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        if not values["bound_starved"] or values["values"] in LINEAR:
            return None
        slabs = [
            slab
            for slab in chain(sampled_slabs(source), probed_slabs(source))
            if np.any(np.fmin.reduce(slab.data, 0) <= (0 if slab.dark is None else slab.dark))
        ]
        if not slabs:
            return None
        coming = Logarithm.with_doubt(source, values)[0]
        return None if coming.values in LINEAR else cls.of(slabs, coming.flat, coming.dark)

    @classmethod
    def of(cls, slabs: list[Slab], flat: bool, dark: bool) -> Self | None:
        lights = [_light(slab, flat, dark) for slab in slabs]
        for light, _ in lights:  # behind a shutter, the camera's noise is no object's shadow
            light[unlit_views(np.nansum(light, axis=2))] = np.nan
        runs = _Runs(
            *map(np.concatenate, zip(*(_dark_runs(*pair) for pair in lights), strict=True))
        )
        wide = runs.lengths >= _LEAST_OPAQUE_RUN
        sharp = bool(wide.any() and runs.shadowed[wide].mean() > _SHADOWED_SHARE)
        floor = _floor(np.concatenate([light.ravel() for light, _ in lights]))
        # With no dim ray to go by, the least light seen says nothing of the least that could be.
        floor = (
            min(floor, _DIM_SHARE * float(np.nanmedian(runs.open_beam)))
            if len(runs.open_beam)
            else floor
        )
        step = cls(floor, sharp, flat, dark, 0.0)
        count = int(runs.lengths[step._are_starved(runs)].sum())
        if count < _LEAST_RAYS:
            return None
        return replace(step, share=count / sum(light.size for light, _ in lights))

    def _are_starved(self, runs: _Runs) -> np.ndarray:
        dim = np.maximum(_DIM_FLOORS * self.floor, _DIM_SHARE * runs.open_beam)
        return (runs.beside <= dim) | (self.sharp & (runs.lengths >= _LEAST_OPAQUE_RUN))

    def apply(self, slab: Slab) -> Slab:
        light, beam = _light(slab, self.flat, self.dark)
        runs = _dark_runs(light, beam)
        starts, lengths = (each[self._are_starved(runs)] for each in (runs.starts, runs.lengths))
        if not len(starts):
            return slab
        rays = np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
        ceiling = np.minimum(_SMOOTHED_FLOORS * self.floor, _DIM_SHARE * beam)
        dim = (light > 0) & (light < ceiling)
        dim.flat[rays] = True
        pixels = dim.any(axis=0)
        own = dim[:, pixels]
        sums, counts = (
            ndimage.uniform_filter1d(each, _SMOOTHED_VIEWS, axis=0)[own]
            for each in (np.where(own, light[:, pixels], 0), own.astype(np.float32))
        )
        smooth = np.where(
            np.broadcast_to(ceiling, dim.shape)[dim] > 2 * self.floor, sums / counts, light[dim]
        )
        data = slab.data.astype(np.float32)
        data[dim] += np.maximum(smooth, self.floor) - light[dim]
        return replace(slab, data=data)

    def describe(self) -> str:
        return (
            f"starved rays: about {self.share:.2%} in the rows that have any saw no light, and are "
            f"given {self.floor:.3g} over the dark (see --no-bound-starved)"
        )

    def record(self) -> dict[str, Any]:
        return asdict(self)
