"""Sends tasks to a `concurrent.futures.Executor`, and what its workers do with them."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from wmlmc._version import __version__
from wmlmc.multilevel.interfaces import Sampler, Task
from wmlmc.multilevel.moments import Moments

RELEASES = f"wmlmc {__version__} with NumPy {np.__version__}"
"""These versions decide the random numbers of a task."""
_ANCESTRY = os.urandom(8)
"""Process numbers repeat between machines. Forks share this, but differ in their numbers."""


class Reply(NamedTuple):
    moments: Moments
    process: tuple[bytes, int]
    seconds: float
    releases: str


def this_process() -> tuple[bytes, int]:
    return _ANCESTRY, os.getpid()


def run_task(hierarchy: Sampler, task: Task, threads: int) -> Reply:
    start = time.perf_counter()
    moments = hierarchy.sample(task, threads)
    return Reply(moments, this_process(), time.perf_counter() - start, RELEASES)


class Pool:
    """Serves one round of tasks."""

    def __init__(self, executor: Any, hierarchy: Sampler, threads: int) -> None:
        self.executor, self.hierarchy, self.threads = executor, hierarchy, threads

    def submit(self, tasks: Sequence[Task]) -> Iterator[Any]:
        for task in tasks:
            yield self.executor.submit(run_task, self.hierarchy, task, self.threads)

    def leading_replies(self, futures: Sequence[Any]) -> Sequence[Reply]:
        """Return the result of the first future, and perhaps of those next to it."""
        return [futures[0].result()]

    def cancel(self, futures: Sequence[Any]) -> None:
        for future in futures:
            future.cancel()
