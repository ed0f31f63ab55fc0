"""Runs one task on a compiled kernel."""

from __future__ import annotations

import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any

from wmlmc._checks import FloatArray
from wmlmc._kernels.threads import openmp_is_safe
from wmlmc.multilevel.hierarchy import Task
from wmlmc.multilevel.moments import REPLICATES, Moments

_LONG_TILE = 1 << 20
"""Draws. Waiting for OpenMP's last block is deaf to Ctrl-C, so long ones get plain threads."""


def run_task(
    backend: ModuleType,
    kernel: Any,
    task: Task,
    threads: int,
    *,
    several: bool = False,
    pooled: Callable[[Moments, FloatArray], Moments] | None = None,
) -> Moments | None:
    """The task's moments, or None if the kernel gave up because user code failed.

    `pooled` adds to them what the kernel's pool holds.
    """
    on_main_thread = threading.current_thread() is threading.main_thread()
    job = backend.Job(kernel, task, threads, on_main_thread)
    if job.workers == 1:
        job.run_share(0)
    elif openmp_is_safe() and kernel.noise_rows * kernel.lanes <= _LONG_TILE:
        job.run_openmp()
    else:
        _run_on_plain_threads(job)
    records = job.merged()
    if records is None:
        return None
    size = kernel.size
    end = size + size * size
    moments = Moments(
        task.count,
        records[:, :size],
        records[:, size:end].reshape(-1, size, size),
        records[:, end],
        records[:, end + 1],
        records[:, end + 2 :].reshape(-1, size, REPLICATES) if task.sobol else None,
        several,
    )
    return pooled(moments, job.pool()) if pooled else moments


def _run_on_plain_threads(job: Any) -> None:
    helpers = [threading.Thread(target=job.run_share, args=(i,)) for i in range(1, job.workers)]
    try:
        for helper in helpers:
            helper.start()
        job.run_share(0)
        for helper in helpers:
            helper.join()
    except BaseException:
        job.cancel()
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
        raise
