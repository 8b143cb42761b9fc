"""The tuner's short cuts, against the long way round."""

import numpy as np
import pytest
from reference import noisy_scan

import fastkr
from fastkr import phantoms
from fastkr.tuning import power, risk
from fastkr.tuning.bands import Speeds, measure


@pytest.mark.parametrize("count", [1, 5, 12, 13, 40])
def test_eigenvalues_of_even_views_match_the_matrix(count):
    angles = phantoms.even_angles(12) + 0.3
    short, long = (np.sort(risk._eigenvalues(angles, count, even)) for even in (True, False))
    assert short == pytest.approx(long)


def test_gradient_of_the_noise_fit_matches_differences_of_its_cost():
    angles = phantoms.even_angles(40)
    data = noisy_scan(angles, 64, share=0.02, blur=0.7)[None]
    model = power._Model(measure(data, Speeds(fastkr.ParallelBeam(angles, 64), 32, (0.0, 0.0))))
    at = np.array([1.0, -1.5, -2.5, 0.3, 0.6, -2.0])
    slopes = [(model.cost(at + h)[0] - model.cost(at - h)[0]) / 2e-4 for h in 1e-4 * np.eye(6)]
    assert model.cost(at)[1] == pytest.approx(slopes, rel=1e-3, abs=1e-2)
