"""`Plan(fft="fftw")`."""

import pickle

import numpy as np
import pytest
import scipy.fft
from reference import PROMISE, exact_image, kernel_of_width, noisy_scan, relative_error

import fastkr
from fastkr import phantoms
from fastkr.backends.runtime.calls import Loops
from fastkr.transforms import circle, fft

pytest.importorskip("pyfftw")
HALF, FULL = phantoms.even_angles(13), 2 * phantoms.even_angles(18)
FAN = {"source_to_axis": 60, "source_to_detector": 60, "support": 1.0}


@pytest.fixture
def only_fftw(monkeypatch):
    """Any other transform round the circle fails, and so does a test that makes none."""
    used, transform = [], fft._transform
    monkeypatch.setattr(circle.CircleTransform, "_run", None)
    monkeypatch.setattr(
        fft, "_transform", lambda *given: used.append(given[-1]) or transform(*given)
    )
    yield
    assert set(used) == {"fftw"}


@pytest.mark.parametrize("dtype", PROMISE)
@pytest.mark.parametrize(
    ("angles", "width", "center", "cdf"),
    [(HALF, 25, None, "exact"), (HALF, 24, None, "tsay-ke"), (FULL, 24, 9.2, "exact")],
)
def test_it_gives_the_exact_image(angles, width, center, cdf, dtype, only_fftw):
    geometry = fastkr.ParallelBeam(angles, width, center, support=1.0)
    kernel, sinogram = fastkr.Gaussian(60, cdf), noisy_scan(angles, width, center)
    plan = fastkr.Plan(geometry, kernel, 0.02, "circulant", dtype=dtype, fft="fftw")
    plan = pickle.loads(pickle.dumps(plan))
    dead = np.ones_like(sinogram)
    dead[:, 7] = 0
    for weights in (None, dead):
        expected = exact_image(sinogram, geometry, kernel, 0.02, weights)
        images = plan.reconstruct(np.stack([sinogram, 2 * sinogram], 1), weights=weights)
        assert relative_error(images, [expected, 2 * expected]) < PROMISE[dtype]


def test_an_exact_fan_uses_it(only_fftw):
    model = fastkr.FanBeam(FULL, 24, **FAN), kernel_of_width(1.2, 24), 0.02
    plans = [fastkr.Plan(*model, solver, fft="fftw") for solver in ("circulant", "dense")]
    images = [plan.reconstruct(noisy_scan(FULL, 24)) for plan in plans]
    assert relative_error(*images) < 2 * PROMISE["float32"]


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 2, 3), (3, 7, 70), (1, 181, 5)])
def test_its_modes_are_laid_out_as_ours(shape, mirrored):
    views = np.random.default_rng(0).normal(size=shape)
    ours, theirs = (kind(shape, mirrored, Loops("auto")) for kind in circle.TRANSFORMS.values())
    period = shape[1] * (1 + mirrored)
    k = np.arange(len(scipy.fft.rfftfreq(period)))
    modes = [transform.forward(views)[k % 2, k // 2] for transform in (ours, theirs)]
    assert relative_error(*modes) < 1e-14
    assert relative_error(theirs.backward(ours.forward(views)), views) < 1e-14


def test_a_wrong_name_or_no_pyfftw_is_refused(monkeypatch):
    model = fastkr.ParallelBeam(HALF, 8), fastkr.Gaussian(9), 0.1
    with pytest.raises(ValueError, match="fft must be one of 'auto', 'fftw'"):
        fastkr.Plan(*model, fft="mkl")
    monkeypatch.setattr(fft, "_pyfftw", lambda: None)
    with pytest.raises(ValueError, match="needs pyFFTW"):
        fastkr.Plan(*model, fft="fftw")
