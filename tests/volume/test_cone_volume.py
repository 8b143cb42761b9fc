"""Cone-beam scans from file to file, against one call on the whole array."""

from collections import Counter

import numpy as np
import pytest
from clusters import cluster_of

import fastkr
from fastkr.cli import main
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.solids import solid
from fastkr.prep.pipeline.stored import Stored
from fastkr.volume import reconstruct_volume

pytest.importorskip("numba")

ANGLES = 2 * np.pi * np.arange(60) / 60
PLACES = {"source_to_axis": 45.0, "source_to_detector": 90.0, "center": 19.8, "center_row": 30.3}
CONE = ConeBeam(ANGLES, (56, 40), **PLACES)
PLAIN = {"values": "attenuation", "remove_zingers": False, "axis_tilt": 0, "direction": "given"}
MODEL = {"cone": True, **PLACES, **PLAIN}
FLAGS = [
    "scan.npz",
    "--cone",
    "--values=attenuation",
    *(f"--{k.replace('_', '-')}={v}" for k, v in PLACES.items()),
]


@pytest.fixture(scope="module")
def scan():
    stack = solid("rod").scan(CONE)
    stack += np.random.default_rng(0).normal(0, 0.1, stack.shape)
    return stack, fastkr.reconstruct(stack, CONE, couple_rows=True)


@pytest.fixture(autouse=True)
def small_slabs(scan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fastkr.volume.slabs._SLICES_IN_LANES", 3)
    monkeypatch.setattr("fastkr.geometry.planes.levelling._READ_BYTES", 70_000)
    np.savez("scan.npz", data=scan[0], theta=np.degrees(ANGLES))


def assert_same(path, expected):
    assert np.linalg.norm(np.load(path) - expected) < 1e-4 * np.linalg.norm(expected)


def test_each_row_is_read_once_if_memory_allows(scan, monkeypatch):
    reads, read = Counter(), Stored.read
    monkeypatch.setattr(Stored, "read", lambda self, rows: reads.update(rows) or read(self, rows))
    record = reconstruct_volume("scan.npz", "a.npy", threads=2, **MODEL)
    assert_same("a.npy", scan[1])
    assert reads == Counter(range(56)) and record["pixel_size"] == 0.5


@pytest.mark.parametrize("rows", [slice(0, 1), slice(28, 33), slice(41, 56)])
def test_volume_does_not_depend_on_the_rows(scan, rows):
    reconstruct_volume("scan.npz", "a.npy", rows=rows, threads=1, **MODEL)
    assert_same("a.npy", scan[1][rows])


def test_scan_larger_than_memory_goes_through_a_scratch_file(scan, tmp_path, monkeypatch, capsys):
    assert main(["info", *FLAGS]) == 0 and "scratch" not in capsys.readouterr().out
    monkeypatch.setattr("fastkr.volume.slabs._READER_SHARE", 0)
    assert main(["info", *FLAGS]) == 0 and "B beside the output" in capsys.readouterr().out
    reconstruct_volume("scan.npz", "a.npy", **MODEL)
    assert_same("a.npy", scan[1])
    assert sorted(path.name for path in tmp_path.glob("*") if path.suffix != ".json") == [
        "a.npy",
        "scan.npz",
    ]


def test_interrupted_run_is_resumed_and_its_record_replayed(scan):
    def stop(stage, done):
        if stage == "reconstructing" and done > 0.4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume("scan.npz", "a.npy", progress=stop, threads=1, **MODEL)
    shares = []
    record = reconstruct_volume(
        "scan.npz", "a.npy", resume=True, progress=lambda *told: shares.append(told), **MODEL
    )
    assert min(done for stage, done in shares if stage == "reconstructing") > 0.4
    assert (
        reconstruct_volume("scan.npz", "b.npy", recipe="a.npy")["data_checksum"]
        == record["data_checksum"]
    )
    assert_same("a.npy", scan[1])
    assert_same("b.npy", scan[1])


def test_edge_prior_does_not_depend_on_the_slabs(scan):
    options = {"prior": "edges", "nonnegative": True}
    reconstruct_volume("scan.npz", "a.npy", **options, **MODEL)
    reconstruct_volume("scan.npz", "b.npy", rows=slice(44, 47), recipe="a.npy")
    volume, truth = np.load("a.npy"), solid("rod").volume(CONE)
    assert_same("b.npy", volume[44:47])
    assert volume.min() == 0
    assert np.std((volume - truth)[10:50]) < np.std((scan[1] - truth)[10:50])


def test_volume_is_made_on_dask(scan, tmp_path):
    with cluster_of(1, tmp_path / "dask") as client:
        reconstruct_volume("scan.npz", "a.npy", scheduler=client, **MODEL)
    assert_same("a.npy", scan[1])
