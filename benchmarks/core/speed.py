"""Time fastkr beside its peers. Run it with nothing else running.

python -m benchmarks.core.speed [peers] [backends] [memory] [threads] [stages] [paper] ...
"""

import argparse
import tempfile
import time
from functools import partial

import numpy as np

import fastkr
from benchmarks.core.stages import stages
from benchmarks.support.cases import rmse
from benchmarks.support.timing import (
    algotom_fbp,
    astra_cpu,
    best_time,
    best_times,
    describe_machine,
    in_new_process,
    midas_gridrec,
    peak_memory,
    print_table,
    skimage_fbp,
    stack_of,
    standard_scan,
    tuned_scan,
)
from fastkr import phantoms
from fastkr.backends.runtime.threads import parallel_map, thread_scope

SIZES = [(180, 256), (360, 512), (720, 1024), (1500, 2048)]
STACK = 32


def times_at(views, width):
    sinogram, *model = tuned_scan(views, width)
    plan, angles, (stack, out) = fastkr.Plan(*model), model[0].angles, stack_of(sinogram, STACK)
    by_slice = np.ascontiguousarray(stack.swapaxes(0, 1))
    stacks = {
        "gridrec": lambda: midas_gridrec(by_slice, angles),
        "fbp stack": lambda: fastkr.fbp(stack, angles),
        "stack": lambda: plan.reconstruct(stack, out),
    }
    times = {name: best_time(job, 4, 4 + width / 200) / STACK for name, job in stacks.items()}
    slices = {
        "slice": lambda: plan.reconstruct(sinogram, out[0]),
        "tune": lambda: fastkr.tune(sinogram, fastkr.ParallelBeam(angles, width)),
        "plan": lambda: fastkr.Plan(*model),
        "one call": lambda: fastkr.reconstruct(sinogram, angles),
        "fbp": lambda: fastkr.fbp(sinogram, angles),
        "Algotom": lambda: algotom_fbp(sinogram, angles),
    }
    if width <= 512:  # these take minutes at the largest size
        slices["scikit-image"] = lambda: skimage_fbp(sinogram, angles)
        slices["ASTRA"] = lambda: astra_cpu(sinogram, angles)
    return times | {name: best_time(job, 5, 2) for name, job in slices.items()}


def peers():
    algotom_fbp(np.ones((8, 16), np.float32), phantoms.even_angles(8))  # compiles
    results = {f"{views} × {width}": times_at(views, width) for views, width in SIZES}
    names = next(iter(results.values()))
    rows = [
        {"Views × pixels": size, **{n: 1e3 * times[n] if n in times else "" for n in names}}
        for size, times in results.items()
    ]
    print_table("Milliseconds a slice", rows)


def backends():
    """To time clang's build, install with CC=clang and compare each run's ratios."""
    rows = []
    for views, width in SIZES:
        sinogram, *model = tuned_scan(views, width)
        stack, out = stack_of(sinogram, STACK)
        plans = {name: fastkr.Plan(*model, backend=name) for name in ("numba", "c")}
        jobs = {"Stack": (stack, out), "Slice": (sinogram, out[0])}
        runs = {(j, n): partial(p.reconstruct, *jobs[j]) for j in jobs for n, p in plans.items()}
        times = best_times(runs, budget=2 + width / 150)
        ratios = {f"{job}, C over Numba": times[job, "c"] / times[job, "numba"] for job in jobs}
        rows.append({"Views × pixels": f"{views} × {width}", **ratios})
    print_table("Back ends", rows)


def memory():
    """Each size in a new process. Its stack and its images are not counted as the engine's."""
    rows = []
    for views, width in (*SIZES[2:], (3000, 4096)):
        code = f"""from benchmarks.support.timing import *
sinogram, *model = tuned_scan({views}, {width})
start = time.perf_counter(); plan = fastkr.Plan(*model); planned = time.perf_counter() - start
plan.reconstruct(sinogram); alone = peak_memory()
stack, out = stack_of(sinogram, {STACK})
each = min(best_time(lambda: plan.reconstruct(stack, out), 0) for _ in range(2)) / {STACK}
print(planned, 1e3 * each, alone, peak_memory() - (stack.nbytes + out.nbytes) / 1e9)"""
        names = "Plan, s", "Stack, ms a slice", "Plan and a slice, GB", "A stack, GB"
        values = map(float, in_new_process(code).split())
        rows.append(
            {"Views × pixels": f"{views} × {width}", **dict(zip(names, values, strict=True))}
        )
    print_table("Peak memory", rows)


def thread_gains(views, width):
    sinogram, *model = tuned_scan(views, width)
    stack, out = stack_of(sinogram, STACK)
    plans, square = {n: fastkr.Plan(*model, threads=n) for n in (1, 2)}, np.ones((900, 900))

    def products(threads):
        with thread_scope(threads):
            parallel_map(lambda _: square @ square, range(8))

    jobs = {
        "Stack": lambda threads: plans[threads].reconstruct(stack, out),
        "Plan": lambda threads: fastkr.Plan(*model, threads=threads),
        "Bare matrix products": products,
    }
    runs = {(name, n): partial(job, n) for name, job in jobs.items() for n in plans}
    times = best_times(runs, budget=4 + width / 100)
    return {name: times[name, 1] / times[name, 2] for name in jobs}


def threads():
    rows = [{"Views × pixels": f"{v} × {w}", **thread_gains(v, w)} for v, w in SIZES[1:]]
    print_table("Two threads over one", rows)


def paper():
    angles = phantoms.random_angles(40, seed=0)
    sinogram, geometry = (
        standard_scan(40, 100, angles)[0],
        fastkr.ParallelBeam(angles, 100, support=1.0),
    )
    baseline, rows = best_time(lambda: skimage_fbp(sinogram, angles), 30), []
    for gamma in (2**9, 2**11):
        model = geometry, fastkr.Gaussian(gamma), 2**-7
        plan = fastkr.Plan(*model)
        whole = best_time(lambda model=model: fastkr.Plan(*model).reconstruct(sinogram))
        planned = best_time(lambda plan=plan: plan.reconstruct(sinogram), 30)
        gram = {
            b: best_time(lambda b=b, model=model: fastkr.gram(*model[:2], backend=b), 3)
            for b in ("numba", "c")
        }
        fits = {b: fastkr.Plan(*model, backend=b).fit(sinogram) for b in gram}
        points = np.random.default_rng(0).uniform(-0.7, 0.7, (8000, 2))
        direct = {
            b: best_time(lambda fit=fit, points=points: fit.evaluate(points))
            for b, fit in fits.items()
        }
        rows.append(
            {
                "γ": gamma,
                "iradon, ms": 1e3 * baseline,
                "all, ms": 1e3 * whole,
                "all / iradon": whole / baseline,
                "planned, ms": 1e3 * planned,
                "planned / iradon": planned / baseline,
                "Gram, C / Numba": gram["c"] / gram["numba"],
                "direct sum, C / Numba": direct["c"] / direct["numba"],
            }
        )
    print_table("40 random views × 100", rows)


def irregular():
    angles, truth = phantoms.golden_angles(180), phantoms.shepp_logan().image(512)
    sinogram, geometry, *_ = standard_scan(180, 512, angles)
    choice, images = fastkr.tune(sinogram, geometry), {}
    plan = fastkr.Plan(choice.geometry, choice.kernel, choice.nu)
    exact = fastkr.Plan(geometry, *standard_scan(180, 512, angles)[2:], "iterative")
    methods = {
        "fastkr, planned": lambda: plan.reconstruct(sinogram),
        "fastkr, on the views as given": lambda: exact.reconstruct(sinogram),
        "fastkr, one call": lambda: fastkr.reconstruct(sinogram, angles),
        "ASTRA SIRT, 100 iterations": lambda: astra_cpu(sinogram, angles, "SIRT", 100),
    }
    times = {
        name: best_time(lambda n=name, m=method: images.update({n: m()}), 2)
        for name, method in methods.items()
    }
    print_table(
        "180 golden-angle views × 512",
        [{"Method": n, "Seconds": times[n], "RMSE": rmse(images[n], truth)} for n in methods],
    )


def embedding():
    sinogram, *model = tuned_scan(180, 256)
    plan, out, times, memory = (
        fastkr.Plan(*model),
        np.empty((256, 256), np.float32),
        np.ones(10_000),
        [],
    )
    for call in range(len(times)):
        start = time.perf_counter()
        plan.reconstruct(sinogram, out)
        times[call] = time.perf_counter() - start
        if call in (500, len(times) - 1):
            memory.append(peak_memory())
    print(
        "\n10,000 calls at 180 × 256: median {:.1f} ms, 99th percentile {:.1f} ms".format(
            *1e3 * np.percentile(times, [50, 99])
        )
    )
    print(f"Peak memory grew by {1e3 * (memory[1] - memory[0]):.1f} MB after call 500")
    with tempfile.TemporaryDirectory() as folder:
        plan.save(f"{folder}/plan")
        code = f"import fastkr, numpy; plan = fastkr.Plan.load({folder + '/plan'!r})\n"
        code += "plan.reconstruct(numpy.ones((180, 256)))"
        print(
            f"A new process imports, loads that plan and reconstructs in "
            f"{best_time(lambda: in_new_process(code), 3):.2f} s"
        )


if __name__ == "__main__":
    parts = embedding, peers, backends, memory, threads, stages, paper, irregular
    parts = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default all of: " + ", ".join(parts))
    chosen = [parts[name] for name in parser.parse_args().parts or parts]
    describe_machine()
    for part in chosen:
        part()
