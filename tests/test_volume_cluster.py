import os
import re
import signal
import socket

import numpy as np
import pytest
from distributed import Client, LocalCluster
from scan_support import SmallScan, relative_error, write_exchange

from fastkr.cli import main
from fastkr.volume import reconstruct_volume

SCAN = SmallScan(rows=120)


@pytest.fixture
def client(tmp_path):
    # With no dashboard the scheduler still serves its health page, by default on a fixed port.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=quiet, **options
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_gives_the_same_volume_though_a_worker_is_killed(client, tmp_path):
    def count_plans():
        from fastkr.volume.task import Task

        build, Task.builds = Task.build, []
        Task.build = lambda self: Task.builds.append(1) or build(self)

    def plans_made_and_held():
        from fastkr.volume import workers

        return len(workers.Task.builds), len(workers._built)

    path = write_exchange(tmp_path / "scan.h5", SCAN)
    reconstruct_volume(path, tmp_path / "local.npy")
    local = np.load(tmp_path / "local.npy")

    client.run(count_plans)
    address = client.scheduler.address
    assert (
        main(["reconstruct", str(path), "-o", str(tmp_path / "a.npy"), "--scheduler", address]) == 0
    )
    assert relative_error(np.load(tmp_path / "a.npy"), local) < 1e-4
    assert list(client.run(plans_made_and_held).values()) == [(1, 0), (1, 0)]

    victims = list(client.run(os.getpid).values())[:1]

    def kill_one(stage, done):
        if stage == "reconstructing" and 0.2 < done < 0.8 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    reconstruct_volume(path, tmp_path / "b.npy", scheduler=client, progress=kill_one)
    assert not victims
    assert relative_error(np.load(tmp_path / "b.npy"), local) < 1e-4
    client.wait_for_workers(2, timeout=60)  # so that the cluster closes with none half started


def test_no_scheduler_at_the_address(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("fastkr.volume.workers._CONNECT_SECONDS", 0.3)
    path = write_exchange(tmp_path / "a.h5", SCAN)
    with socket.socket() as reserved:  # bound so that nothing else has the port, and not listening
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert main(["reconstruct", str(path), "-o", f"{tmp_path}/v", "--scheduler", address]) == 1
    assert re.fullmatch(".*no Dask scheduler answers.*\n", capsys.readouterr().err)


def test_a_scheduler_of_the_wrong_type(tmp_path):
    with pytest.raises(TypeError, match="scheduler must be an address"):
        reconstruct_volume(write_exchange(tmp_path / "a.h5", SCAN), tmp_path / "v.npy", scheduler=2)
