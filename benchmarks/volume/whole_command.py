"""Time the command, from raw files to a volume, beside the release.

    python -m benchmarks.volume.whole_command [--python OTHER/bin/python] [--scans NAME ...]
    python -m benchmarks.volume.whole_command --own "SCAN --angle-range 0 360"

The simulated scans are TIFF files of uint16 counts, with flats and darks. Each run is a process of
its own, given only the folder and the range of angles. Times are the least of the turns, which
alternate. Run `fastkr compile` first. "Silence" is the checkout's longest wait between two lines.
"""

import argparse
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.prep.raw_simulation import Exposure, Specimen
from benchmarks.releases.compare import RELEASE, ROOT, clean_environment, python_with
from benchmarks.support.timing import print_table
from fastkr.io.output.target import read_record

# The kind of object, its shape, the degrees, and the axis's place as a share of the width.
SCANS = {
    "clean": ("whole", (720, 320, 1024), 180, 0.505),
    "spotted": ("whole", (376, 128, 835), 360, 0.48),
    "half-acquisition": ("half", (376, 128, 835), 360, 0.85),
}
JOBS = ("whole", "row", "binned", "report", "compare", "sweep")


def write_scan(folder, name, shape=None):
    """Returns the specimen, and the command's arguments."""
    kind, own, degrees, center = SCANS[name]
    specimen = Specimen(kind, 0, *(shape or own), degrees)
    specimen.center = center * (shape or own)[2]
    exposure = Exposure(specimen, 1000 if name == "spotted" else 10_000)
    if name == "spotted":
        exposure.zingers(0.002, 2)
    folder.mkdir()
    for role, frames in ("tomo", exposure.data), ("flat", exposure.flats), ("dark", exposure.darks):
        for index, frame in enumerate(frames):
            tifffile.imwrite(folder / f"{role}_{index:04}.tif", frame)
    return specimen, [str(folder), "--angle-range", "0", str(degrees)]


def words_of(job, record):
    """The command of a job. Those after the first use what it has found."""
    if job == "whole":
        return ["reconstruct"]
    row, center = str(record["slices"] // 2), record["center"]
    return {
        "row": ["reconstruct", "--rows", row],
        "binned": ["reconstruct", "--bin", "4"],
        "report": ["reconstruct", "--report", "report.html"],
        "compare": ["compare"],
        "sweep": ["sweep", "--rows", row, "--center", f"{center - 5}:{center + 4.5}:0.5"],
    }[job]


def timed_run(python, environment, arguments, folder):
    """The seconds that it takes, and those of its longest silence."""
    # Both sides keep their bytecode, as an install does.
    environment = {**environment, "PYTHONDONTWRITEBYTECODE": ""}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "cwd": folder}
    times, command = [time.perf_counter()], [python, "-m", "fastkr", *arguments, "--overwrite"]
    with subprocess.Popen(command, env=environment, **pipes) as process:
        lines = [(line, times.append(time.perf_counter()))[0] for line in process.stdout]
    if process.returncode:
        sys.exit(b"".join(lines).decode())
    times.append(time.perf_counter())
    return times[-1] - times[0], np.diff(times).max()


def error(path, specimen):
    """Over the truth's size, in the middle slice and within the detector's width."""
    volume = np.load(path, mmap_mode="r")
    image = volume[middle := len(volume) // 2]
    truth, field = specimen.truth([middle], len(image))[0], specimen.field(len(image))
    return np.linalg.norm((image - truth)[field]) / np.linalg.norm(truth[field])


def measured(given, specimen, sides, options, folder):
    record, rows = None, []
    for job in dict.fromkeys(["whole", *options.jobs]):
        command, *flags = words_of(job, record)
        own = [side for side in sides if job != "sweep" or side == "checkout"]
        outputs = {side: f"{side}-{job}.{'png' if job == 'compare' else 'npy'}" for side in own}
        turns = [
            [
                timed_run(*sides[side], [command, *given, *flags, "-o", outputs[side]], folder)
                for side in own
            ]
            for _ in range(options.turns)
        ]
        seconds = dict(zip(own, np.min(turns, axis=0)[:, 0], strict=True))
        row = {"Job": job, "Release, s": seconds.get("release", ""), "s": seconds["checkout"]}
        row["Speed-up"] = seconds["release"] / seconds["checkout"] if "release" in own else ""
        row["Silence, s"], row["Errors"] = np.max(turns, axis=0)[-1, 1], ""
        if job == "whole":
            record = read_record(folder / outputs["checkout"])
            errors = [error(folder / name, specimen) for name in outputs.values() if specimen]
            row["Errors"] = ", ".join(f"{each:.3f}" for each in errors)
        rows.append(row)
    return rows


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--python", help="one that has the release (default: it is installed)")
    parser.add_argument("--alone", action="store_true", help="time only the checkout")
    parser.add_argument("--scans", nargs="+", choices=SCANS, default=["spotted"])
    parser.add_argument("--own", type=shlex.split, help="a scan's whole path and its flags")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS[:3])
    parser.add_argument("--shape", type=int, nargs=3, help="in place of each scan's own")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--folder", help="for the files, best one in memory such as /dev/shm")
    options, sides = parser.parse_args(), {}
    if not options.alone:
        python = options.python or python_with(RELEASE, ROOT / "benchmarks" / "results")
        sides["release"] = python, clean_environment()
    sides["checkout"] = sys.executable, {**os.environ, "PYTHONPATH": str(ROOT)}
    for name in options.own[:1] if options.own else options.scans:
        with tempfile.TemporaryDirectory(dir=options.folder) as temporary:
            folder, specimen, given = Path(temporary), None, options.own
            if not given:
                specimen, given = write_scan(folder / "scan", name, options.shape)
            print_table(name, measured(given, specimen, sides, options, folder))


if __name__ == "__main__":
    main()
