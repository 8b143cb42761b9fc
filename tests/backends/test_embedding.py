"""Life inside someone else's process."""

import os
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from processes import printed_by
from reference import (
    BACKENDS,
    ROUNDED,
    assert_same_to_rounding,
    exact_image,
    kernel_of_width,
    noisy_scan,
    relative_error,
)
from threadpoolctl import threadpool_info, threadpool_limits

import fastkr
from fastkr import phantoms
from fastkr.backends.runtime.threads import thread_scope

ANGLES = phantoms.even_angles(20)
# Between them these use every optional library that the engine can.
IMAGES = """
import numpy as np, fastkr
from fastkr import phantoms
images = []
for angles, width in ((phantoms.even_angles(60), 96), (phantoms.golden_angles(9), 24)):
    plan = fastkr.Plan(fastkr.ParallelBeam(angles, width), fastkr.Gaussian(width**2 / 8), 0.01)
    sinogram = phantoms.shepp_logan().sinogram(angles, width)
    images.append(plan.reconstruct(sinogram).ravel())
images = np.concatenate(images)
"""


@pytest.mark.parametrize("absent", ["numba", "pyfftw", "fastkr.backends._native"])
def test_same_images_without_a_library(absent, tmp_path):
    if absent == "numba" and "c" not in BACKENDS:
        pytest.skip("the C module is not built")
    script = f"import sys; sys.modules[{absent!r}] = None\n{IMAGES}\n"
    script += "np.save(sys.argv[1], images); print(plan.backend)"
    left = {"numba": ["c"], "pyfftw": BACKENDS, "fastkr.backends._native": ["numba"]}
    assert printed_by(script, tmp_path / "images.npy") in left[absent]
    here = {}
    exec(IMAGES, here)
    assert relative_error(np.load(tmp_path / "images.npy"), here["images"]) < ROUNDED


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="counts threads through /proc")
def test_import_starts_no_threads():
    assert printed_by("import os, fastkr; print(len(os.listdir('/proc/self/task')))") == "1"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_worker_gives_the_same_images():
    script = f"""
import os
code = {IMAGES!r}
exec(code)
first, inherited = images, plan
if os.fork() == 0:
    exec(code)
    again = np.append(images, inherited.reconstruct(sinogram))
    same = np.allclose(again, np.append(first, first[-576:]), atol=1e-5)
    os._exit(0 if same else 1)
print(os.wait()[1])
"""
    assert printed_by(script) == "0"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_waits_while_another_thread_sets_blas_or_compiles():
    """OpenBLAS hangs only now and then, so the moment at which it may is drawn out here."""
    script = """
import os, signal, threading, time
from numba.core.compiler_lock import global_compiler_lock
from fastkr.backends.runtime import jit, threads
swap, inside = threads._swap_blas_threads, threading.Event()
def linger():
    inside.set(); time.sleep(0.2); inside.clear()
threads._swap_blas_threads = lambda counts: linger() or swap(counts)
def reconstruct():
    with threads.thread_scope(): pass
def compile():
    with global_compiler_lock: linger()
for work in (reconstruct, compile):
    (other := threading.Thread(target=work)).start()
    inside.wait()
    if os.fork() == 0:
        signal.alarm(20)
        early = inside.is_set()
        (own := threading.Thread(target=work)).start()
        own.join()
        os._exit(early)
    print(os.wait()[1])
    other.join()
"""
    assert printed_by(script, PYTHONWARNINGS="ignore").split() == ["0", "0"]


@pytest.mark.parametrize("solver", ["circulant", "dense", "iterative"])
def test_one_plan_serves_concurrent_callers_and_restores_blas(solver):
    angles = ANGLES if solver == "circulant" else phantoms.golden_angles(20)
    plan = fastkr.Plan(
        fastkr.ParallelBeam(angles, 64), kernel_of_width(1.2, 64), 0.05, solver, threads=2
    )
    sinograms = [noisy_scan(angles, 64, share=0.1, seed=seed) for seed in range(12)]
    expected = [plan.reconstruct(sinogram) for sinogram in sinograms]
    with threadpool_limits(3, user_api="blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(4) as callers:
            images = list(callers.map(plan.reconstruct, sinograms))
        assert threadpool_info() == before
    assert_same_to_rounding(images, expected)


def test_blas_is_held_at_one_thread_whichever_thread_calls():
    """A fork hangs a product that OpenBLAS has shared out."""

    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def counts_in_a_call():
        with thread_scope():
            return counts()

    with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(1) as other:
        before = counts()
        assert counts_in_a_call() == other.submit(counts_in_a_call).result() == {1}
        assert counts() == before


def test_memory_is_flat_over_many_calls():
    plan = fastkr.Plan(fastkr.ParallelBeam(ANGLES, 64), kernel_of_width(2, 64), 0.05)
    sinogram, out, held = noisy_scan(ANGLES, 64), np.empty((64, 64), np.float32), []
    tracemalloc.start()
    try:
        for _ in range(3):
            for _ in range(60):
                plan.reconstruct(sinogram, out=out)
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[2] - held[1] < 4 * out.nbytes


@pytest.mark.parametrize(
    ("angles", "cdf", "solver"),
    [
        (ANGLES, "exact", "circulant"),
        (ANGLES, "tsay-ke", "circulant"),
        (ANGLES, "exact", "dense"),
        (phantoms.golden_angles(20), "exact", "iterative"),
    ],
)
def test_planning_reports_progress_and_stops_on_interrupt(angles, cdf, solver):
    arguments = fastkr.ParallelBeam(angles, 48), fastkr.Gaussian(300, cdf), 0.05, solver
    seen = []
    fastkr.Plan(*arguments, progress=lambda done: seen.append((done, threading.get_ident())))
    fractions, threads = zip(*seen, strict=True)
    assert list(fractions) == sorted(fractions)
    assert (fractions[0], fractions[-1], set(threads)) == (0, 1, {threading.get_ident()})

    def interrupt(done):
        if 0 < done < 0.95:
            raise KeyboardInterrupt

    before = threadpool_info()
    with pytest.raises(KeyboardInterrupt):
        fastkr.Plan(*arguments, progress=interrupt)
    assert threadpool_info() == before


@pytest.fixture(scope="module")
def plan():
    return fastkr.Plan(fastkr.ParallelBeam(ANGLES, 32, support=1.0), fastkr.Gaussian(130), 0.02)


def test_stream_treats_unseen_views_as_missing(plan):
    stream, sinogram = fastkr.Stream(plan), noisy_scan(ANGLES, 32)
    assert not stream.image().any()
    weights = np.zeros_like(sinogram)
    for view in range(20):
        stream.push(view, sinogram[view])
        weights[view] = 1
        if view in (0, 7, 18, 19):
            assert (
                relative_error(
                    stream.image(),
                    exact_image(sinogram, plan.geometry, plan.kernel, plan.nu, weights),
                )
                < 1e-3
            )


def test_new_turn_overwrites_the_old_one_from_another_thread(plan):
    stream, stack = (
        fastkr.Stream(plan),
        np.stack([noisy_scan(ANGLES, 32, seed=seed) for seed in range(2)], axis=1),
    )
    stream.push(0, stack[0])

    def acquire():
        buffer = np.empty((2, 32))  # cameras reuse theirs
        for gain in (5, 3, 1):
            for view in range(20):
                stream.push(view, np.multiply(gain, stack[view], out=buffer))

    camera = threading.Thread(target=acquire)
    camera.start()
    while camera.is_alive():
        assert np.isfinite(stream.image()).all()
    assert_same_to_rounding(stream.image(), plan.reconstruct(stack))


def test_stream_refuses_bad_pushes(plan):
    stream = fastkr.Stream(plan)
    stream.push(0, np.ones(32))
    for index, projection, named in (
        (20, np.ones(32), "view_index"),
        (-1, np.ones(32), "view_index"),
        (1, np.ones(31), "projection"),
        (1, np.ones((2, 32)), "earlier"),
    ):
        with pytest.raises(ValueError, match=named):
            stream.push(index, projection)
