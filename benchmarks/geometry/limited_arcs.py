"""Segment the discs of the Helsinki Tomography Challenge 2022 from limited arcs.

    python -m benchmarks.geometry.limited_arcs FOLDER [--informed] [--starts 0 130]

FOLDER holds htc2022_t?_full.mat and their *_recon_fbp_seg.mat (Meaney, Silva de Moura, Juvonen and
Siltanen, doi:10.5281/zenodo.8041800, CC BY 4.0). Each image has 512 pixels and is cut at Otsu's
threshold, and the score is Matthews' correlation with the organisers' segmentation.

--informed adds what the challenge's entrants could know: the hardening and the acrylic's value,
both from the full scan of the next disc, and a mask of the round outline that tuning finds.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from skimage.filters import threshold_otsu

import fastkr
from fastkr.io import Scan
from fastkr.prep import correct_hardening, find_hardening

SIZE, DISCS, AIR_COLUMNS = 512, "abcd", 8


def load(folder, disc):
    with Scan(folder / f"htc2022_t{disc}_full.mat") as scan:
        scanner = dict(zip(("source_to_axis", "source_to_detector"), scan.distances, strict=True))
        data, angles, scanner["pixel_size"] = scan.read()[:, 0], scan.angles, scan.pixel_size
    stored = loadmat(folder / f"htc2022_t{disc}_full_recon_fbp_seg.mat")
    truth = next(value for name, value in stored.items() if not name.startswith("_")) > 0
    return data, lambda views: fastkr.FanBeam(angles[views], data.shape[1], **scanner), truth


def levelled(data):
    return data - data[:, :AIR_COLUMNS].mean()


def calibration(data, beam):
    """The hardening, and the material's value once that is undone."""
    coefficients = find_hardening(levelled(data), beam)
    image = fastkr.reconstruct(correct_hardening(levelled(data), coefficients), beam)
    return coefficients, float(np.median(image[image > threshold_otsu(image)]))


def informed(data, beam, coefficients, value):
    x, y, radius = fastkr.edges.tune(data, beam).outline
    line = np.arange(SIZE) - (SIZE - 1) / 2
    mask = np.hypot(line - x, line[:, None] + y) <= radius
    return correct_hardening(levelled(data), coefficients), {"mask": mask, "upper_bound": value}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--informed", action="store_true")
    parser.add_argument("--arcs", type=int, nargs="+", default=[90, 60, 30])
    parser.add_argument("--starts", type=int, nargs="+", default=[0, 130], help="degrees, to 200")
    options = parser.parse_args()
    scans = [load(options.folder, disc) for disc in DISCS]
    if options.informed:
        known = [calibration(data, beam_of(slice(None))) for data, beam_of, _ in scans]
    for arc in options.arcs:
        scores, seconds = [], []
        for index, (whole, beam_of, truth) in enumerate(scans):
            for start in np.add(options.starts, 20 * index):
                views = slice(2 * start, 2 * (start + arc) + 1)
                data, beam, bounds = whole[views], beam_of(views), {}
                if options.informed:
                    data, bounds = informed(data, beam, *known[(index + 1) % len(known)])
                began = time.perf_counter()
                image = fastkr.reconstruct(
                    data, beam, prior="edges", nonnegative=True, size=SIZE, **bounds
                )
                seconds.append(time.perf_counter() - began)
                found = image > threshold_otsu(image)
                scores.append(np.corrcoef(found.ravel(), truth.ravel())[0, 1])
        print(
            f"{arc}°: mean {np.mean(scores):.3f}, worst {min(scores):.3f}; "
            f"{np.mean(seconds):.1f} s, at most {max(seconds):.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
