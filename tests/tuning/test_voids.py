"""Coupled rows keep small voids."""

import numpy as np
import pytest

import fastkr
from fastkr import phantoms
from fastkr.tuning import voids
from fastkr.tuning.bands import Speeds, measure
from fastkr.tuning.power import separate

WIDTH, ROWS, ANGLES = 97, 25, phantoms.even_angles(140)


def shadow(x, squared_radii):
    """Of discs of attenuation 1, one for each row, as means over the columns."""
    across = (np.arange(2 * WIDTH) - 0.5) / 2 - WIDTH // 2 - x * np.cos(ANGLES)[:, None, None]
    fine = 2 * np.sqrt((squared_radii[:, None] - across**2).clip(0))
    return fine.reshape(len(ANGLES), ROWS, WIDTH, 2).mean(axis=3)


ROD = shadow(3, np.full(ROWS, 36.0**2))


@pytest.mark.parametrize(("radius", "noise"), [(2, 0.8), (4, 4.0)])
def test_a_void_that_no_sampled_row_shows_keeps_its_contrast(radius, noise):
    stack = phantoms.gaussian_noise(ROD, noise, seed=0)
    choice = fastkr.tune(stack, fastkr.ParallelBeam(ANGLES, WIDTH), couple_rows=True)
    z, y, x = np.ogrid[-12:13, -48:49, -48:49]
    void = shadow(15, radius**2 - z.ravel() ** 2.0)
    image = fastkr.Plan(choice.geometry, choice.kernel, choice.nu).reconstruct(void)
    assert choice.vertical_width > 0.5
    assert image[(x - 15) ** 2 + y**2 + z**2 <= (radius - 0.5) ** 2].mean() > 0.8


@pytest.mark.parametrize("bore", [0, 30])
def test_the_material_of_a_rod_or_a_tube_is_found(bore):
    data = phantoms.gaussian_noise(0.3 * (ROD - shadow(3, np.full(ROWS, bore**2.0))), 0.2, seed=0)
    slices, beam = data.transpose(1, 0, 2)[:2].astype(float), fastkr.ParallelBeam(ANGLES, WIDTH)
    power = separate(measure(slices, Speeds(beam, WIDTH / 2, (0.0, 0.0))))
    assert voids.attenuation(power, slices) == pytest.approx(0.3, rel=0.2)
