import os

import pytest
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from threadpoolctl import threadpool_limits

import fastkr
from fastkr.backends import select


def pytest_addoption(parser):
    parser.addoption("--backend", choices=select.AUTO_ORDER, help='the one that "auto" tries first')


def pytest_configure(config):
    select.AUTO_ORDER.sort(key=lambda name: name != config.getoption("--backend"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Workers can send only UTF-8, and some tests log file names that are not."""
    report = yield
    report.sections = [
        (title, text.encode(errors="replace").decode()) for title, text in report.sections
    ]
    return report


@pytest.fixture(autouse=True, scope="module")
def one_thread_for_each_worker():
    """Workers fill the cores already. Tests of threading ask for their own count."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        fastkr.set_num_threads(1)
        threadpool_limits(1, user_api="blas")
