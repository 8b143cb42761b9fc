"""Mild weights on an even scan, against a dense solve."""

from functools import cache

import numpy as np
import pytest
from reference import BACKENDS, PROMISE, kernel_of_width, noisy_scan, relative_error

import fastkr
from fastkr import phantoms
from fastkr.core import engine
from fastkr.solvers import columns, weighting

WIDTH, NU = 35, 0.02
KERNEL = kernel_of_width(1.0, WIDTH)
ANGLES = {
    "even": phantoms.even_angles(18),
    "end view": np.linspace(0, np.pi, 15),
    "wedge": phantoms.even_angles(20)[:14],
}


@cache
def model(name):
    geometry = fastkr.ParallelBeam(ANGLES[name], WIDTH, support=1.0)
    return geometry, fastkr.gram(geometry, KERNEL)


@pytest.fixture
def relaxed(monkeypatch):
    """The calls of the relaxation, which a detector this narrow would not get by itself."""
    calls, solve = [], weighting.solve_relaxed
    monkeypatch.setattr(columns, "_MOST_COLUMNS", 2)
    monkeypatch.setattr(weighting, "solve_relaxed", lambda *given: calls.append(1) or solve(*given))
    return calls


@pytest.mark.parametrize(
    ("backend", "dtype"), [*((b, "float32") for b in BACKENDS), ("auto", "float64")]
)
@pytest.mark.parametrize("kind", ["counts", "rough", "checkered"])
@pytest.mark.parametrize("name", ANGLES)
def test_mild_weights_give_the_exact_image(name, kind, backend, dtype, relaxed):
    (geometry, gram), rng = model(name), np.random.default_rng(0)
    sinogram = noisy_scan(ANGLES[name], WIDTH, share=0.05)
    weights = {
        "counts": 3 * np.exp(-2.5 * sinogram / sinogram.max()),
        "rough": np.exp(rng.uniform(-2.4, 2.4, sinogram.shape)),
        "checkered": rng.choice([0.1, 9.0], sinogram.shape),
    }[kind]
    plan = fastkr.Plan(geometry, KERNEL, NU, "circulant", backend, dtype)
    system = gram + np.diag(NU / weights.ravel())
    alpha = np.linalg.solve(system, sinogram.ravel() / plan.engine.problem.layout.unit)
    exact = np.empty((1, WIDTH, WIDTH))
    plan.engine.imager(WIDTH).render(alpha.reshape(1, *sinogram.shape), exact)
    assert relative_error(plan.reconstruct(sinogram, weights=weights), exact[0]) < PROMISE[dtype]
    assert relaxed


def test_one_call_makes_one_plan_for_counted_weights(relaxed, monkeypatch):
    monkeypatch.setattr(engine, "build_solver", None)
    sinogram = noisy_scan(ANGLES["even"], WIDTH)
    weights = 5000 * np.exp(-2 * sinogram / sinogram.max())
    model = {"weights": weights, "gamma": KERNEL.gamma, "nu": 30.0, "support": 1.0}
    image = fastkr.reconstruct(sinogram, ANGLES["even"], **model)
    assert relaxed
    dense = fastkr.reconstruct(sinogram, ANGLES["even"], solver="dense", **model)
    assert relative_error(image, dense) < PROMISE["float32"]
