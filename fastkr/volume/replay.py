"""The record of an earlier run, as the recipe of this one."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastkr._checks import finite_array, instance_of, warn
from fastkr.io.output.target import read_record
from fastkr.io.scan import Scan
from fastkr.prep.detector.logarithm import Logarithm
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.table import with_recorded_steps
from fastkr.prep.scanner import for_another, has_same_lengths
from fastkr.priors.series import UnsuitedError
from fastkr.recipe.raw import RawRecipe, analyse_raw, recorded_choices

_SAME_ANGLE = 1e-9  # radians
_log = logging.getLogger("fastkr")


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

    def is_of(self, digest: str) -> bool:
        """Whether it was made from the scan that has this digest."""
        return bool(self.record.get("digest") == digest)

    def carried_to(self, source: Source) -> RawRecipe:
        """For another scan, whose doses, shifts, bad frames and axis are its own."""
        with _replaying():
            options, prior = recorded_choices(self.record, source)
            # Whatever else is found anew, a scan must not silently go without its flats.
            with_recorded_steps(
                source, [s for s in self.record["steps"] if s["step"] == Logarithm.name]
            )
        own = analyse_raw(source, for_another(options, source.scan))
        try:
            if not has_same_lengths(options, own.options):
                raise UnsuitedError("its scanner's distances or pixels are others")
            prior = prior.carried_to(own.prior)
        except UnsuitedError as reason:
            warn(f"the recipe's smoothing does not suit this scan, which is tuned anew: {reason}")
            return own
        _log.info("recipe: of another scan, so only its options and its smoothing are repeated")
        return replace(own, prior=prior, geometry=own.geometry.tuned(prior.geometry))

    def recipe(self, source: Source) -> RawRecipe:
        """For the scan that it was made from."""
        with _replaying():
            return RawRecipe.from_record(self.record, source)
