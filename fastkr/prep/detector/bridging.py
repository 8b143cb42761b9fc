"""Rows that have no usable ray, as in the gap between two modules."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from fastkr._checks import flag, warn
from fastkr.options import Option, Values
from fastkr.prep.detector.dropping import in_words
from fastkr.prep.detector.marks import Marks
from fastkr.prep.detector.probes import probed_slabs, sampled_slabs
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.step import Step

_WIDEST = 8  # rows: what is interpolated across more would be mostly invention


@dataclass(frozen=True)
class Bridging(Step):
    name = "bridged rows"
    options = (
        Option("bridge_rows", "interpolate across a gap of a few blank rows", flag, True, None),
    )

    gaps: list[list[int]]  # the first blank row of each, and the one after its last

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        marked = any(isinstance(step, Marks) for step in source.preparation.steps)
        flat, rows = source.scan.flat, source.shape[1]
        unlit = flat is not None and not (np.fmax.reduce(flat, 1) > 0).all()
        if not (marked or unlit or np.isnan(source.sample()).all(axis=(0, 2)).any()):
            return None
        blank, lit = np.zeros(rows, bool), np.zeros(rows, bool)
        for slab in (*sampled_slabs(source), *probed_slabs(source)):
            lit[slab.rows] |= ~np.isnan(slab.data).all(axis=(0, 2))
            blank[slab.rows] = True
        edges = np.flatnonzero(np.diff(blank & ~lit, prepend=False, append=False)).reshape(-1, 2)
        gaps: list[list[int]] = []
        left: list[int] = []
        for first, stop in edges.tolist():
            between = first > 0 and stop < rows and lit[first - 1] and lit[stop]
            if values["bridge_rows"] and between and stop - first <= _WIDEST:
                gaps.append([first, stop])
            else:
                left += range(first, stop)
        if left and marked:
            warn(f"{len(left)} rows from row {left[0]} lie in a gap: their slices are blank")
        return cls(gaps) if gaps else None

    @property
    def halo(self) -> int:  # type: ignore[override]
        return max(stop - first for first, stop in self.gaps)

    def apply(self, slab: Slab) -> Slab:
        held = [gap for gap in self.gaps if gap[0] - 1 in slab.rows and gap[1] in slab.rows]
        data = slab.data.copy() if held else slab.data
        for first, stop in np.subtract(held, slab.rows.start):
            above, below = data[:, first - 1, None], data[:, stop, None]
            shares = np.linspace(0, 1, stop - first + 2, dtype=np.float32)[1:-1, None]
            data[:, first:stop] = above + shares * (below - above)
        return replace(slab, data=data)

    def describe(self) -> str:
        rows = in_words([row for gap in self.gaps for row in range(*gap)], "row")
        return f"gaps: blank {rows} bridged from the rows on both sides (see --no-bridge-rows)"

    def record(self) -> dict[str, Any]:
        return asdict(self)
