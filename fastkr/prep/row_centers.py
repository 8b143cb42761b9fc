"""A centre for each row, which the user gives."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastkr.geometry.recentring import checked_centers, common_center, is_for_each_row, moved
from fastkr.options import Option, Values
from fastkr.prep.pipeline.passes import Shape, Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.step import Step


def with_one_center(given: Values) -> Values:
    """A list of centres becomes this step's option, and the column that it moves them to."""
    if not is_for_each_row(given.get("center")):
        return given
    centers = checked_centers(given["center"])
    return {**given, "center": common_center(centers), "row_centers": centers}


@dataclass(frozen=True)
class RowCenters(Step):
    name = "row_centers"
    options = (
        Option(
            "row_centers",
            "what a list given as the centre becomes",
            lambda value, _: checked_centers(value).tolist(),
            has_flag=False,
        ),
    )

    shifts: list[float]  # to the right, for each row

    @classmethod
    def check(cls, shape: Shape, values: Values) -> Shape:
        if values["row_centers"] is not None and values["cone"]:
            raise ValueError("a cone beam has one centre: give axis_tilt for a leaning axis")
        return shape

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        if values["row_centers"] is None:
            return None
        centers = checked_centers(values["row_centers"], *source.shape[1:])
        return cls((common_center(centers) - centers).tolist()) if np.ptp(centers) else None

    def apply(self, slab: Slab) -> Slab:
        shifts = np.array(self.shifts[slab.rows.start : slab.rows.stop])
        return replace(slab, data=moved(slab.data.swapaxes(0, 1), shifts).swapaxes(0, 1))

    def describe(self) -> str:
        return f"centres: rows are moved by up to {np.abs(self.shifts).max():.3g} columns, to one"

    def record(self) -> dict[str, Any]:
        return {"shifts": self.shifts}
