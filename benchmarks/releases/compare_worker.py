"""One side of compare.py: it answers each line of JSON on its input with one on its output."""

import json
import math
import os
import sys
import time
import traceback
import warnings
from pathlib import Path

import numpy as np

import fastkr

# Only now, or the checkout's fastkr might be taken for the one that is installed.
sys.path.append(str(Path(__file__).parents[2]))
from benchmarks.releases.compare_cases import GROUPS, Size
from benchmarks.support.cases import rmse

SHORTEST_TURN = 0.1  # seconds: a quick job is repeated, since the other side has emptied the caches
jobs, errors = {}, {}


def describe(threads):
    fastkr.set_num_threads(threads)
    return fastkr.__file__, fastkr.get_num_threads()


def set_up(group, name, size):
    jobs[name] = GROUPS[group][name].set_up(Size(*size))


def forget():
    jobs.clear()
    errors.clear()


def error_of(job, result):
    if job.truth is None:
        return None
    images = np.reshape(job.read() if job.read else result, (-1, *job.truth.shape))
    return math.sqrt(np.mean([rmse(image, job.truth) ** 2 for image in images]))


def take_turn(name):
    """The least seconds of a run, and the RMSE of the first run's slices."""
    job, times, began = jobs[name], [], time.perf_counter()
    while not times or time.perf_counter() - began < SHORTEST_TURN:
        if job.reset:
            job.reset()
        start = time.perf_counter()
        result = job.run()
        times.append(time.perf_counter() - start)
        if name not in errors:
            errors[name] = error_of(job, result)
        del result  # two large plans may not fit
    return min(times), errors[name]


def main():
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # so that nothing a library prints is taken for a reply
    warnings.filterwarnings("ignore", message=".*count as missing")
    commands = {command.__name__: command for command in (describe, set_up, forget, take_turn)}
    for line in sys.stdin:
        command, *arguments = json.loads(line)
        try:
            reply = {"result": commands[command](*arguments)}
        except Exception:
            reply = {"error": traceback.format_exc()}
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    main()
