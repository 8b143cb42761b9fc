"""Paganin's phase retrieval."""

import h5py
import numpy as np
import pytest
from ball_scans import ANGLES, WIDTH, ball_scan, noisy
from numpy.testing import assert_allclose

import fastkr
from fastkr.io import Scan
from fastkr.prep import retrieve_phase
from fastkr.volume import reconstruct_volume

BEAM = {"energy": 20.0, "distance": 0.01, "pixel_size": 2e-6}
WAVELENGTH, RATIO = 1.23984e-9 / 20, 300.0
SQUARED_LENGTH = RATIO * WAVELENGTH * 0.01 / (4 * np.pi) / 2e-6**2


def blob():
    y, x = np.indices((96, 112))
    return 0.2 * np.exp(-((y - 45) ** 2 + (x - 60) ** 2) / (2 * 5.0**2))


def propagated(attenuation):
    """By Fresnel's integral, for a material of one δ/β."""
    wave = np.exp(-attenuation / 2 * (1 + 1j * RATIO))
    fy, fx = np.ix_(*(np.fft.fftfreq(n, BEAM["pixel_size"]) for n in wave.shape))
    spread = np.exp(-1j * np.pi * WAVELENGTH * BEAM["distance"] * (fy**2 + fx**2))
    return -np.log(np.abs(np.fft.ifft2(np.fft.fft2(wave) * spread)) ** 2)


def test_a_wave_is_damped_as_the_formula_says():
    y, x = np.indices((40, 64)) + 0.5
    along, across = 5 * np.pi / 40, 9 * np.pi / 64
    wave = 0.3 * np.cos(along * y) * np.cos(across * x)
    found = retrieve_phase(-np.log(0.6 + wave)[None], RATIO, **BEAM)[0]
    expected = 0.6 + wave / (1 + SQUARED_LENGTH * (along**2 + across**2))
    assert_allclose(np.exp(-found), expected, atol=2e-4)


def test_it_undoes_fresnel_propagation():
    truth = blob() / 4
    measured = propagated(truth)
    error = np.abs(retrieve_phase(measured[None], RATIO, **BEAM)[0] - truth).max()
    assert error < 0.01 * truth.max() < 0.05 * np.abs(measured - truth).max()


def test_it_agrees_with_algotom():
    filtering = pytest.importorskip("algotom.prep.filtering")
    measured = propagated(blob())
    ratio = (2 * np.pi) ** 2 * SQUARED_LENGTH
    # Algotom pads its window instead of widening it, so only without padding is it this filter.
    theirs = filtering.fresnel_filter(np.exp(-measured), ratio, dim=2, pad=0, apply_log=False)
    assert_allclose(retrieve_phase(measured[None], RATIO, **BEAM)[0], -np.log(theirs), atol=2e-4)


def test_missing_rays_stay_and_darken_nothing():
    data = np.full((2, 20, 30), 0.7)
    data[0, 5, 6] = data[1] = np.nan
    assert_allclose(retrieve_phase(data, RATIO, **BEAM), data, atol=1e-5)
    assert_allclose(retrieve_phase(data[:, 5], RATIO, **BEAM), data[:, 5], atol=1e-5)


@pytest.fixture
def scan(tmp_path):
    stack = noisy(ball_scan()[1], 0.01) / 100
    with h5py.File(tmp_path / "scan.nx", "w") as file:
        file["entry/definition"] = "NXtomo"
        file["entry/instrument/detector/data"] = stack
        for name, value, unit in (
            ("sample/rotation_angle", np.degrees(ANGLES), "degree"),
            ("instrument/detector/x_pixel_size", 2.0, "um"),
            ("instrument/detector/distance", 10.0, "mm"),
            ("instrument/beam/incident_energy", 20000.0, "eV"),
        ):
            file.create_dataset(f"entry/{name}", data=value).attrs["units"] = unit
    return tmp_path / "scan.nx", stack


def test_a_volume_takes_the_files_numbers_and_ignores_slabs(scan, tmp_path):
    path, stack = scan
    with Scan(path) as opened:
        assert (opened.energy, opened.propagation) == pytest.approx((20, 0.01))
    model = {"center": (WIDTH - 1) / 2, "gamma": 400.0, "nu": 0.01}
    expected = fastkr.reconstruct(retrieve_phase(stack, RATIO, **BEAM), ANGLES, **model)
    model["values"], tolerance = "attenuation", 1e-3 * expected.max()
    record = reconstruct_volume(path, tmp_path / "a.npy", paganin=RATIO, threads=1, **model)
    assert_allclose(np.load(tmp_path / "a.npy"), expected, atol=tolerance)
    reconstruct_volume(path, tmp_path / "b.npy", recipe=record, rows=slice(20, 22))
    assert_allclose(np.load(tmp_path / "b.npy"), expected[20:22], atol=tolerance)
    other = {"energy": 40.0, "distance": 0.04, "pixel_size": 1.0, "pixel_unit": "um"}
    reconstruct_volume(path, tmp_path / "c.npy", paganin=RATIO / 8, **other, **model)
    assert_allclose(np.load(tmp_path / "c.npy"), expected, atol=tolerance)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"energy": 20.0}, "energy is for paganin"),
        ({"paganin": 1.0}, "needs the pixel size"),
        ({"paganin": 1.0, "pixel_size": 2.0}, "give --pixel-unit"),
        ({"paganin": 1.0, "pixel_size": 2.0, "pixel_unit": "um"}, "give --energy"),
        (
            {"paganin": 1e3, "pixel_size": 1.0, "pixel_unit": "nm", "energy": 9, "distance": 1},
            "long",
        ),
    ],
)
def test_what_is_lacking_is_named(options, cause, tmp_path):
    np.savez(tmp_path / "scan.npz", data=ball_scan()[1][:, :2], theta=np.degrees(ANGLES))
    with pytest.raises(ValueError, match=cause):
        reconstruct_volume(
            tmp_path / "scan.npz", tmp_path / "v.npy", values="attenuation", **options
        )
