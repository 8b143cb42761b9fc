"""The result of a comparison, and its verdict."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastkr.comparison.held_out import Errors, within_chance
from fastkr.comparison.trials import HEADING, Trial, timing_line

TABLE_HEADING = f"{HEADING}{'RMS error':>12}{'weighted':>12}"


class Row(NamedTuple):
    method: str
    setup: float | None
    seconds: float
    rms: float
    weighted: float
    within_chance: bool

    def line(self) -> str:
        timing = timing_line(self.method, self.setup, self.seconds)
        return f"{timing}{self.rms:#12.4g}{self.weighted:#12.4g}"


def row_of(trial: Trial, errors: Errors, best: Errors) -> Row:
    timing = trial.name, trial.setup, trial.seconds
    return Row(*timing, errors.rms, errors.weighted, within_chance(errors, best))


@dataclass(frozen=True)
class Comparison:
    """What `compare` found. Print it for a table, or iterate over its rows.

    Attributes
    ----------
    rows : tuple of named tuples
        For each `method`: the seconds of its `setup` (None for FBP) and the `seconds` of a slice;
        its `rms` and `weighted` errors; and whether it is `within_chance` of the best.
    verdict : str
        One sentence.
    images : dict
        Each method's image of the middle slice that was judged.
    """

    rows: tuple[Row, ...]
    verdict: str
    images: dict[str, np.ndarray] = field(compare=False)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return "\n".join([TABLE_HEADING, *(row.line() for row in self), "", self.verdict])


def comparison_of(results: Sequence[tuple[Trial, Errors]]) -> Comparison:
    ranked = sorted(results, key=lambda result: result[1].weighted)
    best, least = ranked[0]
    rows = tuple(row_of(*result, least) for result in results)
    rival, more = next(result for result in ranked if result[0].is_fbp != best.is_fbp)
    lead = f"{100 * (1 - least.weighted / more.weighted) if more.weighted else 0:.2g} %"
    if within_chance(least, more):
        verdict = (
            f"No method wins: the best KR and the best FBP differ by {lead} in weighted error, "
            "which is within chance."
        )
    else:
        verdict = (
            f"{_named(best.name)} predicts the held-out views best, with {lead} less weighted "
            f"error than {_named(rival.name)}, which is more than chance"
        )
        near = [_named(row.method) for row in rows if row.within_chance and row.method != best.name]
        verdict += f"; its lead over {' and '.join(near)} is within chance." if near else "."
    images = {trial.name: trial.volume[len(trial.volume) // 2] for trial, _ in results}
    return Comparison(rows, verdict, images)


def _named(method: str) -> str:
    return "{} ({})".format(*method.split(", ", 1))
