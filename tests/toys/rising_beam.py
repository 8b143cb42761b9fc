"""A geometry in one file: the object rises by some rows during the scan, and two rows make a slice.

So a slice needs many rows, and the volume is less than half as tall as the detector.
"""

import numpy as np

from fastkr._checks import positive_integer
from fastkr.geometry.base import Geometry
from fastkr.geometry.line_integrals import Rows
from fastkr.geometry.parallel import ParallelBeam
from fastkr.options import Option


class RisingBeam(Geometry):
    name = "RisingBeam"
    options = (Option("rise", "rows from the first view to the last", positive_integer, None, int),)

    def __init__(self, beam, rows, rise):
        self.beam, self.rows, self.rise = beam, rows, rise
        self.heights = np.rint(np.linspace(0, rise, beam.n_views)).astype(int)

    @classmethod
    def from_options(cls, angles, detector, values):
        return cls(ParallelBeam.from_options(angles, detector, values), detector[0], values["rise"])

    @property
    def n_views(self):
        return self.beam.n_views

    @property
    def detector_shape(self):
        return self.rows, self.beam.n_detectors

    @property
    def planes(self):
        return self.beam

    def plane_count(self, rows):
        return rows - self.rise

    def grid(self, rows, side):
        return self.beam.grid(self.plane_count(rows) // 2, side)

    def planes_needed(self, slices):
        return range(2 * slices.start, 2 * slices.stop)

    def rows_needed(self, planes):
        return range(planes.start, planes.stop + self.rise)

    def to_planes(self, scan: Rows, rows, planes):
        return scan.take((np.add.outer(planes, self.heights) - rows.start, np.arange(self.n_views)))

    def to_slices(self, images, planes, slices):
        return (images[::2] + images[1::2]) / 2

    def record(self):
        return {**self.beam.record(), "type": self.name, "rows": self.rows, "rise": self.rise}

    @classmethod
    def from_record(cls, record):
        return cls(ParallelBeam.from_record(record), record["rows"], record["rise"])


def risen(stack, rise):
    """What it would measure of the rows of a stack. Rows that see none of them see air."""
    views, rows, columns = stack.shape
    scan = np.zeros((views, rows + rise, columns), stack.dtype)
    for view, height in enumerate(np.rint(np.linspace(0, rise, views)).astype(int)):
        scan[view, height : height + rows] = stack[view]
    return scan
