"""How many threads to use, and whether OpenMP may provide them."""

from __future__ import annotations

import math
import os
import sys
from functools import cache
from itertools import product

from wmlmc._kernels.dispatch import available_backends, backend

MAX_THREADS = 1024

# Loaded at import, because threadpoolctl limits only the OpenMP libraries that it finds loaded.
_KERNELS = backend(available_backends()[0])
_IMPORTED_BY = os.getpid()
_FORKED_WITHOUT_EXEC = 0x40
_BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")


def openmp_is_safe() -> bool:
    """libgomp hangs in a forked child once the parent has used it, through any library."""
    multiprocessing = sys.modules.get("multiprocessing")
    return (
        _KERNELS.HAS_OPENMP
        and os.getpid() == _IMPORTED_BY
        and (multiprocessing is None or multiprocessing.parent_process() is None)
        and not _imported_after_fork()
    )


@cache
def _imported_after_fork() -> bool:
    """Linux marks a forked process in the ninth field of its status, after the command's name."""
    fields = _read("/proc/self/stat").rpartition(")")[2].split()
    return len(fields) > 6 and bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)


def default_threads() -> int:
    """The least of the affinity mask, the container's quota, and OpenMP's and Python's limits."""
    limit = min(_quota() or MAX_THREADS, _KERNELS.openmp_limit() or MAX_THREADS, MAX_THREADS)
    for asked in (
        os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip(),
        str(sys._xoptions.get("cpu_count") or os.environ.get("PYTHON_CPU_COUNT", "")),
    ):
        if asked.isdecimal() and int(asked):
            limit = min(limit, int(asked))
    affinity = getattr(os, "sched_getaffinity", None)
    processors = len(affinity(0)) if affinity else os.cpu_count() or 1
    # Asked to bind threads, OpenMP pins this one to a single place. Its own limit has the old mask.
    if processors < limit and any(map(os.environ.get, _BINDING_VARIABLES)) and openmp_is_safe():
        processors = os.cpu_count() or 1
    return min(limit, processors)


@cache
def _quota() -> int | None:
    return cgroup_quota("/proc/self/cgroup", "/sys/fs/cgroup")


def cgroup_quota(membership: str, root: str) -> int | None:
    """Whole processors allowed by the tightest control group above this process, if any."""
    quotas = []
    for line in _read(membership).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        names = [name for name in path.split("/") if name]
        # Version 1 need not mount a group under the name that it lists the controllers by.
        mounts = {controllers, "cpu", "cpu,cpuacct", "cpuacct,cpu"} if controllers else {""}
        for mount, depth in product(mounts, range(len(names) + 1)):
            folder = os.path.join(root, mount, *names[:depth])
            words = " ".join(_read(os.path.join(folder, file)) for file in files).split()
            if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
                quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas, default=None)


def _read(path: str) -> str:
    try:
        with open(path, encoding="utf-8", errors="replace") as file:
            return file.read()
    except OSError:
        return ""
