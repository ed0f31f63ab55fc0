"""A `ProcessPoolExecutor` that outlives Ctrl-C.

A terminal sends Ctrl-C to every worker. A busy one only fails its task, but an idle one dies, and
that breaks the whole pool. So each worker is given a handler that interrupts tasks alone.
"""

from __future__ import annotations

import os
import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, wait
from contextlib import suppress
from types import FrameType
from typing import Any
from weakref import WeakKeyDictionary

from wmlmc.multilevel.interfaces import Sampler, Task
from wmlmc.multilevel.running.workers import Pool, Reply, run_task

POLL_SECONDS = 0.05
_shielded: WeakKeyDictionary[Any, set[int]] = WeakKeyDictionary()
"""The numbers of each pool's processes that have the handler."""


class ProcessPool(Pool):
    def __init__(self, executor: Any, hierarchy: Sampler, threads: int) -> None:
        super().__init__(executor, hierarchy, threads)
        self._shielded = _shielded.setdefault(executor, set())
        self._installers: list[Future[int]] = []

    def submit(self, tasks: Sequence[Task]) -> Iterator[Any]:
        for task in tasks:
            yield self.executor.submit(_run_shielded, self.hierarchy, task, self.threads)
        self._reach_idle_workers()

    def leading_replies(self, futures: Sequence[Any]) -> Sequence[Reply]:
        while not futures[0].done() and self._reach_idle_workers():
            wait([futures[0]], POLL_SECONDS)
        reply = futures[0].result()
        self._shielded.add(reply.process[1])
        return [reply]

    def _reach_idle_workers(self) -> bool:
        """Return whether some still lack the handler. Tasks go anywhere, so this takes tries."""
        if not all(installer.done() for installer in self._installers):
            return True
        self._shielded.update(
            installer.result()
            for installer in self._installers
            if not installer.cancelled() and not installer.exception()
        )
        # The pool has no public list of its workers.
        exposed = set(getattr(self.executor, "_processes", None) or ()) - self._shielded
        with suppress(BrokenExecutor, RuntimeError):  # the tasks themselves will report it
            self._installers = [self.executor.submit(_shield) for _ in exposed]
        return bool(exposed)


def _run_shielded(hierarchy: Sampler, task: Task, threads: int) -> Reply:
    _shield()
    return run_task(hierarchy, task, threads)


def _shield() -> int:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # or the user has a policy
        signal.signal(signal.SIGINT, _interrupt_task)
    return os.getpid()


def _interrupt_task(number: int, frame: FrameType | None) -> None:
    """Raise within any task, the user's own included, but not in the loop that fetches them."""
    called = None
    while frame and frame.f_code.co_name != "_process_worker":
        called, frame = frame, frame.f_back
    if frame is None or (called and not _is_plumbing(called)):
        raise KeyboardInterrupt


def _is_plumbing(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__", "")
    in_pool = module.startswith(("multiprocessing.", "concurrent.futures."))
    return in_pool and frame.f_code.co_name != "_process_chunk"  # which runs the tasks of `map`
