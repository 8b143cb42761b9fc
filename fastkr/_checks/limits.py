"""The memory and CPUs that this process may use: the least that any of its limits leaves."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path, PurePosixPath

_PROC = Path("/proc")
_UNREADABLE = (OSError, ValueError, IndexError)
# A cgroup's limits, and what counts against them and cannot be evicted: version 2, then 1.
_MEMORY_FILES = {
    "memory.max": ("anon", "shmem"),
    "memory.high": ("anon", "shmem"),
    "memory.limit_in_bytes": ("total_rss", "total_shmem"),
}
_QUOTA_FILES = (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
_RESOURCE_LIMITS = {"Max address space": "VmSize", "Max data size": "VmData"}  # ulimit -v and -d
# Its stack, malloc's arena, and a buffer in each of NumPy's and SciPy's OpenBLAS, which ends the
# process if it cannot have one. Few of these pages are ever touched.
_ADDRESSES_PER_THREAD = (8 + 64 + 2 * 32) << 20


def _text(path: Path) -> str:
    return os.fsdecode(path.read_bytes())


def _numbers(path: Path) -> dict[str, int]:
    """From lines of a name and a number."""
    return {name: int(n) for name, n in re.findall(r"^(\w+):?\s+(\d+)", _text(path), re.MULTILINE)}


@cache
def _cgroups(proc: Path, controller: str) -> list[Path]:
    """The folders of our cgroup and all above it, since Slurm and systemd limit an ancestor."""
    folders: list[Path] = []
    with suppress(*_UNREADABLE):
        lines = (line.split(":", 2) for line in _text(proc / "self/cgroup").splitlines())
        ours = {name: PurePosixPath(path) for _, names, path in lines for name in names.split(",")}
        for mount in _text(proc / "self/mountinfo").splitlines():
            fields = mount.split(" ")
            kind, options = fields[-3], fields[-1].split(",")
            if kind == "cgroup2" or (kind == "cgroup" and controller in options):
                own = ours.get("" if kind == "cgroup2" else controller, PurePosixPath("/"))
                root, point = map(_unescaped, fields[3:5])
                # A container mounts only its own part of the tree.
                inner = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
                folders += [Path(point, part) for part in (inner, *inner.parents)]
    return folders


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _system_memory() -> float:
    with suppress(OSError, KeyError):  # a hundredth of a second sooner than importing psutil
        return 1024.0 * _numbers(_PROC / "meminfo")["MemAvailable"]
    with suppress(OSError, ImportError):
        return float(import_module("psutil").virtual_memory().available)
    with suppress(AttributeError, *_UNREADABLE):  # on Linux, psutil too needs /proc
        return 0.75 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _memory_left() -> Iterator[float]:
    yield _system_memory()
    for folder in _cgroups(_PROC, "memory"):
        for name, kinds in _MEMORY_FILES.items():
            with suppress(*_UNREADABLE):
                limit, held = int(_text(folder / name)), _numbers(folder / "memory.stat")
                yield limit - sum(held.get(kind, 0) for kind in kinds)
    with suppress(*_UNREADABLE):
        limits = _text(_PROC / "self/limits")
        for name, used in _RESOURCE_LIMITS.items():
            if soft := re.search(rf"{name}\s+(\d+)", limits):
                yield int(soft[1]) - 1024 * _numbers(_PROC / "self/status").get(used, 0)


def free_memory() -> float:
    """Bytes that this process could still take, by the system, its cgroups and its ulimits."""
    return max(0.0, min(_memory_left()))


@cache
def _cpu_quota(proc: Path) -> float:
    least = math.inf
    for folder in _cgroups(proc, "cpu"):
        for names in _QUOTA_FILES:
            with suppress(*_UNREADABLE):
                quota, period = map(int, " ".join(_text(folder / name) for name in names).split())
                if quota > 0:
                    least = min(least, math.ceil(quota / period))
    return least


def most_threads() -> int:
    """As many as leave half of the address space that ulimit -v and -d allow."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    finite = (limit for limit in limits if limit != resource.RLIM_INFINITY)
    return max(1, min(finite, default=sys.maxsize) // (2 * _ADDRESSES_PER_THREAD))


def available_cpus() -> int:
    """The CPUs that this process may use, by affinity and the quotas of its cgroups."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cpus or 1, _cpu_quota(_PROC)))
