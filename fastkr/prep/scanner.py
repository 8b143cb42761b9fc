"""From options, and what a file says of its scanner, to the geometry of prepared data."""

from typing import cast

import numpy as np

from fastkr.geometry.base import Geometry
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.table import geometry_kind, geometry_of
from fastkr.io.scan import Scan
from fastkr.io.scanners.description import Scanner
from fastkr.io.units import canonical
from fastkr.options import Values
from fastkr.prep.center import Axis, locate_axis
from fastkr.prep.center.finder import locate_cone
from fastkr.prep.pipeline.source import Source
from fastkr.tuning.survey import Survey


def scanner_of(values: Values, scan: Scan) -> Scanner | None:
    """What the file says of its columns and rows does not hold once they are exchanged."""
    return None if values["axis_along"] == "x" else scan.scanner


def pixel_of(values: Values, scan: Scan) -> tuple[float, str]:
    """The detector's pitch and its unit, by the options or else the file."""
    given, unit = values["pixel_size"], values["pixel_unit"]
    if not (size := given or scan.pixel_size):
        return 1.0, "pixel"
    is_own = not given or (scan.distances is not None and given == scan.pixel_size)
    return canonical(size, unit or (scan.pixel_unit if is_own else ""))


def with_scanner(values: Values, scan: Scan) -> Values:
    """With the distances and the pitch that the file states, unless options give them."""
    lacks_unit = scan.pixel_size and not scan.pixel_unit
    if values["pixel_unit"] and not (values["pixel_size"] or values["paganin"] or lacks_unit):
        raise ValueError("pixel_unit is that of pixel_size, which is not given")
    if scan.distances and values["source_to_axis"] is None:
        # A pitch that is given brings its own unit.
        assert scan.pixel_size is not None
        scale = (values["pixel_size"] or scan.pixel_size) / scan.pixel_size
        to_axis, to_detector = (distance * scale for distance in scan.distances)
        values = {**values, "source_to_axis": to_axis, "source_to_detector": to_detector}
    if values["source_to_axis"] is None or values["pixel_size"] or not scan.pixel_size:
        return values
    if not scan.distances:
        raise ValueError(
            "give --pixel-size in the unit of the source's distances: "
            f"{scan.path.name} says {scan.pixel_size:g} {scan.pixel_unit}".rstrip()
        )
    return {**values, "pixel_size": scan.pixel_size}


def axis_of(survey: Survey, angles: np.ndarray, values: Values, scale: int) -> Axis:
    """In the survey's columns, each of which spans `scale` of the detector's."""
    views: np.ndarray | Geometry = angles
    if not geometry_kind(values).has_parallel_views:
        guess = geometry_of(angles, survey.shape[1:], values, None, scale)
        survey, views = survey.of_planes(guess), guess.planes
    rows = survey.sample
    stack = rows.stack if rows.weights is None else rows.usable()
    return locate_axis(stack.transpose(1, 0, 2), views)


def geometry_of_source(source: Source, survey: Survey, values: Values) -> Geometry:
    """Of the data as the steps so far leave them. The centre is found unless it is known."""
    center, scale = source.given_center(values), source.preparation.pixel_scale
    if values["cone"]:
        cone = cast(ConeBeam, geometry_of(source.angles, source.shape[1:], values, center, scale))
        given = {"center": center, "roll": values["axis_tilt"], "direction": values["direction"]}
        return locate_cone(source, cone, [k for k in given if given[k] in (None, "auto")], scale)
    if center is None and (center := source.preparation.center) is None:
        center = axis_of(survey, source.angles, values, scale).noted()
    return geometry_of(source.angles, source.shape[1:], values, center, scale)
