"""Repeat the paper's experiments: its optimum, its six scenarios and its Monte Carlo grid.

    python -m benchmarks.core.paper [optimum] [scenarios] [grid] [--repetitions 21]

As in the paper, the phantom is ten times Shepp–Logan, σ is in pixel units, the ball is the unit
disc, and (γ, ν) is chosen given the truth. Plots go to benchmarks/results/.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fastkr
from benchmarks.support.timing import print_table
from fastkr import phantoms

RESULTS = Path(__file__).parents[1] / "results"
VIEWS, GAMMAS, PENALTIES = 40, 2.0 ** np.arange(5, 16), 2.0 ** -np.arange(5, 21)


def error(image, truth):
    return float(np.sqrt(np.sum((image - truth) ** 2) / (np.pi * truth.size / 4)))


def measure(angles, size, sigma, seed):
    phantom = phantoms.shepp_logan()
    sinogram = phantoms.gaussian_noise(10 * phantom.sinogram(angles, size), sigma, seed=seed)
    return 10 * phantom.image(size), sinogram


def image_at(sinogram, angles, gamma, nu):
    return fastkr.reconstruct(sinogram, angles, support=1.0, gamma=gamma, nu=nu)


def best_on_grid(sinogram, angles, truth):
    """Walk downhill on the paper's grid from the untuned choice. Gives γ, ν and the image."""
    choice, images = (
        fastkr.tune(
            sinogram,
            fastkr.ParallelBeam(angles, len(truth), support=1.0),
            gamma=len(truth) ** 2 / 16,
        ),
        {},
    )

    def cost(place):
        if place not in images:
            images[place] = image_at(sinogram, angles, GAMMAS[place[0]], PENALTIES[place[1]])
        return error(images[place], truth)

    here = tuple(
        int(np.abs(np.log(grid / value)).argmin())
        for grid, value in ((GAMMAS, choice.kernel.gamma), (PENALTIES, choice.nu))
    )
    while True:
        near = [
            (here[0] + i, here[1] + j)
            for i, j in ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1))
        ]
        best = min(
            (p for p in near if 0 <= p[0] < len(GAMMAS) and 0 <= p[1] < len(PENALTIES)), key=cost
        )
        if best == here:
            return GAMMAS[here[0]], PENALTIES[here[1]], images[here]
        here = best


def power(value):
    return f"2^{np.log2(value):.0f}"


def optimum(_):
    angles = phantoms.random_angles(VIEWS, seed=0)
    truth, sinogram = measure(angles, 200, 20, 0)
    rows = [
        {
            "γ": power(gamma),
            **{
                f"ν = {power(nu)}": error(image_at(sinogram, angles, gamma, nu), truth)
                for nu in PENALTIES[1:4]
            },
        }
        for gamma in GAMMAS[5:8]
    ]
    print_table("RMSE at 40 random views × 200, σ = 20", rows)
    print(f"Ramp FBP: {error(fastkr.fbp(sinogram, angles), truth):.3g}")


def scenarios(_):
    figure, rows = Figure((15, 5.6), layout="constrained"), []
    grids = {"even": phantoms.even_angles(VIEWS), "random": phantoms.random_angles(VIEWS, seed=0)}
    for column, ((name, angles), sigma) in zip(
        figure.subplots(2, 6).T, itertools.product(grids.items(), (0, 20, 100)), strict=True
    ):
        truth, sinogram = measure(angles, 200, sigma, 0)
        gamma, nu, best = best_on_grid(sinogram, angles, truth)
        images = {
            "FBP": fastkr.fbp(sinogram, angles),
            "KR": best,
            "KR untuned": fastkr.reconstruct(sinogram, angles),
        }
        rows.append(
            {
                "Angles": name,
                "σ": sigma,
                "γ": power(gamma),
                "ν": power(nu),
                **{k: error(v, truth) for k, v in images.items()},
            }
        )
        for axes, method in zip(column, ("FBP", "KR"), strict=True):
            axes.imshow(images[method], cmap="gray", vmin=0, vmax=10)
            axes.set(title=f"{method}, {name}, σ = {sigma}", xticks=[], yticks=[])
    print_table("RMSE in the six scenarios, 40 views × 200", rows)
    figure.savefig(RESULTS / "scenarios.png")


def grid(repetitions):
    figure, rows, sigmas = Figure((13, 3.4), layout="constrained"), [], (0, 20, 50, 100)
    for axes, regularity in zip(
        figure.subplots(1, 4, sharey=True), (1, 2 / 3, 1 / 3, 0), strict=True
    ):
        errors = np.empty((2, len(sigmas), repetitions))
        for (index, sigma), seed in itertools.product(enumerate(sigmas), range(repetitions)):
            angles = phantoms.random_angles(VIEWS, regularity, seed)
            truth, sinogram = measure(angles, 100, sigma, seed)
            errors[:, index, seed] = (
                error(fastkr.fbp(sinogram, angles), truth),
                error(best_on_grid(sinogram, angles, truth)[2], truth),
            )
        for method, own in zip(("FBP", "KR"), errors, strict=True):
            axes.fill_between(sigmas, own.min(axis=1), own.max(axis=1), alpha=0.3)
            axes.semilogy(sigmas, np.median(own, axis=1), label=method)
        axes.set(title=f"λ = {regularity:.2f}", xlabel="σ", ylabel="RMSE")
        axes.legend()
        medians = np.median(errors, axis=2).T
        rows.append(
            {
                "λ": f"{regularity:.2f}",
                **{
                    f"σ = {s}": f"{kr:.2f} / {fbp:.2f}"
                    for s, (fbp, kr) in zip(sigmas, medians, strict=True)
                },
            }
        )
    print_table(f"Median RMSE of KR / FBP over {repetitions} repetitions, 40 views × 100", rows)
    figure.savefig(RESULTS / "grid.png")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (optimum, scenarios, grid)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default all of: " + ", ".join(parts))
    parser.add_argument("--repetitions", type=int, default=3, help="the paper has 21")
    arguments = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    for part in [parts[name] for name in arguments.parts or parts]:
        part(arguments.repetitions)
