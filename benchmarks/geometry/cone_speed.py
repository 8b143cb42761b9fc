"""The time and memory of cone-beam volumes.

    python -m benchmarks.geometry.cone_speed call --views 600 --size 384 [--peer ENV/bin/python]
    python -m benchmarks.geometry.cone_speed files --sizes 512 1024 --cap 6 [--folder DIR]

"call" times `fastkr.reconstruct` beside a parallel scan of the same size and angles, our FDK and,
with a Python that has `itk-rtk`, RTK's, which is scaled from two parts of the volume. "files" runs
the command on N views of N × N counts, with its address space capped at so many GB. It needs
6 N³ bytes of disk, and more if the run takes a scratch file.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import fastkr
from benchmarks.operators.fdk_and_rtk import by_rtk, scanner
from benchmarks.support.timing import best_times, describe_machine, print_table
from fastkr.geometry.solids import solid

_HALF_FAN, _BEAM = 12, 20_000
_COARSER = 4  # exact scans take long, so they are made this much smaller and then enlarged


def frames(views, size):
    """Line integrals of a closed body, with a largest value of 2 and noise."""
    coarse = solid("body").scan(scanner(views, size // _COARSER, _HALF_FAN))
    places = (np.arange(size) + 0.5) / _COARSER - 0.5
    count, rng = size // _COARSER, np.random.default_rng(0)
    wider = np.array([np.interp(places, np.arange(count), unit) for unit in np.eye(count)], "f4")
    for frame in coarse * (2 / coarse.max()):
        yield wider.T @ frame @ wider + 0.02 * rng.standard_normal((size, size), np.float32)


def call(given):
    cone, size = scanner(given.views, given.size, _HALF_FAN), given.size
    stack = np.fromiter(frames(given.views, size), np.dtype(("f4", (size, size))), given.views)
    work = {
        "cone": lambda: fastkr.reconstruct(stack, cone.changed()),
        "parallel": lambda: fastkr.reconstruct(stack, cone.angles),
        "cone, coupled": lambda: fastkr.reconstruct(stack, cone.changed(), couple_rows=True),
        "parallel, coupled": lambda: fastkr.reconstruct(stack, cone.angles, couple_rows=True),
        "our FDK": lambda: fastkr.fbp(stack, cone),
    }
    times = best_times(work, 120)
    if given.peer:  # its filtering does not grow with the slices, so a straight line is drawn
        parts = [range(size // 2, size // 2 + size // share) for share in (32, 8)]
        few, more = (
            result[1][0] for result in by_rtk(given.peer, [(stack, cone, p) for p in parts])
        )
        each = (more - few) / (len(parts[1]) - len(parts[0]))
        times["RTK's FDK"] = more + each * (size - len(parts[1]))
    rows = [
        {"job": k, "seconds": t, "over the cone's": t / times["cone"]} for k, t in times.items()
    ]
    print_table(f"{given.views} views of {size} × {size}", rows)


def write_scan(path, cone):
    views, size = len(cone.angles), cone.detector_shape[0]
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (views, size, size), "u2")
        for view, frame in enumerate(frames(views, size)):
            data[view] = _BEAM * np.exp(-frame)
        file["exchange/data_white"] = np.full((1, size, size), _BEAM, "u2")
        file["exchange/theta"] = np.degrees(cone.angles)


def files(given):
    def capped():
        resource.setrlimit(resource.RLIMIT_AS, (int(given.cap * 1e9),) * 2)

    rows = []
    for size in (given.sizes[0], *given.sizes):  # the first run fills Numba's cache
        cone = scanner(size, size, _HALF_FAN)
        with tempfile.TemporaryDirectory(dir=given.folder) as folder:
            write_scan(scan := Path(folder, "scan.h5"), cone)
            flags = ["--cone", "--threads", fastkr.get_num_threads(), "-o", Path(folder, "out.npy")]
            for name in "source_to_axis", "source_to_detector", "pixel_size":
                flags += ["--" + name.replace("_", "-"), getattr(cone, name)]
            start = time.perf_counter()
            command = [sys.executable, "-m", "fastkr", "reconstruct", scan, *flags]
            subprocess.run(list(map(str, command)), check=True, preexec_fn=capped)
            seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
        rows.append({"size": f"{size}³", "seconds": seconds, "peak GB": peak})
    print_table(f"From file to file, under a cap of {given.cap:g} GB", rows[1:])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["call", "files"])
    parser.add_argument("--views", type=int, default=600)
    parser.add_argument("--size", type=int, default=384)
    parser.add_argument("--peer", help="a Python that has itk-rtk")
    parser.add_argument("--sizes", type=int, nargs="+", default=[512, 1024], help="ascending")
    parser.add_argument("--cap", type=float, default=6)
    parser.add_argument("--folder", help="where to put the files (default: the temporary folder)")
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    fastkr.set_num_threads(options.threads)
    describe_machine()
    {"call": call, "files": files}[options.what](options)
