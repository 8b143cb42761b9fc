"""Compare the edge prior with svmbir, and with the linear estimator and FBP on a real scan.

python -m benchmarks.priors.edges quality [--size 129] [--views 36 100 360]
python -m benchmarks.priors.edges tuned [--size 129] [--views 100]
python -m benchmarks.priors.edges speed
python -m benchmarks.priors.edges tooth PATH/tooth.h5 [--picture tooth.png]

svmbir's first run on each geometry builds a matrix, for up to some minutes, and caches it.
"""

import argparse
import itertools
import time

import numpy as np
import svmbir
from skimage.transform import radon

import fastkr
from benchmarks.support.cases import geometric_mean, noisy, rmse, scan
from benchmarks.support.timing import best_time, describe_machine, print_table
from fastkr import edges, phantoms

# Of these, only the first two had a part in setting the rule for the strength.
OBJECTS = ("shepp-logan", "camera", "ellipses-21", "ellipses-22", "astronaut", "coins", "coffee")
NOISE = (0.002, 0.01, 0.03, 0.08)
METHODS = {
    "edges": {"prior": "edges"},
    "edges, nonnegative": {"prior": "edges", "nonnegative": True},
    "smooth": {},
    "smooth, nonnegative": {"nonnegative": True},
}


def peer(sinogram, angles, **options):
    threads = fastkr.get_num_threads()
    return svmbir.recon(sinogram[:, None], angles, num_threads=threads, verbose=0, **options)[0].T


def noisy_scans(objects, options):
    for views, name in itertools.product(options.views, objects):
        angles = phantoms.even_angles(views)
        truth, clean = scan(name, angles, options.size)
        for seed, share in enumerate(NOISE):
            case = {"Object": name, "Views": views, "Noise": f"{100 * share:g} %"}
            yield case, noisy(clean, share, seed=views + seed), angles, truth


def summary(rows):
    columns = {name: [row[name] for row in rows] for name in METHODS}
    return {name: f"{geometric_mean(v):.2f} ({max(v):.2f})" for name, v in columns.items()}


def quality(options):
    rows = []
    for case, sinogram, angles, truth in noisy_scans(OBJECTS, options):
        rival = rmse(peer(sinogram, angles), truth)
        for name, keywords in METHODS.items():
            case[name] = rmse(fastkr.reconstruct(sinogram, angles, **keywords), truth) / rival
        rows.append(case)
    print_table("RMSE over that of svmbir's defaults", rows)
    groups = {f"All {len(rows)}": rows}
    for key, row in itertools.product(("Noise", "Views", "Object"), rows):
        groups.setdefault(f"{key} {row[key]}", []).append(row)
    table = [{"Cases": name, **summary(group)} for name, group in groups.items()]
    print_table("Geometric mean (worst)", table)


def tuned(options):
    """Each side with the best setting of its knob, given the truth."""
    rows = []
    for case, sinogram, angles, truth in noisy_scans(("shepp-logan", "coins", "coffee"), options):
        rival = min(rmse(peer(sinogram, angles, sharpness=s), truth) for s in range(-5, 5))
        errors = {
            strength: rmse(
                fastkr.reconstruct(
                    sinogram, angles, prior="edges", nonnegative=True, strength=strength
                ),
                truth,
            )
            for strength in (0.25, 0.5, 1, 2, 4)
        }
        rows.append({**case, "Untuned": errors[1] / rival, "Tuned": min(errors.values()) / rival})
    print_table("RMSE over that of svmbir with its best sharpness", rows)


def speed(_):
    describe_machine()
    angles = phantoms.even_angles(360)
    truth, clean = scan("shepp-logan", angles, 512)
    sinogram = noisy(clean, 0.01).astype(np.float32)
    plan = edges.EdgePlan(edges.tune(sinogram, fastkr.ParallelBeam(angles, 512)))
    runs = {
        "svmbir, matrix cached": lambda: peer(sinogram, angles),
        "EdgePlan.reconstruct": lambda: plan.reconstruct(sinogram),
        "reconstruct, with tuning and planning": lambda: fastkr.reconstruct(
            sinogram, angles, prior="edges"
        ),
    }
    rows = []
    for name, run in runs.items():
        error = rmse(run(), truth)
        time.sleep(0.5)  # for OpenMP's idle threads to stop spinning
        seconds = best_time(run, repeats=3, budget=20)
        lead = (rows[0]["Seconds"] if rows else seconds) / seconds
        rows.append({"Method": name, "Seconds": seconds, "Times faster": lead, "RMSE": error})
    print_table("One slice of 360 × 512, with 1 % noise", rows)


def tooth(options):
    """Fit every fourth view, and predict the others with scikit-image's projector."""
    with fastkr.io.Scan(options.path) as opened:
        data = fastkr.prep.to_attenuation(opened.read(), flat=opened.flat, dark=opened.dark)
        angles = opened.angles
    center, size = 296, 593  # the image is as wide as the columns that are compared
    sinogram, used = data[:, 0], np.arange(len(angles)) % 4 == 0
    given, shared = (sinogram[used], angles[used]), {"center": center, "size": size}
    images = {name: fastkr.reconstruct(*given, **shared, **k) for name, k in METHODS.items()}
    images |= {f"FBP, {name}": fastkr.fbp(*given, name, **shared) for name in ("ramp", "hann")}
    line = np.arange(size) - center
    circle = np.hypot(line, line[:, None]) <= center
    rows = []
    for name, image in images.items():
        miss = radon(image * circle, np.rad2deg(angles[~used])).T - sinogram[~used, :size]
        rows.append({"Method": name, "RMS error": float(np.sqrt(np.nanmean(miss**2)))})
    print_table(f"The {np.sum(~used)} views left out, from {used.sum()}", rows)
    if options.picture:
        from matplotlib.image import imsave

        whole = fastkr.reconstruct(sinogram, angles, **shared)
        shown = [[images["FBP, hann"], images["smooth"]], [images["edges"], whole]]
        sheet = np.block([[image[90:510, 90:510] for image in row] for row in shown])
        imsave(options.picture, sheet, cmap="gray", vmin=0, vmax=1.1 * np.quantile(whole, 0.999))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    for run, views in ((quality, [36, 100, 360]), (tuned, [100]), (speed, None), (tooth, None)):
        command = commands.add_parser(run.__name__)
        command.set_defaults(run=run)
        command.add_argument("--threads", type=int)
        if views:
            command.add_argument("--size", type=int, default=129, help="an odd number")
            command.add_argument("--views", type=int, nargs="+", default=views)
        if run is tooth:
            command.add_argument("path", help="tooth.h5, from TomoPy's sample data")
            command.add_argument("--picture", help="FBP, smooth; edges, smooth from all views")
    options = parser.parse_args()
    fastkr.set_num_threads(options.threads)
    options.run(options)


if __name__ == "__main__":
    main()
