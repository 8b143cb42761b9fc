"""Fan scans from files: the centre, the distances, the cone, and beam hardening."""

import os
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import fastkr
from fastkr import FanBeam, ParallelBeam
from fastkr.cli import main
from fastkr.io import Scan
from fastkr.phantoms import Phantom, even_angles, gaussian_noise, golden_angles, random_ellipses
from fastkr.prep import correct_hardening, find_center, find_hardening
from fastkr.volume import reconstruct_volume

HTC = Path(os.environ.get("FASTKR_TEST_DATA", "missing")) / "htc2022"
needs_htc = pytest.mark.skipif(not HTC.is_dir(), reason="FASTKR_TEST_DATA has no htc2022")
PHANTOM = Phantom(random_ellipses(12, 2).ellipses * [0.06, 0.85, 0.85, 0.85, 0.85, 1])
FULL = np.arange(120) * np.pi / 60
SCANNER = {"source_to_axis": 40.0, "source_to_detector": 64.0, "pixel_size": 0.5}
FLAGS = ["--source-to-axis", "40", "--source-to-detector", "64", "--pixel-size", "0.5"]
WIDE_FAN = FanBeam(FULL, 192, source_to_axis=160, source_to_detector=256)


def scanned(angles=FULL, center=None):
    beam = FanBeam(angles, 96, center=center, **SCANNER)
    return gaussian_noise(PHANTOM.sinogram(beam), 0.003, seed=0), beam


def misfit(image):
    truth = PHANTOM.image(len(image))
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def hardened(data):
    """What p + 0.1 p² undoes."""
    return (np.sqrt(1 + 0.4 * data) - 1) / 0.2


@pytest.mark.parametrize(
    ("angles", "center", "lost"),
    [
        (FULL, 50.3, 0),
        (np.linspace(4, 0, 100), 44.7, 0),
        (2 * golden_angles(120), 46.2, 0),
        (FULL, 47.9, 34),
    ],
    ids=["full turn", "short scan", "golden", "half-acquisition"],
)
def test_the_centre_is_found(angles, center, lost):
    data = scanned(angles, center)[0][:, lost:]
    found = find_center(data, FanBeam(angles, 96 - lost, **SCANNER))
    assert found == pytest.approx(center - lost, abs=0.25)


def test_a_short_arc_keeps_the_middle_and_says_so():
    with pytest.warns(UserWarning, match="does not show its axis"):
        assert find_center(*scanned(FULL[:20])) == 47.5


def test_the_command_takes_the_distances(tmp_path):
    np.savez(tmp_path / "scan.npz", sinogram=scanned(center=49.1)[0], angles=np.degrees(FULL))
    arguments = ["reconstruct", str(tmp_path / "scan.npz"), "-o", str(tmp_path / "out.npy")]
    assert main([*arguments, *FLAGS[:2]]) != 0
    assert main([*arguments, *FLAGS, "--align"]) != 0
    assert main([*arguments, *FLAGS]) == 0
    assert misfit(np.load(tmp_path / "out.npy")) < 0.06


def test_a_file_brings_its_own_distances(tmp_path):
    stated = {"distanceSourceOrigin": 40, "distanceSourceDetector": 64, "pixelSizePost": 0.5}
    parameters = {**stated, "pixelSize": 0.125, "angles": np.degrees(FULL)}
    savemat(tmp_path / "a.mat", {"CtData": {"sinogram": scanned()[0], "parameters": parameters}})
    with Scan(tmp_path / "a.mat") as scan:
        assert (scan.distances, scan.pixel_size, scan.pixel_unit) == ((40, 64), 0.5, "mm")
    record = reconstruct_volume(tmp_path / "a.mat", tmp_path / "a.npy")
    assert (record["pixel_size"], record["pixel_unit"]) == (0.3125, "mm")
    image = np.load(tmp_path / "a.npy")
    assert misfit(image) < 0.06
    reconstruct_volume(tmp_path / "a.mat", tmp_path / "again.npy", recipe=record)
    assert np.allclose(np.load(tmp_path / "again.npy"), image, atol=1e-5)
    reconstruct_volume(tmp_path / "a.mat", tmp_path / "cm.npy", pixel_size=0.05)
    assert misfit(np.load(tmp_path / "cm.npy") / 10) < 0.06


def test_a_wide_cone_is_named_with_its_size(tmp_path):
    np.save(tmp_path / "a.npy", np.repeat(scanned()[0][:, None], 21, axis=1))
    options = {**SCANNER, "values": "attenuation", "center": 47.5, "overwrite": True}
    with Scan(tmp_path / "a.npy", angles=FULL) as scan:
        with pytest.warns(UserWarning, match=r"4\.5° from .* up to 3\.5 slices"):
            reconstruct_volume(scan, tmp_path / "b.npy", rows=slice(0, 2), **options)
        with warnings.catch_warnings(action="error"):
            reconstruct_volume(scan, tmp_path / "b.npy", rows=slice(8, 13), **options)


def test_given_coefficients_are_applied():
    data = np.array([[-0.1, 0, 0.5, 2, np.nan]])
    expected = [[-0.1, 0, 0.5 + 0.05 + 0.0125, 2 + 0.8 + 0.8, np.nan]]
    assert np.allclose(correct_hardening(data, [0.2, 0.1]), expected, equal_nan=True)
    with pytest.raises(ValueError, match="coefficients"):
        correct_hardening(data, [])


@pytest.mark.parametrize(
    "beam", [WIDE_FAN, ParallelBeam(even_angles(90), 192)], ids=["fan", "parallel"]
)
def test_hardening_is_found_and_a_clean_scan_is_left_alone(beam):
    data = PHANTOM.sinogram(beam) * 2 / PHANTOM.sinogram(beam).max()
    found = find_hardening(gaussian_noise(hardened(data), 0.003, seed=0), beam)
    assert found == pytest.approx((0.1, 0), abs=0.03)
    with pytest.warns(UserWarning, match="no beam hardening was found"):
        assert find_hardening(gaussian_noise(data, 0.003, seed=0), beam) == (0, 0)


def test_a_run_undoes_hardening(tmp_path):
    np.save(tmp_path / "a.npy", hardened(PHANTOM.sinogram(WIDE_FAN)))
    options = {
        "source_to_axis": 160,
        "source_to_detector": 256,
        "values": "attenuation",
        "overwrite": True,
    }
    errors = {}
    with Scan(tmp_path / "a.npy", angles=FULL) as scan:
        for asked in (None, 0.1, "auto"):
            reconstruct_volume(scan, tmp_path / "b.npy", hardening=asked, **options)
            errors[asked] = misfit(np.load(tmp_path / "b.npy"))
        with pytest.raises(ValueError, match="longer paths would attenuate less"):
            reconstruct_volume(scan, tmp_path / "b.npy", hardening=-1, **options)
    assert max(errors[0.1], errors["auto"]) < 0.07 < errors[None]


@needs_htc
def test_a_real_scan_gives_the_organisers_image(tmp_path):
    scan, output = HTC / "htc2022_ta_full.mat", tmp_path / "disc.npy"
    assert main(["reconstruct", str(scan), "-o", str(output), "--size", "512"]) == 0
    theirs = loadmat(HTC / "htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    assert np.corrcoef(np.load(output).ravel(), theirs.ravel())[0, 1] > 0.99


def test_orientation_and_scale_are_astras():
    astra = pytest.importorskip("astra", exc_type=ImportError)
    beam = scanned()[1]
    half = 48 * beam.image_pixel_size
    volume = astra.create_vol_geom(96, 96, -half, half, -half, half)
    projector = astra.create_projector(
        "line_fanflat", astra.create_proj_geom("fanflat", 0.5, 96, FULL, 40, 24), volume
    )
    data = astra.create_sino(PHANTOM.image(96), projector)[1]
    assert np.linalg.norm(data - PHANTOM.sinogram(beam)) < 0.02 * np.linalg.norm(data)
    assert misfit(fastkr.reconstruct(data, beam)) < 0.08
