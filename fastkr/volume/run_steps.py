"""A run whose arguments are checked: analyse the scan, and fill the output."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from fastkr import _checks as checks
from fastkr._version import __version__
from fastkr.io import Scan
from fastkr.io.output.encoding import Encoding
from fastkr.io.output.target import Output
from fastkr.io.output.writers.base import CLIPPED, DATA_CHECKSUM, Record
from fastkr.options import Values
from fastkr.prep.pipeline.table import checked_shape
from fastkr.recipe.raw import RawRecipe, analyse_raw, as_json
from fastkr.tuning.survey import Survey
from fastkr.volume.drafting import Builder, Drafting, Progress
from fastkr.volume.ordered import InOrder
from fastkr.volume.origins import (
    UNKNOWN_CHECKSUM,
    data_checksum,
    row_checksums,
    stamp_of,
    view_checksum,
)
from fastkr.volume.record import run_identity, run_record
from fastkr.volume.replay import Replay
from fastkr.volume.series import Series
from fastkr.volume.slabs import reading, slice_bytes
from fastkr.volume.teams import InTeams
from fastkr.volume.window import window_from

_COUNT_DIGITS = 15
_log = logging.getLogger("fastkr")


class Run:
    def __init__(
        self,
        scan: Scan,
        series: Series,
        rows: range,
        wanted: Values,
        target: Output,
        report: Progress,
    ) -> None:
        self._scan, self._series, self._rows, self._wanted = scan, series, rows, wanted
        self._target, self._report, self._builder = target, report, Builder(report)
        self._stamp = stamp_of(scan.inputs)
        self.elsewhere: Callable[..., Drafting] | None = None

    @property
    def rays(self) -> int:
        """As they are stored: binning does not spare them their preparation."""
        views, _, columns = self._scan.shape
        return views * len(self._rows) * columns

    def check(self, asked: Values) -> None:
        """Refuse what can be foreseen, before any long work."""
        source, rows, target = self._series.first, self._rows, self._target
        shape = checked_shape((source.shape[0], rows.stop - rows.start, source.shape[2]), asked)
        side = asked["size"] or shape[2]
        slice_bytes(source.stored, shape, side)
        if not (target.can_resume or self._wanted["region"]):
            count = -(-shape[1] // rows.step)
            target.require_space(target.bytes_for((*self._series.shape, count, side, side)))

    def analysed(self, asked: Values, replay: Replay | None) -> tuple[RawRecipe, Record]:
        """The recipe of the whole scan, and the record of this run."""
        source, rows, target = self._series.first, self._rows, self._target
        digest, view = source.stored.digest(), view_checksum(self._scan.frames, rows)
        choices = {"options": asked, "recipe": replay and replay.record, "output": self._wanted}
        run = run_identity(digest, self._series.angles, rows, {**choices, "view": view})
        for line in (*describe(self._scan), *self._series.describe()):
            _log.info("%s", line)
        earlier = target.earlier_record()
        if target.can_resume and (earlier or {}).get("run") != run:
            raise target.refusal(self._differences(earlier or {}, asked, bool(replay)))
        if earlier:
            recipe = Replay(earlier).recipe(source)  # tuning again might round otherwise
        else:
            recipe = replay.recipe_for(source, digest) if replay else analyse_raw(source, asked)
        own = recipe.for_rows(rows, self._wanted["region"])
        for caution in own.geometry.cautions(own.slices, own.rows):
            checks.warn(caution)
        for line in recipe.describe():
            _log.info("%s", line)
        record = earlier or self._record(recipe, run, digest)
        _log.debug("solver: %s", record["solver"])
        source.stored.forget()
        return recipe, record

    def _record(self, recipe: RawRecipe, run: str, digest: str) -> Record:
        wanted, storage = dict(self._wanted), {}
        if (dtype := wanted["dtype"]) != "float32":
            if wanted["window"] is None:
                source = replace(self._series.first, preparation=recipe.preparation)
                sample = Survey(source).of_planes(recipe.geometry).sample
                wanted["window"] = window_from(sample, self._builder.built(recipe).of_planes, dtype)
            encoding = Encoding.spanning(self._target.dtype, *wanted["window"])
            storage = {**encoding.record(), CLIPPED: "0".rjust(_COUNT_DIGITS)}
        record = run_record(recipe, self._series, self._rows, wanted, run, digest)
        return {**record, **storage, DATA_CHECKSUM: UNKNOWN_CHECKSUM}

    def _differences(self, earlier: Record, asked: Values, replayed: bool) -> list[str]:
        """What this run is asked that an earlier one was not."""
        if earlier.get("fastkr_version") != __version__ or "recipe" not in earlier:
            return ["the version of fastkr"]
        recipe, given = earlier["recipe"], as_json({**asked, **self._wanted})
        recorded = {**recipe["options"], **recipe.get("output", {})}
        recorded["window"] = given["window"] and recorded.get("window")
        changed = [name for name, value in given.items() if recorded.get(name) != value]
        changed += ["rows"] * (range(*recipe["rows"]) != self._rows)
        return changed or ["its recipe or its data"] * replayed

    def complete(self, recipe: RawRecipe, record: Record) -> Record:
        target, series, region = self._target, self._series, self._wanted["region"]
        times = (
            (source.stored, own.for_rows(self._rows, region))
            for source, own in series.recipes(recipe)
        )
        if target.has_ended:
            sums = [
                row_checksums(stored.scan.frames, own.stored_rows(), own.rows_read())
                for stored, own in times
            ]
            if data_checksum(sums) != record[DATA_CHECKSUM]:
                raise target.refusal()
            target.clear_up()
            _log.info("%s is already complete", target.name)
            return record
        first = recipe.for_rows(self._rows, region)
        count, axes = len(first.slices), 3 if series.views else self._scan.frames.stored_axes
        shape = *series.shape, *(count, *first.grid.shape[1:])[3 - axes :]
        with target.drafting(shape, record) as draft:
            sums = []
            for time, (stored, own) in enumerate(times):
                kind = self.elsewhere or (InOrder if reading(own, 1) else InTeams)
                part, report = draft.part(time * count, count), partial(self._report_time, time)
                drafting = kind(own, stored, self._stamp, target, part, report, self._builder)
                sums.append(drafting.fill())
            record[DATA_CHECKSUM] = data_checksum(sums)
            drafting.finish(draft)
        if CLIPPED in record:
            _log.info(
                "window: %g to %g; %d voxels are clipped (see --window)",
                *record["window"],
                int(record[CLIPPED]),
            )
        _log.info("wrote: %s, %s, %s", target.name, " × ".join(map(str, shape)), target.dtype)
        return record

    def _report_time(self, time: int, stage: str, done: float) -> None:
        self._report(
            stage, (time + done) / self._series.times if stage == "reconstructing" else done
        )


def describe(scan: Scan) -> list[str]:
    views, rows, columns = scan.shape
    size = f"{views} views × {rows} rows × {columns} columns of {scan.dtype.name}"
    return [f"scan: {scan.format}, {size}", *scan.notes]
