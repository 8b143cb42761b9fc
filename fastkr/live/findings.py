"""The smoothing and the centre, from the frames so far or from a volume's recipe."""

import os
from typing import Any, NamedTuple

import numpy as np

from fastkr.geometry.beam import Beam, with_views
from fastkr.geometry.table import geometry_from_record
from fastkr.live.kept import Kept
from fastkr.live.scanner import Scanner
from fastkr.prep.alignment.opposites import has_opposites
from fastkr.prep.center.finder import locate_axis
from fastkr.priors.base import LEAST_COUPLED_ROWS
from fastkr.priors.smooth import Smooth
from fastkr.recipe.options import checked_model
from fastkr.tuning.choice import Choice
from fastkr.tuning.survey import Survey, spread_rows
from fastkr.volume.replay import Replay

_LEAST_VIEWS = 16  # to tune on
_LEVEL_SLOPE = 0.02  # a cone's rays that climb less meet their opposites, near enough


class Stage(NamedTuple):
    """How far the first turn has come. The frames are looked at anew whenever this changes."""

    doublings: int
    has_opposites: bool
    has_turned: bool  # some views may have been lost
    is_whole: bool


def stage_of(kept: Kept, planned: np.ndarray, has_turned: bool) -> Stage | None:
    """None while the views are too few."""
    count = int(kept.present.sum())
    if count < min(_LEAST_VIEWS, len(planned)):
        return None
    is_whole = count == len(planned)
    opposites = has_opposites(planned[kept.present])
    return Stage(count.bit_length(), opposites, has_turned or is_whole, is_whole)


def _beam(scanner: Scanner, kept: Kept, center: float) -> Beam:
    return with_views(scanner.plane, kept.angles[kept.present], center=center)


def found_center(scanner: Scanner, kept: Kept, guess: float) -> float | None:
    """None unless the views show it beyond doubt."""
    survey = Survey(kept)
    full = survey.full_rows
    heights = np.abs(full - scanner.center_row)
    level = full[heights <= max(_LEVEL_SLOPE * scanner.distance, heights.min())]
    rows = level[spread_rows(len(level))]
    axis = locate_axis(kept.rows(rows.tolist()).stack.swapaxes(0, 1), _beam(scanner, kept, guess))
    # On a rolled detector the axis meets other rows in other columns.
    lean = np.tan(scanner.roll) * (rows.mean() - scanner.center_row)
    return None if axis.doubt else float(axis.center - lean)


def tuned(scanner: Scanner, kept: Kept, center: float) -> Choice:
    """A cone's rows are taken as fans, which have about the same detail and noise."""
    values = checked_model({"couple_rows": scanner.shape[0] >= LEAST_COUPLED_ROWS or None})
    return Smooth.tune(Survey(kept), _beam(scanner, kept, center), values).choice


def recorded(
    recipe: dict[str, Any] | str | os.PathLike[str], shape: tuple[int, int]
) -> tuple[Choice, float | None]:
    """A run's smoothing and its centre, for frames of this shape."""
    record = Replay(recipe).record
    try:
        geometry = geometry_from_record(record["geometry"])
        if geometry.detector_shape[1] != shape[1]:
            raise ValueError(
                f"it is for {geometry.detector_shape[1]} columns after any binning, not {shape[1]}"
            )
        if (prior := record["options"]["prior"]) != Smooth.name:
            raise ValueError(f"live cuts are of the {Smooth.name} prior, but it has {prior}")
        planes = geometry_from_record(record.get("planes", record["geometry"])).planes
        return Smooth.from_record(record["prior"], planes).choice, geometry.center
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"the recipe cannot be used: {cause}") from error
