"""The compiled passes over raw rays, and the joining of steps, against plain NumPy."""

import numpy as np
import pytest
from reference import BACKENDS

from fastkr.backends import rays
from fastkr.backends.runtime.threads import thread_scope
from fastkr.prep.air.levelling import Air
from fastkr.prep.detector.logarithm import Logarithm
from fastkr.prep.detector.marks import Marks
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.preparation import Preparation


@pytest.fixture(params=BACKENDS)
def backend(request, monkeypatch):
    monkeypatch.setattr(rays, "backend_for", lambda _: request.param)


def counts(rng, width, dtype):
    data = rng.integers(90, 121, (9, 5, width)).astype(dtype)
    data[:, 2, 0] = 111
    if data.dtype.kind == "f":
        data.flat[rng.choice(data.size, 6)] = [np.nan, np.inf, -np.inf] * 2
    return data


@pytest.mark.parametrize("dtype", ["u1", "u2", ">u2", "i4", "f4", "f8"])
@pytest.mark.parametrize("width", [1, 16, 37])
@pytest.mark.parametrize("beams", [None, (), (9,)])
def test_attenuation_and_its_tally(backend, dtype, width, beams):
    rng = np.random.default_rng(width)
    data = counts(rng, width, dtype)[:, 1:4]
    dark, levels = rng.integers(88, 96, (3, width)).astype("f4"), rng.normal(size=9)
    beam = None if beams is None else rng.uniform(20, 40, (*beams, 3, width)).astype("f4")
    if beam is not None:
        beam[..., 0, -1] = np.nan
    room = np.full((9, 6, width), 7, np.float32)
    seen = rays.attenuate(data, 119, dark, beam, levels, room[:, 2:5])

    light = np.where((data > dark) & (data < 119), data - dark.astype(float), np.nan)
    expected = light if beam is None else np.log(beam / light) - levels[:, None, None]
    # The logarithm is under 4, and within 3e-7 of itself. Three terms under 8 are rounded.
    np.testing.assert_allclose(room[:, 2:5], expected, rtol=0, atol=4 * 3e-7 + 3 * 8 * 2.0**-24)
    assert (room[:, [0, 1, 5]] == 7).all()
    np.testing.assert_array_equal(seen.dead, np.isnan(light).sum(axis=0))
    np.testing.assert_array_equal(seen.still, ((data == data[0]) & (data < 119)).all(axis=0))
    np.testing.assert_allclose(seen.light, np.nansum(light, axis=2), rtol=1e-6)


def test_logarithm_is_as_exact_as_float32_over_its_range(backend):
    data = np.r_[np.geomspace(1e-36, 1e36, 20_000), np.linspace(0.5, 2, 20_001), 1].astype("f4")
    out = np.empty((1, 1, len(data)), np.float32)
    rays.attenuate(data[None, None, ::-1], np.inf, 0, 1.0, np.zeros(1), out)
    np.testing.assert_allclose(out[0, 0, ::-1], np.log((1 / data).astype(float)), rtol=3e-7)


@pytest.mark.parametrize("width", [4, 13, 50])
@pytest.mark.parametrize("depths", [[0.7], [0.3, 0.5, 1.4]])
def test_pits(backend, width, depths):
    rng, levels = np.random.default_rng(width), [-1.0, 0.0, 0.5][: len(depths)]
    data = rng.normal(size=(20, 3, width)).astype("f4")
    data[rng.random(data.shape) < 0.03] = np.nan
    padded = np.concatenate([data[..., 2:4], data, data[..., -4:-2]], axis=2)
    depth = (padded[..., :-4] + padded[..., 4:]) / 2 - data
    pits = ~(depth <= np.interp(data, levels, depths)) & ~np.isnan(data)
    np.testing.assert_array_equal(rays.find_pits(data, levels, depths), np.flatnonzero(pits))


@pytest.mark.parametrize(
    ("values", "flat"),
    [("counts", True), ("counts", False), ("transmission", False), ("attenuation", False)],
)
def test_joined_steps_give_what_they_give_one_by_one(values, flat):
    rng = np.random.default_rng(0)
    data = rng.poisson(200, (12, 7, 40)).astype("u2")
    data[3], data[:, :, 20], data[:, 4, 9] = 0, 4095, 150
    frame = np.full((7, 40), 210, np.float32)
    frame[2, 30] = 4095
    slab = Slab(data, range(7), np.arange(12), frame, frame * 0 + 5)
    steps = Marks(4095, 0, True), Logarithm(values, flat, flat, ""), Air(rng.normal(size=12), "")
    expected = slab
    for step in steps:
        expected = step.apply(expected)
    assert np.isnan(expected.data[..., 20]).all()
    with thread_scope(2):
        joined = Preparation(data.shape, steps).apply(slab, range(1, 6))
    np.testing.assert_allclose(joined, expected.data[:, 1:6], rtol=1e-6, atol=1e-6)
