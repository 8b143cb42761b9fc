"""FBP under each filter and every prior, timed on one stack."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fastkr.api.filtered import fbp
from fastkr.geometry.base import places
from fastkr.geometry.beam import Beam
from fastkr.geometry.line_integrals import Rows
from fastkr.operators.filters import FILTERS
from fastkr.options import Values
from fastkr.priors.base import COUPLE_ROWS
from fastkr.priors.smooth import Smooth
from fastkr.priors.table import PRIORS
from fastkr.recipe.analysis import analyse
from fastkr.recipe.options import checked_model
from fastkr.tuning.survey import Survey

HEADING = f"{'':26}{'set-up, s':>10}{'ms a slice':>12}"
# A first call also loads compiled loops. One this short may be little else, so it is repeated.
_SHORT_SECONDS = 0.3


def timing_line(name: str, setup: float | None, seconds: float) -> str:
    """A row under `HEADING`."""
    return f"{name:26}{'' if setup is None else f'{setup:.2f}':>10}{1e3 * seconds:12.1f}"


class Trial(NamedTuple):
    name: str
    volume: np.ndarray
    setup: float | None  # seconds of tuning and planning, which FBP does not have
    seconds: float  # for each slice, after that

    @property
    def is_fbp(self) -> bool:
        return self.setup is None

    def line(self) -> str:
        return timing_line(self.name, self.setup, self.seconds)


Maker = Callable[[range], np.ndarray]  # of some slices of the whole field


class Method(NamedTuple):
    name: str
    set_up: Callable[[np.ndarray, Beam], Maker]  # for (views, rows, detector) line integrals
    is_tuned: bool
    # Whether it makes only the slices that are wanted. Others make all, to be timed as in a run.
    is_slow: bool = False

    def tried(self, stack: np.ndarray, geometry: Beam, wanted: range | None = None) -> Trial:
        start, rows = time.perf_counter(), range(stack.shape[1])
        make, slices = self.set_up(stack, geometry), wanted if wanted and self.is_slow else rows
        ready = time.perf_counter()
        volume, made = make(slices), time.perf_counter()
        if (seconds := made - ready) < _SHORT_SECONDS:
            make(slices)
            seconds = time.perf_counter() - made
        setup = ready - start if self.is_tuned else None
        return Trial(
            self.name, volume[places(wanted or rows, slices)], setup, seconds / len(slices)
        )


def _filtered(stack: np.ndarray, geometry: Beam, name: str) -> Maker:
    return lambda own: fbp(stack[:, own.start : own.stop], geometry, name, size=geometry.field_size)


def _tuned(stack: np.ndarray, geometry: Beam, values: Values) -> Maker:
    data, rows = Rows(stack.transpose(1, 0, 2), None), range(stack.shape[1])
    recipe = analyse(Survey.of_stack(*data), geometry, values)
    return partial(recipe.build(recipe.job(len(rows))).slab, data, rows)


def prior_settings(given: Values, coupled: bool) -> list[Values]:
    """Each prior with those of the given options that it takes, and again with `coupled` rows."""
    settings: list[Values] = []
    for name, kind in PRIORS.items():
        own = {option.name: given[option.name] for option in kind.options if option.name in given}
        own |= {"prior": name, "solver": given.get("solver", "auto")}
        for couple in (None, True) if coupled and COUPLE_ROWS in kind.options else (None,):
            settings.append(checked_model({**own, "couple_rows": couple}))
    return settings


def methods(priors: Sequence[Values], filters: Sequence[str] = FILTERS) -> list[Method]:
    each = [Method(f"FBP, {name}", partial(_filtered, name=name), False) for name in filters]
    for values in priors:
        name = f"KR, {values['prior']}" + ", rows coupled" * bool(values["couple_rows"])
        is_slow = values["prior"] != Smooth.name and not values["couple_rows"]
        each.append(Method(name, partial(_tuned, values=values), True, is_slow))
    return each
