"""Which part of a volume is written, and how it is stored. None of this changes a voxel."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from fastkr._checks import finite_array, flag, integer, positive_integer
from fastkr.options import Option, checked_options, span_in

DTYPES = ("float32", "uint16", "uint8")


def _parse_region(text: str) -> list[slice]:
    spans = [span_in(own) for own in text.replace(" ", "").split(",")]
    if len(spans) != 2 or any(own is None or own.step is not None for own in spans):
        raise ValueError(f"{text!r} is not a region such as 100:300,250:500")
    return cast(list[slice], spans)


def _checked_region(value: Any, name: str) -> list[list[int | None]]:
    """From two slices, or two pairs."""
    try:
        spans = [
            (own.start, own.stop, own.step) if isinstance(own, slice) else (*own, None)
            for own in value
        ]
        (top, bottom, down), (left, right, across) = spans
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be two slices, as np.s_[y0:y1, x0:x1], not {value!r}"
        ) from None
    if {down, across} - {None, 1}:
        raise ValueError(f"{name} takes no step: give binning for fewer pixels")
    pairs = (top, bottom), (left, right)
    return [[None if end is None else integer(end, name) for end in pair] for pair in pairs]


def _checked_window(value: Any, name: str) -> list[float]:
    ends = finite_array(value, name)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"{name} must be a low value and a higher one, not {value!r}")
    return list(map(float, ends))


def _checked_dtype(value: Any, name: str) -> str:
    try:
        if np.dtype(value).name in DTYPES:
            return np.dtype(value).name
    except TypeError:
        pass
    raise ValueError(f"{name} must be one of {', '.join(DTYPES)}, not {value!r}")


WINDOW = Option(
    "window", "the values that an integer type spans (default: from the data)", _checked_window
)
OUTPUT_OPTIONS = (
    Option(
        "region",
        "only these rows and columns of each slice",
        _checked_region,
        parse=_parse_region,
        metavar="Y0:Y1,X0:X1",
    ),
    Option(
        "dtype", "default: float32", _checked_dtype, "float32", metavar=f"{{{','.join(DTYPES)}}}"
    ),
    WINDOW,
    Option("compress", "compress an OME-Zarr output, with no loss", flag, False, parse=None),
    Option(
        "series", "a volume for each run of so many views", positive_integer, None, int, "VIEWS"
    ),
)


def output_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Checked. Options of other kinds are passed over."""
    own = {option.name: given[option.name] for option in OUTPUT_OPTIONS if option.name in given}
    values = checked_options(OUTPUT_OPTIONS, own)
    if values["window"] and values["dtype"] == "float32":
        raise ValueError("window is for integers: give dtype uint16 or uint8 too")
    return values
