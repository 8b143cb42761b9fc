"""A geometry, a prior and a step are each one file and one line in a table."""

import numpy as np
import pytest
from ball_scans import ANGLES as BALL_ANGLES
from ball_scans import ball_scan, noisy
from clusters import cluster_of
from reference import noisy_scan, relative_error
from scipy.ndimage import correlate1d, median_filter
from toys.geared_beam import GearedBeam
from toys.layered_prior import Layered
from toys.rising_beam import RisingBeam, risen
from toys.row_median import RowMedian

import fastkr
from fastkr import phantoms
from fastkr.cli import main
from fastkr.geometry.table import GEOMETRIES
from fastkr.prep.pipeline import table as steps
from fastkr.priors.table import PRIORS
from fastkr.volume import reconstruct_volume

ANGLES = phantoms.even_angles(36)
STACK = np.stack([noisy_scan(ANGLES, 32, share=0.05, seed=row) for row in range(27)], 1)
MODEL = {"center": 15.5, "values": "attenuation", "threads": 1}
FLAGS = ["--center", "15.5", "--values", "attenuation"]


@pytest.fixture(autouse=True)
def registered(monkeypatch, tmp_path):
    monkeypatch.setitem(GEOMETRIES, GearedBeam.name, GearedBeam)
    monkeypatch.setitem(GEOMETRIES, RisingBeam.name, RisingBeam)
    monkeypatch.setitem(PRIORS, Layered.name, Layered)
    monkeypatch.setattr(steps, "STEPS", [*steps.STEPS, RowMedian])
    monkeypatch.chdir(tmp_path)
    np.savez("plain.npz", data=STACK, theta=np.degrees(ANGLES))
    np.savez("geared.npz", data=STACK, theta=3 * np.degrees(ANGLES))


def assert_files_give(expected, path, flags, **options):
    """From Python, for some rows, from the command, and from the command's record."""
    record = reconstruct_volume(path, "a.npy", **MODEL, **options)
    assert options.items() <= record.items()
    reconstruct_volume(path, "b.npy", rows=slice(5, 18), **MODEL, **options)
    assert main(["reconstruct", path, "-o", "c.npy", *FLAGS, *flags]) == 0
    assert main(["reconstruct", path, "-o", "d.npy", "--recipe", "c.npy"]) == 0
    assert main(["info", path, *FLAGS, *flags]) == 0
    for name in ("a.npy", "c.npy", "d.npy"):
        assert relative_error(np.load(name), expected) < 1e-4
    assert relative_error(np.load("b.npy"), expected[5:18]) < 1e-4


def test_a_new_geometry():
    expected = fastkr.reconstruct(STACK, ANGLES)
    geometry = GearedBeam(3 * ANGLES, 3, 32)
    assert relative_error(fastkr.reconstruct(STACK, 3 * ANGLES, gear=3), expected) < 1e-4
    assert relative_error(fastkr.reconstruct(STACK, geometry), expected) < 1e-4
    assert relative_error(fastkr.fbp(STACK, geometry), fastkr.fbp(STACK, ANGLES)) < 1e-4
    choice = fastkr.tune(STACK, geometry)
    fastkr.Plan(choice.geometry, choice.kernel, choice.nu).save("plan")
    assert fastkr.Plan.load("plan").geometry.gear == 3
    assert relative_error(fastkr.Plan.load("plan").reconstruct(STACK), expected) < 1e-4
    coupled = fastkr.reconstruct(STACK, ANGLES, couple_rows=True)
    assert_files_give(coupled, "geared.npz", ["--gear", "3"], gear=3)
    with pytest.raises(ValueError, match="gear is part of the geometry"):
        fastkr.reconstruct(STACK, geometry, gear=2)


def test_the_centre_of_a_new_geometry_is_found_from_its_own_views():
    sinogram = phantoms.shepp_logan().sinogram(ANGLES, 32, center=16.5)
    expected = fastkr.reconstruct(sinogram, ANGLES, center="auto")
    found = fastkr.reconstruct(sinogram, 3 * ANGLES, center="auto", gear=3)
    assert relative_error(found, expected) < 1e-4


@pytest.fixture(scope="module")
def rising():
    """A scan that rises by 7 rows, and its volume of 20 slices."""
    stack = noisy(ball_scan()[1])
    planes = fastkr.reconstruct(stack, BALL_ANGLES, couple_rows=True)
    return risen(stack, 7), (planes[::2] + planes[1::2]) / 2


def test_a_geometry_whose_slices_need_several_rows_from_python(rising):
    scan, expected = rising
    geometry = RisingBeam(fastkr.ParallelBeam(BALL_ANGLES, 48), 47, 7)
    assert relative_error(fastkr.reconstruct(scan, geometry, couple_rows=True), expected) < 1e-4
    found = fastkr.reconstruct(scan, BALL_ANGLES, rise=7, center="auto", couple_rows=True)
    planes = fastkr.reconstruct(noisy(ball_scan()[1]), BALL_ANGLES, center="auto", couple_rows=True)
    assert relative_error(found, (planes[::2] + planes[1::2]) / 2) < 1e-4
    # A weight follows its ray.
    weights, spoilt = np.ones(scan.shape), scan.copy()
    weights[40, 20, 24], spoilt[40, 20, 24] = 0, 1e3
    found, unspoilt = (fastkr.reconstruct(own, geometry, weights=weights) for own in (spoilt, scan))
    assert relative_error(found, unspoilt) < 1e-4
    with pytest.raises(ValueError, match="has 46 rows but the geometry's detector has 47"):
        fastkr.reconstruct(scan[:, 1:], geometry)


@pytest.mark.parametrize("lanes", [1, 3, 16])
def test_such_a_volume_does_not_depend_on_its_slabs(rising, lanes, monkeypatch, capsys):
    monkeypatch.setattr("fastkr.volume.slabs._SLICES_IN_LANES", lanes)
    monkeypatch.setattr("fastkr.volume.slabs._MOST_BATCHES_FOR_HALO", 1)
    scan, expected = rising
    np.savez("rising.npz", data=scan, theta=np.degrees(BALL_ANGLES))
    model = [
        "rising.npz",
        "--rise",
        "7",
        "--center",
        "23.5",
        "--values",
        "attenuation",
        "--no-remove-zingers",
    ]
    assert main(["reconstruct", *model, "-o", "a.npy", "--report"]) == 0
    assert main(["reconstruct", *model, "-o", "b.npy", "--rows", "5:12"]) == 0
    assert main(["reconstruct", "rising.npz", "--recipe", "a.npy", "-o", "c.npy"]) == 0
    for name, part in (("a.npy", expected), ("b.npy", expected[5:12]), ("c.npy", expected)):
        assert relative_error(np.load(name), part) < 1e-4
    assert main(["info", *model]) == 0
    assert main(["reconstruct", *model, "-o", "d.npy", "--rows", "30:40"]) == 1
    said = capsys.readouterr()
    assert "volume: 20 × 48 × 48" in said.out
    assert "within the volume's 0:20" in said.err


def test_such_a_volume_is_made_on_dask(rising, tmp_path, monkeypatch):
    monkeypatch.setattr("fastkr.volume.slabs._SLICES_IN_LANES", 4)
    scan, expected = rising
    np.savez("rising.npz", data=scan, theta=np.degrees(BALL_ANGLES))
    with cluster_of(1, tmp_path) as client:
        model = {"center": 23.5, "values": "attenuation", "rise": 7, "remove_zingers": False}
        reconstruct_volume("rising.npz", "a.npy", scheduler=client, **model)
    assert relative_error(np.load("a.npy"), expected) < 1e-4


def test_a_new_prior_sees_rows_beyond_its_slab(capsys):
    expected = correlate1d(fastkr.reconstruct(STACK, ANGLES), [0.3, 0.4, 0.3], axis=0)
    options = {"prior": "layered", "share": 0.3}
    assert relative_error(fastkr.reconstruct(STACK, ANGLES, **options), expected) < 1e-4
    assert_files_give(expected, "plain.npz", ["--prior", "layered", "--share", "0.3"], **options)
    assert capsys.readouterr().out.count("layers: 0.3 of each neighbour") == 3
    with pytest.raises(ValueError, match="share is for the prior 'layered'"):
        fastkr.reconstruct(STACK, ANGLES, share=0.3)


def test_a_new_step_sees_rows_beyond_its_slab(capsys):
    expected = fastkr.reconstruct(median_filter(STACK, (1, 5, 1)), ANGLES, couple_rows=True)
    assert_files_give(expected, "plain.npz", ["--row-median", "2"], row_median=2)
    assert capsys.readouterr().out.count("row median: of 5 rows") == 3
    with pytest.raises(ValueError, match="row_median must be at least 1"):
        reconstruct_volume("plain.npz", "e.npy", row_median=0)
    with pytest.raises(FileExistsError, match="not the result of this run"):
        reconstruct_volume("plain.npz", "a.npy", resume=True, row_median=1, **MODEL)
