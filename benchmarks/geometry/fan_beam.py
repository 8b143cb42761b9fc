"""Fan scans with a half fan angle of 21°, against parallel scans, ODL and svmbir.

    python -m benchmarks.geometry.fan_beam [accuracy] [speed] [svmbir]

ODL needs ASTRA, and svmbir takes a minute for its matrices.
A peer that cannot be imported is left out.
"""

import sys
import tempfile
import time
from importlib import import_module

import numpy as np

import fastkr
from fastkr.phantoms import gaussian_noise, random_ellipses, shepp_logan

HALF_FAN = np.radians(21)
PHANTOMS = {"Shepp–Logan": shepp_logan(), "ellipses": random_ellipses(25, 1)}
SLICES = 32


def full_turn(views):
    return np.arange(views) * 2 * np.pi / views


def fan(angles, columns):
    distance = columns / 2 / np.tan(HALF_FAN)
    return fastkr.FanBeam(
        angles, columns, source_to_axis=distance, source_to_detector=2 * distance, pixel_size=2
    )


def scanned(phantom, beam, noise):
    data = phantom.sinogram(beam)
    return gaussian_noise(data, noise * data.max(), seed=0).astype(np.float32)


def rmse(image, phantom):
    line = np.linspace(-1, 1, len(image))
    seen = np.hypot(line, line[:, None]) < np.cos(HALF_FAN)
    return np.sqrt(np.mean((image - phantom.image(len(image)))[seen] ** 2))


def timed(work, repeats=3):
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def peer(name):
    try:
        return import_module(name)
    except ImportError as error:
        print(f"{name} is left out: {error}")


def accuracy():
    print("RMSE over that of a parallel half turn with as many rays: full turn, short scan")
    for views, columns in ((360, 256), (720, 512)):
        beams = (
            fastkr.ParallelBeam(full_turn(views) / 2, columns),
            fan(full_turn(views), columns),
            fan(np.linspace(0, np.pi + 2 * HALF_FAN, views), columns),
        )
        for name, phantom in PHANTOMS.items():
            for noise in (0.002, 0.02):
                parallel, *fans = (
                    rmse(fastkr.reconstruct(scanned(phantom, beam, noise), beam), phantom)
                    for beam in beams
                )
                ratios = ", ".join(f"{error / parallel:.3f}" for error in fans)
                print(f"  {views} × {columns}, {name}, {noise:.1%} noise: {ratios}", flush=True)


def planned_seconds(beam):
    data = scanned(shepp_logan(), beam, 0.01)
    choice = fastkr.tune(data, beam)
    plan = fastkr.Plan(choice.geometry, choice.kernel, choice.nu)
    stack = np.repeat(data[:, None], SLICES, axis=1)
    out = plan.reconstruct(stack)
    return timed(lambda: plan.reconstruct(stack, out))[0] / SLICES


def odl_fbp(beam):
    if peer("astra") is None or peer("odl") is None:
        return None
    import odl
    from odl.applications import tomo

    (views, columns), half = beam.shape, beam.n_detectors / 2
    space = odl.uniform_discr([-half] * 2, [half] * 2, (columns, columns), dtype="float32")
    geometry = tomo.FanBeamGeometry(
        odl.uniform_partition(-np.pi / views, 2 * np.pi - np.pi / views, views),
        odl.uniform_partition(-columns, columns, columns),
        beam.source_to_axis,
        beam.source_to_detector - beam.source_to_axis,
    )
    operator = tomo.fbp_op(tomo.RayTransform(space, geometry, impl="astra_cpu"))
    return lambda data: np.rot90(operator(data).data)


def speed(views=720, columns=512):
    print(f"A planned slice in a stack at {views} × {columns}")
    beam = fan(full_turn(views), columns)
    cases = {
        "parallel half turn": fastkr.ParallelBeam(full_turn(views) / 2, columns),
        "parallel full turn": fastkr.ParallelBeam(full_turn(views), columns),
        "fan, full turn": beam,
        "fan, short scan": fan(np.linspace(0, np.pi + 2 * HALF_FAN, views), columns),
    }
    seconds = {name: planned_seconds(own) for name, own in cases.items()}
    for name, own in seconds.items():
        print(f"  {name}: {1e3 * own:.1f} ms, {own / seconds['parallel half turn']:.2f} times")
    data = scanned(shepp_logan(), beam, 0.01)
    once, image = timed(lambda: fastkr.reconstruct(data, fan(full_turn(views), columns)), 2)
    print(
        f"  one fan slice, tuned and planned: {once:.2f} s, RMSE {rmse(image, shepp_logan()):.4f}"
    )
    if theirs := odl_fbp(beam):
        slow, image = timed(lambda: theirs(data), 2)
        print(
            f"  ODL's FBP: {slow:.2f} s, {slow / seconds['fan, full turn']:.0f} times a planned "
            f"slice, RMSE {rmse(image, shepp_logan()):.4f}"
        )


def against_svmbir(columns=128):
    print("The edge prior and svmbir's defaults, without the time for its system matrix")
    if (svmbir := peer("svmbir")) is None:
        return
    for views in (48, 96):
        beam = fan(full_turn(views), columns)
        with tempfile.TemporaryDirectory() as cache:

            def theirs(data, beam=beam, cache=cache):
                return svmbir.recon(
                    data[:, None], -beam.angles - np.pi / 2, geometry="fan-flat",
                    dist_source_detector=beam.source_to_detector, magnification=2.0,
                    delta_channel=2.0, delta_pixel=1.0, num_rows=columns, num_cols=columns,
                    num_threads=fastkr.get_num_threads(), svmbir_lib_path=cache, verbose=0,
                )[0, ::-1, ::-1]  # fmt: skip

            def ours(data, beam=beam):
                return fastkr.reconstruct(data, beam, prior="edges", nonnegative=True)

            for name, phantom in PHANTOMS.items():
                data, results = scanned(phantom, beam, 0.01), []
                for method in (ours, theirs):
                    seconds, image = timed(lambda method=method, data=data: method(data), 2)
                    results.append(f"RMSE {rmse(image, phantom):.4f} in {seconds:.2f} s")
                print(
                    f"  {views} × {columns}, {name}: {results[0]}; svmbir {results[1]}", flush=True
                )


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "speed": speed, "svmbir": against_svmbir}
    for part in sys.argv[1:] or parts:
        parts[part]()
