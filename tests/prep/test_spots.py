"""The compiled look at single rays, and its NumPy twin, against sums written out."""

import numpy as np
import pytest
from reference import BACKENDS

from fastkr.backends.runtime.select import backend_scope
from fastkr.prep.detector.spots import between, mirrored, pits_at

pytestmark = pytest.mark.filterwarnings("ignore:All-NaN")


@pytest.fixture(params=BACKENDS)
def data(request):
    rng = np.random.default_rng(0)
    rays = rng.integers(0, 9, (5, 4, 19)).astype(np.float32)  # with ties
    rays[rng.random(rays.shape) < 0.15], rays[2, 1] = np.nan, np.nan
    with backend_scope(request.param, 0):
        yield rays


@pytest.mark.parametrize("moves", [0, 3])
def test_pits(data, moves):
    windows = np.lib.stride_tricks.sliding_window_view(data, 7, axis=2)
    medians = np.pad(np.nanmedian(windows, 3), ((0, 0), (0, 0), (3, 3)), "edge")
    near = mirrored(np.arange(19)[:, None] + np.arange(-moves, moves + 1), 19)
    found = pits_at(data, np.nonzero(np.ones(data.shape)), moves)
    np.testing.assert_array_equal(found[0], medians.ravel())
    np.testing.assert_array_equal(found[1], np.nanmax((medians - data)[..., near], 3).ravel())


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_between(data, axis):
    order = np.random.default_rng(1).permutation(data.shape[axis])
    spots, expected = np.nonzero(np.isnan(data)), []
    for spot in zip(*spots, strict=True):
        line = np.pad(data[(*spot[:axis], order, *spot[axis + 1 :])], 2, "reflect")
        around = line[list(order).index(spot[axis]) :][:5]
        known = [k for k in (0, 1, 3, 4) if not np.isnan(around[k])]
        has_both = known and known[0] < 2 < known[-1]
        expected.append(np.interp(2, known, around[known]) if has_both else np.nan)
    np.testing.assert_allclose(between(data, spots, axis, order, 2), expected, 1e-12, 1e-12)
