"""Teams that take slabs give the volume of one thread, and stop together."""

import threading

import numpy as np
import pytest
from reference import HEAD, ROUNDED, relative_error

from fastkr import phantoms
from fastkr.priors.base import RowByRow
from fastkr.volume import reconstruct_volume

MODEL = {"values": "attenuation", "center": 15.5, "gamma": 60.0, "nu": 1e-3, "air": False}


@pytest.fixture
def scan(tmp_path):
    angles = phantoms.even_angles(20)
    stack = HEAD.sinogram(angles, 32)[:, None] * np.linspace(1, 2, 117)[:, None]
    np.savez(tmp_path / "scan.npz", data=stack, theta=np.degrees(angles))
    reconstruct_volume(tmp_path / "scan.npz", tmp_path / "one.npy", threads=1, **MODEL)
    return tmp_path / "scan.npz", tmp_path / "v.npy", np.load(tmp_path / "one.npy")


@pytest.mark.parametrize("threads", [2, 3])
def test_progress_rises_to_the_end_in_the_calling_thread(scan, threads):
    (path, output, expected), told = scan, []

    def progress(stage, done):
        if stage == "reconstructing":
            told.append((done, threading.get_ident()))

    reconstruct_volume(path, output, threads=threads, progress=progress, **MODEL)
    assert relative_error(np.load(output), expected) < ROUNDED
    assert told == sorted(told)
    assert told[-1][0] == 1
    assert {thread for _, thread in told} == {threading.get_ident()}


def test_a_failed_slab_ends_the_run_and_is_made_on_resuming(scan, monkeypatch):
    (path, output, expected), images = scan, RowByRow.slab

    def failing(reconstructor, data, rows, slices):
        if 70 in slices:
            raise MemoryError("slab")
        return images(reconstructor, data, rows, slices)

    monkeypatch.setattr(RowByRow, "slab", failing)
    with pytest.raises(MemoryError, match="slab") as failure:
        reconstruct_volume(path, output, threads=3, **MODEL)
    monkeypatch.setattr(RowByRow, "slab", images)
    assert "slices are kept" in failure.value.__notes__[0]
    reconstruct_volume(path, output, threads=2, resume=True, **MODEL)
    assert relative_error(np.load(output), expected) < ROUNDED
