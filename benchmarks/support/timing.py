"""Clocks, peers and tables that the speed benchmarks share."""

import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fastkr
from fastkr import phantoms


def best_time(function, repeats=5, budget=10.0):
    """The least of a few runs, in seconds. A run that is long by itself needs no warm-up."""
    times = []
    while len(times) <= repeats and (not times or sum(times) + min(times) < budget):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def best_times(functions, budget):
    """The least time of each, run in turns so that a noisy spell slows all alike."""
    times, start = {name: [] for name in functions}, time.perf_counter()
    for _ in range(12):
        for name, function in functions.items():
            times[name].append(best_time(function, 0))
        if time.perf_counter() - start > budget:
            break
    return {name: min(runs) for name, runs in times.items()}


def peak_memory():
    """This process's peak so far, in GB."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak too
        fields = status.read_text().split()
        return int(fields[fields.index("VmHWM:") + 1]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(code):
    """What a script prints, run from the root of the project."""
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True).strip()


def describe_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")),
        platform.processor(),
    )
    print(
        f"{name}, {os.cpu_count()} CPUs, "
        f"{fastkr.get_num_threads()} threads, fastkr {fastkr.__version__}"
    )


def print_table(title, rows):
    """Rows are dicts with the same keys."""
    print(f"\n{title}\n\n| " + " | ".join(rows[0]) + " |\n" + "|---" * len(rows[0]) + "|")
    for row in rows:
        cells = (
            f"{v:,.0f}"
            if isinstance(v, float) and v >= 100
            else f"{v:.3g}"
            if isinstance(v, float)
            else str(v)
            for v in row.values()
        )
        print("| " + " | ".join(cells) + " |", flush=True)


def standard_scan(views, width, angles=None, noise=0.01):
    """Shepp–Logan with 1 % noise, a kernel 1.2 pixels wide, and a penalty that suits them."""
    angles = phantoms.even_angles(views) if angles is None else angles
    clean = phantoms.shepp_logan().sinogram(angles, width)
    sinogram = phantoms.gaussian_noise(clean, noise * clean.max(), seed=0).astype(np.float32)
    kernel = fastkr.Gaussian((width / 2 / 1.2) ** 2 / 2)
    return sinogram, fastkr.ParallelBeam(angles, width), kernel, 4 / width


def tuned_scan(views, width, noise=0.01):
    """The same scan with the model that users get."""
    sinogram, geometry, *_ = standard_scan(views, width, noise=noise)
    choice = fastkr.tune(sinogram, geometry)
    return sinogram, choice.geometry, choice.kernel, choice.nu


def stack_of(sinogram, rows):
    """A stack of that sinogram, and room for its images."""
    width = sinogram.shape[1]
    return np.repeat(sinogram[:, None], rows, axis=1), np.zeros((rows, width, width), np.float32)


def algotom_fbp(sinogram, angles):
    from algotom.rec.reconstruction import fbp_reconstruction

    center = (sinogram.shape[1] - 1) / 2
    return fbp_reconstruction(
        sinogram, center, angles=angles, apply_log=False, gpu=False, filter_name=None
    )


def midas_gridrec(stack, angles):
    """Of (slices, views, detector). It works through files, so they go in memory if they can."""
    from midas_tomo import run_tomo_from_sinos

    memory = "/dev/shm" if os.path.isdir("/dev/shm") else None
    with tempfile.TemporaryDirectory(dir=memory) as folder:
        threads = fastkr.get_num_threads()
        return run_tomo_from_sinos(stack, folder, np.degrees(angles), n_cpus=threads)[0]


def skimage_fbp(sinogram, angles):
    from skimage.transform import iradon

    return iradon(sinogram.T, np.rad2deg(angles), filter_name="ramp")


def astra_cpu(sinogram, angles, algorithm="FBP", iterations=1):
    """ASTRA's CPU code, which has one thread, with its linear projector."""
    import astra

    astra.log.disableScreen()  # its own helper passes options that FBP warns of
    width = sinogram.shape[1]
    volume = astra.create_vol_geom(width, width)
    projector = astra.create_projector(
        "linear", astra.create_proj_geom("parallel", 1.0, width, angles), volume
    )
    line = np.arange(width) - (width - 1) / 2
    mask = (np.hypot(line, line[:, None]) <= width / 2).astype(np.float32)
    options = {"use_mask": "yes", "mask": mask} if algorithm == "SIRT" else {}
    handle, image = astra.create_reconstruction(
        algorithm, projector, sinogram, iterations, **options
    )
    astra.data2d.delete(handle)
    astra.projector.delete(projector)
    return image
