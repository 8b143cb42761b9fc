"""FBP under each filter and every prior, timed on one stack."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fastkr.api.filtered import fbp
from fastkr.geometry.beam import Beam
from fastkr.geometry.line_integrals import Rows
from fastkr.operators.filters import FILTERS
from fastkr.options import Values
from fastkr.priors.base import COUPLE_ROWS
from fastkr.priors.table import PRIORS
from fastkr.recipe.analysis import analyse
from fastkr.recipe.options import checked_model
from fastkr.tuning.survey import Survey

HEADING = f"{'':26}{'set-up, s':>10}{'ms a slice':>12}"


class Trial(NamedTuple):
    name: str
    volume: np.ndarray
    setup: float | None  # seconds of tuning and planning, which FBP does not have
    seconds: float  # for the whole stack, after that

    @property
    def is_fbp(self) -> bool:
        return self.setup is None

    def line(self) -> str:
        """Its row under `HEADING`."""
        setup = "" if self.setup is None else f"{self.setup:.2f}"
        return f"{self.name:26}{setup:>10}{1e3 * self.seconds / len(self.volume):12.1f}"


# From (views, rows, detector) line integrals to a volume of the whole field.
Method = Callable[[np.ndarray, Beam], Trial]


def _filtered(stack: np.ndarray, geometry: Beam, name: str) -> Trial:
    start = time.perf_counter()
    volume = fbp(stack, geometry, name, size=geometry.field_size)
    return Trial(f"FBP, {name}", volume, None, time.perf_counter() - start)


def _tuned(stack: np.ndarray, geometry: Beam, values: Values) -> Trial:
    start, data = time.perf_counter(), Rows(stack.transpose(1, 0, 2), None)
    recipe, rows = analyse(Survey.of_stack(*data), geometry, values), range(stack.shape[1])
    reconstructor, planned = recipe.build(recipe.job(len(rows))), time.perf_counter()
    volume = reconstructor.slab(data, rows, rows)
    name = f"KR, {values['prior']}" + ", rows coupled" * bool(values["couple_rows"])
    return Trial(name, volume, planned - start, time.perf_counter() - planned)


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
    """The first call of each also loads modules and compiles, so time a later one."""
    filtered: list[Method] = [partial(_filtered, name=name) for name in filters]
    return filtered + [partial(_tuned, values=values) for values in priors]
