"""The recipe of a raw scan: its preparation, and the slices that are wanted, come with the rest."""

import json
from dataclasses import dataclass, replace
from typing import Any, Self

from fastkr.geometry.base import clipped
from fastkr.geometry.line_integrals import Rows
from fastkr.geometry.table import geometry_from_record, geometry_options
from fastkr.options import Values
from fastkr.prep.analysis import findings_of
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.preparation import Preparation
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.table import step_options, steps_record, with_recorded_steps
from fastkr.priors.base import COUPLE_ROWS, LEAST_COUPLED_ROWS, Prior
from fastkr.priors.table import PRIORS, prior_kind
from fastkr.recipe.analysis import analyse
from fastkr.recipe.options import checked_model
from fastkr.recipe.recipe import Recipe


def as_json(tree: Any) -> Any:
    """With lists and plain numbers, as a file would give it back."""
    return json.loads(json.dumps(tree, default=lambda value: value.tolist()))


def file_options(given: Values) -> dict[str, Any]:
    """Checked. A file's centre is found unless it is given."""
    values = checked_model(given, step_options())
    return {**values, "center": "auto" if values["center"] is None else values["center"]}


def couples_rows(values: Values, rows: int) -> bool:
    """By default for files, but not for arrays, whose rows may be times or energies."""
    if values["couple_rows"] is not None:
        return bool(values["couple_rows"])
    untuned = values["gamma"] is None and values["nu"] is None
    return untuned and rows >= LEAST_COUPLED_ROWS and COUPLE_ROWS in prior_kind(values).options


def analyse_raw(source: Source, values: Values) -> "RawRecipe":
    """The first part of a run from a file."""
    values, preparation, survey, geometry = findings_of(source, values)
    coupled = couples_rows(values, geometry.plane_count(survey.shape[1]))
    own = analyse(survey, geometry, {**values, "couple_rows": coupled or None})
    whole = range(own.grid.shape[0])
    return RawRecipe(values, own.geometry, own.prior, own.rows, own.grid, preparation, whole)


@dataclass(frozen=True)
class RawRecipe(Recipe):
    preparation: Preparation
    slices: range  # of the grid

    def for_rows(self, rows: range) -> Self:
        """For a run on the slices that these stored rows stand for."""
        preparation, own = self.preparation.for_rows(rows, self.geometry.whole_bins)
        count = preparation.shape[1]
        grid = self.geometry.grid(count, self.grid.side)
        slices = range(grid.shape[0]) if len(own) >= count else clipped(own, grid.shape[0])
        if not slices:
            raise ValueError(
                f"rows must be within the volume's 0:{grid.shape[0] * preparation.pixel_scale}, "
                f"not {rows.start}:{rows.stop}"
            )
        return replace(self, rows=count, grid=grid, preparation=preparation, slices=slices)

    @property
    def center(self) -> float | None:
        """In the detector's columns, before binning."""
        center, scale = self.geometry.center, self.preparation.pixel_scale
        return None if center is None else round((center + 0.5) * scale - 0.5, 9)

    def stored_rows(self, part: slice = slice(None)) -> range:
        """Those that a slab must hold to give this part of the slices."""
        return self.preparation.stored_rows(self.rows_needed(self.slices[part]))

    def prepared(self, slab: Slab, part: slice) -> tuple[Rows, range]:
        """The line integrals that this part needs, and their rows."""
        rows = self.rows_needed(self.slices[part])
        return Rows(self.preparation.apply(slab, rows).transpose(1, 0, 2), None), rows

    def describe(self) -> list[str]:
        """A line for each choice."""
        lines, planes = [step.describe() for step in self.preparation.steps], self.prior.geometry
        if self.center is not None:
            how = "found" if self.options["center"] == "auto" else "given"
            if how == "found" and self.center == (self.preparation.stored_shape[2] - 1) / 2:
                how = "the detector's middle"
            lines.append(f"centre: {round(self.center, 2):g} ({how})")
        lines += self.geometry.describe()
        if (pixels := planes.domain.air_beyond) is not None:
            lines.append(f"ball: {pixels:.0f} pixels in radius, since there is only air beyond")
        return [line for line in (*lines, self.prior.describe()) if line]

    def summary(self) -> dict[str, Any]:
        """The options in use, each replaced by what was chosen for it."""
        used = (*step_options(), *geometry_options(), *self.prior.options)
        return {
            **{option.name: self.options[option.name] for option in used},
            **self.preparation.summary(),
            "center": self.center,
            "size": self.grid.side,
            "regrid": self.prior.geometry.circle_size or 0,
            "prior": self.prior.name,
            **self.prior.summary(),
        }

    def record(self) -> dict[str, Any]:
        """All that `from_record` needs to make it again, as JSON data."""
        planes = self.prior.geometry
        record = {
            "options": dict(self.options),
            "shape": self.preparation.stored_shape,
            "steps": steps_record(self.preparation.steps),
            "geometry": self.geometry.record(),
            **({} if planes is self.geometry else {"planes": planes.record()}),
            "prior": self.prior.record(),
        }
        return dict(as_json(record))

    @classmethod
    def from_record(cls, record: dict[str, Any], source: Source) -> Self:
        """For the scan that it was made from."""
        options, prior = recorded_choices(record, source)
        preparation = with_recorded_steps(source, record["steps"]).preparation
        geometry = geometry_from_record(record["geometry"]).tuned(prior.geometry)
        rows = preparation.shape[1]
        grid = geometry.grid(rows, options["size"] or geometry.field_size)
        return cls(options, geometry, prior, rows, grid, preparation, range(grid.shape[0]))


def recorded_choices(record: dict[str, Any], source: Source) -> tuple[Values, Prior]:
    """The options and the prior of a recipe's record, for a scan of its shape."""
    if tuple(record["shape"]) != source.shape:
        raise ValueError(f"it is for a scan of shape {tuple(record['shape'])}, not {source.shape}")
    options = file_options(record["options"])
    planes = geometry_from_record(record.get("planes", record["geometry"])).planes
    return options, PRIORS[options["prior"]].from_record(record["prior"], planes)
