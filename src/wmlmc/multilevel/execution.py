"""Runs tasks here or elsewhere, and yields their moments in the order of the tasks."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from typing import Any

from wmlmc import _checks
from wmlmc._kernels.threads import MAX_THREADS, default_threads
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.hierarchy import Hierarchy, Task
from wmlmc.multilevel.moments import Moments

IN_FLIGHT = 512
"""Tasks submitted ahead of the one awaited."""


def draw_key(rng: Any) -> tuple[int, int]:
    """128 bits from anything that `numpy.random.default_rng` accepts."""
    from numpy.random import default_rng

    try:
        generator = default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, a non-negative integer, a SeedSequence or a Generator, got {rng!r}"
        ) from None
    first, second = generator.integers(1 << 64, size=2, dtype="uint64").tolist()
    return first, second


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
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or a Dask client, got {executor!r}"
            )
        if executor is not None and not hierarchy.reproducible:
            raise ValueError(
                "executor must be None for a simulator that draws its own random numbers, "
                f"because workers could share them; got {executor!r}"
            )
        self.hierarchy, self.threads, self.executor = hierarchy, threads, executor

    def run(self, tasks: Iterable[Task]) -> Generator[tuple[Task, Moments]]:
        hierarchy, threads = self.hierarchy, self.threads
        if self.executor is not None:
            yield from _submit(self.executor, hierarchy, tasks, threads or 1)
        elif threads and threads > 1 and hierarchy.reproducible and not hierarchy.threaded:
            # Only on request: a user's simulator need not be safe to call from several threads.
            from concurrent.futures import ThreadPoolExecutor

            with ThreadPoolExecutor(threads) as pool:
                yield from _submit(pool, hierarchy, tasks, 1)
        else:
            threads = threads or (default_threads() if hierarchy.threaded else 1)
            for task in tasks:
                yield task, hierarchy.sample(task, threads)


def run_task(hierarchy: Hierarchy, task: Task, threads: int) -> Moments:
    return hierarchy.sample(task, threads)


def _submit(
    executor: Any, hierarchy: Hierarchy, tasks: Iterable[Task], threads: int
) -> Iterator[tuple[Task, Moments]]:
    waiting: deque[tuple[Task, Any]] = deque()

    def oldest() -> tuple[Task, Moments]:
        task, future = waiting[0]
        moments = future.result()
        waiting.popleft()
        return task, moments

    try:
        for task in tasks:
            waiting.append((task, executor.submit(run_task, hierarchy, task, threads)))
            if len(waiting) > IN_FLIGHT:
                yield oldest()
        while waiting:
            yield oldest()
    finally:
        for _, future in waiting:
            future.cancel()
