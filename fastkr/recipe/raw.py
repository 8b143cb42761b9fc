"""The recipe of a raw scan: its preparation, and the slices that are wanted, come with the rest."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastkr._checks import real_number
from fastkr.geometry.base import clipped, unbinned
from fastkr.geometry.line_integrals import Rows
from fastkr.geometry.table import changed, geometry_from_record, geometry_options
from fastkr.options import Option, Values, number
from fastkr.prep.analysis import findings_of
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.preparation import Preparation
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.table import step_options, steps_record, with_recorded_steps
from fastkr.prep.row_centers import with_one_center
from fastkr.priors.base import COUPLE_ROWS, LEAST_COUPLED_ROWS, Prior
from fastkr.priors.table import METHOD_OPTIONS, prior_kind
from fastkr.recipe.analysis import analyse
from fastkr.recipe.options import checked_model, option_groups
from fastkr.recipe.recipe import Recipe

_SAME_CENTER = 0.1  # columns: two findings of one axis differ by less
_ROTATE = Option(
    "rotate", "turn the volume anticlockwise about the axis", real_number, None, number, "DEGREES"
)


def as_json(tree: Any) -> Any:
    """With lists and plain numbers, as a file would give it back."""
    return json.loads(json.dumps(tree, default=lambda value: value.tolist()))


def file_option_groups() -> dict[str, tuple[Option, ...]]:
    """By heading."""
    groups = {"the preparation": step_options(), **option_groups()}
    return groups | {"the model": (*groups["the model"], *METHOD_OPTIONS, _ROTATE)}


def file_options(given: Values) -> dict[str, Any]:
    """Checked. A file's centre is found unless it is given."""
    values = checked_model(with_one_center(given), (*step_options(), *METHOD_OPTIONS, _ROTATE))
    return {**values, "center": "auto" if values["center"] is None else values["center"]}


def couples_rows(values: Values, rows: int) -> bool:
    """By default for files, but not for arrays, whose rows may be times or energies."""
    if values["couple_rows"] is not None:
        return bool(values["couple_rows"])
    untuned = values["gamma"] is None and values["nu"] is None
    return untuned and rows >= LEAST_COUPLED_ROWS and COUPLE_ROWS in prior_kind(values).options


def analyse_raw(source: Source, values: Values, earlier: float | None = None) -> "RawRecipe":
    """The first part of a run from a file. A centre that is found at an `earlier` one is that."""
    values, preparation, survey, geometry = findings_of(source, values)
    if degrees := values["rotate"]:  # a turned object is seen at other angles: no interpolation
        record = geometry.record()
        turn = np.radians(-degrees if record.get("reversed") else degrees)
        geometry = changed(geometry, angles=record["angles"] + turn)
    found = geometry.center if values["center"] == "auto" else None
    if earlier is not None and found is not None and 0 < abs(found - earlier) <= _SAME_CENTER:
        geometry = changed(geometry, center=earlier)
    coupled = couples_rows(values, geometry.plane_count(survey.shape[1]))
    own = analyse(survey, geometry, {**values, "couple_rows": coupled or None})
    whole = range(own.grid.shape[0])
    return RawRecipe(values, own.geometry, own.prior, own.rows, own.grid, preparation, whole)


@dataclass(frozen=True)
class RawRecipe(Recipe):
    preparation: Preparation
    slices: range  # of the grid

    def for_rows(self, rows: range, region: Sequence[Sequence[int | None]] | None = None) -> Self:
        """For a run on the slices that these stored rows stand for, and on that part of each."""
        step, scale = rows.step, self.preparation.pixel_scale
        if step > 1 and step % scale:
            raise ValueError(
                f"the step of rows, {step}, must be a multiple of the binning, {scale}"
            )
        span = range(rows.start, rows.stop)
        preparation, own = self.preparation.for_rows(span, self.geometry.whole_bins)
        count = preparation.shape[1]
        grid = self.geometry.grid(count, self.grid.side)
        slices = range(grid.shape[0]) if len(own) >= count else clipped(own, grid.shape[0])
        if not slices:
            raise ValueError(
                f"rows must be within the volume's 0:{grid.shape[0] * preparation.pixel_scale}, "
                f"not {rows.start}:{rows.stop}"
            )
        grid, slices = grid.region(region) if region else grid, slices[:: max(step // scale, 1)]
        return replace(self, rows=count, grid=grid, preparation=preparation, slices=slices)

    @property
    def center(self) -> float | None:
        """In the detector's columns, before binning."""
        center, scale = self.geometry.center, self.preparation.pixel_scale
        return None if center is None else round(unbinned(center, scale), 9)

    def stored_rows(self, part: slice = slice(None)) -> range:
        """Those that a slab must hold to give this part of the slices."""
        return self.preparation.stored_rows(self.rows_needed(self.slices[part]))

    def rows_read(self) -> set[int]:
        """The stored rows that shape its slices. With a step, others may lie between them."""
        each = [slice(index, index + 1) for index in range(len(self.slices))]
        parts = each if self.slices.step > 1 else [slice(None)]
        return {row for part in parts for row in self.stored_rows(part)}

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
            lines.append(f"object: within {pixels:.0f} pixels of the axis, with only air beyond")
        return [line for line in (*lines, self.prior.describe()) if line]

    def summary(self) -> dict[str, Any]:
        """The options in use, each replaced by what was chosen for it."""
        used = (*step_options(), *geometry_options(), _ROTATE, *self.prior.options)
        return {
            **{option.name: self.options[option.name] for option in used},
            **self.preparation.summary(),
            "center": self.center,
            "size": self.grid.side,
            "regrid": self.prior.geometry.circle_size or 0,
            "method": self.options["method"],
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
        if (shape := tuple(record["shape"])) != source.shape:
            raise ValueError(f"it is for a scan of shape {shape}, not {source.shape}")
        options, prior = recorded_choices(record)
        preparation = with_recorded_steps(source, record["steps"]).preparation
        geometry, prior = prior.serving(geometry_from_record(record["geometry"]))
        rows = preparation.shape[1]
        grid = geometry.grid(rows, options["size"] or geometry.field_size)
        return cls(options, geometry, prior, rows, grid, preparation, range(grid.shape[0]))


def recorded_choices(record: dict[str, Any]) -> tuple[Values, Prior]:
    options = file_options(record["options"])
    planes = geometry_from_record(record.get("planes", record["geometry"])).planes
    return options, prior_kind(options).from_record(record["prior"], planes)
