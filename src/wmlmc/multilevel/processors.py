"""How many processors this process may use."""

from __future__ import annotations

import math
import os
import sys
from functools import cache
from itertools import product

MAX_THREADS = 1024


def available_processors(pinned: bool = False) -> int:
    """Return the least of the affinity mask, the container's quota and the environment's limits.

    If this thread alone is `pinned`, its mask says nothing.
    """
    limit = min(_quota() or MAX_THREADS, MAX_THREADS)
    for asked in (
        os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip(),
        str(sys._xoptions.get("cpu_count") or os.environ.get("PYTHON_CPU_COUNT", "")),
    ):
        if asked.isdecimal() and int(asked):
            limit = min(limit, int(asked))
    affinity = None if pinned else getattr(os, "sched_getaffinity", None)
    return min(limit, len(affinity(0)) if affinity else os.cpu_count() or 1)


@cache
def _quota() -> int | None:
    return cgroup_quota("/proc/self/cgroup", "/sys/fs/cgroup")


def cgroup_quota(membership: str, root: str) -> int | None:
    """Return the whole processors that the tightest control group above us allows, if any."""
    quotas = []
    for line in read_or_empty(membership).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        names = [name for name in path.split("/") if name]
        # Version 1 need not mount a group under the name that it lists the controllers by.
        mounts = {controllers, "cpu", "cpu,cpuacct", "cpuacct,cpu"} if controllers else {""}
        for mount, depth in product(mounts, range(len(names) + 1)):
            folder = os.path.join(root, mount, *names[:depth])
            words = " ".join(read_or_empty(os.path.join(folder, file)) for file in files).split()
            if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
                quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas, default=None)


def read_or_empty(path: str) -> str:
    try:
        with open(path, encoding="utf-8", errors="replace") as file:
            return file.read()
    except OSError:
        return ""
