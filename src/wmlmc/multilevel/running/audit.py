"""Checks that workers in other processes run the same code as this one, on the same data.

A function is pickled by name, so a worker sees its globals as the import left them. A task is a
pure function of its fields, so repeating one here reveals any difference. The clock decides only
how much is checked, and never what a run samples.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from wmlmc._warnings import warn
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import Hierarchy, Task
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.running.workers import RELEASES, Pool, Reply, this_process

PROBE_SHARE = 1 / 4
"""The first check may repeat at most this share of the first tasks' cost."""
PROBE_SAMPLES = 1024
FREE_SECONDS = 0.2
FREE_SHARE = 0.02
"""Further checks may take `FREE_SECONDS` in all, and this share of the time since the start."""


class Audit:
    """Checks one task before any result is used, then each new worker and level if cheap."""

    def __init__(self, hierarchy: Hierarchy, threads: int) -> None:
        self.hierarchy, self.threads = hierarchy, threads
        self.active = not (hierarchy.verified and type(hierarchy).__module__.startswith("wmlmc."))
        self._checked: set[tuple[bytes, int] | Index] = set()
        self._start, self._spent = time.perf_counter(), 0.0
        self._seconds_a_cost = 0.0

    def probe(self, workers: Pool, tasks: Sequence[Task], futures: Sequence[Any]) -> None:
        """Check one task while the workers do their first `tasks`, so that they seldom wait."""
        if not self.active or self._checked:
            return
        task = self._probe_among(tasks)
        extra = [] if task in tasks else list(workers.submit([task]))
        future = extra[0] if extra else futures[tasks.index(task)]
        try:
            local = self._repeat(task)
            try:
                (reply,) = workers.leading_replies([future])
            except Exception:
                return  # a worker's failure is reported by the task that meets it, in its turn
            self._compare(task, local, reply)
        finally:
            workers.cancel(extra)

    def review(self, task: Task, reply: Reply) -> None:
        if not self.active or {reply.process, task.index} <= self._checked:
            return
        seconds = min(reply.seconds, self._seconds_a_cost * self._cost(task))
        allowance = FREE_SECONDS + FREE_SHARE * (time.perf_counter() - self._start)
        if reply.process != this_process() and self._spent + seconds <= allowance:
            self._compare(task, self._repeat(task), reply)

    def _probe_among(self, tasks: Sequence[Task]) -> Task:
        """Level 1 exercises the coupling, and is the cheapest that does."""
        index = (min(1, self.hierarchy.max_level),) * self.hierarchy.dims
        if self.hierarchy.model_count:
            return min(tasks, key=self._cost)
        most = PROBE_SHARE * sum(map(self._cost, tasks))
        cheap = [task for task in tasks if max(task.index) <= 1 and self._cost(task) <= most]
        if cheap:
            return min(cheap, key=lambda task: (task.index != index, self._cost(task)))
        count = max(1, int(min(PROBE_SAMPLES, most / 4 / self.hierarchy.cost(index))))
        return Task((0, 0), index, 0, min(count, self.hierarchy.task_size(index, count)))

    def _cost(self, task: Task) -> float:
        return task.count * self.hierarchy.cost(task.index)

    def _repeat(self, task: Task) -> Moments | None:
        """Do a task here. Return None if that fails, as when only the workers have the data."""
        start = time.perf_counter()
        try:
            moments = self.hierarchy.sample(task, self.threads)
        except Exception:
            self.active = False
            return None
        seconds = time.perf_counter() - start
        self._spent += seconds
        self._seconds_a_cost = seconds / self._cost(task)
        return moments

    def _compare(self, task: Task, local: Moments | None, reply: Reply) -> None:
        if local is None or agree(local, reply.moments):
            self._checked |= {reply.process, task.index}
            return
        if reply.releases != RELEASES:
            reason = f"they have {reply.releases}, which may draw other random numbers"
        elif (again := self._repeat(task)) is None or not agree(local, again):
            reason = "it does not take all its randomness from the generator that it is given"
        else:
            raise SamplingError(
                f"a worker must give the same samples as this process, but at "
                f"{self.hierarchy.describe(task.index)} their mean is "
                f"{reply.moments.mean.tolist()!r:.100} there "
                f"and {local.mean.tolist()!r:.100} here. A function reaches a worker by name, and "
                "reads the worker's own globals and files. Pass what has changed since the import "
                "with functools.partial or in an object, or set it alike in every process."
            )
        self.active = False
        warn(UserWarning(f"cannot confirm that the workers run {self.hierarchy!r}: {reason}"))


def agree(first: Moments, second: Moments) -> bool:
    """Compare means and deviations, up to another machine's rounding, even in single precision."""
    if first.comoment.shape != second.comoment.shape:
        return False
    ours, theirs = (
        np.hstack([each.basis_mean, np.sqrt(abs(each.basis_cov.diagonal(axis1=1, axis2=2)))])
        for each in (first, second)
    )
    size, deviation = abs(ours[:, :1]), ours[:, [first.basis_mean.shape[1]]]
    tolerance = np.where(deviation > 0, 1e-5 * deviation + 1e-9 * size, 1e-6 * size)
    return bool((abs(ours - theirs) <= tolerance).all())
