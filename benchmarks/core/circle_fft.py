"""The transforms round the circle: pyFFTW's time over that of what ``fft="auto"`` takes.

    python -m benchmarks.core.circle_fft [--backend c]

CPU time on one thread, the least of five turns. "Bare" is FFTW's measured plans on buffers that are
already laid out for them, which no route by way of FFTW can beat.
"""

import argparse
import time
from functools import partial

import numpy as np
import pyfftw

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import thread_scope
from fastkr.backends.runtime.workspace import recycling
from fastkr.transforms.circle import TRANSFORMS
from fastkr.transforms.fft import irfft, rfft

SIZES = [(180, 256), (181, 256), (360, 512), (359, 512), (1499, 1024)]
SLICES = 4


def least_times(*jobs):
    def seconds(job):
        start = time.process_time()
        job()
        return time.process_time() - start

    return np.min([[seconds(job) for job in jobs] for _ in range(5)], axis=0)


def there_and_back(transform, views):
    transform.backward(transform.forward(views))


def plainly(views, fft):
    irfft(rfft(views, 1, fft), views.shape[1], 1, fft)


def bare(views, width, dtype):
    signal = pyfftw.zeros_aligned((SLICES * width // 2, 2 * views), dtype)
    forward = pyfftw.builders.rfft(signal, planner_effort="FFTW_MEASURE", threads=1)
    backward = pyfftw.builders.irfft(forward(), planner_effort="FFTW_MEASURE", threads=1)
    return lambda: (forward.execute(), backward.execute())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="numba")
    backend = parser.parse_args().backend
    print("| Views × columns | Type | Parallel beam | Bare | Exact fan |\n|---|---|---|---|---|")
    for views, width in SIZES:
        for dtype in ("float32", "float64"):
            data = np.ones((SLICES, views, width), dtype)
            kinds = [kind(data.shape, True, Loops(backend, dtype)) for kind in TRANSFORMS.values()]
            jobs = [partial(there_and_back, kind, data) for kind in kinds]
            jobs += [bare(views, width, dtype), *(partial(plainly, data, f) for f in TRANSFORMS)]
            with thread_scope(1), recycling():
                ours, fftw, least, scipy, fan = least_times(*jobs)
            ratios = " | ".join(f"{r:.2f}" for r in (fftw / ours, least / ours, fan / scipy))
            print(f"| {views} × {width} | {dtype} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
