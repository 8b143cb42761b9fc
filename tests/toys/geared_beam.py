"""A geometry in one file: the angles are a motor's, which turns the stage through a gear."""

import numpy as np

from fastkr._checks import positive_number
from fastkr.geometry.parallel import ParallelBeam
from fastkr.options import Option, number


class GearedBeam(ParallelBeam):
    name = "GearedBeam"
    options = (Option("gear", "motor turns for each of the stage", positive_number, None, number),)
    has_parallel_views = False

    def __init__(self, angles, gear, *detector):
        super().__init__(np.divide(angles, gear), *detector)
        self.gear = gear

    @classmethod
    def from_options(cls, angles, detector, values):
        rest = (values[name] for name in ("center", "pixel_size", "support"))
        return cls(angles, values["gear"], detector[1], *rest)

    def record(self):
        return {**super().record(), "angles": self.angles * self.gear, "gear": self.gear}

    @classmethod
    def from_record(cls, record):
        tuned = ParallelBeam.from_record(
            {**record, "angles": np.divide(record["angles"], record["gear"])}
        )
        geared = cls.from_options(record["angles"], (1, record["n_detectors"]), record)
        return geared.with_model(tuned.domain, tuned.circle_size)
