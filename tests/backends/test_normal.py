import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.special import ndtr

from fastkr import bivariate_normal_cdf

NODES, WEIGHTS = np.polynomial.legendre.leggauss(20)

PROMISED_ERROR = 1e-14  # by the function's docstring; the last bits are the C library's


def slow_cdf(a, b, rho):
    """The density of X times the conditional CDF of Y, on panels that resolve both."""
    s = math.sqrt((1 - rho) * (1 + rho))
    edges = np.concatenate([np.arange(-10.0, 11), (b + s * np.arange(-10, 11)) / rho])
    total = 0.0
    for low, high in pairwise(np.unique(np.clip(edges, -10, a))):
        x = low + (high - low) * (1 + NODES) / 2
        total += (high - low) / 2 * WEIGHTS @ (np.exp(-x * x / 2) * ndtr((b - rho * x) / s))
    return total / math.sqrt(2 * math.pi)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("size", [1e-3, 0.3, 0.75, 0.9249, 0.9251, 0.99, 1 - 1e-7, 1 - 1e-15])
def test_exact_matches_quadrature(sign, size):
    rng = np.random.default_rng(0)
    a = rng.normal(0, 2, 60)
    b = sign * a + rng.normal(size=60) * np.tile([3, math.sqrt(1 - size), 0], 20)
    expected = [slow_cdf(x, y, sign * size) for x, y in zip(a, b, strict=True)]
    assert np.abs(bivariate_normal_cdf(a, b, sign * size) - expected).max() < PROMISED_ERROR


@pytest.mark.parametrize("method", ["exact", "tsay-ke"])
def test_limits(method):
    a = np.array([-np.inf, -1e200, -36, -1.5, 0, 0.3, 9, 36, np.inf])
    b = a[:, None]
    limits = ndtr(a) * ndtr(b), ndtr(np.minimum(a, b)), np.maximum(ndtr(a) - ndtr(-b), 0)
    for rho, expected in zip((0, 1, -1), limits, strict=True):
        assert np.abs(bivariate_normal_cdf(a, b, rho, method) - expected).max() < PROMISED_ERROR
    rho = np.array([[-0.99], [-0.4], [0.5], [0.95]])
    assert np.abs(bivariate_normal_cdf(a, np.inf, rho, method) - ndtr(a)).max() < PROMISED_ERROR
    assert not bivariate_normal_cdf(-np.inf, a, rho, method).any()
    assert np.isfinite(bivariate_normal_cdf(a, b, rho[:, None], method)).all()
    assert np.isnan(bivariate_normal_cdf([np.nan, 0], [0, np.nan], 1, method)).all()


def test_tsay_ke():
    value = bivariate_normal_cdf(-2, -2, 0.9, "tsay-ke")
    assert isinstance(value, float)
    assert value == pytest.approx(0.013365628669461514, abs=1e-15)
    rng = np.random.default_rng(1)
    a, b, rho = *rng.normal(0, 2, (2, 20000)), rng.uniform(-1, 1, 20000)
    found = bivariate_normal_cdf(a, b, rho, "tsay-ke")
    assert np.abs(found - bivariate_normal_cdf(b, a, rho, "tsay-ke")).max() < PROMISED_ERROR
    assert np.abs(found - bivariate_normal_cdf(a, b, rho)).max() < 1.2e-3


@pytest.mark.parametrize(
    ("arguments", "kind", "cause"),
    [
        ((0, 0, 1.01), ValueError, "rho"),
        ((0, 0, np.nan), ValueError, "rho"),
        ((1j, 0, 0), TypeError, "a must"),
        (([0, 1], [0, 1, 2], 0), ValueError, "broadcast"),
        ((0, 0, 0, "genz"), ValueError, "method"),
    ],
)
def test_bad_arguments(arguments, kind, cause):
    with pytest.raises(kind, match=cause):
        bivariate_normal_cdf(*arguments)
