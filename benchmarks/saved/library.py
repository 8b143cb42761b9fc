"""libfastkr in a C program, against the C back end in Python.

python -m benchmarks.saved.library speed [CASE ...]
python -m benchmarks.saved.library latency [CALLS]
"""

import mmap
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fastkr
from fastkr import phantoms

ROWS = 32
TURNS = 4  # so that a noisy spell slows both alike
CASES = {
    "even": lambda: fastkr.ParallelBeam(phantoms.even_angles(360), 512),
    "small": lambda: fastkr.ParallelBeam(phantoms.even_angles(90), 128),
    "regridded": lambda: fastkr.ParallelBeam(
        np.linspace(0, 2 * np.pi, 721), 512, 255.8, regrid=True
    ),
    "fan": lambda: fastkr.FanBeam(
        2 * phantoms.even_angles(720), 512, source_to_axis=1000, source_to_detector=1000
    ),
    "coupled": lambda: fastkr.ParallelBeam(phantoms.even_angles(360), 512),
    "tilt": lambda: fastkr.ParallelBeam(np.radians(np.arange(-60, 61, 2)), 256),
}


def prepared(name, folder):
    """A tuned plan, which is exported, and a stack."""
    geometry = CASES[name]()
    clean = np.repeat(phantoms.shepp_logan().sinogram(geometry)[:, None], ROWS, axis=1)
    stack = phantoms.gaussian_noise(clean, 0.01 * clean.max(), seed=0).astype(np.float32)
    choice = fastkr.tune(stack, geometry, couple_rows=name == "coupled")
    plan = fastkr.Plan(choice.geometry, choice.kernel, choice.nu, backend="c")
    plan.export(folder / "plan")
    return plan, stack


def in_c(folder, stack, threads, calls):
    """The seconds from the program's start to its first image, a line for each call, and images."""
    np.ascontiguousarray(stack).tofile(folder / "stack")
    line = ["./timing", "plan", "stack", stack.shape[1], threads, calls, "images"]
    start = time.clock_gettime(time.CLOCK_MONOTONIC)
    text = subprocess.check_output(list(map(str, line)), cwd=folder, text=True)
    table = np.loadtxt(text.splitlines(), ndmin=2)
    return table[0, 0] - start, table[:, 1:], np.fromfile(folder / "images", np.float32)


def speed(folder, *names):
    """Milliseconds a slice: the least of several calls. One thread is timed by the processor."""
    print("case       rows threads  Python       C  ratio  difference")
    for name in names or CASES:
        plan, whole = prepared(name, folder)
        for stack, calls in ((whole[:, :1].copy(), 8), (whole, 2)):
            for threads, clock in ((1, time.process_time), (2, time.perf_counter)):
                fastkr.set_num_threads(threads)
                out, times, theirs = plan.reconstruct(stack), [], []
                for _ in range(TURNS):
                    for _ in range(calls):
                        start = clock()
                        plan.reconstruct(stack, out)
                        times.append(clock() - start)
                    _, table, images = in_c(folder, stack, threads, calls + 1)
                    theirs += list(table[:, int(threads == 1)])
                python, c = (1e3 * min(own) / len(out) for own in (times, theirs))
                off = np.linalg.norm(images - out.ravel()) / np.linalg.norm(out)
                figures = f"{python:7.2f} {c:7.2f} {c / python:6.2f} {off:11.0e}"
                print(f"{name:10} {len(out):4} {threads:7}", figures, flush=True)


def jitter():
    """The 99th percentile over the median, for work that surely never changes."""
    block, times = np.ones(1 << 22, np.float32), []
    for _ in range(2000):
        start = time.perf_counter()
        for _ in range(6):
            block.sum()
        times.append(time.perf_counter() - start)
    return np.quantile(times, 0.99) / np.median(times)


def latency(folder, calls="10000"):
    stack = prepared("even", folder)[1][:, :1]
    first = np.median([in_c(folder, stack, 1, 1)[0] for _ in range(9)])
    megabytes = (folder / "plan").stat().st_size / 1e6
    print(f"from the program's start to its first image: {first * 1e3:.1f} ms ({megabytes:.1f} MB)")
    for threads in (1, 2):
        wall, used, pages = in_c(folder, stack, threads, int(calls))[1].T
        for name, times in (("elapsed", wall), ("processor's", used)):
            median, high = np.quantile(times, [0.5, 0.99]) * 1e3
            tail = f"99th percentile {high / median:.2f} times that"
            print(f"{threads} threads, {name} time: median {median:.2f} ms, {tail}")
        early, late = pages[[9, -1]] * mmap.PAGESIZE / 1e6
        print(f"  memory: {early:.2f} MB after 10 calls, {late:.2f} after {calls}")
    print(f"this machine, for a fixed sum: {jitter():.2f} times the median")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        source, library = Path(__file__).with_suffix(".c"), fastkr.get_library()
        flags = ["-O2", f"-I{fastkr.get_include()}", f"-Wl,-rpath,{Path(library).parent}"]
        subprocess.run(["cc", *flags, source, library, "-o", f"{scratch}/timing"], check=True)
        {"speed": speed, "latency": latency}[sys.argv[1]](Path(scratch), *sys.argv[2:])
