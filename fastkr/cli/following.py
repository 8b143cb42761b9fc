"""The frames of a scan that is still being written, handed to `Live` as they come."""

import argparse
import logging
from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from fastkr.cli.arguments import LIVE_MODEL
from fastkr.geometry.table import geometry_of
from fastkr.io.scan import Scan
from fastkr.live.session import Live
from fastkr.recipe.options import checked_model

_LEAST_VIEWS_FOR_STEP, _ENOUGH_VIEWS = 8, 256
_MOST_UNEVEN = 0.5  # of a step: an angle that is further from its place belongs to another view
_MOST_VIEWS = 100_000
_log = logging.getLogger("fastkr")


class NotYetError(ValueError):
    """The scan lacks something that its writer may still add."""


def given_angles(options: argparse.Namespace) -> Callable[[int], np.ndarray] | None:
    """Those of so many first frames. Past the range, the stage goes on at the same step."""
    if not options.angle_range:
        return None
    first, last = np.radians(options.angle_range)
    step = (last - first) / (options.views - options.endpoint)
    return lambda count: first + step * np.arange(count)


def even_turn(angles: np.ndarray) -> np.ndarray:
    """The full turn that these first views begin. Frames may have been lost among them."""
    steps = np.angle(np.exp(1j * np.diff(angles)))
    counts = np.rint(steps / (np.median(steps) or np.inf))
    if len(angles) < _LEAST_VIEWS_FOR_STEP or not counts.any():
        raise NotYetError(f"it has {len(angles)} views, which do not show the stage's step")
    places, turned = np.cumsum([0, *counts]), np.cumsum([angles[0], *steps])
    step, first = np.polyfit(places, turned, 1)
    views = round(2 * np.pi / abs(step))
    is_even = np.abs(first + step * places - turned).max() < _MOST_UNEVEN * abs(step)
    if not (is_even and 2 * _LEAST_VIEWS_FOR_STEP <= views <= _MOST_VIEWS):
        raise ValueError("the angles do not go by small, even steps: give --views, of a full turn")
    return np.asarray(first + np.sign(step) * 2 * np.pi / views * np.arange(views))


def _written(scan: Scan, known: int) -> int:
    """A writer may make room for frames before it fills them, and they then read as 0."""

    def is_blank(view: int) -> bool:
        return not scan.frames.read(slice(view, view + 1)).any()

    count = scan.shape[0]
    if count <= known or not is_blank(count - 1):
        return count
    return bisect_left(range(count), True, known, count - 1, key=is_blank)


class Follower:
    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self._values = checked_model({name: getattr(options, name) for name in LIVE_MODEL})
        self.live: Live | None = None
        self.shape = 0, 0  # of a frame
        self.written = self.pushed = 0
        self._planned, self._told_from = np.zeros(0), 0

    def _plan(self, angles: np.ndarray) -> np.ndarray:
        views = self._options.views
        if given := given_angles(self._options):
            return given(views)
        return (
            even_turn(angles) if views is None else angles[0] + 2 * np.pi / views * np.arange(views)
        )

    def _start(self, scan: Scan, planned: np.ndarray) -> Live:
        if scan.flat_frames is None or scan.flat is None or not scan.flat.any():
            raise NotYetError("it has no flats: give --flats")
        options, values, self.shape = self._options, self._values, (scan.shape[1], scan.shape[2])
        center = values["center"] if isinstance(values["center"], float) else None
        flats = scan.flat_frames.read()
        _log.info("following: frames of %d × %d, for %d views", *self.shape, len(planned))
        return Live(
            geometry_of(planned, self.shape, values, center, 1),
            flats[flats.any(axis=(1, 2))],  # there may be room for those after the scan
            scan.dark,
            center=center,
            sharpness=values["sharpness"] if "sharpness" in options.given else None,
            recipe=options.recipe,
            threads=options.threads,
        )

    def look(self, scan: Scan) -> None:
        self.written = max(self.written, _written(scan, self.written))

    def take(self, scan: Scan, count: int) -> None:
        """Push the frames up to this count."""
        if count <= self.pushed:
            return
        if scan.angles is None or scan.angles_are_assumed:
            raise NotYetError("it has no angles: give --angle-range and --views")
        # The step is known better as frames come, until the stage slows down.
        if self.live is None or (self._told_from < _ENOUGH_VIEWS and count > 2 * self._told_from):
            try:
                planned = self._plan(scan.angles[:count])
            except ValueError:
                if self.live is None:
                    raise
                planned = self._planned
            if self.live is None or len(planned) != len(self._planned):
                self.live, self._planned, self.pushed = self._start(scan, planned), planned, 0
            self._told_from = count
        grain = scan.frames.grain[0]
        while self.pushed < count:
            some = slice(self.pushed, min((self.pushed // grain + 1) * grain, count))
            for frame, angle in zip(scan.frames.read(some), scan.angles[some], strict=True):
                self.live.push(frame, angle)
            self.pushed = some.stop
