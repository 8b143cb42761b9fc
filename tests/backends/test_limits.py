"""The memory and CPUs that a process may use."""

import os
import re
import sys

import psutil
import pytest
from processes import python

import fastkr
from fastkr._checks import free_memory, limits, require_memory, shortage
from fastkr.backends.runtime import threads
from fastkr.cli.console import Console

GB = 10**9
V2 = "30 23 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """33 32 0:30 {root} {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct
34 32 0:31 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset
36 32 0:33 {root} {top}/memory rw - cgroup cgroup rw,memory"""


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lays out the kernel's files for a machine of 64 CPUs and 102.4 GB."""

    def lay_out(mounts, root, membership, files):
        top = f"{tmp_path}/control\\040groups"
        files = {f"control groups/{name}": text for name, text in files.items()} | {
            "meminfo": "MemTotal:  200000000 kB\nMemAvailable:  100000000 kB",
            "self/cgroup": membership,
            "self/mountinfo": "1 0 8:1 / / rw - ext4 /dev/a rw\n"
            + mounts.format(root=root, top=top),
        }
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(limits, "_PROC", tmp_path)
        monkeypatch.setattr(threads, "_default_threads", None)
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    return lay_out


@pytest.mark.parametrize("limit", ["memory.max", "memory.high"])
def test_version_2_with_the_limits_on_an_ancestor(limit, machine):
    files = {
        "slurm/job/step/memory.max": "max",
        "slurm/job/step/memory.stat": f"anon {GB}",
        "slurm/job/step/cpu.max": "max 100000",
        f"slurm/job/{limit}": 8 * GB,
        "slurm/job/memory.stat": f"anon {2 * GB}\nfile {5 * GB}\nshmem {GB}",
        "slurm/job/cpu.max": "800000 100000",
        "slurm/cpu.max": "250000 100000",
        "slurm/other/cpu.max": "100000 100000",
    }
    machine(V2, "/", "0::/slurm/job/step", files)
    assert (free_memory(), fastkr.get_num_threads()) == (5 * GB, 3)


@pytest.mark.parametrize(("root", "job"), [("/", "docker/a/job"), ("/docker/a", "job")])
def test_version_1_on_a_host_and_in_a_container(root, job, machine):
    files = {
        f"memory/{job}/step/memory.limit_in_bytes": 2**63 - 4096,
        f"memory/{job}/step/memory.stat": "total_rss 0",
        f"memory/{job}/memory.limit_in_bytes": 4 * GB,
        f"memory/{job}/memory.stat": f"rss 0\ntotal_rss {GB}\ntotal_cache {GB}",
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        f"cpu,cpuacct/{job}/cpu.cfs_quota_us": 200000,
        f"cpu,cpuacct/{job}/cpu.cfs_period_us": 50000,
    }
    membership = "4:memory:/docker/a/job/step\n3:cpuset:/\n2:cpu,cpuacct:/docker/a/job\n0::/"
    machine(V1, root, membership, files)
    assert (free_memory(), fastkr.get_num_threads()) == (3 * GB, 4)


def test_memory_that_runs_out_unforeseen_is_named(machine, capsys):
    machine(V2, "/", "0::/", {"memory.max": GB, "memory.stat": f"anon {GB - 40_000_000}"})
    Console().fail(MemoryError("Unable to allocate 150. MiB"))
    assert re.search(r"out of memory \(Unable.*40.0 MB left.*--bin", capsys.readouterr().err)


def test_no_limits(machine):
    machine(V2, "/", "0::/", {})
    assert (free_memory(), fastkr.get_num_threads()) == (102.4 * GB, 64)
    with pytest.raises(MemoryError, match="a job needs 200 GB of memory and 102 GB is free: bin"):
        require_memory(200 * GB, "a job", "bin")


def test_memory_is_known_without_proc_and_sysconf(tmp_path, monkeypatch):
    total = psutil.virtual_memory().total
    monkeypatch.setattr(limits, "_PROC", tmp_path)
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert 0 < free_memory() <= total


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("limit", "used"), [("AS", "VmSize"), ("DATA", "VmData")])
def test_ulimit_leaves_what_can_really_be_taken(limit, used):
    script = f"""if True:
        import re, resource, numpy
        from fastkr._checks import free_memory, require_memory
        used = 1024 * int(re.search(r"{used}:\\s*(\\d+)", open("/proc/self/status").read())[1])
        resource.setrlimit(resource.RLIMIT_{limit}, (used + 200_000_000,) * 2)
        numpy.empty(int(0.95 * free_memory()), "u1")
        require_memory(3e8, "a job", "bin")"""
    ended = python("-c", script)
    assert re.search(r"a job needs 300 MB of memory and (19\d|200) MB is free", ended.stderr)


@pytest.mark.parametrize(
    ("need", "free", "words"),
    [
        (236_800, 1000, "237 kB of room and 1.00 kB"),
        (40e6, 0, "40.0 MB of room and 0 bytes"),
        (2.0004e9, 2.0001e9, "2.0004 GB of room and 2.0001 GB"),
        (3.2e15, 5e9, "3,200,000 GB of room and 5.00 GB"),
    ],
)
def test_a_shortage_gives_two_sizes_that_differ(need, free, words):
    assert shortage("it", need, free, "room") == f"it needs {words} is free"
