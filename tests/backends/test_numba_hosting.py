"""The compiled loops inside someone else's process."""

import pytest
from processes import printed_by
from reference import BACKENDS

pytestmark = pytest.mark.skipif(
    "c" not in BACKENDS, reason="the C module gives the expected values"
)

PRELUDE = """
import sys
import numpy as np
from fastkr.backends.runtime.select import resolve_backend
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.rays import Rays
from fastkr.kernels import Gaussian

rays = Rays.planar(np.linspace(0, 3, 9), np.linspace(-0.9, 0.9, 30), 1.0)
points = np.random.default_rng(0).uniform(-1, 1, (500, 2))

def work(backend):
    with thread_scope(2):
        matrix = Gaussian(90).gram(rays, backend)
        image = Gaussian(90).backproject(rays, np.ones((1, 9, 30)), points, backend)
    return np.concatenate([matrix.ravel(), image.ravel()])

expected = work("c")
assert "numba" not in sys.modules

def agrees(backend="numba"):
    return np.abs(work(backend) - expected).max() < 1e-12
"""


def run(script, **environment):
    return printed_by(PRELUDE + script, NUMBA_NUM_THREADS="3", **environment)


@pytest.mark.parametrize("layer", ["workqueue", "default"])
def test_concurrent_callers_forks_and_host_settings(layer):
    script = """
import multiprocessing, os
from concurrent.futures import ThreadPoolExecutor
assert agrees()
assert multiprocessing.get_start_method(allow_none=True) is None
import numba
assert numba.get_num_threads() == 3
with ThreadPoolExecutor(3) as pool:
    others = [pool.submit(agrees) for _ in range(30)]
    assert all(agrees() for _ in range(10)) and all(other.result() for other in others)
if hasattr(os, "fork"):
    child = os.fork()
    if child == 0:
        os._exit(0 if agrees() else 1)
    assert os.waitpid(child, 0)[1] == 0
print("survived")
"""
    assert run(script, NUMBA_THREADING_LAYER=layer) == "survived"


def test_second_process_compiles_nothing():
    script = """
assert agrees()
from fastkr.backends.loops import gaussian as loops
names = "gram_serial", "gram_parallel", "sum_serial", "sum_parallel"
print(sum(len(getattr(loops, name).stats.cache_misses) for name in names))
"""
    assert any(run(script) == "0" for _ in range(2))  # an earlier test may have been the first


def test_no_writable_cache_folder():
    script = """
from numba.core import caching
def refuse(self):
    raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
from fastkr.backends.loops import gaussian as loops
with thread_scope(1):
    matrix = Gaussian(90).gram(rays, "numba").ravel()
print(loops.gram_serial.stats.cache_path, np.allclose(matrix, expected[: matrix.size]))
"""
    assert run(script) == "None True"


BLOCKER = """
class Blocker:
    def find_spec(self, name, path=None, target=None):
        if name == "numba":
            raise {}("no")
sys.meta_path.insert(0, Blocker())
"""


@pytest.mark.parametrize(
    "absence",
    ["sys.modules['numba'] = None", BLOCKER.format("ImportError"), BLOCKER.format("OSError")],
    ids=["none", "blocked", "broken"],
)
def test_without_numba(absence):
    script = """
assert resolve_backend("auto") == "c" and agrees("c")
try:
    resolve_backend("numba")
except ValueError as error:
    print(error)
"""
    assert "cannot be imported" in run(absence + script)
