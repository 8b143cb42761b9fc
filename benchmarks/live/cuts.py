"""Live cuts beside the whole coupled volume and FBP: their error, and their cost on one thread.

python -m benchmarks.live.cuts 400 320 384 [--cone] [--counts 3000] [--object body]
"""

import argparse
import time

import numpy as np

import fastkr
from fastkr.geometry.solids import solid
from fastkr.geometry.vectors import ViewVectors

LONGEST_PATH = 2.0  # the line integral that the object is scaled to
DARK = 100


def timed(work):
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def scan(views, rows, columns, cone, name, light):
    """The geometry at any angles, the angles, raw frames, and a function for the true cuts."""
    angles, body = np.arange(views) * np.pi * (1 + cone) / views, solid(name, 0)
    distance = 3.0 * columns if cone else np.inf

    def geometry(some):
        if not cone:
            return fastkr.ParallelBeam(some, columns)
        lengths = {"source_to_axis": distance, "source_to_detector": 2 * distance, "pixel_size": 2}
        return fastkr.ConeBeam(some, (rows, columns), **lengths)

    middle = (columns - 1) / 2, (rows - 1) / 2
    vectors = ViewVectors.on_circle(angles, (rows, columns), *middle, distance=distance)
    rays = body.line_integrals(vectors, columns / 2, 2)
    scale, random = LONGEST_PATH / rays.max(), np.random.default_rng(0)
    frames = np.array([DARK + random.poisson(light * np.exp(-scale * r)) for r in rays], np.uint16)

    def truth(place):
        z, y, x = (np.arange(n) - (n - 1) / 2 for n in (rows, columns, columns))
        k, i, j = (slice(index, index + 1) for index in place)
        boxes = (x, -y, z[k]), (x, -y[i], z), (x[j], -y, z)
        return [scale * body.voxels(*box, columns / 2).squeeze() for box in boxes]

    return geometry, angles, frames, truth


def cut(volume, place):
    return volume[place[0]], volume[:, place[1]], volume[:, :, place[2]]


def error_ratios(cuts, others, truth):
    pairs = zip(cuts, others, truth, strict=True)
    return " ".join(f"{np.linalg.norm(a - t) / np.linalg.norm(b - t):.2f}" for a, b, t in pairs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shape", type=int, nargs=3, help="views, rows and columns")
    parser.add_argument("--cone", action="store_true")
    parser.add_argument("--counts", type=float, default=3000)
    parser.add_argument("--object", default="body", choices=("body", "rod", "discs"))
    options = parser.parse_args()
    (views, rows, columns), light = options.shape, options.counts
    fastkr.set_num_threads(1)
    geometry, angles, frames, truth = scan(*options.shape, options.cone, options.object, light)
    rays = -np.log(np.maximum(frames - np.float32(DARK), 0.5) / np.float32(light))
    place, dark = (rows * 3 // 5, columns * 2 // 5, columns // 2), np.full((rows, columns), DARK)
    true, live = truth(place), fastkr.Live(geometry(angles), dark + light, dark)

    def push(start, stop):
        for view in range(start, stop):
            live.push(frames[view], angles[view])

    for eighths in (1, 2, 4, 6, 8):
        push(live.views, seen := views * eighths // 8)
        seconds, cuts = timed(lambda: live.cuts(*place))
        fbp = fastkr.fbp(rays[:seen], geometry(angles[:seen]), "ramp")
        ratios = error_ratios(cuts, cut(fbp, place), true)
        print(f"{seen} views: error over FBP's {ratios}; tuned and cut in {seconds:.2f} s")
    del fbp
    whole, volume = min(
        (timed(lambda: fastkr.reconstruct(rays, geometry(angles), couple_rows=True)) for _ in "ab"),
        key=lambda pair: pair[0],
    )
    print(f"error over the coupled volume's: {error_ratios(cuts, cut(volume, place), true)}")
    print(f"the whole volume: {whole:.3f} s")

    def refresh(count):
        push(0, count)
        live.cuts(*place)

    costs = {
        "three new cuts": min(timed(lambda n=n: live.cuts(n, 9 * n, 9 * n))[0] for n in (1, 2, 3)),
        "pushing a turn": timed(lambda: push(0, views))[0],
        "pushing a turn, and its cuts": min(timed(lambda: refresh(views))[0] for _ in "ab"),
        "unmoved cuts after a frame": min(timed(lambda: refresh(1))[0] for _ in "abc"),
        "unmoved cuts with no new frame": timed(lambda: refresh(0))[0],
    }
    for name, seconds in costs.items():
        print(f"{name}: {seconds:.4f} s, {seconds / whole:.3f} of the whole")
    print(f"frames a second: {views / costs['pushing a turn, and its cuts']:.0f}")


if __name__ == "__main__":
    main()
