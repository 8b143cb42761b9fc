"""A prior in one file: the linear estimate, mixed with the slices above and below."""

from dataclasses import dataclass

from scipy.ndimage import correlate1d

from fastkr._checks import positive_number
from fastkr.geometry.base import places
from fastkr.options import Option, number
from fastkr.priors.base import Prior
from fastkr.priors.smooth import Smooth


@dataclass
class Mixer:
    smooth: object
    share: float

    def slab(self, data, rows, slices):
        images = self.smooth.slab(data, rows, rows)
        mixed = correlate1d(images, [self.share, 1 - 2 * self.share, self.share], axis=0)
        return mixed[places(slices, rows)]


@dataclass
class Layered(Prior):
    name = "layered"
    options = (Option("share", "of each neighbouring slice", positive_number, 0.25, number),)
    halo = 1

    smooth: Smooth
    share: float

    @classmethod
    def tune(cls, survey, geometry, values):
        return cls(Smooth.tune(survey, geometry, values), values["share"])

    @property
    def geometry(self):
        return self.smooth.geometry

    def estimate(self, job):
        return self.smooth.estimate(job)

    def build(self, job):
        return Mixer(self.smooth.build(job), self.share)

    def describe(self):
        return f"layers: {self.share} of each neighbour"

    def record(self):
        return {"smooth": self.smooth.record(), "share": self.share}

    @classmethod
    def from_record(cls, record, geometry):
        return cls(Smooth.from_record(record["smooth"], geometry), record["share"])
