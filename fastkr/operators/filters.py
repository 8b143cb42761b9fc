"""The filters of filtered backprojection, and each ray's weight in it."""

from collections.abc import Callable

import numpy as np

from fastkr.geometry.arcs import Arcs
from fastkr.geometry.fan import FanBeam
from fastkr.geometry.parallel import ParallelBeam

# Each window, of the frequency in radians per pixel.
_WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda omega: np.sinc(omega / (2 * np.pi)),
    "cosine": lambda omega: np.cos(omega / 2),
    "hamming": lambda omega: 0.54 + 0.46 * np.cos(omega),
    "hann": lambda omega: 0.5 + 0.5 * np.cos(omega),
}
FILTERS = tuple(_WINDOWS)
# A gap this many times the mean of the others is a missing wedge, which no view stands for.
_WEDGE_GAPS = 8


def filter_response(name: str, length: int) -> np.ndarray:
    """From the ramp's samples in space, which unlike samples of |ω| leave no offset."""
    distance = np.minimum(np.arange(length), length - np.arange(length))
    ramp = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.0)
    ramp[0] = 0.25
    return np.fft.rfft(ramp).real * _WINDOWS[name](2 * np.pi * np.fft.rfftfreq(length))


def view_shares(angles: np.ndarray, turn: float, arcs: Arcs | None = None) -> np.ndarray:
    """The angle that each view stands for: half the gap on either side, shared among repeats.

    No view stands for a gap between the `arcs`, or without them for a missing wedge.
    """
    places = np.round((angles - angles[0]) % turn / 1e-7) * 1e-7
    unique, owner, counts = np.unique(
        np.where(places > turn - 1e-6, 0, places), return_inverse=True, return_counts=True
    )
    gaps = np.diff(unique, append=turn)
    if arcs is not None:
        gaps[gaps > arcs.gap_widths.min(initial=np.inf) - 1e-5] = arcs.step
    elif len(gaps) > 2 and gaps.max() > _WEDGE_GAPS * (
        others := (turn - gaps.max()) / (len(gaps) - 1)
    ):
        gaps[gaps.argmax()] = others
    return np.asarray(((gaps + np.roll(gaps, 1)) / (2 * counts))[owner])


def parallel_shares(geometry: ParallelBeam) -> np.ndarray:
    """Each ray's part in its line. Off centre, the short side fades into its opposite."""
    if not geometry.two_sided:
        return view_shares(geometry.angles, np.pi)[:, None]
    left, right = geometry.sides
    short = min(left, right) + 0.5
    band = max(min(short, abs(right - left)), 0.5)
    towards_long_side = (np.arange(geometry.n_detectors) - left) * np.sign(right - left)
    beyond = np.clip((np.abs(towards_long_side) - short) / band + 1, 0, 1)
    fade = (1 + np.sign(towards_long_side) * np.sin(np.pi / 2 * beyond) ** 2) / 2
    return np.outer(view_shares(geometry.angles, 2 * np.pi), fade)


def fan_shares(fan: FanBeam) -> np.ndarray:
    """(views, columns): the angle that each ray stands for, with its line counted once.

    A ray and its opposite divide their line by how far each is from where the data end. Those are
    Parker's weights on a short scan, and Wang's on an offset detector. A fade is no longer than the
    stretch that is missing, so that a scan which lacks little averages most of its rays evenly.
    """
    arcs, skews = fan.arcs, fan.fan_angles(np.arange(fan.n_detectors) - fan.center)
    left, right = fan.fan_angles([fan.center + 0.5, fan.n_detectors - 0.5 - fan.center])
    is_offset = abs(2 * fan.center + 1 - fan.n_detectors) > 1

    def inwards(angles: np.ndarray, skews: np.ndarray) -> np.ndarray:
        along = np.clip(arcs.depth(angles) + arcs.step / 2, 0, (2 * np.pi - arcs.length) or 1)
        across = np.clip(min(left, right) + skews * np.sign(right - left), 0, abs(right - left))
        return np.asarray(along * (across if is_offset else 1))

    own = inwards(fan.angles[:, None], skews)
    opposite = inwards(fan.angles[:, None] + np.pi - 2 * skews, -skews)
    part = np.sin(np.pi / 2 * own / np.maximum(own + opposite, np.finfo(float).tiny)) ** 2
    return np.asarray(view_shares(fan.angles, 2 * np.pi, arcs)[:, None] * part)
