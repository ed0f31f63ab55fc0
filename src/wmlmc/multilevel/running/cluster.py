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


class Parcel:
    """A pickled hierarchy. The scheduler unpickles what it is sent, and must not run user code."""

    def __init__(self, data: bytes, run: bytes) -> None:
        self.data, self.run = data, run

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self.data, self.run)

    def __sizeof__(self) -> int:
        return len(self.data)

    @property
    def small(self) -> bool:
        return len(self.data) <= SMALL_BYTES

    @lazy
    def hierarchy(self) -> Sampler:
        # A large parcel stays on a worker for as long as Dask needs it, and no longer.
        return (_unpickled if self.small else _unpickled.__wrapped__)(self.data, self.run)


@lru_cache(maxsize=4)
def _unpickled(data: bytes, run: bytes) -> Sampler:
    """Once a run, as unpickling may compile the user's functions with the globals of the day."""
    hierarchy: Sampler = pickle.loads(data)
    return hierarchy


def _run_parcel(parcel: Parcel, task: Task, threads: int) -> Reply:
    return run_task(parcel.hierarchy, task, threads)


class ClusterExecutor(Pool):
    """What a client's `get_executor()` returns. `run` tells this run from every other."""

    def __init__(self, executor: Any, hierarchy: Sampler, threads: int, run: bytes) -> None:
        super().__init__(executor, hierarchy, threads)
        # Dask's own pickler, which also takes lambdas and the functions of a script.
        self.parcel = Parcel(import_module("distributed.protocol.pickle").dumps(hierarchy), run)

    def submit(self, tasks: Sequence[Task]) -> Iterator[Any]:
        for task in tasks:
            yield self.executor.submit(_run_parcel, self.parcel, task, self.threads)


class Cluster(ClusterExecutor):
    """A client."""

    def submit(self, tasks: Sequence[Task]) -> Iterator[Any]:
        client, options = self.executor, {"threads": self.threads, "pure": False}
        parcel = self.parcel if self.parcel.small else self._stored
        slots = [] if self.parcel.small else self._slots()
        if len(tasks) > 2 * len(slots):
            yield from client.map(_run_parcel, [parcel] * len(tasks), tasks, **options)
            return
        # Dask spreads a longer queue, but would put these few wherever the stored parcel is.
        for task in tasks:
            load, rank, worker = slots[0]
            load += task.count * self.hierarchy.cost(task.index)
            heapq.heapreplace(slots, (load, rank, worker))
            yield client.submit(
                _run_parcel, parcel, task, workers=[worker], allow_other_workers=True, **options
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
        return self.executor.submit(Parcel, self.parcel.data, self.parcel.run, pure=False)

    def _slots(self) -> list[tuple[float, bytes, str]]:
        """A heap of the workers' threads, by load. Shuffled, so that concurrent runs spread out."""
        workers = self.executor.nthreads().items()
        return sorted((0.0, os.urandom(4), name) for name, count in workers for _ in range(count))
