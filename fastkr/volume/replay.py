"""The record of an earlier run, as the recipe of this one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fastkr._checks import finite_array, instance_of
from fastkr.io.output import read_record
from fastkr.io.scan import Scan
from fastkr.prep.source import Source
from fastkr.recipe.recipe import Recipe

_SAME_ANGLE = 1e-9  # radians


@contextmanager
def _replaying() -> Iterator[None]:
    try:
        yield
    except (KeyError, IndexError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"the recipe cannot be used: {cause}") from error


class Replay:
    def __init__(self, record: dict[str, Any] | str | os.PathLike[str]) -> None:
        instance_of(record, "recipe", (dict, str, os.PathLike), "a run's record or its output")
        whole = record if isinstance(record, dict) else read_record(Path(record))
        if "recipe" not in whole:
            raise ValueError("the record holds no recipe: fastkr 0.1 wrote none")
        self.record: dict[str, Any] = whole["recipe"]
        with _replaying():
            self.rows = slice(*self.record["rows"])
            self._angles = finite_array(self.record["geometry"]["angles"], "its angles")
            # How that run opened its scan, as keywords of `Scan`.
            self.keywords = {name: self.record["scan"][name] for name in self.record["scan"]}
        if "angles" in self.keywords:
            self.keywords["angles"] = self._angles

    def check_opening(self, scan: Scan) -> None:
        """Other flats or another dataset may be meant, but none at all is an oversight."""
        if lacking := sorted(set(self.keywords) - set(scan.keywords) - {"angles"}):
            raise ValueError(
                f"the recipe's run was given {lacking[0]}={self.keywords[lacking[0]]!r}: open the "
                "scan with that too, or give its path"
            )

    def angles(self, scan: Scan) -> np.ndarray:
        """The recorded ones, which must be the scan's if that has any."""
        if scan.angles is not None and not (
            scan.angles.shape == self._angles.shape
            and np.allclose(scan.angles, self._angles, rtol=0, atol=_SAME_ANGLE)
        ):
            raise ValueError(f"the recipe is for other angles than those of {scan.path}")
        return self._angles

    def recipe(self, source: Source) -> Recipe:
        with _replaying():
            return Recipe.from_record(self.record, source)
