"""Runs on Dask. One cluster has processes for workers, and the others live in this process."""

import logging
import os
import re
import signal
import socket
import sys
import threading
from functools import wraps

import dask
import numpy as np
import pytest
from clusters import cluster_of
from distributed.comm import tcp
from reference import BACKENDS
from scan_support import (
    OUTPUTS,
    SmallScan,
    names_in,
    read_volume,
    relative_error,
    stop_at,
    write_exchange,
)

import fastkr
from fastkr.backends.runtime import calls, select
from fastkr.cli import main
from fastkr.io.frames import Frames
from fastkr.io.output.draft import Pen
from fastkr.io.output.target import read_record
from fastkr.volume import connection, reconstruct_volume, remote, run_steps

SCAN = SmallScan(rows=40)
MODEL = {"center": SCAN.center, "gamma": 200.0, "nu": 1e-3, "air": False}
# Dask's watching of itself, which costs more than these scans do.
UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}


@pytest.fixture(autouse=True, scope="module")
def dask_settings():
    # On a busy machine a killed worker's successor needs more than the usual 15 s to start.
    with dask.config.set({**UNWATCHED, "distributed.deploy.lost-worker-timeout": "120s"}):
        yield


@pytest.fixture(autouse=True)
def short_slabs(monkeypatch):
    """So that a small scan has several."""
    monkeypatch.setattr("fastkr.volume.slabs._SLICES_IN_LANES", 8)


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    with cluster_of(2, tmp_path_factory.mktemp("dask"), processes=True) as client:
        yield client
        client.wait_for_workers(2, timeout=60)  # so that the cluster closes with none half started


@pytest.fixture
def threads(tmp_path_factory):
    with cluster_of(1, tmp_path_factory.mktemp("dask")) as client:
        yield client


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_exchange(tmp_path_factory.mktemp("scan") / "scan.h5", SCAN)


@pytest.fixture(scope="module")
def check(path):
    reconstruct_volume(path, path.with_name("local.npy"), **MODEL)
    local, record = read_volume(path.with_name("local.npy"))

    def same_as_local(output):
        assert relative_error(read_volume(output)[0], local) < 1e-4
        assert read_record(output)["data_checksum"] == record["data_checksum"]

    return same_as_local


@pytest.fixture
def log(caplog, monkeypatch):
    monkeypatch.setattr(connection, "_POLL_SECONDS", 0.1)
    with caplog.at_level(logging.INFO, "fastkr"):
        yield caplog


def test_workers_read_and_write_and_each_plans_once(processes, tmp_path, monkeypatch):
    def count_plans():
        from fastkr.recipe.recipe import Recipe

        build, Recipe.builds = Recipe.build, []
        Recipe.build = lambda *given: Recipe.builds.append(1) or build(*given)

    def plans_made():
        from fastkr.recipe.recipe import Recipe

        return len(Recipe.builds)

    def runs_held():
        from fastkr.volume import remote

        return len(remote._held)

    def counting(function, size):
        @wraps(function)
        def counted(*arguments, **keywords):
            result = function(*arguments, **keywords)
            handled.append(size(arguments, result))
            return result

        return counted

    handled, scan = [], SmallScan(views=720, rows=96, width=96, center=48)
    path = write_exchange(tmp_path / "scan.h5", scan)
    tune = run_steps.analyse_raw

    def tune_and_start_counting(*arguments):
        recipe = tune(*arguments)
        handled.clear()  # the sample has a fixed size, which only a small scan feels
        return recipe

    monkeypatch.setattr(run_steps, "analyse_raw", tune_and_start_counting)
    processes.run(count_plans)
    # The scheduler is in this process too, so its messages count as well.
    for owner, name, size in [
        (Frames, "read", lambda _, block: block.nbytes),
        (Pen, "store", lambda given, _: given[2].nbytes),
        (Pen, "checksums", lambda given, _: len(given[1]) * given[0].writer.slice_bytes),
        (tcp, "from_frames", lambda given, _: sum(memoryview(f).nbytes for f in given[0])),
    ]:
        monkeypatch.setattr(owner, name, counting(getattr(owner, name), size))
    line = f"reconstruct {path} -o {tmp_path}/v.mrc --scheduler {processes.scheduler.address}"
    assert main(f"{line} --center 48 --gamma 2000 --nu 0.03".split()) == 0
    volume = read_volume(tmp_path / "v.mrc")[0]
    assert 0 < sum(handled) < 0.05 * (scan.counts.nbytes + volume.nbytes)
    assert relative_error(volume, scan.truth()) < 0.08
    assert max(processes.run(plans_made).values()) == 1
    assert any(not any(processes.run(runs_held).values()) for _ in range(200))


def test_killing_a_worker_loses_nothing(processes, path, check, tmp_path):
    victims = list(processes.run(os.getpid).values())[:1]

    def kill_one(stage, done):
        if stage == "reconstructing" and 0 < done < 0.8 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    reconstruct_volume(path, tmp_path / "v.h5", scheduler=processes, progress=kill_one, **MODEL)
    assert not victims
    check(tmp_path / "v.h5")


@pytest.mark.parametrize("name", OUTPUTS)
def test_every_format_stops_and_resumes_on_a_cluster(name, threads, path, check, tmp_path, log):
    options = {"scheduler": threads, **MODEL}
    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(path, tmp_path / name, progress=stop_at(0.3), **options)
    reconstruct_volume(path, tmp_path / name, resume=True, **options)
    assert "16 of 40 slices are done" in log.text and "cluster:" not in log.text
    check(tmp_path / name)


@pytest.mark.parametrize("storage", [{}, {"compression": "gzip", "chunks": (5, 40, 40)}], ids=str)
@pytest.mark.parametrize(("reads", "writes"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_data_are_sent_where_workers_cannot_reach_the_files(
    reads, writes, storage, threads, check, tmp_path, log, monkeypatch
):
    can_write, command = Pen.can_write, threading.current_thread()
    if not reads:  # as if the worker had another file at that path
        monkeypatch.setattr(remote, "stamp_of", lambda _: "other")
    if not writes:
        monkeypatch.setattr(
            Pen, "can_write", lambda pen: threading.current_thread() is command and can_write(pen)
        )
    path = write_exchange(tmp_path / "scan.h5", SCAN, **storage)
    reconstruct_volume(path, tmp_path / "v.ome.zarr", scheduler=threads, **MODEL)
    check(tmp_path / "v.ome.zarr")
    assert ("sending the scan" in log.text) == (not reads or bool(storage and not writes))
    assert ("fetching the slices" in log.text) == (not writes)
    assert names_in(tmp_path) == ["scan.h5", "v.ome.zarr"]


def test_a_turned_scan_whose_slabs_overlap(threads, tmp_path, log):
    scan = SmallScan(rows=30)
    for name in ("counts", "flats", "darks"):
        setattr(scan, name, getattr(scan, name).transpose(0, 2, 1))
    path, options = write_exchange(tmp_path / "a.h5", scan), {"axis_along": "x", "axis_tilt": 2.0}
    local = reconstruct_volume(path, tmp_path / "local.npy", **options, **MODEL)
    options |= {"scheduler": threads, "resume": True, **MODEL}
    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(path, tmp_path / "v.npy", progress=stop_at(0.3), **options)
    path.touch()  # so that the rows are read again
    for _ in range(2):
        assert reconstruct_volume(path, tmp_path / "v.npy", **options) == local
    assert "16 of 30 slices" in log.text and "already complete" in log.text
    assert "cluster:" not in log.text
    assert relative_error(np.load(tmp_path / "v.npy"), np.load(tmp_path / "local.npy")) < 1e-4


def test_a_write_that_is_lost_is_noticed(threads, path, check, tmp_path, monkeypatch):
    store = Pen.store

    def lose_one(pen, first, slices, origin):
        entry = store(pen, first, slices, origin)
        if first == 8:
            store(pen, 9, np.zeros_like(slices[:1]), origin)
        return entry

    with monkeypatch.context() as patch, pytest.raises(OSError, match="1 slices that workers"):
        patch.setattr(Pen, "store", lose_one)
        reconstruct_volume(path, tmp_path / "v.npy", scheduler=threads, **MODEL)
    reconstruct_volume(path, tmp_path / "v.npy", resume=True, **MODEL)
    check(tmp_path / "v.npy")


@pytest.mark.parametrize("cause", ["has fastkr 0.0.1", "lacks fastkr"])
def test_a_worker_without_this_fastkr_is_refused_first(cause, processes, path, tmp_path):
    def swap(version):
        import sys

        import fastkr

        sys.hidden = fastkr, fastkr.__version__
        fastkr.__version__, sys.modules["fastkr"] = version, fastkr if version else None

    def restore():
        import sys

        sys.modules["fastkr"], sys.hidden[0].__version__ = sys.hidden

    processes.wait_for_workers(2, timeout=60)
    worker = max(processes.nthreads())
    processes.run(swap, "0.0.1" if "has" in cause else None, workers=[worker])
    try:
        with pytest.raises(ImportError, match=f"worker at {worker} {cause}.*{fastkr.__version__}"):
            reconstruct_volume(path, tmp_path / "v.npy", scheduler=processes, center=1e9)
    finally:
        processes.run(restore, workers=[worker])
    assert names_in(tmp_path) == []


def test_a_scheduler_without_fastkr_is_refused(threads, path, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fastkr", None)
    with pytest.raises(ImportError, match=r"scheduler at tcp://127.0.0.1:\d+ lacks fastkr"):
        reconstruct_volume(path, tmp_path / "v.npy", scheduler=threads, **MODEL)


def test_a_run_says_that_it_waits_for_workers(path, check, tmp_path, log):
    def come_and_go(stage, done):
        if log.text.count("waiting for workers") > log.text.count("has joined"):
            client.cluster.scale(1)
        elif done > 0.3 and not gone:
            gone.append(client.retire_workers(close_workers=False))
            client.cluster.scale(0)
            client.cluster.sync(client.cluster._correct_state)

    gone = []
    with cluster_of(0, tmp_path) as client:
        reconstruct_volume(path, tmp_path / "v", scheduler=client, progress=come_and_go, **MODEL)
    assert log.text.count("waiting for workers, since tcp://127.0.0.1") == 2
    check(tmp_path / "v")


def test_a_worker_that_joins_later_is_checked(path, tmp_path, log, monkeypatch):
    def join(stage, done):
        monkeypatch.setattr(fastkr, "__version__", "0.0.1")
        client.cluster.scale(1)

    with cluster_of(0, tmp_path) as client, pytest.raises(ImportError, match=r"worker.*0\.0\.1"):
        reconstruct_volume(path, tmp_path / "v", scheduler=client, progress=join, **MODEL)


def test_a_lost_scheduler_is_named_and_the_slices_are_kept(path, check, tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 3)  # for which it tries to connect again

    def cut_off(stage, done):
        if done > 0.3:
            cluster.close()

    with cluster_of(1, tmp_path) as client:
        cluster, address = client.cluster, client.scheduler.address
        client.close()
        with pytest.raises(ConnectionError, match=rf"at {address} was lost\n\d+ slices are kept"):
            reconstruct_volume(path, tmp_path / "v", scheduler=address, progress=cut_off, **MODEL)
    reconstruct_volume(path, tmp_path / "v", resume=True, **MODEL)
    check(tmp_path / "v")


def test_no_scheduler_at_the_address(path, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:  # bound so that nothing else has the port, and not listening
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert main(["reconstruct", str(path), "-o", f"{tmp_path}/v", "--scheduler", address]) == 1
    assert re.fullmatch(".*no Dask scheduler answers.*\n", capsys.readouterr().err)


def test_a_scheduler_of_the_wrong_type(path, tmp_path):
    with pytest.raises(TypeError, match="scheduler must be an address"):
        reconstruct_volume(path, tmp_path / "v.npy", scheduler=2)


@pytest.mark.parametrize("backend", BACKENDS)
def test_workers_use_the_back_end_that_is_named(backend, path, threads, tmp_path, monkeypatch):
    monkeypatch.setattr(select, "outside_jobs", {"c": "numba", "numba": "c"}[backend])
    used, bound = set(), calls._bound
    monkeypatch.setattr(calls, "_bound", lambda *key: used.add(key[2]) or bound(*key))
    reconstruct_volume(path, tmp_path / "v.npy", scheduler=threads, backend=backend, **MODEL)
    assert used == {backend}
