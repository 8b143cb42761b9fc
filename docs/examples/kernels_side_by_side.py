"""One sparse, noisy scan under six kernels. Writes kernels.png to the current folder."""

import matplotlib.pyplot as plt
import numpy as np

import fastkr
from fastkr import phantoms
from fastkr.kernels import Custom, FourierBessel, Gaussian, GaussianSum, Matern, Zernike


def rational_quadratic(z1, z2):
    return (1 + 60 * np.sum((z1 - z2) ** 2, axis=-1)) ** -4


SIZE = 64
MODELS = {
    "Gaussian": (Gaussian(400), 1e-2),
    "GaussianSum": (GaussianSum([800, 50, 3], [0.4, 0.3, 0.3]), 3e-3),
    "Matern": (Matern(0.06, smoothness=1.5), 1e-2),
    "Custom": (Custom(rational_quadratic, invariant=True), 4e-3),
    "Zernike": (Zernike(100), 0.5),
    "FourierBessel": (FourierBessel(90, smoothness=1), 3e-3),
}

phantom, angles = phantoms.shepp_logan(), phantoms.even_angles(30)
truth, clean = phantom.image(SIZE), phantom.sinogram(angles, SIZE)
sinogram = phantoms.gaussian_noise(clean, 0.02 * clean.max(), seed=0)
geometry = fastkr.ParallelBeam(angles, SIZE, support=1.0)

images = {"Truth": truth, "Ramp FBP": fastkr.fbp(sinogram, angles)}
for name, (kernel, nu) in MODELS.items():
    images[name] = fastkr.Plan(geometry, kernel, nu).reconstruct(sinogram)

figure, axes = plt.subplots(2, 4, figsize=(8, 4.5), layout="constrained")
for panel, (name, image) in zip(axes.flat, images.items(), strict=True):
    rmse = np.sqrt(np.mean((image - truth) ** 2))
    panel.imshow(image, cmap="gray", vmin=0, vmax=0.6, interpolation="nearest")
    panel.set_title(f"{name}, RMSE {rmse:.3f}" if rmse else name, fontsize=9)
    panel.set_axis_off()
figure.savefig("kernels.png", dpi=90)
