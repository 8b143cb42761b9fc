"""The processor time of a scan's analysis on one thread, with no tuning.

python benchmarks/prep/analysis_time.py SCAN [--angle-range 0 360 ...]

It runs `fastkr info`, so it serves for any release.
"""

import contextlib
import io
import sys
import time

from fastkr.cli import main

if __name__ == "__main__":
    times = []
    for _ in range(3):
        start = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            status = main(["info", *sys.argv[1:], "--gamma", "1e5", "--nu", "1", "--threads", "1"])
        if status:
            sys.exit("fastkr info failed on this scan")
        times.append(time.process_time() - start)
    print(f"{min(times):.2f} s")
