"""From options, and what a file says of its scanner, to the geometry of prepared data."""

import math
from collections.abc import Callable

import numpy as np

from fastkr._checks import warn
from fastkr.geometry.base import Geometry
from fastkr.geometry.table import geometry_kind
from fastkr.io.scan import Scan
from fastkr.options import Values
from fastkr.prep.center import found_center

_MOST_STRAY_ROWS = 1.0


def with_scanner(values: Values, scan: Scan) -> Values:
    """With the distances and the pitch that the file states, unless options give them."""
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


def geometry_of(
    sample: Callable[[], np.ndarray],
    columns: int,
    angles: np.ndarray,
    values: Values,
    scale: int,
    raw: bool,
) -> Geometry:
    """The options are in the detector's pixels, of which `scale` make one of the data's.

    `sample` gives some (views, rows, detector), if the centre is to be found. A `raw` scan's run
    tells its choices, so it needs no warning of a centre that is merely left open.
    """

    def centred(center: float | None) -> Geometry:
        pixel_size = (values["pixel_size"] or 1.0) * scale
        resolved = {**values, "center": center, "pixel_size": pixel_size}
        return geometry_kind(values).from_options(angles, columns, resolved)

    center = values["center"]
    if center == "auto":
        views = angles if geometry_kind(values).has_parallel_views else centred(None)
        return centred(found_center(sample(), views, noting=raw))
    return centred(center if center is None or scale == 1 else (center + 0.5) / scale - 0.5)


def warn_of_cone(geometry: Geometry, slices: range, rows: int) -> None:
    """Each row is taken as a flat fan, though its rays climb away from the middle row's plane."""
    if (beam := geometry.beam) is None:
        return
    middle, slope = (rows - 1) / 2, math.sin(beam.half_fan)
    height = max(abs(slices[0] - middle), abs(slices[-1] - middle))
    if (stray := height * slope) > _MOST_STRAY_ROWS:
        near = int(_MOST_STRAY_ROWS / slope)
        warn(
            f"rows are reconstructed as separate fans, but these reach "
            f"{math.degrees(math.atan(height / beam.focal_length)):.2g}° from the cone's "
            f"middle plane. At the field's edge, the outermost slices mix what lies up to "
            f"{stray:.1f} slices above and below them. That is under one slice only within {near} "
            "of the middle: choose those with --rows, or use a cone-beam program"
        )
