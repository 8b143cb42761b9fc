"""From one raw frame to line integrals, with dead pixels and zingers mended."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from fastkr._checks import real_array
from fastkr.prep.detector.correction import unlit_pixels

_ODD_GAIN = 2  # a pixel of the flat that is this many times off its neighbours' is broken
_SHUT = 0.002  # of the flat's light: less in a whole frame is a closed shutter
_SAMPLE_SIDE = 32  # pixels that tell a frame's light or its noise, each way
_ZINGER_SIGMAS = 5
_LEAST_ZINGER = 0.02  # of the light, for frames with next to no noise
_REACH = 2  # pixels: the widest zinger, and how far detail may move from a view to the next
_SECOND_DIFFERENCE_MEDIAN = 0.6745 * 6**0.5  # of its size, for white noise of deviation 1


def _sample(shape: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(None, None, -(-side // _SAMPLE_SIDE)) for side in shape)


def _one_frame(frames: ArrayLike, name: str) -> np.ndarray:
    array = real_array(frames, name)
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(
            f"{name} must be (rows, columns) or (frames, rows, columns), not shape {array.shape}"
        )
    ordered = np.sort(array.reshape(-1, *array.shape[-2:]), axis=0)
    spare = (len(ordered) + 5) // 8  # the extremes hold the zingers, and any shut frame
    return np.asarray(ordered[spare : len(ordered) - spare].mean(axis=0, dtype=float), np.float32)


class References(NamedTuple):
    dark: np.ndarray
    unobstructed: np.ndarray  # the flat over the dark, and NaN for a broken pixel

    @classmethod
    def of(cls, flat: ArrayLike, dark: ArrayLike | None) -> Self:
        bright = _one_frame(flat, "flat")
        offset = np.zeros_like(bright) if dark is None else _one_frame(dark, "dark")
        if offset.shape != bright.shape:
            raise ValueError(f"dark has frames of {offset.shape}, but flat of {bright.shape}")
        with np.errstate(invalid="ignore"):
            beam = np.nan_to_num(bright - offset, posinf=0, neginf=0)
        usual = ndimage.median_filter(beam, 3, mode="mirror")
        broken = unlit_pixels(beam) | (beam > _ODD_GAIN * usual) | (_ODD_GAIN * beam < usual)
        if broken.all():
            raise ValueError("the flat is nowhere above the dark: are they swapped?")
        return cls(offset, np.where(broken, np.float32(np.nan), beam))

    def is_lit(self, frame: np.ndarray) -> bool:
        some = _sample(frame.shape)
        light, beam = frame[some] - self.dark[some], self.unobstructed[some]
        known = np.isfinite(light) & np.isfinite(beam)
        return bool(light[known].sum() > _SHUT * beam[known].sum())

    def write(self, frame: np.ndarray, out: np.ndarray) -> None:
        """Finite line integrals."""
        with np.errstate(all="ignore"):
            np.subtract(frame, self.dark, out=out, dtype=np.float32, casting="unsafe")
            np.log(np.divide(self.unobstructed, out, out=out), out=out)
        if len(lost := np.flatnonzero(~np.isfinite(out))):
            _bridge(out, lost)


def _bridge(rays: np.ndarray, lost: np.ndarray) -> None:
    """Interpolate these flat indices along their rows, and whole rows from the nearest others."""
    line, width = rays.reshape(-1), rays.shape[1]
    begins = np.append(True, np.diff(lost) > 1) | (lost % width == 0)
    first, last = lost[begins], lost[np.roll(begins, -1)]
    has_left, has_right = first % width > 0, last % width < width - 1
    left, right = line[first - 1], line[(last + 1) % line.size]
    left, right = np.where(has_left, left, right), np.where(has_right, right, left)
    whole, run = ~(has_left | has_right), np.cumsum(begins) - 1
    left[whole] = right[whole] = 0
    line[lost] = left[run] + (right - left)[run] * (lost - first[run] + 1) / (last - first + 2)[run]
    if whole.any() and len(known := np.setdiff1d(np.arange(len(rays)), first[whole] // width)):
        for row in first[whole] // width:
            rays[row] = rays[known[np.abs(known - row).argmin()]]


def zingers_in(rays: np.ndarray, neighbour: np.ndarray) -> np.ndarray:
    """The flat indices of small spots that are far brighter than the rays around them, and than
    those of a neighbouring view, where the object's own detail would show too."""
    width, r = rays.shape[1], _REACH
    if width <= 2 * r:
        return np.empty(0, int)
    lines = rays[_sample(rays.shape)[0]]
    # The noise of a line integral grows as the square root of the light falls.
    bends = np.abs(np.diff(lines, 2)[:, ::4]) * np.exp(-lines[:, 1:-1:4] / 2)
    in_air = _ZINGER_SIGMAS * float(np.median(bends)) / _SECOND_DIFFERENCE_MEDIAN
    around = np.empty_like(rays)
    np.minimum(rays[:, : -2 * r], rays[:, 2 * r :], out=around[:, r:-r])
    around[:, :r], around[:, -r:] = rays[:, r : 2 * r], rays[:, -2 * r : -r]
    around -= rays
    spots = np.flatnonzero(around > max(in_air, _LEAST_ZINGER))
    rows, columns = np.divmod(spots, width)
    near = np.clip(columns + np.arange(-r, r + 1)[:, None], 0, width - 1)
    level = np.minimum(rays.flat[spots] + around.flat[spots], neighbour[rows, near].min(axis=0))
    return np.asarray(
        spots[level - rays.flat[spots] > np.maximum(in_air * np.exp(level / 2), _LEAST_ZINGER)]
    )


def mend(rays: np.ndarray, spots: np.ndarray) -> None:
    if len(spots):
        _bridge(rays, spots)
