"""Each stage of a planned stack beside what limits it, on one thread. speed.py runs it."""

import time
from collections import Counter
from unittest import mock

import numpy as np

import fastkr
from benchmarks.support.timing import best_time, print_table, stack_of, tuned_scan
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import thread_scope

SLICES = 16
STAGES = {
    "Transforms round the circle": ("circle_forward", "circle_backward"),
    "Block products": ("apply_groups",),
    "Transforms of the views": ("view_spectra",),
    "Spreading and the grid's rows": ("stack_rows",),
    "The grid's columns": ("grid_columns",),
}


def machine_limits():
    """FLOP/s of a float32 product and bytes a second of a copy."""
    square, pair = np.ones((1500, 1500), np.float32), np.ones((2, 1 << 26), np.float32)
    product, copy = best_time(lambda: square @ square), best_time(lambda: np.copyto(*pair))
    return 2 * 1500**3 / product, pair.nbytes / copy


def loop_times(job):
    """The seconds of each compiled loop in the quickest of a few runs, and of that whole run."""
    runs, run = [], Loops.run

    def timed(self, name, *arguments):
        start = time.perf_counter()
        result = run(self, name, *arguments)
        runs[-1][name] += time.perf_counter() - start
        return result

    with mock.patch.object(Loops, "run", timed):
        for _ in range(4):
            runs.append(Counter())
            runs[-1]["all"] = best_time(job, 0)
    return min(runs, key=lambda times: times["all"])


def fft_flops(count, length):
    return count * 5 * length * np.log2(length)


def work_of(plan):
    """For one slice, each stage's arithmetic and the least bytes that it must read and write."""
    (views, mesh), size = plan.engine.problem.layout.rays.shape, plan.geometry.n_detectors
    gridder, rays = plan.engine.imager(size).gridder, 4 * views * mesh
    side, values, samples = gridder.side, 8 * gridder.count, gridder.sample_count
    products = sum(
        4 * len(g["used"]) * (g["products"][:, 1] @ g["products"][:, 3])
        + 8 * abs(g["used"]).sum() * g["updates"].shape[1]
        for g in plan.engine.solver.state["groups"]
    )
    window, lines = gridder.grade.width, 4 * side * size
    return [
        (fft_flops(mesh / 2, 2 * views), 4 * rays),
        (products, 2 * rays),
        (fft_flops(views / 2, mesh), rays + values),
        (4 * window * (window + 1) * samples + fft_flops(side / 2, side), values + lines),
        (fft_flops(size / 2, side), lines + 4 * size**2),
    ]


def fftw_circle_time(views, mesh):
    """The circle's two transforms by measured pyFFTW plans, with the views gathered already."""
    import pyfftw

    circle = pyfftw.zeros_aligned((2 * views, mesh // 2), np.float32)
    modes = pyfftw.zeros_aligned((views + 1, mesh // 2), np.complex64)
    forward = pyfftw.FFTW(circle, modes, axes=(0,))
    backward = pyfftw.FFTW(modes, circle, axes=(0,), direction="FFTW_BACKWARD")
    circle[:] = 0
    return best_time(lambda: (forward.execute(), backward.execute()), 10)


def stage_rows(views, width, flops_a_second, bytes_a_second):
    sinogram, *model = tuned_scan(views, width)
    plan, (stack, out) = fastkr.Plan(*model), stack_of(sinogram, SLICES)
    times, rows = loop_times(lambda: plan.reconstruct(stack, out)), []
    for (stage, loops), (flops, moved) in zip(STAGES.items(), work_of(plan), strict=True):
        seconds = sum(times[name] for name in loops) / SLICES
        shares = flops / flops_a_second / seconds, moved / bytes_a_second / seconds
        rows.append((stage, seconds, "{:.0%} of arithmetic, {:.0%} of bandwidth".format(*shares)))
    rows.append(
        ("Copying the input, and Python", times["all"] / SLICES - sum(r[1] for r in rows), "")
    )
    fftw = fftw_circle_time(*plan.engine.problem.layout.rays.shape)
    rows.append(("The circle's transforms alone by pyFFTW", fftw, ""))
    return [
        {"Views × pixels": f"{views} × {width}", "Stage": name, "ms": 1e3 * seconds, "Share": share}
        for name, seconds, share in rows
    ]


def stages():
    with thread_scope(1):
        limits = machine_limits()
        rows = stage_rows(360, 512, *limits) + stage_rows(1500, 2048, *limits)
    title = "A slice of a stack, on one thread (product {:.0f} GFLOP/s, copy {:.1f} GB/s)"
    print_table(title.format(*np.divide(limits, 1e9)), rows)
