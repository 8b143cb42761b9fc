"""Write scan.h5, the tutorial's raw scan, and truth.npy, the object that it shows."""

import h5py
import numpy as np

import fastkr
from fastkr.cli.specimen import Specimen

WIDTH, ROWS, VIEWS, CENTER = 160, 32, 120, 83.3
PHOTONS, DARK, ATTENUATION = 3000, 100, 0.02  # the last is the densest grains', per pixel

rng, rod = np.random.default_rng(0), Specimen(WIDTH, ROWS, seed=1)
angles = fastkr.phantoms.even_angles(VIEWS)
clean = ATTENUATION * rod.stack(fastkr.ParallelBeam(angles, WIDTH, CENTER))

beam = PHOTONS * (1 - 0.3 * np.linspace(-1, 1, WIDTH) ** 2) * np.ones((ROWS, 1))
gains = np.ones((ROWS, WIDTH))
gains[:, [38, 61, 97, 120]] = 0.9, 1.08, 0.93, 1.1  # they changed after the flats were taken
counts = rng.poisson(beam * gains * np.exp(-clean))
counts[rng.random(counts.shape) < 2e-4] += 4 * PHOTONS  # zingers

with h5py.File("scan.h5", "w") as file:
    file["exchange/data"] = (DARK + counts).astype("u2")
    file["exchange/data_white"] = (DARK + rng.poisson(beam, (20, ROWS, WIDTH))).astype("u2")
    file["exchange/data_dark"] = np.full((5, ROWS, WIDTH), DARK, "u2")
    file["exchange/theta"] = np.degrees(angles)
np.save("truth.npy", ATTENUATION * rod.volume())
