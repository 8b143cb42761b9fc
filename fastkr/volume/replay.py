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
from fastkr.options import Values
from fastkr.prep.detector.logarithm import Logarithm
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.table import with_recorded_steps
from fastkr.prep.scanner import for_another, has_same_lengths
from fastkr.priors.series import UnsuitedError
from fastkr.priors.table import PRIORS, prior_options
from fastkr.recipe.raw import RawRecipe, analyse_raw, file_options, recorded_choices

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
        self.files = [] if isinstance(record, dict) else [Path(record)]
        whole = record if isinstance(record, dict) else read_record(Path(record))
        if "recipe" not in whole:
            raise ValueError("the record holds no recipe: fastkr 0.1 and sweeps write none")
        self.record: dict[str, Any] = whole["recipe"]
        self.overrides: dict[str, Any] = {}
        with _replaying():
            self.options = file_options(self.record["options"])
            self.output: dict[str, Any] = dict(self.record.get("output", {}))
            rows, self._shape = slice(*self.record["rows"]), tuple(self.record["shape"])
            stop = None if rows.stop == self._shape[1] else rows.stop  # another scan may be taller
            self.rows = slice(rows.start, stop, rows.step)
            recorded = self.record.get("angles") or self.record["geometry"]["angles"]
            self._angles = finite_array(recorded, "its angles")
            # How that run opened its scan, as keywords of `Scan`.
            self.keywords = {name: self.record["scan"][name] for name in self.record["scan"]}
        if "angles" in self.keywords:
            self.keywords["angles"] = self._angles_for

    def _angles_for(self, views: int) -> np.ndarray:
        if len(self._angles) != views and views != self._shape[0]:
            raise ValueError(
                f"the recipe's run was given {len(self._angles)} angles, and this scan has {views} "
                "views: give --angles or --angle-range"
            )
        return self._angles[:views]

    def override(self, given: Values) -> None:
        """Take these options in place of the recorded ones."""
        kept = dict(self.options)
        if (prior := given.get("prior", kept["prior"])) != kept["prior"] and prior in PRIORS:
            for option in set(PRIORS[kept["prior"]].options) - set(PRIORS[prior].options):
                del kept[option.name]
        options = file_options({**kept, **given})
        self.overrides |= {name: own for name, own in options.items() if own != self.options[name]}
        self.options = options

    def check_opening(self, scan: Scan) -> None:
        """Other flats or another dataset may be meant, but none at all is an oversight."""
        if lacking := sorted(set(self.keywords) - set(scan.keywords) - {"angles"}):
            raise ValueError(
                f"the recipe's run was given {lacking[0]}={self.keywords[lacking[0]]!r}: open the "
                "scan with that too, or give its path"
            )

    def angles(self, scan: Scan) -> np.ndarray:
        """The scan's own, if it has any."""
        return self._angles_for(scan.shape[0]) if scan.angles is None else scan.angles

    def recipe(self, source: Source) -> RawRecipe:
        """For the scan that it was made from."""
        with _replaying():
            return RawRecipe.from_record(self.record, source)

    def recipe_for(self, source: Source, digest: str) -> RawRecipe:
        """Any other scan has doses, shifts, bad frames, angles and an axis of its own."""
        angles = self._angles[: len(source.angles)]
        is_own = self.record.get("digest") == digest and angles.shape == source.angles.shape
        if is_own and not self.overrides and np.allclose(angles, source.angles, 0, _SAME_ANGLE):
            return self.recipe(source)
        with _replaying():
            if (width := source.shape[2]) != self._shape[2]:
                raise ValueError(f"it is for a detector of {self._shape[2]} columns, not {width}")
            prior, center = recorded_choices(self.record)[1], self.record["geometry"].get("center")
            if "values" not in self.overrides:  # a scan must not silently go without its flats
                steps = [own for own in self.record["steps"] if own["step"] == Logarithm.name]
                with_recorded_steps(source, steps)
        options = {**for_another(self.options, source.scan), **self.overrides}
        own = analyse_raw(source, options, center)
        decisive = {"binning", "support", "solver", "method"}
        decisive |= {option.name for option in prior_options()}
        if given := sorted(decisive & set(self.overrides) - {"sharpness"}):
            _log.info("recipe: the smoothing is chosen anew, since %s is given", given[0])
            return own
        try:
            if not has_same_lengths(self.options, own.options):
                raise UnsuitedError("its scanner's distances or pixels are others")
            prior = prior.carried_to(own.prior)
        except UnsuitedError as reason:
            warn(f"the recipe's smoothing does not suit this scan, which is tuned anew: {reason}")
            return own
        if "sharpness" in self.overrides:
            prior = prior.with_sharpness(self.overrides["sharpness"])
        why = "with other options or angles" if is_own else "of another scan"
        _log.info("recipe: %s, so only its options and its smoothing are repeated", why)
        return replace(own, prior=prior, geometry=own.geometry.tuned(prior.geometry))
