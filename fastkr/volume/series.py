"""A scan that goes on through several times, each with a volume of its own."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from fastkr.geometry.table import changed
from fastkr.io.frames import Frames, Gathered
from fastkr.io.scan import Scan
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.table import for_other_views
from fastkr.recipe.raw import RawRecipe

_SAME_RAY_PIXELS = 0.01  # times whose rays are no further apart share a plan
_KEPT_MODELS = 2  # a stage that goes on turning shows the two half turns by turns
Reopening = Callable[[], AbstractContextManager[Frames]]


def _picked(frames: Frames, views: range) -> Frames:
    picked = Gathered(frames.name, [(frames, view) for view in views])
    picked.stored_axes = frames.stored_axes
    return picked


@contextmanager
def _reopened(reopen: Reopening, views: range) -> Iterator[Frames]:
    with reopen() as frames:
        yield _picked(frames, views)


class _OneTime(Scan):
    """Some views of another scan. That one owns the files."""

    def __init__(self, scan: Scan, views: range) -> None:
        vars(self).update(vars(scan))
        self._whole, self._views, self.frames = scan, views, _picked(scan.frames, views)
        self.shape = self.frames.shape
        self.angles = None if scan.angles is None else scan.angles[views]
        if scan.flat_places is not None:
            self.flat_places = scan.flat_places - views.start

    def reopening(self) -> Reopening:
        return partial(_reopened, self._whole.reopening(), self._views)


class Series:
    """An ordinary scan is a series of one time, with no axis for it."""

    def __init__(self, scan: Scan, angles: np.ndarray, views: int | None) -> None:
        if views and views > scan.shape[0]:
            raise ValueError(f"series asks for {views} views, but the scan has {scan.shape[0]}")
        self._scan, self.angles, self.views = scan, angles, views or scan.series
        self.times = scan.shape[0] // (self.views or scan.shape[0])
        self.shape = (self.times,) if self.views else ()
        self.first = self._source(0)

    def _source(self, time: int) -> Source:
        if not self.views:
            return Source.of(self._scan, self.angles)
        views = range(time * self.views, (time + 1) * self.views)
        return Source.of(_OneTime(self._scan, views), self.angles[views])

    def describe(self) -> list[str]:
        if not self.views:
            return []
        left = self._scan.shape[0] % self.views
        unused = f"; the last {left} views are left out" if left else ""
        return [f"volumes: {self.times}, of {self.views} views each; the first is analysed{unused}"]

    def recipes(self, first: RawRecipe) -> Iterator[tuple[Source, RawRecipe]]:
        """Each time with the first one's choices, but for those that belong to single views."""
        yield self.first, first
        models = [(self.first.angles, first)]
        for source in map(self._source, range(1, self.times)):
            model = next((own for angles, own in models if self._same(angles, source.angles)), None)
            if model is None:
                model = _turned(first, self.first.angles, source.angles)
                models = [*models[1 - _KEPT_MODELS :], (source.angles, model)]
            steps = for_other_views(source, first.preparation.steps, first.options)
            source.stored.forget()
            yield source, replace(model, preparation=steps.preparation)

    def _same(self, angles: np.ndarray, others: np.ndarray) -> bool:
        apart = np.abs(np.exp(1j * angles) - np.exp(1j * others)).max()
        return bool(apart * self._scan.shape[2] / 2 <= _SAME_RAY_PIXELS)


def _turned(recipe: RawRecipe, before: np.ndarray, after: np.ndarray) -> RawRecipe:
    """The analysis may have reversed the angles that it was given, or added to them."""
    own, tuned = recipe.geometry.record()["angles"], recipe.prior.geometry
    sense = 1 if np.allclose(np.diff(own), np.diff(before)) else -1
    geometry = changed(recipe.geometry, angles=own + sense * (after - before))
    planes = geometry.planes.with_model(tuned.domain, tuned.circle_size)
    prior = recipe.prior.from_record(recipe.prior.record(), planes)
    return replace(recipe, geometry=geometry.tuned(planes), prior=prior)
