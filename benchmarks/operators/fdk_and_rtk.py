"""Our FDK beside RTK's: how far the volumes differ, and how long each takes.

    python -m benchmarks.operators.fdk_and_rtk agreement --peer ENV/bin/python
    python -m benchmarks.operators.fdk_and_rtk speed --peer ENV/bin/python --views 360 --size 256

The peer's Python needs `pip install itk-rtk`.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fastkr
from benchmarks.support.timing import describe_machine, print_table
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.solids import solid
from fastkr.operators.direct import DirectProjector
from fastkr.operators.fdk import fdk


def scanner(views, size, half_fan, degrees=360, **more):
    to_detector = 0.2 * size / 2 / np.tan(np.radians(half_fan))
    angles = np.radians(np.arange(round(views * degrees / 360)) * 360 / views)
    distances = {"source_to_axis": to_detector / 3, "source_to_detector": to_detector}
    return ConeBeam(angles, (size, size), pixel_size=0.2, **distances, **more)


def by_rtk(peer, jobs):
    """For each (stack, cone, slices), the volume and its wall and CPU times."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{index}.json") for index in range(len(jobs))]
        for path, (stack, cone, slices) in zip(paths, jobs, strict=True):
            job = {"cone": cone.record(), "slices": [slices.start, slices.stop]}
            job["threads"] = fastkr.get_num_threads()
            path.write_text(json.dumps(job, default=np.ndarray.tolist))
            np.save(path.with_suffix(".npy"), stack)
        subprocess.run([peer, Path(__file__).with_name("rtk_peer.py"), folder], check=True)
        return [tuple(dict(np.load(path.with_suffix(".npz"))).values()) for path in paths]


def seen_by_all(cone):
    """The voxels of the field whose shadows never leave the detector's rows."""
    rows, size = cone.detector_shape
    line, fan = np.arange(size) - (size - 1) / 2, cone.middle_plane
    radii, heights = np.hypot(line, line[:, None]), np.arange(rows)[:, None, None] - cone.center_row
    reached = cone.center_row + heights / (1 - radii / cone.focal_length)
    margin = abs(cone.roll) * size / 2
    in_field = radii <= fan.field_radius / fan.pitch - 1 - margin
    return in_field & (reached >= margin) & (reached <= rows - 1 - margin)


def relative(volume, reference, where):
    return float(np.linalg.norm((volume - reference)[where]) / np.linalg.norm(reference[where]))


def agreement(peer, views, size):
    cases = {
        f"{kind}, {half_fan}°": (kind, scanner(views, size, half_fan))
        for kind in ("rod", "body")
        for half_fan in (3, 18)
    } | {
        "discs, 10°": ("discs", scanner(views, size, 10)),
        "rod, rows off centre": ("rod", scanner(views, size, 10, center_row=0.3 * size)),
        "rod, 210° of views": ("rod", scanner(views, size, 10, 210)),
        "body, offset detector": ("body", scanner(views, size, 10, center=0.25 * size)),
        "body, rolled by 1°": ("body", scanner(views, size, 10, roll=np.radians(1))),
    }
    jobs = [(solid(kind).scan(cone, 2), cone, range(size)) for kind, cone in cases.values()]
    rows = []
    for name, (stack, cone, _), (theirs, _) in zip(cases, jobs, by_rtk(peer, jobs), strict=True):
        ours, where = fastkr.fbp(stack, cone), seen_by_all(cone)
        truth = solid(cases[name][0]).volume(cone)
        rows.append(
            {
                "scan": name,
                "difference, %": 100 * relative(ours, theirs, where),
                "our error, %": 100 * relative(ours, truth, where),
                "RTK's error, %": 100 * relative(theirs, truth, where),
            }
        )
    print_table(f"{views} views of {size} × {size}, over the voxels that every view sees", rows)


def clocked(function):
    start = time.perf_counter(), time.process_time()
    function()
    return np.array([time.perf_counter(), time.process_time()]) - start


def speed(peer, views, size):
    cone = scanner(views, size, 10)
    stack, grid = solid("rod").scan(cone), cone.grid(size, size)
    projector, volume = (
        DirectProjector(cone.vectors, grid, grid.within(size / 2)),
        fdk(stack, cone, grid),
    )
    cuts = [grid.part(*[slice(None)] * axis, slice(size // 2, size // 2 + 1)) for axis in range(3)]
    work = {
        "FDK": lambda: fastkr.fbp(stack, cone),
        "FDK of one slice": lambda: fdk(stack, cone, cuts[0]),
        "FDK of three cuts": lambda: [fdk(stack, cone, cut) for cut in cuts],
        "project": lambda: projector.project(volume),
        "backproject": lambda: projector.backproject(stack),
    }
    times = {"RTK's FDK": by_rtk(peer, [(stack, cone, range(size))])[0][1]}
    times |= {name: np.minimum(clocked(job), clocked(job)) for name, job in work.items()}
    rows = [
        {
            "job": name,
            "seconds": wall,
            "CPU seconds": cpu,
            "RTK's over it": times["RTK's FDK"][0] / wall,
        }
        for name, (wall, cpu) in times.items()
    ]
    print_table(f"{views} views of {size} × {size}, on {fastkr.get_num_threads()} threads", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["agreement", "speed"])
    parser.add_argument("--peer", default=sys.executable, help="a Python that has itk-rtk")
    parser.add_argument("--views", type=int, default=180)
    parser.add_argument("--size", type=int, default=96)
    parser.add_argument("--threads", type=int)
    given = parser.parse_args()
    fastkr.set_num_threads(given.threads)
    describe_machine()
    {"agreement": agreement, "speed": speed}[given.what](given.peer, given.views, given.size)
