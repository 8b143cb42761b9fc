"""A preparation step in one file: the median of each ray and those above and below it."""

from dataclasses import dataclass, replace

from scipy.ndimage import median_filter

from fastkr._checks import positive_integer
from fastkr.options import Option
from fastkr.prep.pipeline.step import Step


@dataclass
class RowMedian(Step):
    name = "row median"
    options = (Option("row_median", "over this many rows each way", positive_integer, None, int),)

    halo: int

    @classmethod
    def calibrate(cls, source, values):
        return values["row_median"] and cls(values["row_median"])

    def apply(self, slab):
        return replace(slab, data=median_filter(slab.data, (1, 2 * self.halo + 1, 1)))

    def describe(self):
        return f"row median: of {2 * self.halo + 1} rows"

    def record(self):
        return {"halo": self.halo}
