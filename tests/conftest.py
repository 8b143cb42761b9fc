import os
from itertools import product

import pytest
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from threadpoolctl import threadpool_limits

import fastkr
from fastkr.backends.runtime import select
from fastkr.backends.runtime.signatures import PRECISIONS, SIGNATURES

LONG_RUN = 2000  # tests


def pytest_addoption(parser):
    parser.addoption("--backend", choices=["numba", "c"], default="numba", help='what "auto" means')


def pytest_configure(config):
    select.outside_jobs = config.getoption("--backend")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Workers can send only UTF-8, and some tests log file names that are not."""
    report = yield
    report.sections = [
        (title, text.encode(errors="replace").decode()) for title, text in report.sections
    ]
    return report


@pytest.fixture(autouse=True)
def only_findings_are_printed(monkeypatch):
    """Lines that break a silence would depend on the machine's speed."""
    monkeypatch.setattr("fastkr.cli.console._SILENT_SECONDS", float("inf"))


@pytest.fixture(autouse=True, scope="module")
def one_thread_for_each_worker():
    """Workers fill the cores already. Tests of threading ask for their own count."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        fastkr.set_num_threads(1)
        threadpool_limits(1, user_api="blas")


@pytest.fixture(autouse=True, scope="session")
def share_the_compiling(request):
    """In a long run each worker compiles some of Numba's loops, and finds the rest in its cache."""
    if "PYTEST_XDIST_WORKER" not in os.environ or len(request.session.items) < LONG_RUN:
        return
    if select.resolve_backend("auto") == "numba":
        from fastkr.backends.runtime import jit

        worker = int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))
        twins = sorted({each.twin for each in SIGNATURES.values() if each.in_lanes} - {"rays"})
        own = twins[worker :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])]
        for (name, signature), precision in product(SIGNATURES.items(), PRECISIONS):
            if signature.twin in own and precision in signature.precisions:
                jit.entry_point(name, signature, precision)
