"""Faults of geometry: what they cost once mended, and how often clean scans raise an alarm.

python -m benchmarks.prep.geometry_faults alarms [SCANS]
python -m benchmarks.prep.geometry_faults noticed
python -m benchmarks.prep.geometry_faults errors
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import fft, ndimage, optimize

from benchmarks.prep.geometry_scans import KINDS, Simulation
from fastkr import prep
from fastkr.volume import reconstruct_volume

SIZES = ((120, 48, 128), (200, 32, 192), (90, 64, 96), (160, 12, 260), (96, 96, 96))
NOISES = (0.0, 0.001, 0.005, 0.02, 0.06, 0.15, 0.01)


def findings(stack, angles):
    """What the command would do or say unasked."""
    if prep.is_axis_along_x(stack, angles):
        return ["axis along X"]
    if tilt := prep.find_tilt(stack, angles):
        stack = prep.align_views(stack, tilt=tilt)
    with warnings.catch_warnings(action="ignore"):
        problem = prep.check_consistency(stack, angles).problem.partition("; ")[2]
    return [text for text in (tilt and f"tilt {np.degrees(tilt):.2f}°", problem) if text]


def alarms(count="110"):
    raised = 0
    for seed in range(int(count)):
        kind = list(KINDS)[seed % len(KINDS)]
        scan = Simulation(kind, seed, *SIZES[seed % len(SIZES)], NOISES[seed % len(NOISES)])
        stack = scan.stack()
        if seed % 3 == 0:  # faint stripes, and a little hardening
            stack += 0.003 * scan.rng.standard_normal(stack.shape[1:]) - 0.03 * stack**2
        if found := findings(stack, scan.angles):
            raised += 1
            print(f"seed {seed}, {kind}, noise {scan.noise}: {found}", flush=True)
    print(f"{raised} false alarms in {count} clean scans")


def noticed():
    """Whether each fault gets its own finding, another, or none."""
    print(
        f"{'':17}",
        *(f"{name:9}" for name in ["tilt", "X", "jitter", "along", "order", "half", "double"]),
    )
    for seed, kind in enumerate(KINDS):
        scan = Simulation(kind, seed, rows=64)
        clean, angles = scan.stack(), scan.angles
        jitter = scan.rng.normal(0, 1.5, len(angles))
        faults = [
            (scan.stack(tilt=1.5), angles, "tilt "),
            (clean.transpose(0, 2, 1), angles, "along X"),
            (scan.stack(across=jitter), angles, "give --align"),
            (scan.stack(along=jitter), angles, "give --align"),
            (scan.rng.permutation(clean), angles, "stack's order"),
            (clean, angles / 2, "span about"),
            (clean, angles * 2, "span about"),
        ]
        found = [(" ".join(findings(stack, listed)), own) for stack, listed, own in faults]
        words = ["named" if own in text else "other" if text else "-" for text, own in found]
        print(f"{kind:17}", *(f"{word:9}" for word in words), flush=True)


def error_of(stack, scan, **options):
    """Of the volume's middle half, once moved onto the truth: no data say where an object is."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        source, output = Path(folder) / "scan.npz", Path(folder) / "volume.npy"
        np.savez(source, data=stack, theta=np.degrees(scan.angles))
        reconstruct_volume(source, output, values="attenuation", size=scan.width, **options)
        spectrum = fft.fftn(np.load(output))
    truth, line = scan.truth(scan.width), np.arange(scan.width) - (scan.width - 1) / 2
    inside = np.hypot(line, line[:, None]) < 0.45 * scan.width
    judged = np.s_[scan.rows // 4 : -scan.rows // 4, inside]

    def error(shift):
        moved = fft.ifftn(ndimage.fourier_shift(spectrum, shift)).real
        return np.linalg.norm((moved - truth)[judged]) / np.linalg.norm(truth[judged])

    simplex = np.vstack([np.zeros(3), 0.5 * np.eye(3)])
    settings = {"initial_simplex": simplex, "xatol": 0.03, "fatol": 1e-3}
    return optimize.minimize(error, np.zeros(3), method="Nelder-Mead", options=settings).fun


def errors(*kinds):
    """The clean scan's error, and each mended scan's over it."""
    print(f"{'':17} clean  tilt   X      jitter all three")
    for seed, kind in enumerate(kinds or KINDS):
        scan = Simulation(kind, seed, rows=32, width=96)
        shifts = scan.rng.normal(0, 2, (2, len(scan.angles)))
        clean = error_of(scan.stack(), scan)
        mended = (
            error_of(scan.stack(tilt=3), scan),
            error_of(scan.stack().transpose(0, 2, 1), scan, axis_along="x"),
            error_of(scan.stack(0, *shifts), scan, align=True),
            error_of(scan.stack(3, *shifts).transpose(0, 2, 1), scan, align=True, axis_along="x"),
        )
        print(f"{kind:17} {clean:.3f} ", *(f"{e / clean:.2f}  " for e in mended), flush=True)


if __name__ == "__main__":
    {"alarms": alarms, "noticed": noticed, "errors": errors}[sys.argv[1]](*sys.argv[2:])
