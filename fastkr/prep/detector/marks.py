"""Rays at the top of the detector's range: marked gaps, and saturation."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import flag, real_array, warn
from fastkr.options import Option, Values
from fastkr.prep.detector.probes import probed_slabs, sampled_slabs
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.stacks import float_stack, robust_deviation
from fastkr.prep.pipeline.step import Step

_DEPTHS = (8, 10, 12, 14, 15, 16, 20, 24, 31, 32, 63, 64)  # bits
_NEAR = 0.97  # of the ceiling: light that saturates also comes this near, and a mark's does not
_MOST_SATURATED = 0.02  # of the rays: more say too much of the object to be left out
_LEAST_SATURATED = 1e-4
_AIR_COLUMNS = 4  # an end of the detector that is at the ceiling for this many is air


def mask_gaps(data: ArrayLike) -> np.ndarray:
    """Make missing the rays that hold the top of the detector's range, such as 65535 or 2³² − 1.

    Photon counters mark the gaps between their modules so. A few saturated rays go as well. Where
    the air or over 2 % of the rays saturate, they stay, with a warning.

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
        Counts as they were stored.

    Returns
    -------
    ndarray
        float32, in the shape of `data`, with NaN for those rays.
    """
    stack, shape = float_stack(data)
    slab = Slab.whole(real_array(data, "data").reshape(stack.shape))
    step = Marks.of([slab], [], counts=True)
    if step is None:
        return stack.reshape(shape)
    masked = step.apply(slab).data
    if len(blank := np.flatnonzero(np.isnan(masked).all(axis=(0, 2)))):
        warn(f"{len(blank)} rows from row {blank[0]} lie in a gap: their slices are blank")
    return masked.reshape(shape)


def _ceiling(arrays: Iterable[np.ndarray]) -> float | None:
    """The largest value, if it is the top of a range of bits. Some detectors also use one less."""
    top = max(float(np.fmax.reduce(array, axis=None, initial=0)) for array in arrays)
    if top in (float(np.finfo(np.float32).max), float(np.finfo(np.float64).max)):
        return float(np.finfo(np.float32).max)
    for bits in _DEPTHS:
        if top in (2**bits - 1, float(np.float32(2**bits - 1))) or (
            bits > 8 and top == 2**bits - 2
        ):
            return min(top, 2**bits - 1)
    return None


def _least_mark(ceiling: float) -> float:
    """Beyond 16 bits no count comes near the top, and marks for bad pixels lie just under it."""
    return ceiling if ceiling < 2**16 else 0.999 * ceiling


def _at(array: np.ndarray, ceiling: float) -> np.ndarray:
    return array >= _least_mark(ceiling)


@dataclass(frozen=True)
class Marks(Step):
    name = "gaps"
    options = (
        Option(
            "mask_gaps",
            "leave out rays at the top of the detector's range: marked gaps, and saturation",
            flag,
            True,
            None,
        ),
    )

    ceiling: float
    share: float  # of the rays looked at
    fixed: bool  # whether they are the same pixels in every view

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        if not values["mask_gaps"]:
            return None
        counts = source.scan.flat is not None or values["values"] == "counts"
        return cls.of(sampled_slabs(source), list(probed_slabs(source)), counts)

    @classmethod
    def of(cls, sample: list[Slab], probes: list[Slab], counts: bool) -> Self | None:
        slabs = sample + probes
        flats = [slab.flat for slab in slabs if slab.flat is not None]
        if (ceiling := _ceiling([slab.data for slab in slabs] + flats)) is None:
            return None
        marked = [_at(slab.data, ceiling) for slab in slabs]
        fixed = [
            np.asarray(at.all(axis=0) | _in_flat(slab, ceiling))
            for at, slab in zip(marked, slabs, strict=True)
        ]
        rays = sum(at.size for at in marked)
        share = sum(int(at.sum()) for at in marked) / rays
        near = sum(int(np.sum(slab.data > _NEAR * ceiling)) for slab in slabs) / rays - share
        pixels = np.concatenate(fixed)
        lines = pixels[~pixels.all(axis=1)]  # but for gaps along rows
        ends = (lines[:, :_AIR_COLUMNS], lines[:, -_AIR_COLUMNS:])
        air = ceiling < 2**16 and any(end.all(axis=1).sum() > len(end) / 4 for end in ends)
        if pixels.any() and len(lines) and not air and near < 0.1 * pixels.mean():
            return cls(ceiling, max(share, float(pixels.mean())), True)
        # Spots of up to three rays are zingers, which cost less to mend than to leave out.
        paired = sum(int(np.sum(at[..., 3:] & at[..., :-3])) for at in marked) / rays
        if share < _LEAST_SATURATED or paired < share / 10:
            return None
        if counts and share <= _MOST_SATURATED and not air:
            return cls(ceiling, share, False)
        if _is_noisy(sample[len(sample) // 2].data):
            warn(
                f"{share:.1%} of the rays are saturated at {ceiling:.0f}, and are used as they "
                "are: values in the volume may be too low"
            )
        return None

    @property
    def mark(self) -> float:
        """The least value that is left out."""
        return _least_mark(self.ceiling)

    def apply(self, slab: Slab) -> Slab:
        with np.errstate(over="ignore"):
            data = slab.data.astype(np.float32)
        data[_at(slab.data, self.ceiling)] = np.nan
        flat = slab.flat
        if flat is not None:
            flat = np.where(_at(flat, self.ceiling), np.float32(np.nan), flat)
        return replace(slab, data=data, flat=flat)

    def describe(self) -> str:
        kind = "gaps: pixels marked" if self.fixed else "saturation: rays at"
        return (
            f"{kind} {self.ceiling:.10g}, about {self.share:.2%}, are missing (see --no-mask-gaps)"
        )

    def record(self) -> dict[str, Any]:
        return asdict(self)


def _in_flat(slab: Slab, ceiling: float) -> np.ndarray | bool:
    if slab.flat is None:
        return False
    return np.asarray(_at(slab.flat, ceiling).reshape(-1, *slab.data.shape[1:]).all(axis=0))


def _is_noisy(data: np.ndarray) -> bool:
    """A simulation without noise may put its air at the ceiling, and loses nothing by it."""
    counts = np.where(data < data.max(), data, np.nan)
    noise = robust_deviation(np.diff(counts, 6, axis=0)) / np.sqrt(924)
    return noise > max(0.5, float(data.max()) / 1000)  # more than rounding and sharp edges give
