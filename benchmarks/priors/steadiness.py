"""Look for jumps of the tuned image, as the object grows or the arc lengthens.

python -m benchmarks.priors.steadiness [size] [arc] [--quick]

A coarse sweep finds where the choice changes the image most. Bisection then closes in, until the
data differ by 0.05 %.
"""

import argparse
from functools import cache, partial
from itertools import pairwise

import numpy as np

import fastkr
from benchmarks.support.cases import disc
from benchmarks.support.timing import print_table
from fastkr import phantoms
from fastkr.tuning.extent import fitted_to_object
from fastkr.tuning.survey import Survey

CHANGE = 5e-4
OBJECTS = {
    "ellipses": phantoms.random_ellipses(seed=11),
    "head": phantoms.shepp_logan(),
    "rod": phantoms.Phantom([(1, 0.9, 0.9, 0, 0, 0), (-1, 0.1, 0.2, 0.3, 0.1, 0)]),
}


def relative(one, other):
    return float(np.linalg.norm(one - other) / np.linalg.norm(other))


def scanned(phantom, angles, columns, share):
    clean = phantom.sinogram(angles, columns)
    return phantoms.gaussian_noise(clean, share * clean.max(), seed=0), angles


def of_size(phantom, views, columns, share, scale):
    table = phantom.ellipses.copy()
    table[:, 1:5] *= scale
    return scanned(phantoms.Phantom(table), phantoms.even_angles(views), columns, share)


def of_arc(phantom, views, columns, share, degrees):
    return scanned(phantom, np.radians(degrees) * np.arange(views) / views, columns, share)


def largest_jump(scan_at, places, followed=2):
    """The change of the interior, and where it is."""

    @cache
    def tuned(place):
        sinogram, angles = scan_at(place)
        beam = fastkr.ParallelBeam(angles, sinogram.shape[1])
        choice = fastkr.tune(
            sinogram, fitted_to_object(Survey.of_stack(sinogram[None], None), beam)
        )
        return fastkr.Plan(choice.geometry, choice.kernel, choice.nu, backend="c")

    def change(low, high):
        """That the choice makes, for the same data."""
        sinogram = scan_at(low)[0]
        inner = disc(sinogram.shape[1], 0.8)
        return relative(*(tuned(at).reconstruct(sinogram)[inner] for at in (low, high)))

    found = []
    for low, high in sorted(pairwise(places), key=lambda p: -change(*p))[:followed]:
        while relative(scan_at(low)[0], scan_at(high)[0]) > CHANGE:
            middle = (low + high) / 2
            low, high = max((low, middle), (middle, high), key=lambda pair: change(*pair))
        found.append((change(low, high), low))
    return max(found)


if __name__ == "__main__":
    sweeps = {
        "size": (of_size, np.linspace(0.7, 1.3, 13)),
        "arc": (of_arc, np.arange(100, 181, 10)),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweeps", nargs="*", help="by default both of: " + ", ".join(sweeps))
    parser.add_argument("--quick", action="store_true", help="one scan of each object")
    given, rows = parser.parse_args(), []
    fastkr.set_num_threads(1)
    scans = [(120, 128, 0.01), (60, 128, 0.03), (240, 200, 0.003)][: 1 if given.quick else None]
    for sweep in given.sweeps or sweeps:
        for name, phantom in OBJECTS.items():
            for scan in scans:
                scan_at, places = sweeps[sweep]
                jump, place = largest_jump(partial(scan_at, phantom, *scan), list(places))
                row = {"Sweep": sweep, "Object": name, "Scan": "{} × {}, {:.1%}".format(*scan)}
                rows.append({**row, "At": place, "Change": f"{jump:.2%}"})
    print_table("The largest change of the image, for one of 0.05 % in the data", rows)
