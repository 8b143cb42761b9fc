"""`fastkr.tomopy_algorithm`, called as TomoPy calls it, and a centre for each row."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from reference import relative_error

import fastkr
from fastkr import phantoms

THETA, WIDTH = phantoms.even_angles(40).astype(np.float32), 32


def recon(data, axis=WIDTH / 2, chunk=None, grid=(WIDTH, WIDTH), **options):
    """Like `tomopy.recon`, whose threads also drop what is raised."""
    tomo = np.require(data.swapaxes(0, 1), np.float32, "AC")
    centers = np.full(len(tomo), axis, np.float32)
    out, chunk = np.full((len(tomo), *grid), 1e-6, np.float32), chunk or len(tomo)
    keywords = {"num_gridx": grid[0], "num_gridy": grid[1], "options": options}
    with ThreadPoolExecutor(2) as pool:
        for own in (slice(first, first + chunk) for first in range(0, len(tomo), chunk)):
            arguments = tomo[own], centers[own], out[own], THETA
            pool.submit(fastkr.tomopy_algorithm, *arguments, **keywords)
    return out


def blob(centers, grid=(WIDTH, WIDTH)):
    """Its projections and its slice, in the frame of TomoPy's ray-driven code: the ray of pixel d
    passes d − center + ½ from the grid's middle, along (−sin, cos) of the grid's two axes."""
    offsets = np.arange(WIDTH) - np.reshape(centers, (-1, 1)) + 0.5
    away = offsets - (-3 * np.sin(THETA) - 5 * np.cos(THETA))[:, None, None]
    first, second = (np.arange(count) - (count - 1) / 2 for count in grid)
    image = np.exp(-((first[:, None] - 3) ** 2 + (second + 5) ** 2) / 8)
    return np.sqrt(8 * np.pi) * np.exp(-(away**2) / 8), image


@pytest.mark.parametrize(
    ("centers", "grid"), [([16], (32, 32)), ([17.3], (21, 25)), ([13.2, 16, 17.7], (32, 24))]
)
def test_axes_centre_and_orientation_are_tomopys(centers, grid):
    data, image = blob(centers, grid)
    for found in recon(data, centers, 1, grid):
        assert relative_error(found, image) < 0.02  # half a pixel off would give 0.17


@pytest.mark.parametrize("options", [{}, {"couple_rows": True}, {"center": 15.0, "sharpness": 1}])
def test_chunks_do_not_change_the_result(options):
    data = phantoms.gaussian_noise(blob([16] * 7)[0] * np.linspace(1, 2, 7)[:, None], 0.2, seed=0)
    expected = fastkr.reconstruct(data.astype(np.float32), THETA, **options)
    assert relative_error(recon(data, chunk=2, **options), expected) < 1e-3


def test_an_error_is_not_lost_in_a_thread():
    with pytest.warns(RuntimeWarning, match="could not reconstruct.*prior"):
        assert np.isnan(recon(blob([16])[0], prior="none")).all()


@pytest.mark.parametrize("function", [fastkr.reconstruct, fastkr.fbp])
def test_a_centre_for_each_row(function):
    centers = np.array([12.7, 15.5, 17.2])
    data, image = blob(centers + 0.5)
    data[5, 0, 3], kept = np.nan, data.copy()
    with pytest.warns(UserWarning, match="^1 of"):
        volume = function(data, THETA, center=centers)
    assert max(relative_error(found, image) for found in volume) < 0.05
    assert np.array_equal(data[6:], kept[6:])
    with pytest.raises(ValueError, match="one for each of the 3 rows"):
        function(data, THETA, center=[15, 16])


def test_weights_follow_their_rays():
    data, image = blob([13, 18])
    weights = np.ones(data.shape)
    data[:9, 0, 10], weights[:9, 0, 10] = 1e3, 0
    volume = fastkr.reconstruct(data, THETA, center=[12.5, 17.5], weights=weights)
    assert relative_error(volume[0], image) < 0.05
