"""The step from what the detector stored to line integrals."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastkr._checks import warn
from fastkr.backends.runtime.workspace import aligned_empty
from fastkr.io.frames import BadFileError
from fastkr.io.scan import Scan
from fastkr.options import Option, Values
from fastkr.prep.detector.correction import line_integrals
from fastkr.prep.detector.marks import Marks
from fastkr.prep.detector.values import VALUES, look_of
from fastkr.prep.pipeline.passes import Pass, Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.step import Step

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
                raise ValueError(f"flats and darks apply to counts, not to {asked}")
            remark = "; the flats and darks are not used" if flat or dark else remark
            step = cls(asked, False, False, "as given", remark)
        elif asked or flat or dark:
            reason = "as given" if asked else "since there are flats or darks"
            step = cls("counts", flat, dark, reason, remark)
        else:
            seen, doubt = look_of(source.sample(), scan.dtype.kind != "f")
            step = cls(seen, False, False, "by their look; see --values", remark)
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
        line_integrals(slab.data, out, self.values, flat, dark, self.ceiling, levels)

    def apply(self, slab: Slab) -> Slab:
        self.write(slab, slab.rows, data := aligned_empty(slab.data.shape, np.dtype(np.float32)))
        return Slab(data, slab.rows, slab.views)

    def describe(self) -> str:
        action = {
            "counts": f"−log after dividing by {'the flat' if self.flat else 'the air'}",
            "transmission": "−log",
            "attenuation": "no logarithm",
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
