"""Small plans that take every path through libfastkr, and the library as Python can call it.

`python tests/support/exported_plans.py FOLDER` exports them, with data and images, for tests/c.
"""

import ctypes
import sys
from functools import cache
from pathlib import Path

import numpy as np

import fastkr
from fastkr import FanBeam, Gaussian, ParallelBeam, Plan, phantoms
from fastkr.geometry.domain import Domain
from fastkr.kernels import GaussianSum
from fastkr.kernels.coupling import Coupling

WIDTH, ROWS = 30, 35  # a batch for each of two threads and a few rows more, in any vectors
HALF = np.arange(18) * np.pi / 18
FULL = np.arange(22) * 2 * np.pi / 22  # a prime factor that needs Bluestein's convolution
NARROW = Gaussian(230)
COUPLING = Coupling([[0.2, 0.05], [0.1, 0.0]], [[0.6, 0.2], [0.3, -0.1]], 1.0, 1.0)


def beam(angles=HALF, width=WIDTH, margin=4.0, object_radius=None, **more):
    domain = Domain(object_radius=object_radius, margin=margin)
    return ParallelBeam(angles, width, **more).with_domain(domain)


def fan(angles):
    geometry = FanBeam(angles, WIDTH, source_to_axis=40, source_to_detector=60)
    return geometry.with_model(Domain(margin=4.0), geometry.plain_circle_size)


def plan(geometry, kernel=NARROW, nu=0.02, **more):
    return lambda: Plan(geometry, kernel, nu, "circulant", threads=1, **more)


PLANS = {
    "views": plan(beam(pixel_size=0.01)),
    "polar": plan(beam(width=17, margin=0), Gaussian(40)),
    "both_spectra": plan(beam(), GaussianSum([230, 10], [1, 3])),
    "shifted": plan(beam(center=13.8)),
    "regridded": plan(beam(phantoms.golden_angles(23), center=15.2, regrid=16)),
    "half_acquisition": plan(beam(FULL, 20, margin=0, center=3.3), Gaussian(60)),
    "truncated": plan(beam(center=12.5, object_radius=1.6)),
    "repeated": plan(beam(np.arange(36)[::-1] * np.pi / 18)),
    "end_view": plan(beam(np.linspace(0, np.pi, 19))),
    "uneven_counts": plan(beam(np.arange(27) * np.pi / 18)),
    "wedge": plan(beam(np.radians(np.arange(-60, 61, 10)), 17, margin=0), Gaussian(60)),
    "lopsided_wedge": plan(beam(np.delete(HALF, [0, 1, 17, 4]), 12, margin=0), Gaussian(30)),
    "cancelling": plan(beam(), nu=1e-6),
    "float64": plan(beam(), dtype="float64"),
    "fan": plan(fan(np.arange(30) * 2 * np.pi / 30)),
    "short_fan": plan(fan(np.radians(np.arange(0, 180, 9)))),
    "coupled": plan(beam(), NARROW.with_coupling(COUPLING)),
}


@cache
def made(name):
    return PLANS[name]()


def stack_for(geometry, rows=ROWS):
    """Rows that all differ: one of them blank, and one only noise."""
    rng = np.random.default_rng(0)
    first, second = (phantoms.random_ellipses(6, seed).sinogram(geometry) for seed in (1, 2))
    stack = np.stack([first + np.sin(row) * second for row in range(rows)], axis=1)
    stack[:, 4:5] = 0
    stack += 0.02 * stack.max() * rng.standard_normal(stack.shape)
    stack[:, 2:3] = 0
    return stack.astype(np.float32)


@cache
def library():
    found, address, count = ctypes.CDLL(fastkr.get_library()), ctypes.c_void_p, ctypes.c_int64
    found.fastkr_reconstruct.argtypes = address, address, count, address, ctypes.c_int
    found.fastkr_message.restype = found.fastkr_version.restype = ctypes.c_char_p
    found.fastkr_image_size.restype = count
    return found


class Exported:
    def __init__(self, path):
        self._plan = ctypes.c_void_p()
        self._check(library().fastkr_open(bytes(path), ctypes.byref(self._plan)))

    def __del__(self):
        library().fastkr_close(self._plan)

    def _check(self, status):
        if status:
            raise ValueError(library().fastkr_message(status).decode())

    def reconstruct(self, stack, threads=1):
        stack, size = np.ascontiguousarray(stack, "f4"), library().fastkr_image_size(self._plan)
        images = np.full((stack.shape[1], size, size), np.nan, np.float32)
        arguments = stack.ctypes.data, len(images), images.ctypes.data, threads
        self._check(library().fastkr_reconstruct(self._plan, *arguments))
        return images


def write_case(name, folder):
    """NAME.fkp, and in NAME.fkp.rays and NAME.fkp.images a stack and what Python makes of it."""
    path, stack = Path(folder) / f"{name}.fkp", stack_for(made(name).geometry)
    made(name).export(path)
    stack.tofile(f"{path}.rays")
    made(name).reconstruct(stack).astype(np.float32).tofile(f"{path}.images")
    return path


if __name__ == "__main__":
    from fastkr.backends.runtime import native, select

    select.outside_jobs = "c" if native.is_built() else "auto"  # which spares starting Numba
    for case in PLANS:
        write_case(case, sys.argv[1])
