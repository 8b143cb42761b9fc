"""Stream.preview() during a first turn: its error against FBP's, and its cost.

python -m benchmarks.core.preview errors [COLUMNS]
python -m benchmarks.core.preview cost
"""

import sys
import time
import warnings

import numpy as np

import fastkr
from fastkr import phantoms

SHARES = (0.01, 0.03, 0.1, 0.25, 0.5, 0.6, 0.75, 0.9, 0.96, 0.995)  # of the views, seen so far


def beads():
    """The hardest case: nothing in one view says much about the next."""
    rng = np.random.default_rng(0)
    places = rng.uniform(-0.6, 0.6, (25, 2))
    return phantoms.Phantom([[1, 0.025, 0.025, *place, 0] for place in places])


OBJECTS = {
    "head": phantoms.shepp_logan(),
    "ellipses": phantoms.random_ellipses(12, 1),
    "beads": beads(),
}


def scans(columns):
    """Each as a function from angles to a geometry, the angles, and the order of arrival."""
    views = round(0.7 * columns)
    half, in_turn = phantoms.even_angles(views), np.arange(views)

    def parallel(center=None):
        return lambda angles: fastkr.ParallelBeam(angles, columns, center)

    def fan(angles):
        return fastkr.FanBeam(
            angles, columns, source_to_axis=2 * columns, source_to_detector=2 * columns
        )

    full = 2 * phantoms.even_angles(2 * views), np.arange(2 * views)
    return {
        "half turn": (parallel(), half, in_turn),
        "shuffled": (parallel(), half, np.random.default_rng(0).permutation(views)),
        "golden": (parallel(), phantoms.golden_angles(views), in_turn),
        "full turn": (parallel(columns / 2 + 2.3), *full),
        "tilt series": (parallel(), np.radians(np.arange(-60, 61, 2)), np.arange(61)),
        "fan": (fan, *full),
    }


def tuned(phantom, geometry, noise=0.01, **options):
    data = phantom.sinogram(geometry)
    data = phantoms.gaussian_noise(data, noise * data.max(), seed=0).astype(np.float32)
    choice = fastkr.tune(data, geometry)
    return data, fastkr.Plan(choice.geometry, choice.kernel, choice.nu, **options)


def filling(plan, data, order):
    """A stream at each share of the turn, and the views that it has."""
    stream, done = fastkr.Stream(plan), 0
    for share in SHARES:
        count = int(np.clip(share * len(order), 1, len(order) - 1))
        for view in order[done:count]:
            stream.push(view, data[view])
        done = count
        yield stream, np.sort(order[:count])


def errors(columns="192"):
    """The preview's, over the least of FBP's with the ramp and Hann filters."""
    print(f"{'':22}", *(f"{share:6.1%}" for share in SHARES))
    for name, (geometry, angles, order) in scans(int(columns)).items():
        for kind, phantom in OBJECTS.items():
            data, plan = tuned(phantom, geometry(angles))
            truth, ratios = phantom.image(int(columns)), []
            for stream, seen in filling(plan, data, order):
                with warnings.catch_warnings(action="ignore"):
                    part = geometry(angles[seen])
                    images = [fastkr.fbp(data[seen], part, name) for name in ("ramp", "hann")]
                own, *others = (np.linalg.norm(i - truth) for i in [stream.preview(), *images])
                ratios.append(own / min(others))
            print(f"{name:12} {kind:9}", *(f"{ratio:6.2f}" for ratio in ratios), flush=True)


def least_seconds(function, clock):
    times = []
    for _ in range(7):
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)


def cost():
    """In planned slices, at the share of the turn where it is greatest."""
    for columns, names in (
        (128, ["half turn"]),
        (512, ["half turn", "shuffled", "full turn", "fan"]),
        (768, ["half turn"]),
    ):
        for name in names:
            geometry, angles, order = scans(columns)[name]
            data, plan = tuned(OBJECTS["head"], geometry(angles))
            line = f"{columns} columns, {name:9}"
            for threads, clock in ((1, time.process_time), (None, time.perf_counter)):
                fastkr.set_num_threads(threads)
                planned = least_seconds(lambda: plan.reconstruct(data), clock)  # noqa: B023
                worst = max(least_seconds(s.preview, clock) for s, _ in filling(plan, data, order))
                line += f"  {fastkr.get_num_threads()} threads: {worst / planned:.2f}"
                line += f" of {planned * 1e3:.1f} ms"
            print(line, flush=True)


if __name__ == "__main__":
    {"errors": errors, "cost": cost}[sys.argv[1]](*sys.argv[2:])
