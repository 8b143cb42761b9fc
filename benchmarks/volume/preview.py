"""The time of a slice that follows a slider, over that of a plan's single slice.

python -m benchmarks.volume.preview
"""

import itertools

import fastkr
from benchmarks.support.timing import best_times, print_table
from fastkr import phantoms
from fastkr.cli.specimen import Specimen

VIEWS, ROWS, WIDTH = 360, 48, 512


def main():
    geometry = fastkr.ParallelBeam(phantoms.even_angles(VIEWS), WIDTH, center=WIDTH / 2 + 2.2)
    exact = Specimen(WIDTH, ROWS).stack(geometry)
    stack = phantoms.gaussian_noise(exact, 0.02 * exact.max(), seed=0).astype("f")
    scan = fastkr.io.Scan(stack, angles=geometry.angles)
    preview = fastkr.volume.Preview(scan, values="attenuation")
    preview.preload([0, 1])
    choice = fastkr.tune(stack, geometry)
    plan, rows = fastkr.Plan(choice.geometry, choice.kernel, choice.nu), itertools.cycle((20, 27))
    calls = {
        "planned slice": lambda: plan.reconstruct(stack[:, 24]),
        "row": lambda: preview.reconstruct(next(rows)),
        "centre": lambda: preview.reconstruct(24, preview.center + 1.25),
        "sharpness": lambda: preview.reconstruct(24, sharpness=1),
        "FBP beside it": lambda: preview.fbp(24),
    }
    times = best_times(calls, 5)
    print("\n".join(preview.findings))
    table = [
        {"slider": name, "ms": 1e3 * seconds, "planned slices": seconds / times["planned slice"]}
        for name, seconds in times.items()
    ]
    print_table(f"{VIEWS} views × {ROWS} rows × {WIDTH} columns", table)


if __name__ == "__main__":
    main()
