"""Views that the user leaves out."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from fastkr._checks import finite_array, integer
from fastkr.options import Option, Values, number
from fastkr.prep.pipeline.passes import Shape, Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.step import Step

_SAME_DEGREES = 0.006  # angle lists are printed to two decimals
_MOST_VIEWS = 1_000_000
_MOST_RUNS_NAMED = 6


def in_words(indices: Sequence[int], noun: str = "view") -> str:
    """Such as "views 3, 10 to 14", for ascending indices."""
    runs = np.split(np.array(indices), np.flatnonzero(np.diff(indices) > 1) + 1)
    named = [f"{run[0]}" + (f" to {run[-1]}" if len(run) > 1 else "") for run in runs]
    rest = sum(map(len, runs[_MOST_RUNS_NAMED:]))
    listed = ", ".join(named[:_MOST_RUNS_NAMED]) + (f" and {rest} more" if rest else "")
    return f"{noun}{'s' if len(indices) > 1 else ''} {listed}"


def _parse_views(text: str) -> list[int]:
    views: list[int] = []
    for part in text.split(","):
        if not (match := re.fullmatch(r"\s*(-?\d+)\s*|\s*(\d+):(\d+)\s*", part)):
            raise ValueError(f"{part!r} is not a view or a range such as 10:14")
        run = [int(match[1])] if match[1] else range(int(match[2]), int(match[3]))
        if not 0 < len(run) <= _MOST_VIEWS:
            raise ValueError(f"the range {part} must hold some of the views; its end is left out")
        views += run
    return views


def _checked_views(views: Any, name: str) -> list[int]:
    if isinstance(views, str) or not np.iterable(views):
        raise TypeError(f"{name} must be a list of indices, not {views!r}")
    return sorted({integer(view, name) for view in views})


def _parse_degrees(text: str) -> list[list[float]]:
    spans = [[number(end) for end in part.split(":", 1)] for part in text.split(",")]
    return [[span[0], span[-1]] for span in spans]


def _checked_degrees(spans: Any, name: str) -> list[list[float]]:
    array = finite_array(spans, name)
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(f"{name} must be a list of pairs (from, to), not shape {array.shape}")
    return [sorted(span) for span in array.tolist()]


@dataclass(frozen=True)
class Dropping(Step):
    name = "dropped views"
    options = (
        Option(
            "drop_views",
            "leave out these views, counted from 0, such as 3,10:14 (14 stays)",
            _checked_views,
            parse=_parse_views,
            metavar="LIST",
        ),
        Option(
            "drop_degrees",
            "leave out the views at these angles, such as -60,52:60 (60 goes too)",
            _checked_degrees,
            parse=_parse_degrees,
            metavar="LIST",
        ),
    )

    views: list[int]

    @classmethod
    def check(cls, shape: Shape, values: Values) -> Shape:
        for view in values["drop_views"] or ():
            if not -shape[0] <= view < shape[0]:
                raise ValueError(f"drop_views has {view}, but the views are 0 to {shape[0] - 1}")
        return shape

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        degrees = np.degrees(source.angles)
        dropped = np.zeros(len(degrees), bool)
        dropped[values["drop_views"] or []] = True
        for low, high in values["drop_degrees"] or ():
            inside = (low - _SAME_DEGREES <= degrees) & (degrees <= high + _SAME_DEGREES)
            if not inside.any():
                raise ValueError(
                    f"drop_degrees has {low:g} to {high:g}, where no view is: "
                    f"they run from {degrees.min():g} to {degrees.max():g}"
                )
            dropped |= inside
        if dropped.all():
            raise ValueError(f"all {len(dropped)} views are dropped")
        return cls(np.flatnonzero(dropped).tolist()) if dropped.any() else None

    def apply(self, slab: Slab) -> Slab:
        data = slab.data.copy()
        data[np.isin(slab.views, self.views)] = np.nan
        return replace(slab, data=data)

    def describe(self) -> str:
        return f"dropped: {in_words(self.views)}"

    def record(self) -> dict[str, Any]:
        return asdict(self)
