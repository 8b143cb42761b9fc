"""Coupled rows from file to file."""

import numpy as np
import pytest
from ball_scans import ANGLES, WIDTH, ball_scan, noisy, rmse
from numpy.testing import assert_allclose
from scan_support import stop_at

import fastkr
from fastkr.cli import main
from fastkr.prep.pipeline.stored import Stored
from fastkr.volume import reconstruct_volume

TRUTH, CLEAN = ball_scan()
STACK = noisy(CLEAN)
GIVEN = {"values": "attenuation", "center": (WIDTH - 1) / 2}


def saved(path, stack):
    np.savez(path, data=stack, theta=np.degrees(ANGLES))
    return path


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("scan") / "scan.npz", STACK)


def test_volume_depends_on_no_slab_thread_row_or_resume(path, tmp_path):
    expected = fastkr.reconstruct(STACK, ANGLES, couple_rows=True)
    record = reconstruct_volume(path, tmp_path / "all.npy", threads=2, **GIVEN)
    assert record["couple_rows"] and record["vertical_width"] > 0.3
    assert_allclose(np.load(tmp_path / "all.npy"), expected, atol=1e-3)
    reconstruct_volume(path, tmp_path / "one.npy", rows=slice(17, 18), **GIVEN)
    assert_allclose(np.load(tmp_path / "one.npy"), expected[17:18], atol=1e-3)
    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(path, tmp_path / "v.npy", threads=1, progress=stop_at(0.5), **GIVEN)
    reconstruct_volume(path, tmp_path / "v.npy", threads=1, resume=True, **GIVEN)
    assert_allclose(np.load(tmp_path / "v.npy"), expected, atol=1e-3)


def test_cluster_makes_the_same_volume(path, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**local) as client:
        reconstruct_volume(path, tmp_path / "v.npy", scheduler=client, **GIVEN)
    expected = fastkr.reconstruct(STACK, ANGLES, couple_rows=True)
    assert_allclose(np.load(tmp_path / "v.npy"), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("rows", "options", "coupled"),
    [(16, {}, True), (15, {}, False), (15, {"couple_rows": True}, True), (16, {"nu": 0.1}, False)],
)
def test_when_files_are_coupled(tmp_path, rows, options, coupled):
    scan = saved(tmp_path / "scan.npz", STACK[:, :rows])
    record = reconstruct_volume(scan, tmp_path / "v.npy", **GIVEN, **options)
    assert record["couple_rows"] == coupled


def test_command_prints_the_width_and_can_leave_rows_apart(path, tmp_path, capsys):
    errors = []
    for flags in ([], ["--no-couple-rows"]):
        output = tmp_path / f"{len(flags)}.npy"
        given = [
            "--values",
            "attenuation",
            "--center",
            str(GIVEN["center"]),
            "-o",
            str(output),
            *flags,
        ]
        assert main(["reconstruct", str(path), *given]) == 0
        assert ("vertical width" in "".join(capsys.readouterr())) == (not flags)
        errors.append(rmse(np.load(output), TRUTH))
    assert errors[0] < 0.9 * errors[1]


def test_choices_for_a_tall_scan_are_made_from_small_pieces(tmp_path, monkeypatch):
    pieces, projections = [], Stored.projections

    def watched(stored, views, bands):
        pieces.extend(len(views) * len(band) * WIDTH for band in bands)
        return projections(stored, views, bands)

    monkeypatch.setattr(Stored, "projections", watched)
    tall = np.tile(np.hstack([STACK, STACK[:, ::-1]]), (1, 25, 1))
    scan = saved(tmp_path / "scan.npz", tall)
    record = reconstruct_volume(scan, tmp_path / "v.npy", rows=slice(1), **GIVEN)
    assert record["couple_rows"]
    assert max(pieces) < tall.size / 25 < sum(pieces)
