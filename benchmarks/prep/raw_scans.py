"""What preparation makes of faulty scans, and of stripes.

python -m benchmarks.prep.raw_scans faults [NAME ...]   each fault's error over its clean scan's
python -m benchmarks.prep.raw_scans stripes             stripe removal beside Algotom's
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

import fastkr
from benchmarks.prep.raw_simulation import FAULTS, STRIPES, Exposure, Specimen
from fastkr.volume.run import reconstruct_volume

# (kind, views, rows, columns, degrees)
SIZES = [("whole", 200, 6, 160, 180), ("grains", 301, 5, 232, 360), ("truncated", 180, 4, 128, 180)]
NEEDS_AIR = ("flats doubled", "offset", "three: dose, zingers, darks")


def volume_of(exposure, folder, **options):
    """The volume, the steps beyond the logarithm, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        path, output = exposure.write(folder), folder / "volume.npy"
        record = reconstruct_volume(path, output, overwrite=True, **options)
    steps = [step["step"] for step in record["recipe"]["steps"] if step["step"] != "logarithm"]
    return np.load(output), steps, [str(warning.message)[:60] for warning in caught]


def error(volume, truth, where):
    return np.linalg.norm((volume - truth)[:, where]) / np.linalg.norm(truth[:, where])


def faults(folder, names):
    print(
        "| Fault | Object | Error | Over the clean scan's | Steps | Warnings |\n" + "|---" * 6 + "|"
    )
    for seed, (kind, *shape, degrees) in enumerate(SIZES):
        specimen = Specimen(kind, seed, *shape, degrees)
        truth, field = specimen.truth(), specimen.field()
        clean = error(volume_of(Exposure(specimen), folder)[0], truth, field)
        for name, spoil in FAULTS.items():
            wanted = not names or any(word in name for word in names)
            if wanted and not (kind == "truncated" and name in NEEDS_AIR):
                volume, steps, warned = volume_of(spoil(Exposure(specimen)), folder)
                own = error(volume, truth, field)
                print(f"| {name} | {kind} | {own:.3f} | {own / clean:.2f} | {steps} | {warned} |")
        if kind != "truncated" and (not names or "metal" in names):
            opaque_metal(folder, Specimen(kind, seed, *shape, degrees))


def opaque_metal(folder, specimen):
    """Beside ramp FBP of counts that are clipped at half a photon."""
    rod = specimen.add_rod()
    exposure, truth = Exposure(specimen, beam=3000), specimen.truth()
    volume, steps, warned = volume_of(exposure, folder)
    light = np.maximum(exposure.data - exposure.darks.mean(axis=0), 0.5)
    clipped = -np.log(light / (exposure.flats.mean(axis=0) - exposure.darks.mean(axis=0)))
    fbp = fastkr.fbp(clipped, specimen.angles, center=specimen.center)
    outside = specimen.field() & (rod > 1.4)
    own, theirs = error(volume, truth, outside), error(fbp, truth, outside)
    core = volume[:, rod < 0.3].mean() / volume[:, rod < 0.9].mean()
    print(
        f"| opaque metal | {specimen.kind} | {own:.3f} | {own / theirs:.2f} of FBP's; "
        f"the rod's core has {core:.2f} of its mean | {steps} | {warned} |"
    )


def stripes(seeds):
    from algotom.prep import removal

    theirs = (
        lambda sinogram: removal.remove_stripe_based_sorting(sinogram, 11),
        lambda sinogram: removal.remove_stripe_based_sorting(sinogram, 21),
        lambda sinogram: removal.remove_all_stripe(sinogram, 3.0, 51, 21),
        lambda sinogram: removal.remove_stripe_based_normalization(sinogram, 15),
        lambda sinogram: removal.remove_stripe_based_wavelet_fft(sinogram, 5, 1),
    )
    print("| Stripes | Object | Untreated | fastkr | The best of Algotom's |\n" + "|---" * 5 + "|")
    for seed, kind in zip(seeds, ("whole", "grains"), strict=True):
        specimen = Specimen(kind, seed, 300, 32, 320, 180)
        data, rows = Exposure(specimen).stored_as("line integrals").data, slice(1, None, 12)
        truth, field = specimen.truth()[rows], specimen.field()
        geometry = fastkr.ParallelBeam(specimen.angles, 320, center=specimen.center)
        choice = fastkr.tune(data[:, 16], geometry)
        plan = fastkr.Plan(choice.geometry, choice.kernel, choice.nu, backend="c")
        base = error(plan.reconstruct(data[:, rows], size=320), truth, field)
        for name, gains in STRIPES.items():
            striped = (data + gains(np.random.default_rng(seed), 32, 320)).astype("f4")
            light = np.exp(-striped[:, rows]).swapaxes(0, 1)
            stacks = [striped[:, rows], fastkr.prep.remove_stripes(striped)[:, rows]]
            stacks += [
                -np.log(np.stack([method(row.copy()) for row in light], 1)) for method in theirs
            ]
            raw, own, *others = (
                error(plan.reconstruct(stack, size=320), truth, field) / base for stack in stacks
            )
            print(f"| {name} | {kind} | {raw:.2f} | {own:.2f} | {min(others):.2f} |")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["faults", "stripes"])
    parser.add_argument("names", nargs="*", help="only the faults with these words")
    parser.add_argument("--seed", type=int, default=0, help="the first, for stripes")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if options.what == "faults":
            faults(Path(folder), options.names)
        else:
            stripes((options.seed, options.seed + 1))


if __name__ == "__main__":
    main()
