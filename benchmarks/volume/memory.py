"""Peak memory and rate of ``fastkr reconstruct`` on a 360 × 512 scan of 100 and of 1000 rows.

    python -m benchmarks.volume.memory [--threads N] [--folder DIR]

It needs 2.5 GB of disk space. Each run is a process of its own, with nothing given but the files.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import fastkr
from fastkr import phantoms
from fastkr.io import Scan
from fastkr.io.output.writers.base import drop_from_cache
from fastkr.prep import to_attenuation
from fastkr.volume import reconstruct_volume

VIEWS, WIDTH, CENTER, BEAM = 360, 512, 258.3, 20_000


def write_scan(path, rows):
    angles, rng = phantoms.even_angles(VIEWS), np.random.default_rng(0)
    sinogram = phantoms.shepp_logan().sinogram(angles, WIDTH, CENTER)
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (VIEWS, rows, WIDTH), "u2")
        for view, mean in enumerate(BEAM * np.exp(-2 * sinogram / sinogram.max())):
            data[view] = np.resize(rng.poisson(mean, (50, WIDTH)), (rows, WIDTH))
        file["exchange/data_white"] = np.full((1, rows, WIDTH), BEAM, "u2")
        file["exchange/theta"] = np.degrees(angles)


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would count the parent's memory too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(path):
    """One run from file to file, and then prepared rows in memory, coupled as there and not."""
    marks = {}
    record = reconstruct_volume(
        path,
        path.with_suffix(".tif"),
        overwrite=True,
        progress=lambda stage, _: marks.setdefault(stage, time.perf_counter()),
    )
    figures = {"ended": time.time(), "peak": peak_megabytes()}
    figures["rate"] = record["slices"] / (time.perf_counter() - marks["reconstructing"])
    with Scan(path) as scan:
        stack = to_attenuation(scan.read(slice(0, 96)), flat=scan.flat[:96])
        geometry = fastkr.ParallelBeam(scan.angles, WIDTH, record["center"])
    for name, coupled in (("in_memory", record["couple_rows"]), ("uncoupled", False)):
        choice = fastkr.tune(stack, geometry, couple_rows=coupled)
        plan = fastkr.Plan(choice.geometry, choice.kernel, choice.nu)
        out = plan.reconstruct(stack)
        start = time.perf_counter()
        for _ in range(3):
            plan.reconstruct(stack, out)
        figures[name] = 3 * len(out) / (time.perf_counter() - start)
    return {**figures, "disk": disk_rate(path.with_suffix(".raw"), out, record["slices"])}


def disk_rate(path, slices, count):
    """Slices a second, for about `count` that are only written and waited for."""
    rounds, start = -(-count // len(slices)), time.perf_counter()
    with path.open("wb") as file:
        for _ in range(rounds):
            file.write(slices)
            os.fsync(file.fileno())
            drop_from_cache(path, 0, 0)
    rate = rounds * len(slices) / (time.perf_counter() - start)
    path.unlink()
    return rate


def run_alone(path, threads):
    started = time.time()
    command = [sys.executable, "-m", __spec__.name, "--measure", str(path)]
    command += ["--threads", str(threads)]
    figures = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return {**figures, "seconds": figures["ended"] - started}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=fastkr.get_num_threads())
    parser.add_argument("--folder", help="where to put the files (default: the temporary folder)")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    fastkr.set_num_threads(options.threads)
    if options.measure:
        print(json.dumps(measure(options.measure)))
        return
    runs = {}
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        for rows in (100, 100, 1000):  # the first run fills Numba's cache
            write_scan(path := Path(folder) / "scan.h5", rows)
            runs[rows] = run_alone(path, options.threads)
    print(f"{VIEWS} views × {WIDTH} columns, HDF5 to TIFF, {options.threads} threads\n")
    print("Rates are in slices a second, with the share of each that file to file reaches.\n")
    print("| Rows | Peak memory | Whole run | File to file | In memory | Uncoupled | The disk |")
    print("|---" * 7 + "|")
    for rows, run in runs.items():
        others = (run[name] for name in ("in_memory", "uncoupled", "disk"))
        rates = " | ".join(f"{rate:.0f} ({run['rate'] / rate:.0%})" for rate in others)
        size = f"{run['peak']:.0f} MB | {run['seconds']:.1f} s"
        print(f"| {rows} | {size} | {run['rate']:.0f} | {rates} |")
    print(f"\nPeak memory, 1000 rows over 100: {runs[1000]['peak'] / runs[100]['peak']:.2f}")


if __name__ == "__main__":
    main()
