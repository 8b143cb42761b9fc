"""Measure coupled rows: their error, time, memory, and distance from the dense 3-D solve.

    python -m benchmarks.priors.coupling JOB [--quick]

The jobs are quality, voids, edges, svmbir, speed, edge_speed, memory, dense and picture.
`--baseline PYTHON` compares with the fastkr of another interpreter, and not with uncoupled rows.
"""

import argparse
import os
import subprocess
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from scipy.fft import dct, idct
from scipy.optimize import minimize

import fastkr
from benchmarks.priors.coupling_cases import (
    best_blurred_rmse,
    ellipsoid_slices,
    noisy,
    real_volumes,
    rmse,
    rod_with_voids,
    scan,
)
from benchmarks.support.cases import disc, geometric_mean
from benchmarks.support.timing import print_table

# Views, noise as a share of the peak, and its blur in pixels.
SCANS = [(48, 0.005, 0), (48, 0.03, 0), (120, 0.02, 0), (120, 0.06, 0), (360, 0.005, 0)]
SCANS += [(360, 0.06, 0), (48, 0.02, 1), (120, 0.06, 0.7), (360, 0.02, 1)]
_ELSEWHERE = """import sys, numpy as np, fastkr
given = np.load(sys.argv[1])
np.save(sys.argv[2], fastkr.reconstruct(given["stack"], given["angles"], prior=sys.argv[3]))"""


def cases(options, names, scans, rows=128):
    for name in names[-1:] if options.quick else names:
        for views, share, blur in scans[1:2] if options.quick else scans:
            truth, clean, angles = scan(name, views, rows=24 if options.quick else rows)
            label = f"{name:13} {views:3} views {share:5.1%} blur {blur:<3}"
            yield label, truth, noisy(clean, share, blur), angles


def baseline(options, stack, angles, prior="smooth"):
    if options.baseline is None:
        return fastkr.reconstruct(stack, angles, prior=prior)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "in.npz"), stack=stack, angles=angles)
        command = [options.baseline, "-c", _ELSEWHERE, "in.npz", "out.npy", prior]
        subprocess.run(command, cwd=folder, env={**os.environ, "PYTHONPATH": ""}, check=True)
        return np.load(Path(folder, "out.npy"))


def quality(options):
    real = []
    names = [*real_volumes(), "ellipsoids-1", "foam-1"]
    for label, truth, stack, angles in cases(options, names, SCANS):
        error = rmse(fastkr.reconstruct(stack, angles, couple_rows=True), truth)
        ratio = error / rmse(baseline(options, stack, angles), truth)
        over_fbp = error / best_blurred_rmse(fastkr.fbp(stack, angles), truth)
        print(f"{label}: {ratio:.3f} of the baseline, {over_fbp:.3f} of blurred FBP", flush=True)
        real += [ratio] * (label.split()[0] in real_volumes() and label.split()[-1] == "0")
    if real:
        print(f"real volumes, white noise: {geometric_mean(real):.3f}, at worst {max(real):.3f}")
    order = np.random.default_rng(0).permutation(len(truth))
    both = (fastkr.reconstruct(stack[:, order], angles, couple_rows=flag) for flag in (True, False))
    print(f"shuffled rows: {np.divide(*(rmse(own, truth[order]) for own in both)):.3f}")


def edges(options):
    """The prior's constants were fitted on ellipsoids-1, so it is judged on others."""
    for label, truth, stack, angles in cases(options, ["ellipsoids-2"], SCANS, rows=32):
        error, linear = edge_errors(stack, angles, truth)
        ratio = error / rmse(baseline(options, stack, angles, "edges"), truth)
        print(f"{label}: {ratio:.3f} of the baseline, {error / linear:.3f} of linear", flush=True)
    textures = [] if options.quick else [*real_volumes(), "foam-1"]
    for label, truth, stack, angles in cases(options, textures, SCANS, rows=32):
        print(f"{label}: {np.divide(*edge_errors(stack, angles, truth)):.3f} of linear", flush=True)


def edge_errors(stack, angles, truth):
    """With the edge prior, and without."""
    return [
        rmse(fastkr.reconstruct(stack, angles, prior=prior, couple_rows=True), truth)
        for prior in ("edges", "smooth")
    ]


def voids(options):
    """The contrast of small features, which RMSE does not show."""
    rows = []
    for radius, share in [(2, 0.012), (2, 0.03), (3, 0.03), (4, 0.08)][: 1 if options.quick else 4]:
        truth, clean, angles, cores = rod_with_voids(radius)
        stack = noisy(clean, share)
        volumes = {
            "FBP": fastkr.fbp(stack, angles),
            "Rows apart": fastkr.reconstruct(stack, angles),
            "Coupled": fastkr.reconstruct(stack, angles, couple_rows=True),
            "Coupled, edges": fastkr.reconstruct(stack, angles, couple_rows=True, prior="edges"),
        }
        unit = rmse(volumes["FBP"], truth)
        kept = {
            name: f"{1 - own[cores].mean():.2f} ({rmse(own, truth) / unit:.2f})"
            for name, own in volumes.items()
        }
        rows.append({"Radius": radius, "Noise": f"{share:.1%}", **kept})
    print_table("Contrast of the voids, and RMSE over FBP's", rows)


def svmbir(options):
    import svmbir as peer

    for name in ["ellipsoids-2", *([] if options.quick else real_volumes())]:
        truth, clean, angles = scan(name, 48, rows=16 if options.quick else 24)
        stack, errors = noisy(clean, 0.03), {}
        with tempfile.TemporaryDirectory() as folder:
            given = {"num_threads": options.threads, "verbose": 0, "svmbir_lib_path": folder}
            sharpness = 0
            while sharpness not in errors:  # downhill, until the best has a neighbour either side
                found = peer.recon(stack, angles, sharpness=sharpness, **given).transpose(0, 2, 1)
                errors[sharpness] = rmse(found, truth)
                best = min(errors, key=errors.get)
                sharpness = best + 1 if best - 1 in errors else best - 1
        own = rmse(fastkr.reconstruct(stack, angles, prior="edges", couple_rows=True), truth)
        print(f"{name}: {own:.4f}; svmbir {errors[best]:.4f} at its best sharpness, {best}")


def seconds(run, clock):
    start = clock()
    run()
    return clock() - start


def speed(options):
    size, rows, views = (256, 128, 180) if options.quick else (512, 256, 360)
    angles = fastkr.phantoms.even_angles(views)

    at = ellipsoid_slices(size, rows, 1)
    clean = np.stack([at(row).sinogram(angles, size) for row in range(rows)], 1).astype("f4")
    clock = time.process_time if fastkr.get_num_threads() == 1 else time.perf_counter
    beam, out = fastkr.ParallelBeam(angles, size), np.zeros((rows, size, size), np.float32)
    for share in (0.005, 0.03):
        stack = noisy(clean, share)
        choices = [fastkr.tune(stack, beam, couple_rows=coupled) for coupled in (False, True)]
        plans = [fastkr.Plan(own.geometry, own.kernel, own.nu) for own in choices]
        planned = [partial(plan.reconstruct, stack, out) for plan in plans]
        whole = [partial(fastkr.reconstruct, stack, beam, couple_rows=c) for c in (False, True)]
        for name, pair in (("planned", planned), ("with tuning and planning", whole)):
            # Neighbours in time share the machine's mood, so each turn gives a ratio.
            orders = [1, -1] * 6
            times = np.array([[seconds(run, clock) for run in pair[::o]][::o] for o in orders])
            low, middle, high = np.quantile(times[:, 1] / times[:, 0], [0.25, 0.5, 0.75])
            ratio = f"{middle:.2f} times (quartiles {low:.2f} and {high:.2f})"
            print(f"{share:.1%}, {name}: {np.median(times[:, 0]):.2f} s, coupled {ratio}")


def edge_speed(options):
    """Run it for the released commit too, to compare the errors."""
    size, rows, views = (192, 64, 170) if options.quick else (512, 64, 450)
    truth, clean, angles = scan("ellipsoids-2", views, size, rows)
    stack, times = noisy(clean, 0.02), {}
    clock = time.process_time if fastkr.get_num_threads() == 1 else time.perf_counter
    for prior in ("smooth", "edges"):
        run = partial(fastkr.reconstruct, stack, angles, prior=prior, couple_rows=True)
        error = rmse(run(), truth)
        times[prior] = min(seconds(run, clock) for _ in range(1 if options.quick else 3))
        print(f"{prior}: {times[prior]:.2f} s, RMSE {error:.5f}")
    print(f"the edge prior takes {times['edges'] / times['smooth']:.1f} times as long")


def memory(options):
    from fastkr.volume import reconstruct_volume

    _, clean, angles = scan("ellipsoids-1", 48, size=64, rows=50)
    for rows in (200, 200, 2000):  # the first run starts the back end
        with tempfile.TemporaryDirectory() as folder:
            stack = noisy(np.tile(np.hstack([clean, clean[:, ::-1]]), (1, rows // 100, 1)), 0.03)
            np.save(Path(folder, "scan.npy"), stack)
            with fastkr.io.Scan(Path(folder, "scan.npy"), angles=angles) as opened:
                tracemalloc.start()
                record = reconstruct_volume(opened, Path(folder, "v.npy"), values="attenuation")
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
        print(f"{rows} rows: {peak / 1e6:.1f} MB, width {record['vertical_width']:.2f}")


def dense(options):
    """Against the 3-D kernel, a sum of Gaussians, whose exact estimate is nearest."""
    size, rows = 24, 16
    for name, share in (("ellipsoids-1", 0.02), ("ellipsoids-2", 0.06))[: 2 - options.quick]:
        truth, clean, angles = scan(name, 15, size, rows)
        stack, beam = noisy(clean, share), fastkr.ParallelBeam(angles, size, support=1.0)
        choice = fastkr.tune(stack, beam, couple_rows=True)
        found = fastkr.Plan(choice.geometry, choice.kernel, choice.nu).reconstruct(stack)
        parts, eye = [], np.eye(stack[:, 0].size)
        for width in (0.7, 1.4, 2.8, 5.6):
            kernel = fastkr.Gaussian(size**2 / 8 / width**2)
            gram = fastkr.gram(beam, kernel)
            plan = fastkr.Plan(beam, kernel, 1.0, dtype="float64")
            # The images of unit coefficients, from the data that have them.
            data = (gram + eye).reshape(*beam.shape, -1).transpose(0, 2, 1)
            parts.append((gram, plan.reconstruct(data).reshape(len(eye), -1), width))
        spectra, vertical = dct(stack, axis=1, norm="ortho"), np.pi * np.arange(rows) / rows

        def exact(logs, parts=parts, spectra=spectra, vertical=vertical, eye=eye):
            slices = []
            for k, omega in enumerate(vertical):
                weights = [
                    np.exp(logs[i] - (np.exp(logs[4]) * p[2] * omega) ** 2 / 2)
                    for i, p in enumerate(parts)
                ]
                gram = sum(w * p[0] for w, p in zip(weights, parts, strict=True))
                alpha = np.linalg.solve(gram + eye, spectra[:, k].ravel())
                slices.append(sum(w * (alpha @ p[1]) for w, p in zip(weights, parts, strict=True)))
            return idct(np.reshape(slices, (rows, size, size)), axis=0, norm="ortho")

        start = np.array([*np.log(np.array([0.3, 0.5, 0.5, 2]) / choice.nu), 0.0])
        limits = {"maxfev": 12 if options.quick else 45}
        best = minimize(
            lambda x, f=found: rmse(exact(x), f), start, method="COBYQA", options=limits
        )
        print(
            f"{name}: {best.fun / rmse(found, 0 * found):.1%} of the volume from the dense solve; "
            f"errors {rmse(found, truth):.4f} and {rmse(exact(best.x), truth):.4f}"
        )


def picture(options):
    from matplotlib import pyplot

    truth, clean, angles = scan("ellipsoids-1", 60, rows=96)
    stack = noisy(clean, 0.04)
    volumes = {
        "The object": truth,
        "Rows apart": fastkr.reconstruct(stack, angles),
        "Coupled": fastkr.reconstruct(stack, angles, couple_rows=True),
        "Coupled, edges": fastkr.reconstruct(stack, angles, couple_rows=True, prior="edges"),
    }
    figure, axes = pyplot.subplots(
        2, 4, figsize=(9, 4.4), height_ratios=(4, 3), layout="constrained"
    )
    for (title, volume), column in zip(volumes.items(), axes.T, strict=True):
        for cut, own in zip((volume[48] * disc(128), volume[:, 64]), column, strict=True):
            own.imshow(cut, cmap="gray", vmin=0, vmax=0.9 * truth.max())
            own.axis("off")
        error = "" if volume is truth else f": {rmse(volume, truth):.4f}"
        column[0].set_title(title + error, fontsize=10)
    figure.savefig(Path(__file__).parents[2] / "docs" / "images" / "coupling.png", dpi=80)


if __name__ == "__main__":
    jobs = {
        job.__name__: job
        for job in (quality, voids, edges, svmbir, speed, edge_speed, memory, dense, picture)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--baseline", metavar="PYTHON")
    parser.add_argument("--quick", action="store_true", help="one small case")
    parser.add_argument("--threads", type=int, default=fastkr.get_num_threads())
    given = parser.parse_args()
    fastkr.set_num_threads(given.threads)
    jobs[given.job](given)
