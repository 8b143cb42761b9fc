"""Test objects, their sinograms, and the measures of error that the benchmarks share."""

import numpy as np
from scipy.ndimage import gaussian_filter

import fastkr
from fastkr import phantoms

# Photographs that come with scikit-image, and how much of the field each is cut to.
PHOTOGRAPHS = {
    "camera": 1.0,
    "astronaut": 0.9,
    "coins": 0.8,
    "coffee": 1.0,
    "chelsea": 0.95,
    "brick": 0.9,
    "rocket": 0.97,
}
FILTERS = ("ramp", "shepp-logan", "cosine", "hamming", "hann")
BLURS = (0, 0.35, 0.45, 0.55, 0.65, 0.8, 1, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 4, 5, 6.5, 8)


def disc(size, share=1.0):
    line = np.arange(size) - (size - 1) / 2
    return np.hypot(line, line[:, None]) <= share * size / 2


def photograph(name, size):
    from skimage import color, data, transform  # here, so that compare.py runs without it

    picture = getattr(data, name)()
    picture = color.rgb2gray(picture) if picture.ndim == 3 else picture / 255
    side = min(picture.shape)
    picture = transform.resize(picture[:side, :side], (size, size), anti_aliasing=True)
    return picture * disc(size, min(PHOTOGRAPHS[name], (size - 1) / size))


def scan(name, angles, size):
    """The true image and its clean sinogram.

    "shepp-logan" and "ellipses-SEED" have exact sinograms. A photograph is projected by
    scikit-image, whose axis is the image's centre only for an odd `size`.
    """
    if name in PHOTOGRAPHS:
        from skimage import transform

        if size % 2 == 0:
            raise ValueError("photographs need an odd size")
        truth = photograph(name, size)
        return truth, transform.radon(truth, np.rad2deg(angles)).T
    if name == "shepp-logan":
        phantom = phantoms.shepp_logan()
    else:
        phantom = phantoms.random_ellipses(seed=int(name.removeprefix("ellipses-")))
    return phantom.image(size), phantom.sinogram(angles, size)


def noisy(sinogram, share, blur=0.0, seed=0):
    """Add noise of `share` of the peak."""
    return phantoms.gaussian_noise(sinogram, share * sinogram.max(), blur, seed)


def rmse(image, truth):
    return float(np.sqrt(np.mean((image - truth)[disc(len(truth))] ** 2)))


def best_blurred_rmse(image, truth):
    """The error after the Gaussian blur that is best given the truth."""
    return min(rmse(gaussian_filter(image, blur), truth) for blur in BLURS)


def best_filtered_rmse(sinogram, angles, truth):
    return min(rmse(fastkr.fbp(sinogram, angles, name), truth) for name in FILTERS)


def geometric_mean(ratios):
    return float(np.exp(np.mean(np.log(ratios))))
