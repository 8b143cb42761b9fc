import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der

from fastkr.tuning.descent import descend


@pytest.mark.parametrize("seed", range(3))
def test_it_follows_a_curved_valley_to_where_scipy_ends(seed):
    start = np.random.default_rng(seed).uniform(0, 2, 6)
    value, place = descend(lambda x: (rosen(x), rosen_der(x)), start, 1e-6, 200)
    np.testing.assert_allclose(place, minimize(rosen, start, jac=rosen_der).x, atol=1e-4)
    assert value == rosen(place)


def test_it_backs_away_from_where_the_cost_is_undefined():
    def cost(x):
        return (float(x[0] - 0.01 * np.log(x[0])), 1 - 0.01 / x) if x[0] > 0 else (np.nan, x)

    assert descend(cost, np.array([3.0]), 1e-6, 60)[1] == pytest.approx(0.01, rel=1e-4)
