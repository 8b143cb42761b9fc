"""Measure untuned images against FBP, SIRT and the best choice given the truth.

python -m benchmarks.priors.quality [untuned] [sirt] [scans] [coverage]
"""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.optimize import minimize

import fastkr
from benchmarks.support.cases import (
    best_blurred_rmse,
    best_filtered_rmse,
    disc,
    geometric_mean,
    noisy,
    rmse,
    scan,
)
from benchmarks.support.timing import astra_cpu, print_table
from fastkr import phantoms

SIZE = 129
OBJECTS = ("shepp-logan", "ellipses-11", "ellipses-12", "coffee", "chelsea", "rocket")
VIEWS = (40, 120, 360)
NOISE = tuple(itertools.product((0.002, 0.02, 0.08), (0.0, 0.7)))


def best_single_gaussian(sinogram, geometry, truth, start):
    """The least error of any (γ, ν), by a simplex search that knows the truth."""

    def error(logs):
        gamma, nu = np.exp(np.clip(logs, [0, -14], [np.log(SIZE**2), 10]))
        return rmse(fastkr.Plan(geometry, fastkr.Gaussian(gamma), nu).reconstruct(sinogram), truth)

    first = np.log([start.kernel.gamma, start.nu])
    simplex = first + np.array([(0, 0), (-0.6, 0), (0, -1.2)])
    return minimize(
        error, first, method="Nelder-Mead", options={"initial_simplex": simplex, "maxfev": 18}
    ).fun


def untuned_cases(name, views):
    fastkr.set_num_threads(1)
    angles = phantoms.even_angles(views)
    (truth, clean), geometry, rows = scan(name, angles, SIZE), fastkr.ParallelBeam(angles, SIZE), []
    for seed, (share, blur) in enumerate(NOISE):
        sinogram = noisy(clean, share, blur, seed + views)
        error, ramp = (
            rmse(fastkr.reconstruct(sinogram, angles), truth),
            fastkr.fbp(sinogram, angles),
        )
        rivals = {
            "ramp FBP": rmse(ramp, truth),
            "best-filtered FBP": best_filtered_rmse(sinogram, angles, truth),
            "best-blurred FBP": best_blurred_rmse(ramp, truth),
            "best (γ, ν)": best_single_gaussian(
                sinogram, geometry, truth, fastkr.tune(sinogram, geometry)
            ),
        }
        rows.append(
            {
                "Object": name,
                "Views": views,
                "Noise": share,
                "Blur": blur,
                **{k: error / v for k, v in rivals.items()},
            }
        )
    return rows


def untuned():
    with ProcessPoolExecutor(fastkr.get_num_threads()) as pool:
        rows = [
            row
            for some in pool.map(
                untuned_cases, *zip(*itertools.product(OBJECTS, VIEWS), strict=True)
            )
            for row in some
        ]
    print_table("Untuned RMSE over each rival's", rows)
    ratios = {rival: np.array([row[rival] for row in rows]) for rival in list(rows[0])[4:]}
    summary = [
        {
            "Rival": rival,
            "Geometric mean": geometric_mean(r),
            "Worst": r.max(),
            "Cases lost": int(np.sum(r > 1)),
        }
        for rival, r in ratios.items()
    ]
    print_table(f"All {len(rows)} cases", summary)


def sirt():
    rows = []
    for name, (views, share) in itertools.product(
        ("shepp-logan", "coffee"), ((40, 0.002), (40, 0.02), (120, 0.08))
    ):
        angles = phantoms.even_angles(views)
        truth, clean = scan(name, angles, SIZE)
        sinogram = noisy(clean, share)
        rows.append(
            {
                "Object": name,
                "Views": views,
                "Noise": share,
                "KR": rmse(fastkr.reconstruct(sinogram, angles), truth),
                "Ramp FBP": rmse(fastkr.fbp(sinogram, angles), truth),
                "Best-filtered FBP": best_filtered_rmse(sinogram, angles, truth),
                "SIRT, best stop": min(
                    rmse(astra_cpu(sinogram, angles, "SIRT", n), truth)
                    for n in (8, 15, 30, 60, 120, 240)
                ),
            }
        )
    print_table("RMSE", rows)


def scan_ratios(name):
    def measured(angles, size=SIZE):
        truth, clean = scan(name, angles, size)
        return truth, noisy(clean, 0.01)

    ratios = {}
    for label, angles in (
        ("golden", phantoms.golden_angles(90)),
        ("±60° wedge", np.deg2rad(np.linspace(-60, 60, 81))),
    ):
        truth, sinogram = measured(angles)
        ratios[f"{label} / best-blurred FBP"] = rmse(
            fastkr.reconstruct(sinogram, angles), truth
        ) / best_blurred_rmse(fastkr.fbp(sinogram, angles), truth)
    half, full = phantoms.even_angles(180), 2 * phantoms.even_angles(360)
    truth, sinogram = measured(half)
    whole, weights = rmse(fastkr.reconstruct(sinogram, half), truth), np.ones_like(sinogram)
    weights[:, [30, 57, 90]] = weights[[10, 70, 71, 150]] = 0
    ratios["dead rays / whole"] = (
        rmse(fastkr.reconstruct(sinogram, half, weights=weights), truth) / whole
    )
    sinogram = measured(full)[1]
    offset = rmse(fastkr.reconstruct(sinogram[:, 50:], full, center=14, size=SIZE), truth)
    ratios["half-acquisition / half turn"] = offset / whole
    ratios["half-acquisition / full turn"] = offset / rmse(
        fastkr.reconstruct(sinogram, full), truth
    )
    few, inner = phantoms.even_angles(40), (SIZE - 65) // 2
    truth, clean = scan(name, few, 65)
    truth, sinogram = np.pad(truth, inner), noisy(np.pad(clean, ((0, 0), (inner, inner))), 0.01)
    ratios["half the field, 40 views / best-blurred FBP"] = rmse(
        fastkr.reconstruct(sinogram, few), truth
    ) / best_blurred_rmse(fastkr.fbp(sinogram, few), truth)
    for size in (181, 257):
        truth, sinogram = measured(half, size)
        own = slice((size - SIZE) // 2, (size + SIZE) // 2)
        padded = fastkr.fbp(
            np.pad(sinogram[:, own], ((0, 0), (SIZE // 2,) * 2), "edge"), half, size=SIZE
        )
        ratios[f"{SIZE} of {size} columns / edge-padded FBP"] = rmse(
            fastkr.reconstruct(sinogram[:, own], half), truth[own, own]
        ) / rmse(padded, truth[own, own])
    return ratios


def scans():
    columns = {name: scan_ratios(name) for name in ("shepp-logan", "ellipses-11", "coffee")}
    print_table(
        "RMSE ratios at 1 % noise",
        [
            {"Scan": label, **{n: c[label] for n, c in columns.items()}}
            for label in columns["coffee"]
        ],
    )


def coverage():
    rows = []
    for views, share in ((40, 0.002), (40, 0.02), (120, 0.02), (360, 0.08)):
        angles = phantoms.even_angles(views)
        truth, clean = scan("shepp-logan", angles, SIZE)
        sinogram = noisy(clean, share)
        choice = fastkr.tune(sinogram, fastkr.ParallelBeam(angles, SIZE))
        fit = fastkr.Plan(choice.geometry, choice.kernel, choice.nu).fit(sinogram)
        error = np.abs(fit.image() - truth)
        within = {
            kind: f"{np.mean((error < 1.96 * fit.std(kind=kind))[disc(SIZE)]):.1%}"
            for kind in ("posterior", "sampling")
        }
        rows.append({"Views": views, "Noise": share, **within})
    print_table("Pixels of Shepp–Logan within 1.96 deviations", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (untuned, sirt, scans, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default all of: " + ", ".join(parts))
    for part in [parts[name] for name in parser.parse_args().parts or parts]:
        part()
