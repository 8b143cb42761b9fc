"""The step from what the detector stored to line integrals."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastkr._checks import warn
from fastkr.backends.runtime.workspace import aligned_empty
from fastkr.io.frames import BadFileError
from fastkr.io.scan import Scan
from fastkr.options import Option, Values
from fastkr.prep.detector.correction import check_references, line_integrals
from fastkr.prep.detector.marks import Marks
from fastkr.prep.detector.values import VALUES, intensity_of, look_of
from fastkr.prep.judging.judge import Verdict, judged
from fastkr.prep.judging.phase_maps import misread_phase
from fastkr.prep.judging.sample import Sample
from fastkr.prep.judging.sampling import sample_of
from fastkr.prep.pipeline.passes import Pass, Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.stacks import mean_of_known
from fastkr.prep.pipeline.step import Step
from fastkr.tuning.survey import spread_rows

_LEAST_LIT_SHARE = 0.05  # of a flat's pixels: even a narrow slit leaves more above the dark


def _usable_references(scan: Scan) -> tuple[bool, bool, str]:
    """Whether there is a flat and a dark. Writers fill in 0 and 1 for those never taken."""
    flat, dark = scan.flat, scan.dark
    if scan.references_given:
        return flat is not None, dark is not None, ""
    has_dark = dark is not None and bool(dark.any())
    if flat is not None and flat.max() in (0, 1) and not np.ptp(flat):
        return False, has_dark, "; the file's flats are placeholders"
    return flat is not None, has_dark, ""


def _reading(source: Source, values: Values, dark: bool) -> tuple[str, str, str, bool]:
    """For a scan with no flat: its values, why, any doubt, and whether the object is all in view.

    They are what they look like, unless the views fit an object better with the logarithm than
    without, or the other way about.
    """
    light = source.sample().astype(np.float32)
    if dark and source.scan.dark is not None:
        light -= source.scan.dark[spread_rows(source.shape[1])]
    sample = sample_of(source, values, light)
    logarithms = sample.with_data(-np.log(np.where(sample.data > 0, sample.data, np.nan)))
    if values["values"]:
        return "counts", "as given", "", judged(logarithms).whole
    counted = dark or source.scan.dtype.kind != "f"
    if not counted and misread_phase(light, source.angles):
        return "attenuation", "by their look; see --values", "", False
    seen, doubt = look_of(light, counted)
    reason, linear = "by their look; see --values", seen == "attenuation"
    own, other = (sample, logarithms) if linear else (logarithms, sample)
    verdict = Verdict() if linear and np.any(sample.data <= 0) else judged(own)
    if np.any(sample.data <= 0):
        linear = linear and not (dark and doubt)
    elif linear or doubt or verdict.is_suspect:
        # The beam's shape is not known, so only what changes from view to view can tell.
        first, second = (judged(each, static=True) for each in (own, other))
        flips = second.cures(first) and bool(first.misfit) and not second.is_suspect
        if linear and first.whole and intensity_of(light, counted) == "counts":
            # All that turns stays in view, and dark ends beyond it may be a tube's or the beam's.
            if _is_lit_beside(sample):
                lopsided = verdict.is_suspect and first.cures(verdict)
                flips = flips or lopsided or second.error < 0.9 * first.error
            if not verdict.whole:
                flips = flips or second.error < first.error
                doubt = "the detector's dark ends show no air, so to take no logarithm is a guess"
        if flips:
            linear, doubt = not linear, ""
            reason = "since the views then fit an object better; see --values"
        elif first.cures(second) and second.misfit:
            doubt = ""
    if linear:
        return "emission" if dark else "attenuation", reason, doubt, False
    verdict = verdict if own is logarithms else judged(logarithms)
    return intensity_of(light, counted), reason, doubt, verdict.whole


def _is_lit_beside(sample: Sample) -> bool:
    """Whether some columns beyond all that turns are about as bright as any."""
    moving, profile = sample.moving_columns(), mean_of_known(sample.data, (0, 1))
    if not len(moving):
        return False
    beside = np.concatenate([profile[: moving[0] + 1], profile[moving[-1] :]])
    return bool(np.nanmax(beside) > 0.85 * np.nanmax(profile))


@dataclass(frozen=True)
class Logarithm(Step):
    name = "logarithm"
    options = (
        Option("values", "what the input holds (default: inferred)", choices=lambda: VALUES),
    )
    single_pass = True

    values: str
    flat: bool  # whether the scan's is used
    dark: bool
    reason: str
    remark: str = ""
    follows: bool = True  # with no flat, whether the air at the ends is taken view by view
    # The work of the steps on either side, when they are joined to this one.
    ceiling: float = np.inf
    levels: np.ndarray | None = None

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self:
        step, doubt = cls.with_doubt(source, values)
        if doubt:
            warn(doubt)
        return step

    @classmethod
    def with_doubt(cls, source: Source, values: Values) -> tuple[Self, str]:
        """The step, and what to warn of. Earlier steps ask what the values will be taken for."""
        doubt = ""
        scan, asked = source.scan, values["values"]
        flat, dark, remark = _usable_references(scan)
        if asked not in (None, "counts"):
            if scan.references_given:
                check_references(asked, flat, dark)
            used = dark and asked == "emission"
            remark = "; the flats and darks are not used" if (flat or dark) and not used else remark
            step = cls(asked, False, used, "as given", remark)
        elif flat:
            step = cls(
                "counts", flat, dark, "as given" if asked else "since there are flats", remark
            )
        else:
            seen, reason, doubt, whole = _reading(source, values, dark)
            step = cls(seen, False, dark, reason, remark, whole)
        if step.flat and scan.flat is not None:
            lit = np.mean(scan.flat > (scan.dark if dark and scan.dark is not None else 0))
            if lit < _LEAST_LIT_SHARE:
                raise BadFileError(
                    f"the flat is above the dark in only {lit:.0%} of its pixels: "
                    "are they swapped? See --flats and --darks"
                )
        return step, doubt

    def joined(self, earlier: Pass) -> Pass | None:
        return replace(self, ceiling=earlier.mark) if isinstance(earlier, Marks) else None

    def write(self, slab: Slab, rows: range, out: np.ndarray) -> None:
        slab = slab.cropped(rows)
        flat, dark = slab.flat if self.flat else None, slab.dark if self.dark else None
        levels = None if self.levels is None else self.levels[slab.views]
        line_integrals(slab.data, out, self.values, flat, dark, self.ceiling, levels, self.follows)

    def apply(self, slab: Slab) -> Slab:
        self.write(slab, slab.rows, data := aligned_empty(slab.data.shape, np.dtype(np.float32)))
        return Slab(data, slab.rows, slab.views)

    def describe(self) -> str:
        action = {
            "counts": f"−log after dividing by {'the flat' if self.flat else 'the air'}",
            "transmission": "−log",
            "attenuation": "no logarithm",
            "emission": "no logarithm" + ", and the dark is subtracted" * self.dark,
        }
        return f"values: {self.values} ({self.reason}): {action[self.values]}{self.remark}"

    def summary(self) -> dict[str, Any]:
        return {"values": self.values}

    def record(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("ceiling", "levels")}

    @classmethod
    def from_record(cls, record: dict[str, Any], source: Source) -> Self:
        step, scan = cls(**record), source.scan
        if (step.flat and scan.flat is None) or (step.dark and scan.dark is None):
            raise ValueError(
                "it used flats or darks that this scan lacks: give --flats and --darks"
            )
        return step
