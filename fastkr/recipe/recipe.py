"""Every choice of a reconstruction, and its record."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkr.backends.runtime.select import backend_for
from fastkr.geometry.base import Geometry
from fastkr.geometry.table import geometry_from_record, geometry_options
from fastkr.options import Values
from fastkr.prep.pipeline.preparation import Preparation, clipped
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.step import Slab
from fastkr.prep.pipeline.table import step_options, steps_record, with_recorded_steps
from fastkr.priors.base import Job, Prior, Reconstructor
from fastkr.priors.table import PRIORS
from fastkr.recipe.options import checked_model


def as_json(tree: Any) -> Any:
    """With lists and plain numbers, as a file would give it back."""
    return json.loads(json.dumps(tree, default=lambda value: value.tolist()))


@dataclass(frozen=True)
class Recipe:
    """Small enough to send to a worker, which builds its own reconstructor from it."""

    options: Values
    preparation: Preparation
    prior: Prior

    @property
    def geometry(self) -> Geometry:
        return self.prior.geometry

    @property
    def size(self) -> int:
        """The side of a volume's slices."""
        return int(self.options["size"] or self.geometry.field_size)

    @property
    def center(self) -> float | None:
        """In the detector's columns, before binning."""
        if (beam := self.geometry.stand_in) is None:
            return None
        return round((beam.center + 0.5) * self.preparation.pixel_scale - 0.5, 9)

    def job(self, slices: int, progress: Callable[[float], object] | None = None) -> Job:
        backend = backend_for(slices * math.prod(self.geometry.shape))
        return Job(self.options["solver"], slices, backend=backend, progress=progress)

    def build(
        self, slices: int, progress: Callable[[float], object] | None = None
    ) -> Reconstructor:
        """For this many slices in all."""
        return self.prior.build(self.job(slices, progress))

    def _prepared_rows(self, slices: range) -> range:
        with_halo = self.prior.rows_needed(slices)
        return clipped(self.geometry.rows_needed(with_halo), self.preparation.shape[1])

    def stored_rows(self, slices: range) -> range:
        """Those that a slab must hold to give these slices."""
        return self.preparation.stored_rows(self._prepared_rows(slices))

    def prepared(self, slab: Slab, slices: range) -> Slab:
        """The line integrals that these slices need."""
        rows = self._prepared_rows(slices)
        return Slab(self.preparation.apply(slab, rows), rows, slab.views)

    def images(
        self, reconstructor: Reconstructor, prepared: Slab, slices: range
    ) -> tuple[np.ndarray, int]:
        """The slices, and how many of their rays were missing."""
        own = prepared.cropped(slices).data
        missing = int(np.count_nonzero(np.isnan(own))) if np.isnan(own.min()) else 0
        images = self.prior.images(reconstructor, prepared.data, prepared.rows, slices, self.size)
        return images, missing

    def describe(self) -> list[str]:
        """A line for each choice."""
        lines = [step.describe() for step in self.preparation.steps]
        if self.center is not None:
            how = "found" if self.options["center"] == "auto" else "given"
            if how == "found" and self.center == (self.preparation.stored_shape[2] - 1) / 2:
                how = "the detector's middle"
            lines.append(f"centre: {round(self.center, 2):g} ({how})")
        lines += self.geometry.describe()
        if (pixels := self.geometry.domain.air_beyond) is not None:
            lines.append(f"ball: {pixels:.0f} pixels in radius, since there is only air beyond")
        return [line for line in (*lines, self.prior.describe()) if line]

    def summary(self) -> dict[str, Any]:
        """The options in use, each replaced by what was chosen for it."""
        used = (*step_options(), *geometry_options(), *self.prior.options)
        return {
            **{option.name: self.options[option.name] for option in used},
            **self.preparation.summary(),
            "center": self.center,
            "size": self.size,
            "regrid": self.geometry.ring_size or 0,
            "prior": self.prior.name,
            **self.prior.summary(),
        }

    def record(self) -> dict[str, Any]:
        """All that `from_record` needs to make it again, as JSON data."""
        record = {
            "options": dict(self.options),
            "shape": self.preparation.stored_shape,
            "steps": steps_record(self.preparation.steps),
            "geometry": self.geometry.record(),
            "prior": self.prior.record(),
        }
        return dict(as_json(record))

    @classmethod
    def from_record(cls, record: dict[str, Any], source: Source) -> "Recipe":
        """For the scan that it was made from."""
        options, prior = recorded_choices(record, source)
        return cls(options, with_recorded_steps(source, record["steps"]).preparation, prior)


def recorded_choices(record: dict[str, Any], source: Source) -> tuple[Values, Prior]:
    """The options and the prior of a recipe's record, for a scan of its shape."""
    if tuple(record["shape"]) != source.shape:
        raise ValueError(f"it is for a scan of shape {tuple(record['shape'])}, not {source.shape}")
    options = checked_model(record["options"], raw=True)
    geometry = geometry_from_record(record["geometry"])
    return options, PRIORS[options["prior"]].from_record(record["prior"], geometry)
