"""Chart error against time, for fastkr and its peers on one slice. Run it on a quiet machine.

python -m benchmarks.core.error_and_time [--picture docs/images/error-and-time.png]

MIDAS's gridrec is left out: its image is padded and not on the truth's grid. speed.py times it.
"""

import argparse
from functools import partial
from itertools import pairwise, product

import numpy as np
import svmbir
from matplotlib.figure import Figure
from skimage.transform import iradon

import fastkr
from benchmarks.support.cases import noisy, rmse, scan
from benchmarks.support.timing import (
    algotom_fbp,
    astra_cpu,
    best_time,
    describe_machine,
    print_table,
)
from fastkr import edges, phantoms

NOISE = 0.02
SIRT_STEPS, SHARPNESS = (20, 50, 100), (-1, 0, 1)
# Where a label may stand, from the best place to the worst: its offset in points, and its anchor.
LABEL_PLACES = [
    ((gap * x, gap * y), {"ha": ha, "va": va})
    for gap in (5, 12)
    for (y, va), (x, ha) in product(
        ((1, "bottom"), (-1, "top"), (0, "center")), ((1, "left"), (-1, "right"), (0, "center"))
    )
    if x or y
]


def methods(sinogram, angles):
    """For each package's method, the calls whose points are joined by a line."""
    geometry = fastkr.ParallelBeam(angles, sinogram.shape[1])
    choice, data = fastkr.tune(sinogram, geometry), (sinogram, angles)
    plans = {
        "smooth": fastkr.Plan(choice.geometry, choice.kernel, choice.nu, backend="c"),
        "edges": edges.EdgePlan(edges.tune(sinogram, geometry), backend="c"),
    }

    def model_based(sharpness):
        options = {"num_threads": fastkr.get_num_threads(), "verbose": 0, "sharpness": sharpness}
        return svmbir.recon(sinogram[:, None], angles, **options)[0].T

    ours = {
        f"KR, {prior}": {
            "planned": partial(plan.reconstruct, sinogram),
            "with tuning": partial(fastkr.reconstruct, *data, prior=prior),
        }
        for prior, plan in plans.items()
    }
    # svmbir allows no negative values either.
    bounded = partial(fastkr.reconstruct, *data, prior="edges", nonnegative=True)
    ours["KR, edges, nonnegative"] = {"with tuning": bounded}
    by_scikit = partial(iradon, sinogram.T, np.degrees(angles))
    return ours | {
        "fastkr.fbp": {name: partial(fastkr.fbp, *data, name) for name in ("ramp", "hann")},
        "scikit-image FBP": {n: partial(by_scikit, filter_name=n) for n in ("ramp", "hann")},
        "Algotom FBP": {"ramp": partial(algotom_fbp, *data)},
        "ASTRA FBP": {"ramp": partial(astra_cpu, *data)},
        "ASTRA SIRT": {f"{n} steps": partial(astra_cpu, *data, "SIRT", n) for n in SIRT_STEPS},
        "svmbir": {f"sharpness {s}": partial(model_based, s) for s in SHARPNESS},
    }


def label_points(axes, rows):
    """Put each point's label, in its line's colour, where it covers least of the rest."""
    axes.figure.draw_without_rendering()
    axes.figure.set_layout_engine("none")  # the places are found in pixels, so nothing may move
    lines = {line.get_label(): line for line in axes.lines}
    paths = [axes.transData.transform(line.get_xydata()) for line in axes.lines]
    drawn = np.vstack([*paths, *(np.linspace(*ends) for path in paths for ends in pairwise(path))])
    labels = []

    def place(label, offset, anchor):
        label.set(position=offset, **anchor)
        box = label.get_window_extent().padded(2)
        outside = 4 - axes.bbox.count_contains(box.corners())
        others = [other.get_window_extent() for other in labels]
        return box.count_overlaps(others) + outside, box.padded(3).count_contains(drawn)

    for row in rows:
        point, colour = (row["Milliseconds"], row["RMSE"]), lines[row["Method"]].get_color()
        label = axes.annotate(
            row["Setting"], point, (0, 0), textcoords="offset points", size=7, color=colour
        )
        place(label, *min(LABEL_PLACES, key=lambda each: place(label, *each)))
        labels.append(label)


def chart(rows, title):
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.subplots()
    for method in dict.fromkeys(row["Method"] for row in rows):
        own = [row for row in rows if row["Method"] == method]
        points = [(row["Milliseconds"], row["RMSE"]) for row in own]
        axes.plot(*zip(*points, strict=True), "o-" if "KR" in method else "s:", label=method)
    axes.set(xscale="log", xlabel="Milliseconds for one slice", ylabel="RMSE", title=title)
    axes.set_ylim(bottom=0)
    axes.margins(x=0.12)
    figure.legend(loc="outside right center", frameon=False)
    label_points(axes, rows)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--views", type=int, default=180)
    parser.add_argument("--size", type=int, default=257, help="odd, for scikit-image's axis")
    parser.add_argument("--picture", default="error-and-time.png")
    options = parser.parse_args()
    if options.size % 2 == 0:
        parser.error("--size must be odd")
    describe_machine()
    angles = phantoms.even_angles(options.views)
    truth, clean = scan("shepp-logan", angles, options.size)
    rows = []
    for method, calls in methods(noisy(clean, NOISE).astype("f4"), angles).items():
        for setting, call in calls.items():
            error = rmse(call(), truth)  # which also compiles, and fills svmbir's cache
            time = 1e3 * best_time(call, 5, 1)
            rows.append({"Method": method, "Setting": setting, "Milliseconds": time, "RMSE": error})
    title = f"Shepp–Logan, {options.views} views × {options.size} columns, {NOISE:.0%} noise"
    print_table(title, rows)
    chart(rows, title).savefig(options.picture, dpi=100)


if __name__ == "__main__":
    main()
