"""Sends tasks to Dask, on which each call is a round trip."""

from __future__ import annotations

import heapq
import os
import pickle
from collections.abc import Iterator, Sequence
from functools import lru_cache
from importlib import import_module
from itertools import takewhile
from typing import Any

from wmlmc._lazy import lazy
from wmlmc.multilevel.interfaces import Sampler, Task
from wmlmc.multilevel.running.workers import Pool, Reply, run_task

SMALL_BYTES = 1 << 14
"""A hierarchy this small goes with every task, which leaves Dask free to place them anywhere."""


class PickledHierarchy:
    """The scheduler unpickles what it is sent and must not run user code, so this stays bytes."""

    def __init__(self, data: bytes, run: bytes) -> None:
        self.data, self.run = data, run

    def __reduce__(self) -> tuple[Any, ...]:
        return PickledHierarchy, (self.data, self.run)

    def __sizeof__(self) -> int:
        return len(self.data)

    @property
    def small(self) -> bool:
        return len(self.data) <= SMALL_BYTES

    @lazy
    def hierarchy(self) -> Sampler:
        # A large one stays on a worker for as long as Dask needs it, and no longer.
        return (_unpickled if self.small else _unpickled.__wrapped__)(self.data, self.run)


@lru_cache(maxsize=4)
def _unpickled(data: bytes, run: bytes) -> Sampler:
    """Unpickle once a run, since that may compile the user's functions with the current globals."""
    hierarchy: Sampler = pickle.loads(data)
    return hierarchy


def _run_pickled(pickled: PickledHierarchy, task: Task, threads: int) -> Reply:
    return run_task(pickled.hierarchy, task, threads)


class ClusterExecutor(Pool):
    """Wraps a client's `get_executor()`. `run` tells this run from every other."""

    def __init__(self, executor: Any, hierarchy: Sampler, threads: int, run: bytes) -> None:
        super().__init__(executor, hierarchy, threads)
        # Dask's own pickler, which also takes lambdas and the functions of a script.
        self.pickled = PickledHierarchy(
            import_module("distributed.protocol.pickle").dumps(hierarchy), run
        )

    def submit(self, tasks: Sequence[Task]) -> Iterator[Any]:
        for task in tasks:
            yield self.executor.submit(_run_pickled, self.pickled, task, self.threads)


class Cluster(ClusterExecutor):
    """Wraps a Dask client."""

    def submit(self, tasks: Sequence[Task]) -> Iterator[Any]:
        client, options = self.executor, {"threads": self.threads, "pure": False}
        pickled = self.pickled if self.pickled.small else self._stored
        slots = [] if self.pickled.small else self._slots()
        if len(tasks) > 2 * len(slots):
            yield from client.map(_run_pickled, [pickled] * len(tasks), tasks, **options)
            return
        # Dask spreads a longer queue, but would put these few wherever the stored copy is.
        for task in tasks:
            load, rank, worker = slots[0]
            load += task.count * self.hierarchy.cost(task.index)
            heapq.heapreplace(slots, (load, rank, worker))
            yield client.submit(
                _run_pickled, pickled, task, workers=[worker], allow_other_workers=True, **options
            )

    def leading_replies(self, futures: Sequence[Any]) -> Sequence[Reply]:
        finished = list(takewhile(lambda future: future.status == "finished", futures))
        return self.executor.gather(finished) if finished else super().leading_replies(futures)

    def cancel(self, futures: Sequence[Any]) -> None:
        for future in futures:
            future.release()

    @lazy
    def _stored(self) -> Any:
        # Unlike scattered data, a task's result is remade if its worker dies.
        return self.executor.submit(
            PickledHierarchy, self.pickled.data, self.pickled.run, pure=False
        )

    def _slots(self) -> list[tuple[float, bytes, str]]:
        """Return a heap of the workers' threads by load, shuffled to spread concurrent runs."""
        workers = self.executor.nthreads().items()
        return sorted((0.0, os.urandom(4), name) for name, count in workers for _ in range(count))
