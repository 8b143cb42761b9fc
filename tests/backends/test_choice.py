"""Which back end "auto" takes. Tests of the cache have a process and a cache of their own."""

import json

import numpy as np
import pytest
from processes import printed_by
from reference import BACKENDS

from fastkr.backends.runtime import select
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_map, thread_scope

pytestmark = pytest.mark.skipif("c" not in BACKENDS, reason="there is no choice without C")

PRELUDE = """
import json, sys
import numpy as np, fastkr
from fastkr.backends.runtime import select
angles = fastkr.phantoms.even_angles(40)
sinogram = fastkr.phantoms.shepp_logan().sinogram(angles, 64)
def compiles():
    from numba.core import event
    event.register("numba:compile", heard := event.RecordingListener())
    return heard.buffer
"""


def test_a_cold_start_compiles_nothing_unless_the_job_repays_it(tmp_path):
    script = """
sizes = [select.backend_for(1e6), "numba" in sys.modules, select.backend_for(3e9)]
heard = compiles()
model = fastkr.ParallelBeam(angles, 64), fastkr.Gaussian(400)
plan = fastkr.Plan(*model, 0.05)
plan.fit(sinogram).evaluate([[0, 0]]), plan.reconstruct(sinogram)
fastkr.gram(fastkr.ParallelBeam(angles[:3], 8), model[1])
middling = select.resolve_backend(select.backend_for(1e8))
print(json.dumps([*sizes, plan.backend, middling, len(heard)]))
"""
    found = json.loads(printed_by(PRELUDE + script, NUMBA_CACHE_DIR=str(tmp_path)))
    assert found == ["c", False, "numba", "c", "c", 0]


def test_numba_runs_what_is_compiled_and_c_stands_in_for_the_rest(tmp_path):
    fill = """
from fastkr.backends.runtime import compiling
dict(compiling.steps())["grid_columns in float32"]()
"""
    printed_by(fill, NUMBA_CACHE_DIR=str(tmp_path))
    script = """
quick = select.backend_for(1e6)
plan = fastkr.Plan(fastkr.ParallelBeam(angles, 64), fastkr.Gaussian(400), 0.05)
image = plan.reconstruct(sinogram)
from fastkr.backends.loops import circle, gridding
loaded = [len(loop.overloads) for loop in (gridding.grid_columns, circle.circle_forward)]
in_c = fastkr.Plan(plan.geometry, plan.kernel, 0.05, backend="c").reconstruct(sinogram)
same = bool(np.linalg.norm(image - in_c) < 1e-4 * np.linalg.norm(in_c))
middling = select.resolve_backend(select.backend_for(1e8))
print(json.dumps([quick, middling, plan.backend, loaded, same]))
"""
    found = json.loads(printed_by(PRELUDE + script, NUMBA_CACHE_DIR=str(tmp_path)))
    assert found == ["c", "numba", "numba", [1, 0], True]


@pytest.mark.parametrize("backend", ["c", "numba"])
def test_a_jobs_back_end_reaches_all_its_threads_and_no_further(backend, monkeypatch):
    monkeypatch.setattr(select, "outside_jobs", other := {"c": "numba", "numba": "c"}[backend])

    def chosen(rays):
        return Loops("auto", np.float32).backend, select.backend_for(rays)

    with select.backend_scope(backend, 0), thread_scope(3):
        assert set(parallel_map(chosen, [0, 1e8, 1e12] * 20)) == {(backend, backend)}
    assert chosen(0) == (other, other)


def test_c_is_refused_for_what_only_numba_does():
    with select.backend_scope("auto", 0):
        assert select.require_numba("a cone beam") == "numba"
    with select.backend_scope("c", 0), pytest.raises(ValueError, match="cone beam needs Numba"):
        select.require_numba("a cone beam")
