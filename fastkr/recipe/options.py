"""The options of a model, gathered from the components that declare them."""

import os
from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np

from fastkr._checks import positive_integer
from fastkr.geometry.table import geometry_kind, geometry_options
from fastkr.options import Option, Values, checked_options
from fastkr.priors.table import prior_kind, prior_options
from fastkr.solvers.table import SOLVERS

_SIZE = Option(
    "size", "a slice's side (default: the whole field)", positive_integer, None, int, "N"
)
_SOLVER = Option(
    "solver", "default: the cheapest", default="auto", choices=lambda: ("auto", *SOLVERS)
)


def option_groups() -> dict[str, tuple[Option, ...]]:
    """By heading."""
    return {"the model": (*geometry_options(), _SIZE, _SOLVER), "the prior": prior_options()}


def _image_in(path: str | os.PathLike[str]) -> np.ndarray:
    from fastkr.io.scan import Scan

    with Scan(path) as file:
        if 1 not in file.shape[:2]:
            raise ValueError(f"the mask {path} must be one image, but has shape {file.shape}")
        return file.read().reshape(-1, file.shape[2])


def checked_model(given: Values, others: Iterable[Option] = ()) -> dict[str, Any]:
    """A value for the model's options and the others. Whatever would be ignored is refused."""
    if isinstance(path := given.get("mask"), str | os.PathLike):
        given = {**given, "mask": _image_in(path)}
    values = checked_options(chain(others, *option_groups().values()), given)
    # A scanner's file may yet supply a cone's distances, and they are checked then.
    is_open = bool(others) and values["source_to_axis"] is values["source_to_detector"] is None
    if not (
        is_open and (values["cone"] or values["direction"] or values["center_row"] is not None)
    ):
        geometry_kind(values)
    prior_kind(values)
    return values
