"""A failure or Ctrl-C in one thread stops the others."""

import signal
import threading
import time

import numpy as np
import pytest

import fastkr
from fastkr import phantoms
from fastkr.backends.runtime.threads import check_interrupt, parallel_map, thread_scope
from fastkr.solvers import cg

PATIENCE = 20  # seconds, which only a worker that is never stopped uses up


def spin(step, outcomes):
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        step()
        time.sleep(0.001)
    outcomes.append("ran to the end")


@pytest.mark.parametrize("threads", [2, 4])
@pytest.mark.parametrize("step", [check_interrupt, lambda: parallel_map(abs, [1, 2])])
def test_a_failure_stops_the_other_workers_and_is_what_is_raised(step, threads):
    both, outcomes = threading.Barrier(2, timeout=PATIENCE), []

    def work(index):
        both.wait()
        if index:
            raise ZeroDivisionError
        parallel_map(lambda _: spin(step, outcomes), range(2))

    with thread_scope(threads):
        with pytest.raises(ZeroDivisionError):
            parallel_map(work, range(2))
        assert not outcomes
        assert parallel_map(abs, [-1, -2, -3]) == [1, 2, 3]


def test_ctrl_c_while_the_caller_waits_for_a_worker():
    both, outcomes = threading.Barrier(2, timeout=PATIENCE), []
    main = threading.main_thread()

    def work(_):
        both.wait()
        if threading.current_thread() is not main:
            try:
                time.sleep(0.05)
                signal.pthread_kill(main.ident, signal.SIGINT)
                spin(check_interrupt, outcomes)
            finally:
                outcomes.append("left")

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with thread_scope(2), pytest.raises(KeyboardInterrupt):
            parallel_map(work, range(2))
    finally:
        signal.signal(signal.SIGINT, before)
    assert outcomes == ["left"]


def test_ctrl_c_stops_the_other_threads_iteration_within_a_step(monkeypatch):
    geometry = fastkr.ParallelBeam(phantoms.golden_angles(40), 48)
    plan = fastkr.Plan(geometry, fastkr.Gaussian(300.0), 1e-5, "iterative", threads=2)
    stack = np.random.default_rng(0).normal(size=(40, 16, 48))
    both, met, dots, later = threading.Barrier(2, timeout=PATIENCE), set(), cg.dots, []

    def interrupted_dots(first, second):
        if (thread := threading.current_thread()) not in met:
            met.add(thread)
            both.wait()
            if thread is threading.main_thread():
                raise KeyboardInterrupt
            time.sleep(0.2)  # for the caller to unwind
        later.append(thread)
        return dots(first, second)

    monkeypatch.setattr(cg, "dots", interrupted_dots)
    with pytest.raises(KeyboardInterrupt):
        plan.reconstruct(stack)
    assert 1 <= len(later) <= 5  # a step takes three
