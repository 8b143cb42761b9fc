"""The share of a run's bytes that the command's own process handles, with two local Dask workers.

    python -m benchmarks.volume.cluster

It needs Linux, and 1.5 GB of disk space. Bytes are those read from files, written to them, and
received from the cluster, with the sample for tuning among them.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from distributed import LocalCluster

from benchmarks.volume.memory import write_scan

COMMAND = """
import sys
from pathlib import Path
import distributed, h5py, scipy.optimize, tifffile
from distributed.comm import tcp
from fastkr.cli import main

def through_files():
    return sum(int(line.split()[1]) for line in Path("/proc/self/io").read_text().splitlines()[:2])

async def counted(frames, *given, **named):
    received.append(sum(memoryview(frame).nbytes for frame in frames))
    return await from_frames(frames, *given, **named)

from_frames, tcp.from_frames, received, before = tcp.from_frames, counted, [], through_files()
assert main(sys.argv[1:]) == 0
print(through_files() - before + sum(received))
"""

if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
    ):
        scan, volume = Path(folder, "scan.h5"), Path(folder, "volume.tif")
        write_scan(scan, 1000)
        line = ["reconstruct", scan, "-q", "-o", volume, "--scheduler", cluster.scheduler_address]
        handled = int(subprocess.check_output([sys.executable, "-c", COMMAND, *line]))
        whole = scan.stat().st_size + volume.stat().st_size
    print(f"The command handled {handled / 1e6:.0f} MB of {whole / 1e6:.0f}: {handled / whole:.1%}")
