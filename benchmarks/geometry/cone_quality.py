"""The error of cone-beam volumes, over that of a full turn's FDK under the best 3-D blur.

    python -m benchmarks.geometry.cone_quality [--size 128] [--views 240] [--fans 3 10 18]
        [--objects rod body discs bone shell] [--cases ...] [--cuts FILE.png]

Errors count the voxels that every view sees. Noise is 2 % of the largest line integral. The real
volumes are the TIFF stacks in the folder `volumes` under FASTKR_TEST_DATA.
"""

import argparse

import numpy as np
from scipy import ndimage

import fastkr
from benchmarks.operators.fdk_and_rtk import scanner, seen_by_all
from benchmarks.priors.coupling_cases import real_volumes
from benchmarks.support.timing import print_table
from fastkr.geometry.grid import Grid
from fastkr.geometry.solids import SOLIDS, solid
from fastkr.operators.direct import DirectProjector

_BLURS = 0.4, 0.5, 0.6, 0.7, 0.85, 1.0, 1.2, 1.5
_FINER = 2  # real volumes are projected on a grid this much finer
# For each: whether there is noise, the kind of scan, and the options.
CASES = {
    "clean": (False, "turn", {}),
    "noise": (True, "turn", {}),
    "coupled": (True, "turn", {"couple_rows": True}),
    "edges": (True, "turn", {"couple_rows": True, "prior": "edges"}),
    "short": (False, "short", {}),
    "offset": (False, "offset", {}),
}


def variant(cone, kind):
    size = cone.detector_shape[1]
    if kind == "short":
        arc = np.pi + 2 * cone.middle_plane.half_fan
        return cone.changed(angles=cone.angles[: np.searchsorted(cone.angles, arc) + 1])
    if kind == "offset":
        lost = round(0.375 * size)
        return cone.changed(detector_shape=(size, size - lost), center=cone.center - lost)
    return cone


def binned(array, axes):
    for axis in axes:
        array = np.add.reduceat(array, np.arange(0, array.shape[axis], _FINER), axis) / _FINER
    return array


def scan_and_truth(name, cone):
    size = cone.detector_shape[1]
    if name in SOLIDS:
        return solid(name).scan(cone, 2), solid(name).volume(cone)
    import tifffile

    stored, side = tifffile.imread(real_volumes()[name]).astype(np.float32) / 255, _FINER * size
    first = (len(stored) - stored.shape[1]) // 2
    fine = ndimage.zoom(stored[first:][: stored.shape[1]], side / stored.shape[1], order=1)
    grid = Grid.centred(fine.shape, cone.image_pixel_size / _FINER)
    fine *= grid.within(0.44 * side)
    finer = cone.changed(
        detector_shape=(side, side),
        pixel_size=cone.pixel_size / _FINER,
        center=None,
        center_row=None,
    )
    return binned(DirectProjector(finer.vectors, grid).project(fine), (1, 2)), binned(
        fine, (0, 1, 2)
    )


def measure(name, cone, cases, cuts):
    (clean, truth), seen = scan_and_truth(name, cone), seen_by_all(cone)
    noise = np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    stacks, references, row = {False: clean, True: clean + 0.02 * clean.max() * noise}, {}, {}

    def error(volume):
        return float(np.sqrt(np.mean((volume - truth)[seen] ** 2)))

    for case in cases:
        noisy, kind, options = CASES[case]
        if noisy not in references:
            plain = fastkr.fbp(stacks[noisy], cone)
            blurred = (error(ndimage.gaussian_filter(plain, width)) for width in _BLURS)
            references[noisy] = min(error(plain), *blurred)
            cuts.append(plain[:, len(truth) // 2].copy())
        own = variant(cone, kind)
        stack = stacks[noisy][: len(own.angles), :, -own.detector_shape[1] :]
        volume = fastkr.reconstruct(stack, own, size=len(truth), **options)
        row[case] = f"{error(volume) / references[noisy]:.3f}"
        cuts.append(volume[:, len(truth) // 2].copy())
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--views", type=int, default=240)
    parser.add_argument("--fans", type=float, nargs="+", default=[3, 10, 18], help="half angles")
    parser.add_argument("--objects", nargs="+", default=[*SOLIDS, *real_volumes()])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--cuts", help="a picture of vertical cuts, with FDK's before the others")
    parser.add_argument("--window", type=float, nargs=2, default=(0.45, 0.55))
    parser.add_argument("--threads", type=int)
    given = parser.parse_args()
    fastkr.set_num_threads(given.threads)
    rows, pictures = [], []
    for name in given.objects:
        for fan in given.fans:
            pictures.append(cuts := [])
            ratios = measure(name, scanner(given.views, given.size, fan), given.cases, cuts)
            rows.append({"object": name, "half fan": f"{fan:g}°", **ratios})
    print_table(f"{given.views} views of {given.size} × {given.size}", rows)
    if given.cuts:
        from matplotlib.image import imsave

        imsave(given.cuts, np.block(pictures), *given.window, cmap="gray")


if __name__ == "__main__":
    main()
