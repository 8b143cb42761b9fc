"""How well a cone scan's centre, roll, direction and distance are found, and what is said.

python -m benchmarks.prep.cone_geometry [--size 96] [--seeds 2]
"""

import argparse
import warnings

import numpy as np

from benchmarks.support.timing import print_table
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.solids import solid
from fastkr.prep.alignment.thumbnails import checked_stack
from fastkr.prep.center.cone import found_cone

# The solid, its width over the detector's, the half fan angle, the arc, the axis's place across the
# detector, the roll in degrees, and the noise over the longest path.
SCANS = {
    "narrow cone": ("rod", 1, 3, 360, 0.52, 0, 0.02),
    "wide cone, no noise": ("body", 1, 18, 360, 0.47, 0, 0),
    "rolled": ("body", 1, 10, 360, 0.47, 1, 0.02),
    "steeply rolled": ("rod", 1, 10, 360, 0.54, -5, 0.05),
    "discs": ("discs", 1, 10, 360, 0.51, 1, 0.02),
    "offset detector": ("rod", 1.6, 10, 360, 0.15, 1, 0.02),
    "truncated": ("rod", 1.6, 10, 360, 0.52, 0, 0.02),
    "noisy": ("body", 1, 10, 360, 0.52, 0, 0.2),
    "short": ("body", 1, 18, 220, 0.52, 0, 0.02),
    "short and rolled": ("rod", 1, 5, 192, 0.52, 2, 0.02),
    "short and truncated": ("rod", 1.6, 10, 205, 0.52, 0, 0.02),
    "half a turn": ("rod", 1, 10, 180, 0.52, 0, 0.02),
}


def faulty_scan(name, size, seed):
    """With stripes and dark corners, as a scan without flats has."""
    kind, width, half_fan, arc, place, roll, noise = SCANS[name]
    distance, rng = size / 2 / np.tan(np.radians(half_fan)), np.random.default_rng(seed)
    cone = ConeBeam(
        np.radians(np.arange(0, arc, 2.0)),
        (size, size),
        source_to_axis=distance,
        source_to_detector=distance,
        center=place * size + rng.uniform(-0.5, 0.5),
        roll=np.radians(roll),
    )
    stack = solid(kind, seed).line_integrals(cone.vectors, width * size / 2, 2)
    line = np.linspace(-1, 1, size)
    fixed = 0.3 * rng.normal(size=(size, size)) + 3 * (line**2 + line[:, None] ** 2)
    return stack + noise * stack.max() * (rng.normal(size=stack.shape) + fixed), cone


def found(stack, cone, **wrong):
    guess = cone.changed(center=None, roll=0, **wrong)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = found_cone(
            checked_stack(stack, cone.angles)[0], guess, ("center", "roll", "direction")
        )
    return result, [str(warning.message) for warning in caught]


def outcome(name, size, seed):
    stack, cone = faulty_scan(name, size, seed)
    sound, warned = found(stack, cone)
    turned, _ = found(stack, cone, angles=-cone.angles)
    _, doubts = found(stack, cone, pixel_size=2)
    return (
        abs(sound.center - cone.center),
        abs(np.degrees(sound.roll - cone.roll)),
        bool(warned) or not np.array_equal(sound.angles, cone.angles),
        np.array_equal(turned.angles, cone.angles),
        any("times as far" in doubt for doubt in doubts),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=96)
    parser.add_argument("--seeds", type=int, default=2)
    given, rows = parser.parse_args(), []
    for name in SCANS:
        table = np.array([outcome(name, given.size, seed) for seed in range(given.seeds)])
        errors = zip(
            ("centre, columns", "roll, degrees"), table[:, :2].max(0).tolist(), strict=True
        )
        counts = "false alarms", "reversal mended", "doubled pitch named"
        tallies = zip(counts, table[:, 2:].sum(0).astype(int).tolist(), strict=True)
        rows.append({"scan": name, **dict(errors), **dict(tallies)})
    print_table(f"The worst errors, and counts, in {given.seeds} scans of each kind", rows)
