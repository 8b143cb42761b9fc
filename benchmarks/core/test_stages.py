"""One timing for each stage: python -m pytest benchmarks/core/test_stages.py"""

import numpy as np
import pytest

import fastkr
from benchmarks.support.timing import tuned_scan
from fastkr import phantoms
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import thread_scope
from fastkr.transforms.circle import CircleTransform


@pytest.fixture(scope="module", params=[(360, 512), (720, 1024)], ids=str)
def scan(request):
    sinogram, *model = tuned_scan(*request.param)
    return sinogram, model, fastkr.Plan(*model)


@pytest.mark.parametrize("backend", ["numba", "c"])
@pytest.mark.parametrize("cdf", ["exact", "tsay-ke"])
def test_gram(benchmark, cdf, backend):
    geometry = fastkr.ParallelBeam(phantoms.random_angles(40, seed=0), 100, support=1.0)
    model = geometry, fastkr.Gaussian(2**11, cdf)
    matrix = benchmark.pedantic(fastkr.gram, model, {"backend": backend}, rounds=3, warmup_rounds=1)
    assert np.array_equal(matrix, matrix.T)


def test_planning(benchmark, scan):
    assert benchmark.pedantic(fastkr.Plan, tuple(scan[1]), rounds=3).solver == "circulant"


def test_tuning(benchmark, scan):
    sinogram, (geometry, *_), _ = scan
    assert benchmark.pedantic(fastkr.tune, (sinogram, geometry), rounds=3).nu > 0


def test_circle_transform(benchmark, scan):
    views, width = scan[0].shape
    transform = CircleTransform((1, views, width), True, Loops("auto", np.float32))
    with thread_scope():
        modes = benchmark(transform.forward, np.ones((1, views, width), np.float32))
    assert modes[0, 0, 0, 0, 0] == pytest.approx(np.sqrt(2 * views))


@pytest.mark.parametrize("slices", [1, 16])
def test_solve(benchmark, scan, slices):
    sinogram, _, plan = scan
    data = plan.engine.to_model(np.stack([sinogram] * slices), None).values
    with thread_scope():
        assert benchmark(plan.engine.solve, data).shape == data.shape


def test_imaging(benchmark, scan):
    sinogram, _, plan = scan
    assert benchmark(plan.fit(sinogram).image).max() == pytest.approx(1, abs=0.4)
