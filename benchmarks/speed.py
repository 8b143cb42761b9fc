"""Time fastkr beside scikit-image, ASTRA and Algotom. Run it with nothing else running.

python benchmarks/speed.py [peers] [threads] [stages] [paper] [irregular] [embedding]
"""

import argparse
import tempfile
import time
from functools import partial

import numpy as np
from cases import rmse
from timing import (
    algotom_fbp,
    astra_cpu,
    best_time,
    best_times,
    describe_machine,
    in_new_process,
    peak_memory,
    print_table,
    skimage_fbp,
    standard_scan,
)

import fastkr
from fastkr import phantoms
from fastkr.backends.threads import parallel_map, thread_scope
from fastkr.solvers.blocks import apply_group

SIZES = [(180, 256), (360, 512), (720, 1024), (1500, 2048)]
STACK = 32


def memory_of(views, width, angles="None"):
    """The peak of a process that plans and reconstructs one slice, and the two times."""
    code = (
        f"from timing import *; sinogram, *model = standard_scan({views}, {width}, {angles})\n"
        "start = time.perf_counter(); plan = fastkr.Plan(*model); planned = time.perf_counter()\n"
        "plan.reconstruct(sinogram); done = time.perf_counter()\n"
        "print(peak_memory(), planned - start, done - planned)"
    )
    return tuple(map(float, in_new_process(code).split()))


def times_at(views, width):
    sinogram, *model = standard_scan(views, width)
    geometry, angles = model[0], model[0].angles
    stack, out = (
        np.repeat(sinogram[:, None], STACK, axis=1),
        np.zeros((STACK, width, width), np.float32),
    )
    plan = fastkr.Plan(*model)
    choice = fastkr.tune(sinogram, geometry)
    tuned = fastkr.Plan(choice.geometry, choice.kernel, choice.nu)
    times = {
        "stack": best_time(lambda: plan.reconstruct(stack, out)) / STACK,
        "plan": best_time(lambda: fastkr.Plan(*model)),
        "slice": best_time(lambda: plan.reconstruct(sinogram, out[0]), 20, 3),
        "tune": best_time(lambda: fastkr.tune(sinogram, geometry), 2),
        "tuned plan": best_time(
            lambda: fastkr.Plan(choice.geometry, choice.kernel, choice.nu), 2, 5
        ),
        "tuned slice": best_time(lambda: tuned.reconstruct(sinogram, out[0]), 5, 3),
        "one call": best_time(lambda: fastkr.reconstruct(sinogram, angles), 2, 5),
        "fbp": best_time(lambda: fastkr.fbp(sinogram, angles), 2, 5),
        "Algotom": best_time(lambda: algotom_fbp(sinogram, angles), 3),
    }
    if width <= 1024:  # these take minutes at the largest size
        times["scikit-image"] = best_time(lambda: skimage_fbp(sinogram, angles), 2, 5)
        times["ASTRA"] = best_time(lambda: astra_cpu(sinogram, angles), 2, 5)
    return times


def peers():
    algotom_fbp(np.ones((8, 16), np.float32), phantoms.even_angles(8))  # compiles
    results = {f"{views} × {width}": times_at(views, width) for views, width in SIZES}

    def table(title, cells):
        print_table(
            title, [{"Views × pixels": size, **cells(times)} for size, times in results.items()]
        )

    names = (
        "scikit-image",
        "ASTRA",
        "Algotom",
        "fbp",
        "slice",
        "stack",
        "tuned slice",
        "tune",
        "plan",
        "tuned plan",
        "one call",
    )
    table("Milliseconds", lambda t: {name: 1e3 * t[name] if name in t else "" for name in names})
    table(
        "Against Algotom's FBP",
        lambda t: {
            **{
                f"{name}, times faster": t["Algotom"] / t[name]
                for name in ("slice", "stack", "tuned slice")
            },
            **{f"{name}, in FBP slices": t[name] / t["Algotom"] for name in ("plan", "one call")},
        },
    )
    print_table(
        "Peak memory",
        [{"Views × pixels": f"{v} × {w}", "GB": memory_of(v, w)[0]} for v, w in SIZES],
    )
    for name in ("slice", "stack", "plan"):
        slope = np.polyfit(
            np.log([w for _, w in SIZES[1:]]), np.log([t[name] for t in results.values()][1:]), 1
        )[0]
        print(f"{name} grows as M^{slope:.1f}")


def thread_gains(views, width):
    sinogram, *model = standard_scan(views, width)
    count = min(STACK, 16_384 // width)
    stack, out = np.repeat(sinogram[:, None], count, 1), np.zeros((count, width, width), np.float32)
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
    times = best_times(runs, budget=12 + width / 80)
    return {name: times[name, 1] / times[name, 2] for name in jobs}


def threads():
    rows = [{"Views × pixels": f"{v} × {w}", **thread_gains(v, w)} for v, w in SIZES[1:]]
    print_table("Two threads over one", rows)


def machine_limits():
    """GFLOP/s of a float32 product and GB/s of a copy, on all threads."""
    workers = range(fastkr.get_num_threads())
    square, blocks = (
        np.ones((1500, 1500), np.float32),
        np.ones((len(workers), 2, 1 << 25), np.float32),
    )
    product = best_time(lambda: parallel_map(lambda _: square @ square, workers))
    copy = best_time(lambda: parallel_map(lambda pair: np.copyto(pair[0], pair[1]), blocks))
    return len(workers) * 2 * 1500**3 / product / 1e9, blocks.nbytes / copy / 1e9


def stage_rows(views, width, peak_flops, peak_bytes):
    import finufft

    sinogram, *model = standard_scan(views, width)
    engine = fastkr.Plan(*model)._engine
    data, groups, imager = (
        engine.to_model(sinogram[None], None).values,
        engine.solver.state["groups"],
        engine.imager(width),
    )
    alpha, out, (spectra,), gridder = (
        engine.solve(data),
        np.empty((width, width), np.float32),
        imager._spectra,
        imager.gridder,
    )
    values, size = np.empty(spectra.count, np.complex64), groups[0]["anchor"].shape[0]
    modes = np.zeros((2, views // 2 + 1, 2, 1, size), np.float32)
    products = best_time(
        lambda: parallel_map(lambda group: apply_group(group, modes), groups), 20, 2
    )
    flops = sum(4 * len(g["gates"]) * (g["anchor"].size + 2 * g["updates"].size) for g in groups)
    moved = {
        "ring transforms": (
            best_time(lambda: engine.solve(data), 20, 2) - products,
            2 * (data.nbytes + modes.nbytes),
        ),
        "view transforms": (
            best_time(lambda: spectra.fill(alpha[0], values), 20, 2),
            alpha.nbytes + values.nbytes,
        ),
        "gridding and 2-D transform": (
            best_time(lambda: gridder.image(values, out), 20, 2),
            values.nbytes + gridder._samples.nbytes + 2 * (out.nbytes + 4 * gridder.cells * width),
        ),
    }
    peer = finufft.Plan(
        1,
        (width, width),
        eps=3e-4,
        dtype="complex64",
        nthreads=fastkr.get_num_threads(),
        upsampfac=2.0,
    )
    peer.setpts(*(axis.astype(np.float32) for axis in spectra.frequencies()))
    rows = [("block products", products, f"{flops / products / 1e9 / peak_flops:.0%} of GEMM")]
    rows += [
        (name, seconds, f"{size / seconds / 1e9 / peak_bytes:.0%} of bandwidth")
        for name, (seconds, size) in moved.items()
    ]
    rows.append(
        ("the same gridding by FINUFFT", best_time(lambda: peer.execute(values), 10, 3), "")
    )
    return [
        {"Views × pixels": f"{views} × {width}", "Stage": n, "ms": 1e3 * s, "Share of the limit": f}
        for n, s, f in rows
    ]


def stages():
    with thread_scope():
        limits = machine_limits()
        rows = stage_rows(360, 512, *limits) + stage_rows(1500, 2048, *limits)
    print_table("Stages of one slice (GEMM {:.0f} GFLOP/s, copy {:.0f} GB/s)".format(*limits), rows)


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
    plan = fastkr.Plan(geometry, choice.kernel, choice.nu)
    methods = {
        "fastkr, planned": lambda: plan.reconstruct(sinogram),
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
    print(
        "720 golden-angle views × 2048: peak {:.2f} GB, plan {:.0f} s, slice {:.0f} s".format(
            *memory_of(720, 2048, "phantoms.golden_angles(720)")
        )
    )
    sinogram, *model = standard_scan(360, 512)
    plan, weights = fastkr.Plan(*model), np.ones_like(sinogram)
    weights[:, [100, 230, 400]] = weights[[10, 70, 71, 300]] = 0
    whole, damaged = (
        best_time(lambda w=w: plan.reconstruct(sinogram, weights=w)) for w in (None, weights)
    )
    print(
        f"360 × 512 with 3 dead columns and 4 dropped frames: "
        f"{1e3 * damaged:.0f} ms, against {1e3 * whole:.0f} ms"
    )
    print(f"Fit.std at 360 × 512: {best_time(plan.fit(sinogram).std, 0):.1f} s")


def embedding():
    sinogram, *model = standard_scan(180, 256)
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
    parts = {part.__name__: part for part in (embedding, peers, threads, stages, paper, irregular)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default all of: " + ", ".join(parts))
    chosen = [parts[name] for name in parser.parse_args().parts or parts]
    describe_machine()
    for part in chosen:
        part()
