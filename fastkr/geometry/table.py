"""The geometries, and the options that choose among them."""

from itertools import combinations
from typing import Any

import numpy as np

from fastkr._checks import positive_number, real_number
from fastkr.geometry.base import Geometry
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.fan import FanBeam
from fastkr.geometry.parallel import ParallelBeam
from fastkr.geometry.views import Views
from fastkr.options import Option, Values, distinct, number

GEOMETRIES: dict[str, type[Geometry]] = {
    kind.name: kind for kind in (ParallelBeam, FanBeam, ConeBeam, Views)
}


def _checked_center(value: Any, name: str) -> float | str:
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"{name} must be a column number or 'auto', not {value!r}")
    return value if isinstance(value, str) else real_number(value, name)


# What every detector that turns about an axis has.
_DETECTOR_OPTIONS = (
    Option(
        "center",
        "the column of the rotation axis, from 0 (default: auto)",
        _checked_center,
        parse=lambda text: text if text == "auto" else number(text),
        metavar="X|auto",
    ),
    Option("pixel_size", "give attenuation per the unit of P", positive_number, None, number, "P"),
    Option(
        "support", "the ball's radius, in half detector widths", positive_number, None, number, "R"
    ),
)


def geometry_options() -> tuple[Option, ...]:
    return distinct([_DETECTOR_OPTIONS, *(kind.options for kind in GEOMETRIES.values())])


def geometry_kind(values: Values) -> type[Geometry]:
    """The first geometry that takes all the options given, so a parallel beam if there are none."""
    takers = {
        option.name: [kind for kind in GEOMETRIES.values() if option in kind.options]
        for option in distinct(kind.options for kind in GEOMETRIES.values())
        if option.is_given(values)
    }
    fitting = (kind for kind in GEOMETRIES.values() if all(kind in own for own in takers.values()))
    if (chosen := next(fitting, None)) is None:
        first, second = next(
            (a, b) for a, b in combinations(takers, 2) if not {*takers[a]} & {*takers[b]}
        )
        raise ValueError(f"{first} and {second} describe different geometries: give one")
    chosen.check(values)
    return chosen


def geometry_of(
    angles: np.ndarray, detector: tuple[int, int], values: Values, center: float | None, scale: int
) -> Geometry:
    """For data of which each pixel spans `scale` of those that the options count in."""
    own = {
        "center": center,
        "pixel_size": (values["pixel_size"] or 1.0) * scale,
        "pixel_scale": scale,
    }
    return geometry_kind(values).from_options(angles, detector, {**values, **own})


def geometry_from_record(record: dict[str, Any]) -> Geometry:
    if record["type"] not in GEOMETRIES:
        raise ValueError(f"the geometry {record['type']!r} is unknown")
    return GEOMETRIES[record["type"]].from_record(record)


def changed(geometry: Geometry, **fields: Any) -> Geometry:
    """With other values for some fields of its record, such as its angles or its centre."""
    return geometry.from_record({**geometry.record(), **fields})
