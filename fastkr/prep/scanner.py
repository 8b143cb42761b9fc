"""From options, and what a file says of its scanner, to the geometry of prepared data."""

import logging
import math
from typing import cast

import numpy as np

from fastkr.geometry.base import Geometry, binned, unbinned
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

_SAME_CENTER = 1.0  # pixels within which the data bear out a file's centre
_SAME_LENGTH = 1e-4  # relative: a tenth of a voxel in a thousand
_log = logging.getLogger("fastkr")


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
    """With the distances, the pitch and the cone that the file states, unless options give them."""
    values = _with_lengths(values, scan)
    if scan.scanner and scan.distances:
        scanner, row = scanner_of(values, scan), values["center_row"]
        row = scanner.center_row if scanner and row is None else row
        along = values["axis_along"] or "y"
        values = {**values, "cone": True, "center_row": row, "axis_along": along}
    geometry_kind(values)  # what was left open for the file to supply
    return values


def for_another(values: Values, scan: Scan) -> Values:
    """Recorded options, less those that this scan's own scanner states."""
    if not (scan.scanner and scan.distances):
        return values
    own = dict.fromkeys(("source_to_axis", "source_to_detector", "center_row"))
    return {**values, **own, "pixel_size": values["pixel_size"] if values["pixel_unit"] else None}


def has_same_lengths(one: Values, other: Values) -> bool:
    names = ("source_to_axis", "source_to_detector", "pixel_size")
    return all(math.isclose(one[n] or 0, other[n] or 0, rel_tol=_SAME_LENGTH) for n in names)


def _with_lengths(values: Values, scan: Scan) -> Values:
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
        if values["cone"]:
            return Axis(locate_cone(survey.scan, cast(ConeBeam, guess), ["center"], scale).center)
        survey, views = survey.of_planes(guess), guess.planes
    rows = survey.sample
    stack = rows.stack if rows.weights is None else rows.usable()
    return locate_axis(stack.transpose(1, 0, 2), views)


def geometry_of_source(source: Source, survey: Survey, values: Values) -> Geometry:
    """Of the data as the steps so far leave them. The centre is found unless it is known."""
    geometry, scanner = located(source, survey, values), scanner_of(values, source.scan)
    if scanner and scanner.center is not None and values["center"] == "auto":
        scale = source.preparation.pixel_scale
        if abs((found := stored_center(geometry, scale)) - scanner.center) > _SAME_CENTER * scale:
            _log.info(
                "axis: the data overrule the file's column %.2f with %.2f", scanner.center, found
            )
    return geometry


def stored_center(geometry: Geometry, scale: int) -> float:
    assert geometry.center is not None
    return unbinned(geometry.center, scale)


def located(source: Source, survey: Survey, values: Values) -> Geometry:
    """As `geometry_of_source`, with no word of what the file says."""
    center, scale = source.given_center(values), source.preparation.pixel_scale
    if values["cone"]:
        scanner, guess = scanner_of(values, source.scan), center
        if center is None and scanner and scanner.center is not None:
            guess = float(np.clip(binned(scanner.center, scale), 0, source.shape[2] - 1))
        cone = cast(ConeBeam, geometry_of(source.angles, source.shape[1:], values, guess, scale))
        given = {"center": center, "roll": values["axis_tilt"], "direction": values["direction"]}
        return locate_cone(source, cone, [k for k in given if given[k] in (None, "auto")], scale)
    if center is None and (center := source.preparation.center) is None:
        center = axis_of(survey, source.angles, values, scale).noted()
    return geometry_of(source.angles, source.shape[1:], values, center, scale)
