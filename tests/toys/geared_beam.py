"""A geometry in one file: the angles are a motor's, which turns the stage through a gear."""

import numpy as np

from fastkr._checks import positive_number
from fastkr.geometry.base import Geometry
from fastkr.geometry.parallel import ParallelBeam
from fastkr.options import Option, number


class GearedBeam(Geometry):
    name = "GearedBeam"
    options = (Option("gear", "motor turns for each of the stage", positive_number, None, number),)

    def __init__(self, angles, gear, *detector):
        self.angles, self.gear, self.detector = np.asarray(angles), gear, detector

    @classmethod
    def from_options(cls, angles, n_detectors, values):
        return cls(angles, values["gear"], n_detectors, values["center"], values["pixel_size"])

    @property
    def parallel(self):
        beam = ParallelBeam(self.angles / self.gear, *self.detector)
        return beam.with_model(self.domain, self.ring_size)

    @property
    def shape(self):
        return self.parallel.shape

    @property
    def default_size(self):
        return self.shape[1]

    def layout(self, widths):
        return self.parallel.layout(widths)

    def rays_at(self, orientations, radius):
        return self.parallel.rays_at(np.divide(orientations, self.gear), radius)

    def record(self):
        return {"type": self.name, "angles": self.angles, "rest": [self.gear, *self.detector]}

    @classmethod
    def from_record(cls, record):
        return cls(record["angles"], *record["rest"])
