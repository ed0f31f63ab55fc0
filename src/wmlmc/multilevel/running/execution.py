"""Runs tasks here or elsewhere, and yields their moments in the order of the tasks."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from itertools import islice
from typing import Any

from wmlmc import _checks
from wmlmc._lazy import lazy
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.hierarchy import Hierarchy, Task
from wmlmc.multilevel.moments import REPLICATES, Moments
from wmlmc.multilevel.processors import MAX_THREADS
from wmlmc.multilevel.running.audit import Audit
from wmlmc.multilevel.running.workers import Pool

IN_FLIGHT = 512
"""At most this many tasks are submitted and not yet merged."""
TASK_VALUES = 1 << 21
"""A simulator holds a task's values all at once, so samples times outputs is kept below this."""
FEWEST_OF_A_FIELD = 8


def task_size(hierarchy: Hierarchy, index: Index, wanted: int, outputs: int, sobol: bool) -> int:
    """Return the most samples in a task, when `wanted` more are ordered."""
    size = hierarchy.task_size(index, wanted)
    if hierarchy.outputs is None and size * outputs > TASK_VALUES:
        unit = REPLICATES if sobol else FEWEST_OF_A_FIELD
        return min(size, unit * max(1, TASK_VALUES // (outputs * unit)))
    return size


def split(
    key: tuple[int, int], index: Index, start: int, stop: int, size: int, sobol: bool
) -> Iterator[Task]:
    for first in range(start, stop, size):
        yield Task(key, index, first, min(size, stop - first), sobol)


class Runner:
    """`threads` is for this process, or with an executor for each of its tasks."""

    def __init__(self, hierarchy: Hierarchy, threads: int | None, executor: Any = None) -> None:
        if not isinstance(hierarchy, Hierarchy):
            raise TypeError(
                f"hierarchy must be a PathHierarchy, FunctionHierarchy or other Hierarchy, "
                f"got {hierarchy!r}"
            )
        if threads is not None:
            threads = _checks.integer("threads", threads, at_least=1, at_most=MAX_THREADS)
        submits = callable(getattr(executor, "submit", None)) and not isinstance(executor, type)
        if executor is not None and not submits:
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or a Dask client, got {executor!r}"
            )
        if executor is not None and not hierarchy.reproducible:
            raise ValueError(
                "executor must be None for a simulator that draws its own random numbers, "
                f"because workers could share them; got {executor!r}"
            )
        self.hierarchy, self.threads, self.executor = hierarchy, threads, executor
        self._audit: Audit | None = None

    def run(self, tasks: Iterable[Task]) -> Generator[tuple[Task, Moments]]:
        hierarchy, threads = self.hierarchy, self.threads
        if self.executor is not None:
            yield from _in_order(self._workers(), tasks, self._audited())
        elif threads and threads > 1 and hierarchy.reproducible and not hierarchy.threaded:
            # Only on request: a user's simulator need not be safe to call from several threads.
            yield from _on_threads(hierarchy, tasks, threads)
        else:
            threads = threads or (hierarchy.default_threads() if hierarchy.threaded else 1)
            for task in tasks:
                yield task, hierarchy.sample(task, threads)

    def _workers(self) -> Pool:
        from concurrent.futures import ProcessPoolExecutor

        from wmlmc.multilevel.running.cluster import Cluster, ClusterExecutor
        from wmlmc.multilevel.running.process_pool import ProcessPool

        arguments = self.executor, self.hierarchy, self.threads or 1
        if hasattr(self.executor, "scheduler_info"):
            return Cluster(*arguments, self._name)
        if type(self.executor).__module__.startswith("distributed."):
            return ClusterExecutor(*arguments, self._name)
        return (ProcessPool if isinstance(self.executor, ProcessPoolExecutor) else Pool)(*arguments)

    @lazy
    def _name(self) -> bytes:
        return os.urandom(16)

    def _audited(self) -> Audit | None:
        from concurrent.futures import ThreadPoolExecutor

        if isinstance(self.executor, ThreadPoolExecutor):
            return None  # its workers share this process's globals
        self._audit = self._audit or Audit(self.hierarchy, self.threads or 1)
        self._audit.hierarchy = self.hierarchy  # a recipe changes it
        return self._audit


def _on_threads(
    hierarchy: Hierarchy, tasks: Iterable[Task], threads: int
) -> Iterator[tuple[Task, Moments]]:
    from concurrent.futures import ThreadPoolExecutor

    pool, wait = ThreadPoolExecutor(threads), True
    try:
        yield from _in_order(Pool(pool, hierarchy, 1), tasks, None)
    except KeyboardInterrupt:
        wait = False  # a simulator cannot be stopped, and may be slow
        raise
    finally:
        pool.shutdown(wait)


def _in_order(
    workers: Pool, tasks: Iterable[Task], audit: Audit | None
) -> Iterator[tuple[Task, Moments]]:
    from concurrent.futures import BrokenExecutor

    unsent = iter(tasks)
    sent: deque[Task] = deque()
    futures: deque[Any] = deque()
    try:
        while True:
            if len(sent) <= IN_FLIGHT // 2 and (batch := list(islice(unsent, IN_FLIGHT // 2))):
                sent.extend(batch)
                futures.extend(workers.submit(batch))
                if audit:
                    audit.probe(workers, sent, futures)
            if not sent:
                return
            for reply in workers.leading_replies(futures):
                futures.popleft()
                if audit:
                    audit.review(sent[0], reply)
                yield sent.popleft(), reply.moments
    except BrokenExecutor:
        futures.clear()  # Python 3.11's pool hangs if a future is cancelled while it fails them all
        raise
    finally:
        workers.cancel(futures)
