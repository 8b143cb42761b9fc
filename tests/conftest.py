import os

import pytest
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from threadpoolctl import threadpool_limits

import fastkr


@pytest.fixture(autouse=True, scope="module")
def one_thread_for_each_worker():
    """Workers fill the cores already. Tests of threading ask for their own count."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        fastkr.set_num_threads(1)
        threadpool_limits(1, user_api="blas")
