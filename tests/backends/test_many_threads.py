"""More threads than memory, or the system, allows."""

import sys
import threading
import time
import tracemalloc
import weakref

import numpy as np
import pytest
from processes import printed_by
from reference import ROUNDED, kernel_of_width, relative_error
from scan_support import SmallScan, write_exchange

import fastkr
from fastkr import phantoms
from fastkr.backends.runtime import threads, workspace
from fastkr.core.planning import Job, estimate
from fastkr.geometry.regridding import _coherence, circle_size_for
from fastkr.volume import reconstruct_volume


@pytest.mark.parametrize(("views", "width"), [(120, 192), (1500, 2048)])
def test_too_many_threads_for_the_memory_change_only_the_threads(views, width, monkeypatch):
    monkeypatch.setattr("fastkr._checks.limits._system_memory", lambda: 8e9)
    geometry = fastkr.ParallelBeam(phantoms.even_angles(views), width)
    with threads.thread_scope(256):
        found = estimate(geometry, kernel_of_width(1.2, width), 0.01, Job(width))
    assert found.solver == "circulant"
    assert found.memory < 8e9


@pytest.mark.parametrize("allowed", [0, 2])
def test_the_threads_that_can_start_do_the_work(allowed, monkeypatch, tmp_path):
    start, started = threading.Thread.start, []

    def rationed(thread):
        if len(started) >= allowed:
            raise RuntimeError("can't start new thread")
        started.append(start(thread))

    monkeypatch.setattr(threads, "_shared", threads._Shared())
    monkeypatch.setattr(threading.Thread, "start", rationed)
    with threads.thread_scope(16):
        for _ in range(3):
            results = threads.parallel_map(lambda i: time.sleep(0.001) or np.array(i), range(40))
            assert results == list(range(40))
    kept = weakref.ref(results[0])
    del results
    assert allowed or kept() is None  # nothing piles up in a pool that has no thread
    scan = SmallScan(views=24, rows=70, width=24, center=11.5)
    for name, count in (("one.npy", 1), ("many.npy", 8)):
        given = {"center": 11.5, "gamma": 60, "nu": 0.01, "threads": count}
        reconstruct_volume(write_exchange(tmp_path / "a.h5", scan), tmp_path / name, **given)
    assert relative_error(np.load(tmp_path / "many.npy"), np.load(tmp_path / "one.npy")) < ROUNDED


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_64_threads_under_a_limit_of_address_space():
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
import numpy as np, fastkr
angles, head = fastkr.phantoms.even_angles(120), fastkr.phantoms.shepp_logan()
stack = np.stack([head.sinogram(angles, 192)] * 130, axis=1)
volume = fastkr.reconstruct(stack, angles, gamma=4000, nu=0.01, threads=64)
print(np.sqrt(np.mean((volume - head.image(192)) ** 2)))
"""
    assert float(printed_by(script, OPENBLAS_NUM_THREADS="1")) < 0.05


def test_no_thread_finds_the_pool_empty_while_another_chooses(monkeypatch):
    take_all, size = workspace._take_all, 3 << 20
    with workspace.recycling(), threads.thread_scope(4):
        take_all()
        blocks = [workspace._block_for(size) for _ in range(4)]
        workspace._idle.extend(blocks)
        monkeypatch.setattr(workspace, "_take_all", lambda: (take_all(), time.sleep(0.02))[0])
        found = threads.parallel_map(workspace._block_for, [size] * 4)
    assert set(map(id, found)) == set(map(id, blocks))


@pytest.mark.parametrize(("count", "slices"), [(1, 64), (2, 16), (3, 77)])
def test_every_batch_but_the_last_fills_the_lanes(count, slices, monkeypatch):
    geometry = fastkr.ParallelBeam(phantoms.even_angles(40), 64)
    plan = fastkr.Plan(geometry, kernel_of_width(1.2, 64), 0.05, threads=count)
    stack = np.random.default_rng(0).normal(size=(40, slices, 64))
    lanes, sizes, solve = plan.engine.imager(64).batch, [], plan.engine.solve
    monkeypatch.setattr(type(plan.engine.solver), "batch", lanes + 1)
    monkeypatch.setattr(plan.engine, "solve", lambda d, w: sizes.append(len(d)) or solve(d, w))
    volume = plan.reconstruct(stack)
    assert lanes > 1 and sum(sizes) == slices
    assert sum(size % lanes > 0 for size in sizes) <= 1
    for index in (0, slices // 2, slices - 1):
        assert relative_error(volume[index], plan.reconstruct(stack[:, index])) < ROUNDED


def test_the_circle_for_very_many_views_takes_little_memory():
    rng = np.random.default_rng(0)
    orders, phases = np.arange(4000, 4050), rng.uniform(-7, 7, 5000)
    direct = np.abs(np.exp(1j * np.outer(orders, phases)).sum(axis=1))
    # Each of the terms has a phase of up to 3e4, which is rounded.
    np.testing.assert_allclose(_coherence(orders, phases), direct, atol=5000 * 3e4 * 2.0**-52)
    angles = np.pi / 100_000 * (np.arange(100_000) + rng.uniform(-0.05, 0.05, 100_000))
    tracemalloc.start()
    try:
        assert circle_size_for(angles, np.pi, 1e-3) == 100_000
        assert tracemalloc.get_traced_memory()[1] < 30 * angles.nbytes
    finally:
        tracemalloc.stop()
