"""Time ``fastkr reconstruct``, from a folder of TIFFs to a volume, beside the release.

    python -m benchmarks.volume.whole_command [--python OTHER/bin/python] [--scans NAME ...]

The scans are uint16 counts of 376 views × 128 rows × 835 columns over a full turn, with flats and
darks. Each run is a process of its own, given only the folder and the range of angles. Times are
the least of the turns, which alternate. The first also fills the caches of compiled code.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.prep.raw_simulation import Exposure, Specimen
from benchmarks.releases.compare import RELEASE, ROOT, clean_environment, python_with

VIEWS, ROWS, COLUMNS = 376, 128, 835
# The kind of object, the axis's column, and whether the last view repeats the first.
SCANS = {
    "off-centre": ("whole", 441.3, False),
    "end-included": ("whole", 441.3, True),
    "half-acquisition": ("half", 709.6, False),
}


def write_scan(folder, kind, center, endpoint):
    specimen = Specimen(kind, 0, VIEWS, ROWS, COLUMNS, 360 * VIEWS / (VIEWS - endpoint))
    specimen.center = center
    exposure = Exposure(specimen)
    folder.mkdir()
    for name, frames in (
        ("tomo", exposure.data),
        ("flat", exposure.flats),
        ("dark", exposure.darks),
    ):
        for index, frame in enumerate(frames):
            tifffile.imwrite(folder / f"{name}_{index:04}.tif", frame)
    return specimen


def timed_run(python, environment, arguments, folder):
    """Seconds on the clock, and of CPU."""
    before = os.times()
    start = time.perf_counter()
    command = [python, "-m", "fastkr", "reconstruct", *arguments]
    # Both sides keep their bytecode, as an install does.
    environment = {**environment, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder)}
    subprocess.run(command, check=True, cwd=folder, env=environment)
    return time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])


def error(path, specimen):
    """Over the truth's size, in the middle slice and within the detector's width."""
    image = tifffile.imread(path, key=ROWS // 2)
    truth = specimen.truth([ROWS // 2], len(image))[0]
    field = specimen.field(len(image))
    return np.linalg.norm((image - truth)[field]) / np.linalg.norm(truth[field])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--python", help="one that has the release (default: it is installed)")
    parser.add_argument("--scans", nargs="+", choices=SCANS, default=["off-centre"])
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--threads", help="default: the command's")
    options = parser.parse_args()
    sides = {
        "release": (options.python or python_with(RELEASE, ROOT / "build"), clean_environment()),
        "checkout": (sys.executable, {**os.environ, "PYTHONPATH": str(ROOT)}),
    }
    print("| Scan | Release | Checkout | Ratio | Ratio of CPU time | Errors |\n" + "|---" * 6 + "|")
    for name in options.scans:
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            specimen = write_scan(folder / "scan", *SCANS[name])
            given = ["scan", "--angle-range", "0", "360", *["--endpoint"] * SCANS[name][2]]
            given += ["--overwrite", "--quiet"]
            given += ["--threads", options.threads] if options.threads else []
            turns = [
                [timed_run(*sides[side], [*given, "-o", f"{side}.tif"], folder) for side in sides]
                for _ in range(options.turns)
            ]
            (old, old_cpu), (new, new_cpu) = np.min(turns, axis=0)
            errors = ", ".join(f"{error(folder / f'{side}.tif', specimen):.3f}" for side in sides)
        print(
            f"| {name} | {old:.1f} s | {new:.1f} s | {new / old:.2f} | {new_cpu / old_cpu:.2f} "
            f"| {errors} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
