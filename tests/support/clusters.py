"""A Dask cluster on this machine, on no fixed port."""

from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def cluster_of(workers, folder, processes=False):
    # With no dashboard the scheduler still serves its health page, by default on a fixed port.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": folder}
    options |= {"processes": processes, "protocol": "tcp://", "scheduler_kwargs": quiet}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
