"""The public projector beside ASTRA's CPU code, and the adjoints, at 360 × 512 on one thread.

python -m benchmarks.operators.projector
"""

import astra
import numpy as np

import fastkr
from benchmarks.support.timing import best_times, print_table
from fastkr import phantoms

VIEWS, WIDTH, SOURCE = 360, 512, 1024.0


def astra_projection(kind, *arguments):
    """With its linear projector, which is set up beforehand."""
    scan, grid = astra.create_proj_geom(kind, *arguments), astra.create_vol_geom(WIDTH, WIDTH)
    operator = astra.OpTomo(
        astra.create_projector("linear" if kind == "parallel" else "line_fanflat", scan, grid)
    )
    return operator.FP


def dot_product_error(forward, adjoint, shape):
    """The median over random pairs, since the product itself may happen to be near 0."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(5):
        x = rng.standard_normal(shape, np.float32)
        y = rng.standard_normal((there := forward(x)).shape, np.float32)
        errors.append(np.vdot(there.astype(float), y) / np.vdot(adjoint(y).astype(float), x) - 1)
    return f"{np.median(np.abs(errors)):.0e}"


def measured(geometry, peer):
    head, projector = phantoms.shepp_logan(), fastkr.Projector(geometry)
    image, exact = head.image(WIDTH).astype(np.float32), head.sinogram(geometry)
    choice = fastkr.tune(phantoms.gaussian_noise(exact, 0.01 * exact.max(), seed=0), geometry)
    plan = fastkr.Plan(choice.geometry, choice.kernel, choice.nu)
    calls = {
        "project": lambda: projector.project(image),
        "ASTRA": lambda: peer(image),
        "Plan.reconstruct": lambda: plan.reconstruct(exact),
        "Plan.adjoint": lambda: plan.adjoint(image),
    }
    errors = {
        f"{name} error": f"{np.linalg.norm(calls[name]() - exact) / np.linalg.norm(exact):.2%}"
        for name in ("project", "ASTRA")
    }
    times = best_times(calls, 4)
    return {
        "geometry": geometry.name,
        **errors,
        **{f"{name}, ms": f"{1e3 * seconds:.1f}" for name, seconds in times.items()},
        "ASTRA over project": f"{times['ASTRA'] / times['project']:.0f}",
        "projector's dot test": dot_product_error(
            projector.project, projector.backproject, image.shape
        ),
        "plan's dot test": dot_product_error(plan.reconstruct, plan.adjoint, exact.shape),
    }


def main():
    fastkr.set_num_threads(1)
    angles = phantoms.even_angles(VIEWS)
    fan = fastkr.FanBeam(2 * angles, WIDTH, source_to_axis=SOURCE, source_to_detector=SOURCE)
    rows = [
        measured(
            fastkr.ParallelBeam(angles, WIDTH), astra_projection("parallel", 1, WIDTH, angles)
        ),
        measured(fan, astra_projection("fanflat", 1, WIDTH, fan.angles, SOURCE, 0)),
    ]
    print_table("One slice of Shepp–Logan", rows)


if __name__ == "__main__":
    main()
